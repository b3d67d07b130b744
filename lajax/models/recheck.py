"""Call the model where its value is on record, and learn all that the comparison shows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lajax.models import gradients
from lajax.models.ledger import Row
from lajax.models.outputs import Outcome
from lajax.models.verification import Mismatch, Verification
from lajax.target.structure import Structure, always_nan


class Finding(NamedTuple):
    mismatch: Mismatch | str | None = None
    """How the model differs from the record, if it does."""
    structure: Structure | None = None
    """The labels of the records, which the model has shown if they had none."""
    has_other_gradients: bool = False


class _OtherLabels(Exception):
    """The model returns another structure than is on record."""


def recheck(
    rows: list[Row],
    calls_at: Callable[[np.ndarray], Iterator[Outcome]],
    *,
    is_simulator: bool,
    is_lenient: bool,
) -> Finding:
    """`calls_at(position)` calls the model once for each item taken. See `Verification`."""
    if not rows:
        return Finding()
    rows, missing = excused(rows)
    labels = next((row.outcome.structure for row in rows if row.outcome.structure), None)
    pairs: list[tuple[Outcome, Outcome]] = []

    def comparable_calls(row: Row) -> Iterator[Outcome]:
        for outcome in calls_at(row.position):
            pairs.append((row.outcome, _in_order(outcome, labels).excusing(missing)))
            yield pairs[-1][1]

    check = Verification(rows, comparable_calls, is_simulator=is_simulator, is_lenient=is_lenient)
    try:
        if mismatch := check.find_mismatch():
            return Finding(mismatch)
    except _OtherLabels as error:
        return Finding(f"its {error}")
    shown = next((now.structure for _, now in pairs if now.structure), None)
    return Finding(None, labels or shown, _gradients_differ(rows, pairs))


def excused(rows: list[Row]) -> tuple[list[Row], np.ndarray]:
    """`rows` with zero for the outputs that are NaN in them all, and the places of those."""
    missing = always_nan([row.outcome.value for row in rows])
    return [row._replace(outcome=row.outcome.excusing(missing)) for row in rows], missing


def _in_order(outcome: Outcome, labels: Structure | None) -> Outcome:
    if labels is None or outcome.structure is None:
        return outcome
    try:
        labels.part.places_in(outcome.structure.part, "output")
    except ValueError as error:
        raise _OtherLabels(error) from None
    return outcome.matched_to(labels)


def _gradients_differ(rows: list[Row], pairs: list[tuple[Outcome, Outcome]]) -> bool:
    """Noise explains a difference only if the value has it too."""
    others = [row.outcome.gradient for row in rows if row.outcome.gradient is not None]
    return any(
        gradients.has_changed(before.gradient, now.gradient, others)
        for before, now in pairs
        if before.gradient is not None
        and now.gradient is not None
        and np.allclose(before.value, now.value, rtol=1e-5, atol=1e-9)
    )
