"""A result as text and as HTML, from one list of rows and sentences."""

import math
import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.results.analysis.fit import GoodnessOfFit
from lajax.results.diagnostics import Diagnostics, unwrapped

HEADER = ("", "mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat")
# Digits shown of a standard deviation; estimates stop at the same place. More would be noise.
SD_DIGITS = 3
LINE_WIDTH = 88
MAX_DERIVED_ROWS = 30


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Table(NamedTuple):
    """Named columns of draws, and the order in which to show them."""

    names: list[str]
    draws: Float[np.ndarray, "chain draw d"]
    order: list[int]


class Text(NamedTuple):
    """A result in figures and sentences, which the summary and the report share."""

    title: str
    rows: list[tuple[str, ...]]
    """Under `HEADER`: the parameters, and then the derived values."""
    findings: list[str]
    """About the posterior."""
    checks: list[str]
    """About the computation."""


def describe(
    parameters: Table,
    derived: Table,
    diagnostics: Diagnostics,
    modes: list[tuple[str, float]],
    evidence: tuple[float, float],
    counts: tuple[int, int],
) -> Text:
    """`modes` are positions in words, with weights. `counts` are the calls and the evaluations."""
    (num_chains, num_draws, _), (num_calls, num_evaluations) = parameters.draws.shape, counts
    title = (
        f"{_count(num_chains, 'chain')} of {_count(num_draws, 'draw')}, "
        f"for {_count(num_calls, 'model call')}"
    )
    if num_evaluations > num_calls:
        title += f" ({_count(num_evaluations, 'evaluation')} with those already paid for)"
    draws = in_one_piece(parameters, diagnostics).draws
    rows = [
        (parameters.names[i], *_estimates(draws[..., i]), *_mixing(diagnostics, i))
        for i in parameters.order
    ]
    rows += [
        (derived.names[i], *_estimates(derived.draws[..., i]), *"---")
        for i in derived.order[:MAX_DERIVED_ROWS]
    ]
    findings = [*_derived_notes(derived), *_findings(modes, evidence)]
    is_moved = np.any(draws != parameters.draws, axis=(0, 1))
    if moved := ", ".join(parameters.names[i] for i in parameters.order if is_moved[i]):
        findings.insert(
            0, f"Periodic, and shown in one piece across the ends of the range: {moved}."
        )
    checks = [*_rounds(diagnostics), *_notes(diagnostics), *diagnostics.notes]
    return Text(title, rows, findings, checks)


def summarize(text: Text, diagnostics: Diagnostics, fit: GoodnessOfFit | None) -> Summary:
    caveat = " That rests on draws which have not converged." * bool(diagnostics.problems)
    notes = [
        *text.findings,
        *([f"{fit}{caveat}"] if fit else []),
        *_stages(diagnostics),
        *text.checks,
    ]
    verdict = "NOT CONVERGED:" if diagnostics.problems else "Converged: every check passed."
    summary = Summary(_as_text(text.title, text.rows, notes, verdict, diagnostics.problems))
    summary._html = _as_html(text.title, text.rows, notes, verdict, diagnostics.problems)
    return summary


def in_one_piece(parameters: Table, diagnostics: Diagnostics) -> Table:
    """With the draws of a periodic coordinate moved together, if they straddle its ends."""
    if diagnostics.periods is None:
        return parameters
    return parameters._replace(draws=unwrapped(parameters.draws, diagnostics.periods))


def _derived_notes(derived: Table) -> list[str]:
    notes = []
    for i in derived.order[:MAX_DERIVED_ROWS]:
        if share := np.mean(~np.isfinite(derived.draws[..., i])):
            rest = ", and its row describes the rest" if share < 1 else ""
            notes.append(
                f"{derived.names[i]} is not finite in {100 * share:.3g}% of the draws{rest}."
            )
    if len(derived.order) > MAX_DERIVED_ROWS:
        notes.append(
            f"{len(derived.order) - MAX_DERIVED_ROWS:,} more derived values are not shown."
        )
    return notes


