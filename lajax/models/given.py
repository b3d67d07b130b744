"""Read the evaluations that a user passes in, and find places to check them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from lajax.models.outputs import Estimate, Outcome, as_outcome, as_real_array


def as_outcomes(
    count: int, values: Any, sds: Any, derived: Mapping[str, Any] | None, is_simulator: bool
) -> list[Outcome]:
    """Split stacked arrays into `count` outcomes. NaN marks a missing sd or derived quantity."""
    if not isinstance(derived, Mapping | None):
        raise TypeError(f"derived in evaluations must be a dict of arrays; got {derived!r}.")
    values = _column("values", values, count)
    sds = np.full(count, np.nan) if sds is None else _column("sds", sds, count)
    columns = {name: _column(f"derived {name!r}", x, count) for name, x in (derived or {}).items()}
    outcomes = []
    for index, (value, sd) in enumerate(zip(values, sds, strict=True)):
        first = value if np.isnan(sd).all() else Estimate(value, sd)
        known = {name: x[index] for name, x in columns.items() if not np.isnan(x[index]).all()}
        outcomes.append(as_outcome((first, known), is_simulator))
    return outcomes


def points_beside(
    position: Float[np.ndarray, " d"],
    others: Float[np.ndarray, "n d"],
    key: Callable[[np.ndarray], bytes],
) -> Iterator[Float[np.ndarray, " d"]]:
    """Points a few rounding errors from `position`, each a new argument for the model.

    They lie on the way to one of `others`, so inside any bounds that hold both. There are none if
    all of `others` give the model the same argument as `position`.
    """
    seen = {key(position)}
    other = next((x for x in reversed(others) if key(x) not in seen), None)
    if other is None:
        return
    lower, upper = np.minimum(position, other), np.maximum(position, other)
    for share in 2.0 ** np.arange(-52, 0):
        point = np.clip(position + share * (other - position), lower, upper)
        if key(point) not in seen:
            seen.add(key(point))
            yield point


def _column(name: str, column: Any, count: int) -> np.ndarray:
    array = as_real_array(column, f"The {name} in evaluations must be")
    if array.shape[:1] != (count,):
        raise ValueError(f"There are {count} positions, but {name} of shape {array.shape}.")
    return array
