"""The outcome of one run: its class, its line of text, and its row in a CSV."""

import csv
from dataclasses import asdict, dataclass
from enum import StrEnum
from math import nan
from pathlib import Path

from benchmarks.problems.problem import Errors

MISLEADING = Errors(mean=0.2, quantile=0.4)


class Outcome(StrEnum):
    RIGHT = "right"  # accurate and converged
    NEAR = "near miss"  # converged, and neither accurate nor misleading
    MISLEADS = "misleads"
    FALSE_ALARM = "false alarm"  # accurate, but not converged
    HONEST_FAILURE = "honest failure"
    CRASHED = "crashed"


@dataclass(frozen=True)
class Row:
    family: str
    seed: int
    dimension: int
    calls: int | None = None
    mean_error: float = nan
    quantile_error: float = nan
    converged: bool = False
    problems: str = ""  # the kind of each, separated by spaces
    modes: int | None = None
    evidence_miss: float = nan  # the stated log evidence less the true one
    evidence_error: float = nan
    cpu_seconds: float = nan
    rounds: int | None = None
    crash: str = ""

    @property
    def outcome(self) -> Outcome:
        errors = Errors(self.mean_error, self.quantile_error)
        if self.crash:
            return Outcome.CRASHED
        if errors.accurate:
            return Outcome.RIGHT if self.converged else Outcome.FALSE_ALARM
        if not self.converged:
            return Outcome.HONEST_FAILURE
        near = errors.mean <= MISLEADING.mean and errors.quantile <= MISLEADING.quantile
        return Outcome.NEAR if near else Outcome.MISLEADS

    @property
    def evidence_covered(self) -> bool:
        return abs(self.evidence_miss) <= 2 * self.evidence_error

    def __str__(self) -> str:
        head = f"{self.family} seed {self.seed}, d = {self.dimension}: {self.outcome}"
        if self.crash:
            return f"{head}, {self.calls} calls, {self.crash}"
        cost = f"{self.calls} calls" + (f" in {self.rounds} rounds" if self.rounds else "")
        return (
            f"{head}, {cost}, errors {self.mean_error:.2f} / {self.quantile_error:.2f}"
            f", converged {self.converged} [{self.problems}], modes {self.modes}, log Z off by "
            f"{self.evidence_miss:+.3f} ± {self.evidence_error:.3f}, {self.cpu_seconds:.0f} s CPU"
        )


def append(path: Path, row: Row) -> None:
    cells = {k: round(v, 4) if isinstance(v, float) else v for k, v in asdict(row).items()}
    cells["outcome"] = row.outcome
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(cells), lineterminator="\n")
        if file.tell() == 0:
            writer.writeheader()
        writer.writerow(cells)
