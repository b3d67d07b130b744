"""Read the evaluations that a user passes in, and find places to check them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from lajax.models.evaluations import Evaluations
from lajax.models.outputs import Estimate, Outcome, WithGradient
from lajax.target.parts import as_real_array, is_from, is_one_array
from lajax.target.structure import Structure


def as_outcomes(given: Evaluations, read: Callable[[np.ndarray, Any], Outcome]) -> list[Outcome]:
    """Split stacked values into outcomes. NaN marks a missing sd, gradient or derived quantity.

    The positions are flat. The values are plain arrays that `given.structure` says how to read, or
    have a structure of their own. `read` takes a position and what the model returned there.
    """
    count, structure = len(given.positions), given.structure
    sds = np.full(count, np.nan) if given.sds is None else _column("sds", given.sds, count)
    columns = {name: _column(f"derived {name!r}", x, count) for name, x in given.derived.items()}
    outcomes = []
    for index, (value, sd) in enumerate(zip(_unstacked(given.values, count), sds, strict=True)):
        first = value if np.isnan(sd).all() else Estimate(value, sd)
        known = {name: x[index] for name, x in columns.items() if not np.isnan(x[index]).all()}
        outcomes.append(read(given.positions[index], (first, known) if known else first))
    if given.gradients is not None:
        outcomes = list(map(_with_gradient, outcomes, _column("gradients", given.gradients, count)))
    if structure is None or structure.is_plain:
        return outcomes
    if np.shape(given.values)[1:] != structure.full_shape:
        raise ValueError(f"Their structure is for shape {structure.full_shape}.")
    labels = Structure(structure.text)
    return [x._replace(structure=labels) if np.isfinite(x.value).any() else x for x in outcomes]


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


def _with_gradient(outcome: Outcome, gradient: np.ndarray) -> Outcome:
    if not (np.isfinite(gradient).any() and np.isfinite(outcome.value).any()):
        return outcome
    if gradient.ndim != 2 or len(gradient) != outcome.value.size:
        raise ValueError(f"Each of their gradients must have shape ({outcome.value.size}, inputs).")
    return outcome._replace(gradient=np.where(np.isfinite(gradient), gradient, np.nan))


def _unstacked(values: Any, count: int) -> list[Any]:
    """Each call's output, from a list of them or from one object with a leading axis."""
    if is_from(values, "xarray"):
        first = next(iter(values.values())) if isinstance(values, Mapping) else values
        _check_length(first, count)
        return [values.isel({first.dims[0]: index}, drop=True) for index in range(count)]
    if is_from(values, "pandas") and values.ndim == 2:
        _check_length(values, count)
        return [values.iloc[index].rename(None) for index in range(count)]
    if isinstance(values, Mapping):
        columns = {key: _unstacked(column, count) for key, column in values.items()}
        return [{key: columns[key][index] for key in columns} for index in range(count)]
    if isinstance(values, tuple) and (len(values) != count or hasattr(values, "_make")):
        rows = zip(*(_unstacked(column, count) for column in values), strict=True)
        return list(map(getattr(values, "_make", tuple), rows))
    if isinstance(values, list | tuple):
        _check_length(values, count)
        is_wrapped = any(isinstance(value, Estimate | WithGradient) for value in values)
        if is_wrapped or not is_one_array(values):
            return list(values)
    return list(_column("values", values, count))


def _check_length(values: Any, count: int) -> None:
    if len(values) != count:
        raise ValueError(f"There are {count} positions, but {len(values)} values.")
