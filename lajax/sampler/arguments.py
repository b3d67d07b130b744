"""Check the arguments of `sample`, before any model call is spent."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lajax.checks import as_key
from lajax.target.layout import Layout

MAX_DIM = 50
"""The trend needs d²/2 calls for its quadratic alone, and holds about 3,000."""
DEFAULT_SCALE = 0.25
"""Of the start's own size: short enough that the first steps do not change a parameter's sign."""


class Region(NamedTuple):
    """Where to begin and where to stay, as flat vectors."""

    layout: Layout
    starts: Float[np.ndarray, "starts d"]
    scale: Float[np.ndarray, " d"]
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]


def start_name(index: int) -> str:
    return f"extra_starts[{index - 1}]" if index else "initial_position"


def checked_region(initial_position: PyTree, extra_starts: Any, scale: Any, bounds: Any) -> Region:
    layout = Layout.of(initial_position)
    if not 1 <= layout.size <= MAX_DIM:
        raise ValueError(
            f"initial_position has dimension {layout.size}, and the limit of sample is 1 to "
            f"{MAX_DIM}. For more parameters, use a sampler that takes gradients."
        )
    if isinstance(extra_starts, dict) or not hasattr(extra_starts, "__len__"):
        raise TypeError(f"extra_starts must be a list of positions; got {extra_starts!r}.")
    given = [initial_position, *extra_starts]
    starts = np.array([layout.flatten(start, start_name(i)) for i, start in enumerate(given)])
    lower, upper = _checked_bounds(layout, bounds)
    for index, start in enumerate(starts):
        name = start_name(index)
        _require(np.isfinite(start), layout, f"{name} must be finite", start)
        _require(
            (lower <= start) & (start <= upper), layout, f"{name} must be within bounds", start
        )
    if scale is None:
        flat_scale = np.where(starts[0] == 0, 1.0, DEFAULT_SCALE * np.abs(starts[0]))
    else:
        flat_scale = layout.broadcast(scale, "scale")
        is_valid = np.isfinite(flat_scale) & (flat_scale > 0)
        _require(is_valid, layout, "scale must be positive and finite", flat_scale)
    return Region(layout, starts, flat_scale, lower, upper)


def checked_evaluations(layout: Layout, evaluations: Any) -> tuple[np.ndarray, Any]:
    if not isinstance(evaluations, tuple | list) or len(evaluations) != 2:
        raise TypeError("evaluations must be a pair, (positions, values).")
    return layout.flatten(evaluations[0], "evaluations' positions", batch_axes=1), evaluations[1]


def seed_from(rng_key: Any) -> list[int]:
    """The bits of a JAX key, to seed the host's generator with."""
    key = as_key(rng_key)
    if key.shape:
        raise TypeError(f"rng_key must be one JAX key; got {key.shape[0]} of them.")
    return np.asarray(jax.random.key_data(key)).tolist()


def _checked_bounds(layout: Layout, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair, (lower, upper); got {bounds!r}.")
    lower, upper = (
        layout.broadcast(default if side is None else side, "bounds")
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    _require(lower < upper, layout, "bounds must have lower < upper", np.c_[lower, upper])
    return lower, upper


def _require(holds: np.ndarray, layout: Layout, rule: str, values: np.ndarray) -> None:
    if not holds.all():
        index = holds.argmin()
        raise ValueError(f"{rule}; got {values[index]} for {layout.names[index]}.")
