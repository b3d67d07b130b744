"""Each parameter's prior by itself, as a table of quantiles, to compare the posterior with.

A prior that can be drawn from is. Otherwise, as with a `logprior_fn`, or with bounds that cut most
of a prior off, its density is integrated along each axis. That gives the marginal only where the
parameter is independent of the others, and the rest are left unknown.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.target.coordinates import Box
from lajax.target.density import Density

NUM_DRAWS = 8192
LEVELS = np.linspace(0, 1, 257)
"""Of the quantiles that are kept."""
REACH = 1e12
"""A density is followed for this many posterior standard deviations. If it has not fallen off by
the last point but one, it is improper."""
NUM_POINTS, NUM_REFINEMENTS, NUM_SPLITS = 64, 12, 16
"""A grid's first points, and how often how many of its worst intervals are halved. More are more
exact, and cost calls of the log-prior."""


class MarginalPriors(NamedTuple):
    """Plain data, which a result saves. NaN where a parameter is fixed or its prior is unknown."""

    limits: Float[np.ndarray, "2 d"]
    """Those of the box, which are always known."""
    quantiles: Float[np.ndarray, "levels d"]
    """At `LEVELS`. An unbounded side ends at about the level 1 / `NUM_DRAWS`."""
    variances: Float[np.ndarray, " d"]

    @classmethod
    def unknown(cls, box: Box) -> "MarginalPriors":
        size = len(box.lower)
        limits = np.array([box.lower, box.upper], float)
        return cls(limits, np.full((len(LEVELS), size), np.nan), np.full(size, np.nan))

    @classmethod
    def of(cls, density: Density, box: Box, draws: Float[np.ndarray, "n d"]) -> "MarginalPriors":
        found, samples = cls.unknown(box), _drawn(density, box)
        for i in np.flatnonzero(box.lower < box.upper).tolist():
            sample = _integrated(density, box, draws, i) if samples is None else samples[:, i]
            if sample is not None:
                found.quantiles[:, i] = np.quantile(sample, LEVELS, method="hazen")
                with np.errstate(over="ignore"):
                    found.variances[i] = sample.var()
        return found

    def levels(self, index: int, values: np.ndarray) -> np.ndarray:
        """The prior's distribution function."""
        return np.interp(values, self.quantiles[:, index], LEVELS)


def _even_levels() -> np.ndarray:
    return (np.arange(NUM_DRAWS) + 0.5) / NUM_DRAWS


def _drawn(density: Density, box: Box) -> Float[np.ndarray, "n d"] | None:
    """A Latin hypercube of the prior within the box, if at least half of it lies there."""
    if density.prior is None or density.logprior_fn is not None:
        return None
    levels = np.tile(_even_levels()[:, None], len(box.lower))
    sample = density.prior.quantile(np.random.default_rng(0).permuted(levels, axis=0))
    is_inside = box.contains(sample)
    return sample[is_inside] if is_inside.mean() >= 0.5 else None


def _integrated(density: Density, box: Box, draws: np.ndarray, i: int) -> np.ndarray | None:
    """Evenly spread draws from the prior along axis `i`. None if that is not its marginal."""
    low, high = box.lower[i], box.upper[i]
    if not density.has_prior:
        return low + (high - low) * _even_levels() if np.isfinite(high - low) else None

    def along(anchor: np.ndarray, values: np.ndarray) -> np.ndarray:
        positions = np.tile(anchor, (len(values), 1))
        positions[:, i] = values
        return _logprior_where_defined(density, positions)

    centre, spread = np.median(draws[:, i]), draws[:, i].std()
    steps = spread * np.sinh(np.linspace(-1, 1, NUM_POINTS) * np.arcsinh(REACH))
    grid = np.unique(np.clip(np.r_[centre, centre + steps], low, high))
    logs, probes = along(draws[0], grid), draws[:: 1 + len(draws) // 4]
    changes = np.array([along(anchor, probes[:, i]) for anchor in probes])
    if len(grid) < 3 or not np.isfinite(changes).all() or not _is_separable(changes):
        return None
    for _ in range(NUM_REFINEMENTS):
        errors = np.abs(np.diff(np.exp(logs - logs.max()))) * np.diff(grid)
        worst = np.argsort(errors)[-NUM_SPLITS:]
        middles = (grid[worst] + grid[worst + 1]) / 2
        grid, order = np.unique(np.r_[grid, middles], return_index=True)
        logs = np.r_[logs, along(draws[0], middles)][order]
    heights = np.exp(logs - logs.max())
    masses = np.diff(grid) * (heights[1:] + heights[:-1])
    is_far = np.abs(grid[1:] + grid[:-1] - 2 * centre) > 0.2 * REACH * spread
    if not masses[is_far].sum() < masses.sum() / NUM_DRAWS:
        return None
    return np.interp(_even_levels(), np.r_[0, masses.cumsum() / masses.sum()], grid)


def _is_separable(table: Float[np.ndarray, "anchors values"]) -> bool:
    """Whether a log-density is a function of the row plus one of the column, up to rounding."""
    rest = table - table[:1] - table[:, :1] + table[0, 0]
    return bool(np.abs(rest).max() <= 1e-5 * (1 + np.abs(table).max()))


def _logprior_where_defined(density: Density, positions: np.ndarray) -> np.ndarray:
    """Plain Python may overflow, or leave a function's domain, far from where the run has been."""
    try:
        return density.logprior_rows(positions)
    except (ArithmeticError, ValueError):
        if len(positions) == 1:
            return np.array([-np.inf])
        return np.concatenate([_logprior_where_defined(density, row[None]) for row in positions])
