"""One method's run on one problem: its clock, its row in a CSV, and its cells in a table."""

import argparse
import csv
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from math import inf
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import lajax
from benchmarks.calibration.reference import Reference
from benchmarks.problems import Errors

RESULTS = Path(__file__).with_name("results")
CPU_LIMIT = "CPU limit"


@dataclass(frozen=True)
class Row:
    problem: str
    method: str
    workers: int
    seed: int
    calls: int
    cpu_seconds: float  # the method's own: without the model's
    rounds: int | None = None
    mean_error: float | None = None
    quantile_error: float | None = None
    evidence_miss: float | None = None  # the stated log evidence less the true one
    converged: bool | None = None  # the method's own verdict, if it gives one
    stopped_by: str | None = None  # `CPU_LIMIT`, or an exception

    @property
    def accurate(self) -> bool:
        return self.mean_error is not None and Errors(self.mean_error, self.quantile_error).accurate

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {cell}" for name, cell in _cells(self).items() if cell is not None
        )


class OutOfTime(BaseException):
    """Not an `Exception`, which lajax would take for a failure of the model."""


class Meter:
    """Counts a model's calls, and the CPU time that is spent outside them."""

    def __init__(self, limit: float = inf) -> None:
        self.limit, self.calls = limit, 0
        self._started, self._in_model = time.process_time(), 0.0

    @property
    def seconds(self) -> float:
        return time.process_time() - self._started - self._in_model

    def count(self) -> None:
        self.calls += 1

    @contextmanager
    def call(self) -> Iterator[None]:
        self.count()
        started = time.thread_time()
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self._in_model += time.thread_time() - started


def score(reference: Reference, draws: np.ndarray, log_evidence: float | None = None) -> dict:
    errors = reference.errors(draws)
    miss = None if log_evidence is None else float(log_evidence - reference.log_evidence)
    return {"mean_error": errors.mean, "quantile_error": errors.quantile, "evidence_miss": miss}


def run_lajax(seed: int, model: Any, reference: Reference, **options: Any) -> dict[str, Any]:
    """A row's columns from `rounds` on. A run that fails has a row too."""
    try:
        with warnings.catch_warnings(action="ignore", category=lajax.ConvergenceWarning):
            result = lajax.sample(seed, model, progress=False, **options)
    except OutOfTime:
        return {"stopped_by": CPU_LIMIT}
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        return {"stopped_by": f"{type(error).__name__}: {first_line}"}
    return {
        "rounds": result.diagnostics.num_rounds or None,
        "converged": bool(result.converged),
        **score(reference, np.asarray(result.draws), result.log_evidence),
    }


def csv_path(text: str) -> Path:
    """The type of an `--out`, so that a run is not made and then lost."""
    path = Path(text)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}.")
    return path


def add_results_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    """For a benchmark whose table is made from a CSV of that `name`."""
    add, out = parser.add_argument, RESULTS / name
    add("--out", type=csv_path, default=out, metavar="CSV", help="default: in benchmarks/results")
    add("--report-only", action="store_true", help="run nothing, and print the table")


def append(path: Path, row: Row) -> None:
    cells = _cells(row)
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(cells), lineterminator="\n")
        if file.tell() == 0:
            writer.writeheader()
        writer.writerow(cells)


def read(path: Path) -> list[Row]:
    """The latest row of each run."""
    if not path.exists():
        return []
    parsers = dict.fromkeys(["problem", "method", "stopped_by"], str)
    parsers |= dict.fromkeys(["workers", "seed", "calls", "rounds"], int)
    parsers["converged"] = "True".__eq__
    with path.open(newline="", encoding="utf-8") as file:
        rows = [
            Row(**{name: parsers.get(name, float)(text) for name, text in cells.items() if text})
            for cells in csv.DictReader(file)
        ]
    return list({(row.problem, row.method, row.workers, row.seed): row for row in rows}.values())


def render(rows: list[Row], columns: list[str]) -> str:
    """A Markdown table, with a line of medians over the seeds for each problem, method and pool."""
    groups: dict[tuple, list[Row]] = {}
    problems = [row.problem for row in rows]
    for row in sorted(rows, key=lambda r: (problems.index(r.problem), r.workers, r.method.lower())):
        groups.setdefault((row.problem, row.workers, row.method), []).append(row)
    lines = [columns, ["---"] * len(columns)]
    lines += [[cells[name] for name in columns] for cells in map(_summarise, groups.values())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _summarise(runs: list[Row]) -> dict[str, str]:
    scored = [run for run in runs if run.mean_error is not None]

    def middle(column: Callable[[Row], float | None], style: str) -> str:
        known = [value for value in map(column, scored or runs) if value is not None]
        return format(median(known), style) if known else ""

    errors = middle(lambda r: r.mean_error, ".2f"), middle(lambda r: r.quantile_error, ".2f")
    verdicts = [run.converged for run in runs if run.converged is not None]
    stops = Counter(run.stopped_by.partition(":")[0] for run in runs if run.stopped_by)
    return {
        "Problem": runs[0].problem,
        "Method": runs[0].method,
        "Workers": str(runs[0].workers),
        "Rounds": middle(lambda r: r.rounds, ",.0f"),
        "Calls": middle(lambda r: r.calls, ",.0f"),
        "Errors": " / ".join(errors) if scored else "",
        "Log evidence": middle(lambda r: r.evidence_miss and abs(r.evidence_miss), ".2f"),
        "Accurate": f"{sum(run.accurate for run in runs)} of {len(runs)}",
        "Says converged": f"{sum(verdicts)} of {len(runs)}" if verdicts else "",
        "CPU, s": middle(lambda r: r.cpu_seconds, ".0f"),
        "CPU a round, s": middle(lambda r: r.rounds and r.cpu_seconds / r.rounds, ".2f"),
        "Stopped by": ", ".join(f"{reason}: {count}" for reason, count in stops.items()),
    }


def _cells(row: Row) -> dict[str, Any]:
    return {k: round(v, 4) if isinstance(v, float) else v for k, v in asdict(row).items()}
