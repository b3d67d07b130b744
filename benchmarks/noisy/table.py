"""The results as a Markdown table of medians over the seeds."""

from statistics import median

from benchmarks.noisy.problems import PROBLEMS
from benchmarks.noisy.records import Row

LABELS = {"pyvbmc": "PyVBMC", "lajax": "lajax"}
HEADER = (
    "Problem",
    "Method",
    "Calls",
    "Mean error",
    "Quantile error",
    "Log evidence error",
    "Says converged",
    "CPU, s",
)


def render(rows: list[Row]) -> str:
    lines = [HEADER, ("---", "---", *["--:"] * (len(HEADER) - 2))]
    for problem in PROBLEMS:
        for method, label in LABELS.items():
            if runs := [row for row in rows if (row.problem, row.method) == (problem, method)]:
                lines.append((problem, label, *_summarise(runs)))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _summarise(runs: list[Row]) -> tuple[str, ...]:
    return (
        f"{median(run.calls for run in runs):.0f}",
        f"{median(run.mean_error for run in runs):.2f}",
        f"{median(run.quantile_error for run in runs):.2f}",
        f"{median(abs(run.evidence_miss) for run in runs):.2f}",
        f"{sum(run.converged for run in runs)} of {len(runs)}",
        f"{median(run.cpu_seconds for run in runs):.0f}",
    )