def _estimates(draws: np.ndarray) -> list[str]:
    """Mean, sd and quantiles, all rounded where the sd says that digits stop meaning anything."""
    draws = draws[np.isfinite(draws)]
    if draws.size == 0:
        return ["-"] * 4
    mean, sd = draws.mean(), draws.std() if np.ptp(draws) else 0.0
    estimates = [mean, sd, *np.quantile(draws, [0.05, 0.95])]
    if not 0 < sd < math.inf:
        return [f"{estimate:.12g}" for estimate in estimates]
    last_place = _magnitude(sd) - SD_DIGITS + 1
    if -7 <= last_place <= 3:
        return [f"{estimate:z.{max(0, -last_place)}f}" for estimate in estimates]
    return [f"{x:.{min(16, max(0, _magnitude(x or sd) - last_place))}e}" for x in estimates]


def _magnitude(number: float) -> int:
    return math.floor(math.log10(abs(number)))


def _mixing(diagnostics: Diagnostics, index: int) -> list[str]:
    return [
        _figure(diagnostics.ess_bulk[index], ".0f"),
        _figure(diagnostics.ess_tail[index], ".0f"),
        _figure(diagnostics.rhat[index], ".3f"),
    ]


def _findings(modes: list[tuple[str, float]], evidence: tuple[float, float]) -> list[str]:
    found = []
    if len(modes) > 1:
        found += [
            f"Mode {n} of {len(modes)} has weight {weight:.3f}, at {at}."
            for n, (at, weight) in enumerate(modes, 1)
        ]
    if not math.isnan(evidence[0]):
        found.append("Log evidence: {:.2f} ± {:.2f}.".format(*evidence))
    return found


def _stages(diagnostics: Diagnostics) -> list[str]:
    stages = [f"{name} {count:,}" for name, count in diagnostics.calls_by_stage.items() if count]
    return [f"Calls by stage: {', '.join(stages)}."] if stages else []


def _rounds(diagnostics: Diagnostics) -> list[str]:
    if not diagnostics.num_rounds or diagnostics.num_workers < 2:
        return []
    return [
        f"The calls took {_count(diagnostics.num_rounds, 'round')} on "
        f"{diagnostics.num_workers:,} workers, and filled {diagnostics.worker_use:.0%} of them."
    ]


def _notes(diagnostics: Diagnostics) -> list[str]:
    notes = ["The surrogate was not checked against the model."]
    if num_checked := len(diagnostics.actual):
        figures = [
            template.format(figure)
            for template, figure in (
                ("log-density error {:.2g}", diagnostics.error_spread),
                ("weight efficiency {:.0%}", diagnostics.weight_efficiency),
                ("Pareto k {:.2f}", diagnostics.pareto_k),
            )
            if not math.isnan(figure)
        ]
        notes = [
            f"Surrogate against the model at {_count(num_checked, 'held-out draw')}: "
            f"{', '.join(figures) or 'too few to measure its error'}."
        ]
    if diagnostics.num_nan:
        notes.append(
            f"{_count(diagnostics.num_nan, 'evaluation')} gave NaN, taken as zero density."
        )
    return notes


def _figure(number: float, style: str) -> str:
    return "-" if math.isnan(number) else format(number, style)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def _as_text(
    title: str, rows: list[tuple], notes: list[str], verdict: str, problems: tuple[str, ...]
) -> str:
    widths = [max(map(len, column)) for column in zip(HEADER, *rows, strict=True)]
    table = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (HEADER, *rows)
    ]
    notes = [textwrap.fill(note, LINE_WIDTH) for note in notes]
    reasons = [textwrap.fill(f"- {text}", LINE_WIDTH, subsequent_indent="  ") for text in problems]
    return "\n".join([title, "", *table, "", *notes, verdict, *reasons])


def _as_html(
    title: str, rows: list[tuple], notes: list[str], verdict: str, problems: tuple[str, ...]
) -> str:
    def tags(tag: str, texts: tuple | list) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tags('th', row[:1])}{tags('td', row[1:])}</tr>" for row in rows)
    colour = "#d1242f" if problems else "#1a7f37"
    return (
        f"<div>{tags('p', [title])}"
        f"<table><thead><tr>{tags('th', HEADER)}</tr></thead><tbody>{body}</tbody></table>"
        f'{tags("p", notes)}<p><strong style="color: {colour}">{verdict}</strong></p>'
        f"{'<ul>' + tags('li', problems) + '</ul>' if problems else ''}</div>"
    )
