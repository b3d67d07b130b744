"""The outcomes as a Markdown table, by family and in total."""

from collections import Counter
from statistics import median

from benchmarks.calibration import FAMILIES, HELD_OUT
from benchmarks.calibration.records import Outcome, Row

HEADER = (
    *("Family", "d", "Runs"),
    *(outcome.capitalize() for outcome in Outcome),
    *("Median calls", "Median rounds", "Evidence within two errors"),
)


def render(rows: list[Row]) -> str:
    held_out = [row for row in rows if row.family in HELD_OUT]
    groups = {
        name + " (held out)" * (name in HELD_OUT): [row for row in rows if row.family == name]
        for name in FAMILIES
    }
    if len(held_out) < len(rows):
        groups["All held out"] = held_out
    groups["Total"] = rows
    lines = [HEADER, ("---", *["--:"] * (len(HEADER) - 1))]
    lines += [(label, *_summarise(group)) for label, group in groups.items() if group]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _summarise(rows: list[Row]) -> tuple[str, ...]:
    dimensions = [row.dimension for row in rows]
    counts = Counter(row.outcome for row in rows)
    calls = [row.calls for row in rows if not row.crash]
    rounds = [row.rounds for row in rows if row.rounds]
    covered = [row.evidence_covered for row in rows if row.outcome is Outcome.RIGHT]
    return (
        "–".join(map(str, sorted({min(dimensions), max(dimensions)}))),
        str(len(rows)),
        *(str(counts[outcome]) for outcome in Outcome),
        f"{median(calls):,.0f}" if calls else "",
        f"{median(rounds):,.0f}" if rounds else "",
        f"{sum(covered) / len(covered):.0%}" if covered else "",
    )
