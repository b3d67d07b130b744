"""The results file: a CSV with a row for each method, problem and seed."""

import csv
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    method: str
    problem: str
    seed: int
    calls: int
    mean_error: float
    quantile_error: float
    evidence_miss: float  # the stated log evidence, which is PyVBMC's ELBO, less the true one
    converged: bool
    cpu_seconds: float


def read(path: Path) -> list[Row]:
    if not path.exists():
        return []
    parsers = Row.__annotations__ | {"converged": "True".__eq__}
    with path.open(newline="", encoding="utf-8") as file:
        return [
            Row(**{name: parsers[name](text) for name, text in cells.items()})
            for cells in csv.DictReader(file)
        ]


def save(path: Path, row: Row) -> None:
    """Put `row` in place of the same run's. One of PyVBMC also voids lajax's, whose cap it sets."""
    replaced = {(method, row.problem, row.seed) for method in (row.method, "lajax")}
    kept = [old for old in read(path) if (old.method, old.problem, old.seed) not in replaced]
    draft = path.with_suffix(".tmp")  # an interruption must not cost the earlier results
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([Row._fields, *sorted([*kept, row])])
    draft.replace(path)
