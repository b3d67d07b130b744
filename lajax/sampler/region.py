"""Where a run begins and where it stays, from `sample`'s arguments. No model call is spent."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from lajax.target.bounds import read_bounds
from lajax.target.coordinates import Box
from lajax.target.layout import Layout
from lajax.target.prior import Prior

MAX_DIM = 50
"""Free parameters of a log-density. The trend needs d²/2 calls for its quadratic alone."""
MAX_SIMULATOR_DIM = 100
"""Those of a ForwardModel, whose outputs need only be learned well in the informed directions."""
DEFAULT_SCALE = 0.25
"""Of the start's own size: short enough that the first steps do not change a parameter's sign."""
VAGUE_RATIO = 1e12
"""Of a prior's quartiles. Beyond it, as for gamma(0.001), the start sets the first steps."""


class Region(NamedTuple):
    """Flat vectors, in the user's units."""

    layout: Layout
    box: Box
    prior: Prior | None
    starts: Float[np.ndarray, "starts full"]
    """The initial position, or the middle of the prior if none was given; then the extra starts."""
    is_start_given: bool
    scale: Float[np.ndarray, " full"]
    """NaN where it was not given."""

    @classmethod
    def of(
        cls, initial_position: PyTree, extra_starts: Any, scale: Any, bounds: Any, prior: Any
    ) -> "Region":
        if initial_position is None and prior is None:
            raise TypeError("Give an initial_position, a prior, or both.")
        if isinstance(extra_starts, dict) or not hasattr(extra_starts, "__len__"):
            raise TypeError(f"extra_starts must be a list of positions; got {extra_starts!r}.")
        prior = None if prior is None else Prior.of(prior, initial_position)
        layout = Layout.of(initial_position) if prior is None else prior.layout
        if layout.size == 0:
            raise ValueError("initial_position must hold at least one number.")
        if hasattr(extra_starts, "iloc"):
            extra_starts = [extra_starts.iloc[row] for row in range(len(extra_starts))]
        given = [initial_position, *extra_starts]
        starts = np.array(
            [_flat_start(layout, prior, x, start_name(i)) for i, x in enumerate(given)]
        )
        given_limits = read_bounds(layout, bounds, starts[0])
        prior = None if prior is None else prior.turned_to(given_limits)
        box = _box(layout, prior, given_limits)
        if prior is not None:
            starts = box.wrap(np.where(np.isnan(starts), _middle(prior, box), starts))
        for index, start in enumerate(starts):
            limits = "bounds" if prior is None else "bounds and the prior's range"
            is_inside = (box.lower <= start) & (start <= box.upper)
            _require(is_inside, layout, f"{start_name(index)} must be within {limits}", start)
        flat_scale = layout.broadcast(scale, "scale", np.nan)
        is_valid = np.isfinite(flat_scale) & (flat_scale > 0) | (box.lower == box.upper)
        is_valid |= layout.broadcast(scale, "scale", 1.0) == 1
        _require(is_valid, layout, "scale must be positive and finite", flat_scale)
        return cls(layout, box, prior, starts, initial_position is not None, flat_scale)

    @property
    def is_free(self) -> np.ndarray:
        return self.box.lower < self.box.upper

    def check_size(self, has_simulator: bool) -> None:
        dim = int(self.is_free.sum())
        if dim == 0:
            raise ValueError("Every parameter is fixed, so there is nothing to sample.")
        if dim > (MAX_SIMULATOR_DIM if has_simulator else MAX_DIM):
            raise ValueError(
                f"{'initial_position' if self.is_start_given else 'prior'} has {dim} free "
                f"parameters, and the limit of sample is {MAX_DIM}, or {MAX_SIMULATOR_DIM} for a "
                "ForwardModel. For more, use a sampler that takes gradients."
            )

    def first_steps(self, start: Float[np.ndarray, " full"]) -> Float[np.ndarray, " full"]:
        """The given scale; or else a share of the start's size, or of the prior's width."""
        guess = np.where(start == 0, 1.0, DEFAULT_SCALE * np.abs(start))
        if self.prior is not None:
            low, high = self.prior.marginal_quantile(np.outer([0.25, 0.75], np.ones(len(start))))
            # The width of a prior that spans many decades says nothing of the scale at the start.
            is_vague = (low > 0) & (high / VAGUE_RATIO > low) | (high == low) & self.is_free
            guess = np.where(is_vague, guess, DEFAULT_SCALE * np.abs(high - low))
        return np.where(np.isnan(self.scale), guess, self.scale)


def start_name(index: int) -> str:
    return f"extra_starts[{index - 1}]" if index else "initial_position"


def _flat_start(layout: Layout, prior: Prior | None, start: PyTree, name: str) -> np.ndarray:
    """With a prior, names may be left out. They come back as NaN."""
    if prior is None:
        flat = filled = layout.flatten(start, name)
    else:
        flat, filled = (layout.broadcast(start, name, default) for default in (np.nan, 0.0))
    _require(np.isfinite(filled), layout, f"{name} must be finite", filled)
    return flat


def _box(layout: Layout, prior: Prior | None, limits: np.ndarray) -> Box:
    if prior is None:
        return Box(limits[0], limits[1], np.zeros(layout.size, bool))
    support = prior.limits
    lower, upper = np.maximum(limits[0], support[0]), np.minimum(limits[1], support[1])
    is_fixed = (limits[0] == limits[1]) | (support[0] == support[1])
    overlaps = (lower < upper) | (is_fixed & (lower == upper))
    _require(overlaps, layout, "bounds must overlap the prior's range", limits.T)
    # A circle with a piece cut out is an ordinary range.
    is_whole = upper - lower >= (1 - 1e-12) * (support[1] - support[0])
    return Box(lower, upper, prior.is_periodic & is_whole)


def _middle(prior: Prior, box: Box) -> np.ndarray:
    """The median of each parameter's prior within `box`, or if need be some other point in it."""
    levels = np.linspace(0, 1, 201)[1:-1]
    quantiles = prior.marginal_quantile(np.outer(levels, np.ones(len(box.lower))))
    middle = []
    for column, low, high in zip(quantiles.T, box.lower, box.upper, strict=True):
        inside = column[(low <= column) & (column <= high)]
        step = min(np.ptp(column), high - low) / 100
        middle.append(
            np.median(inside) if len(inside) else np.clip(column[0], low + step, high - step)
        )
    return np.array(middle)


def _require(holds: np.ndarray, layout: Layout, rule: str, values: np.ndarray) -> None:
    if not holds.all():
        index = holds.argmin()
        raise ValueError(f"{rule}; got {values[index]} for {layout.names[index]}.")
