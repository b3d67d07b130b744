"""Read `bounds`, in any of the ways in which people write them."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import Bounds

from lajax.target.labels import Labelled, array_axes, by_label
from lajax.target.layout import ABSENT, Layout

Limits = Float[np.ndarray, "2 d"]
"""The lower and the upper limit of each coordinate."""

FORMS = (
    "bounds must be a pair, (lower, upper); a pair for each parameter; a dict of pairs; or a "
    "scipy.optimize.Bounds"
)


def read_bounds(layout: Layout, bounds: Any, start: Float[np.ndarray, " d"]) -> Limits:
    """`start` tells apart two readings of the same numbers. It is NaN where there is none."""
    if bounds is None:
        return _sides(layout, (None, None))
    if isinstance(bounds, Bounds) and bounds.lb.shape == (layout.size,) and not _is_named(layout):
        return _checked(layout, _sides(Layout.of(np.zeros(layout.size)), _as_sides(bounds)))
    if isinstance(bounds, Bounds) or _is_named_sides(bounds):
        return _checked(layout, _sides(layout, _as_sides(bounds)))
    if by_label(bounds) is not None:
        return _checked(layout, _by_name(layout, bounds, start))
    if isinstance(bounds, str) or not hasattr(bounds, "__len__"):
        raise ValueError(f"{FORMS}; got {bounds!r}.")
    return _either_way(layout, bounds, start)


def _either_way(layout: Layout, bounds: Any, start: np.ndarray) -> Limits:
    """Two pairs for two parameters may also be (lower, upper), which wins if it makes sense."""
    pairs = _pairs(layout, bounds)
    if len(bounds) != 2:
        if pairs is None:
            raise ValueError(f"{FORMS}. Named parameters need the dict. Got {bounds!r}.")
        return _checked(layout, pairs)
    if pairs is None:
        return _checked(layout, _sides(layout, bounds))
    sides = _sides(layout, bounds)
    sides_fit, pairs_fit = (_can_hold(limits, start) for limits in (sides, pairs))
    prefers_sides = not pairs_fit or (sides_fit and _num_fixed(sides) <= _num_fixed(pairs))
    chosen, other = (sides, pairs) if prefers_sides else (pairs, sides)
    if sides_fit and pairs_fit and not np.array_equal(sides, pairs) and not _num_fixed(other):
        warnings.warn(
            f"bounds can be read in two ways, and lajax takes {_in_words(layout, chosen)}. For "
            f"{_in_words(layout, other)}, write {_spelled(other)}. To keep the first without this "
            f"warning, write {_spelled(chosen)}.",
            stacklevel=5,
        )
    return _checked(layout, chosen)


def _sides(layout: Layout, sides: Any) -> Limits:
    lower, upper = sides
    return np.array(
        [layout.broadcast(lower, "bounds", -np.inf), layout.broadcast(upper, "bounds", np.inf)]
    )


def _pairs(layout: Layout, bounds: Any) -> Limits | None:
    """The limits, if `bounds` can be one pair for each entry of a position without names."""
    if _is_named(layout):
        return None
    try:
        table = np.array(bounds, dtype=object)
        shapes = [(layout.size, 2), (*layout.shapes[0], 2)] if layout.size > 1 else [(1, 2)]
        if table.shape not in shapes or table.size != 2 * layout.size:
            return None
        table = table.reshape(-1, 2)
        return np.where(np.equal(table, None), [-np.inf, np.inf], table).astype(float).T  # type: ignore[call-overload]
    except (TypeError, ValueError):
        return None


def _by_name(layout: Layout, bounds: Any, start: np.ndarray) -> Limits:
    limits = _sides(layout, (None, None))
    for leaf, part in enumerate(layout.parts(bounds, "bounds", is_partial=True)):
        if part is ABSENT:
            continue
        span, name = layout.slices[leaf], layout.leaf_names[leaf]
        if by_label(part) is not None and not _is_named_sides(part):
            if not layout.labels[leaf]:
                raise ValueError(f"bounds has the labels {[*by_label(part)]}; {name} has none.")  # type: ignore[misc]
            entries = layout.entries(leaf, part, "bounds", is_partial=True)
            part = Bounds(*np.hstack([read_bounds(Layout.of(0), x, np.nan) for x in entries]))  # type: ignore[arg-type]
        example = np.zeros(layout.shapes[leaf])
        if isinstance(part, tuple | list) and any(map(array_axes, part)):
            example = Labelled.of(example, layout.labels[leaf], layout.axes[leaf])
        try:
            limits[:, span] = read_bounds(Layout.of(example), part, start[span])
        except ValueError as error:
            raise ValueError(f"For {name}: {error}") from None
    return limits


def _is_named(layout: Layout) -> bool:
    return by_label(layout.skeleton) is not None or any(layout.labels)


def _is_named_sides(bounds: Any) -> bool:
    """Whether `bounds` is a named tuple such as (lower=..., upper=...)."""
    fields = list(getattr(bounds, "_fields", ()))
    return len(fields) == 2 and fields[0].startswith(("lo", "lb", "min"))


def _as_sides(bounds: Any) -> Any:
    if not isinstance(bounds, Bounds):
        return bounds
    return [side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub)]


def _can_hold(limits: Limits, start: np.ndarray) -> bool:
    lower, upper = limits
    is_ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    return bool(np.all(is_ordered & ~(start < lower) & ~(start > upper)))


def _num_fixed(limits: Limits) -> int:
    return int(np.sum(limits[0] == limits[1]))


def _checked(layout: Layout, limits: Limits) -> Limits:
    for name, pair in zip(layout.names, limits.T, strict=True):
        if not _can_hold(pair, np.array(np.nan)):
            raise ValueError(
                f"bounds must have lower < upper, or equal limits for a fixed value; got {pair} "
                f"for {name}."
            )
    return limits


def _in_words(layout: Layout, limits: Limits) -> str:
    pairs = zip(layout.names, *limits, strict=True)
    return " and ".join(f"{name} in ({low:g}, {high:g})" for name, low, high in pairs)


def _spelled(limits: Limits) -> str:
    call = f"scipy.optimize.Bounds({limits[0].tolist()}, {limits[1].tolist()})"
    return call.replace("inf", "np.inf")
