"""Scan the parameters along which an optimum lies on a plateau.

A rate that is too fast or too slow to matter leaves a plateau, on which every search ends and no
slope points to the range in which that rate would improve the fit. So each parameter is moved
alone: first a little; if that does no harm, to both ends of the prior; and if the likelihood is
level towards one end, through the values on the other side.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.design import Design
from lajax.sampler.stages import Stage

FIRST_MOVE = 0.5
"""In the prior's standard deviations."""
LEVELS = expit([-12, -7, -4, -2.2, -1.3, -0.6, 0, 0.6, 1.3, 2.2, 4, 7, 12])
"""Shares of the prior's range. They crowd at its ends, for a uniform prior over many decades."""
LEVEL, CHANGE = 0.1, 1.0
"""Log-likelihoods are level if they differ by less than the first, and changed past the second."""
NUM_CORNERS = 32
"""Of the prior, which are tried too if nothing changes along any axis."""


def scan(posterior: Posterior, site: Data, design: Design) -> Stage[list[Data]]:
    """For each line through `site` that leaves a plateau, its points beyond the plateau."""
    if posterior.has_many_inputs or posterior.irregularities.noise:
        return []
    center, limits = site.best, posterior.coordinates.limits
    spread = posterior.coordinates.from_user(design.positions)
    low, high = np.where(np.isfinite(limits), limits, [spread.min(axis=0), spread.max(axis=0)])
    grid, axes = (
        low + np.outer(LEVELS, high - low),
        _input_axes(posterior, np.ptp(spread, axis=0) > 0),
    )

    def moved(axes: np.ndarray, values: np.ndarray) -> Stage[tuple[Data, np.ndarray]]:
        """The evaluations that the prior allows, and the change in the likelihood at every one."""
        positions = np.where(np.arange(posterior.dim) == axes[:, None], values[:, None], center)
        is_allowed, changes = posterior.allows(positions), np.full(len(axes), -np.inf)
        batch = yield from posterior.evaluate(positions[is_allowed])
        changes[is_allowed] = loglikelihoods(posterior, batch) - loglikelihoods(posterior, site)
        return batch, changes

    step = FIRST_MOVE * spread.std(axis=0) * np.where(center - low < high - center, -1, 1)
    step = np.where((low < center + step) & (center + step < high), step, -step)
    found, first = yield from moved(axes, (center + step)[axes])
    found = found.select(
        loglikelihoods(posterior, found) > loglikelihoods(posterior, site) + CHANGE
    )
    is_flat, num_axes = first > -CHANGE, len(axes)
    axes, first = axes[is_flat], first[is_flat]
    ends, changes = yield from moved(np.tile(axes, 2), grid[[0, -1]][:, axes].ravel())
    is_level = np.abs(changes.reshape(2, -1) - first) < LEVEL
    is_line = is_level.any(axis=0) & ~is_level
    rows, columns = np.nonzero(np.where(grid[1:-1, axes] < center[axes], *is_line))
    between, _ = yield from moved(axes[columns], grid[1:-1][rows, axes[columns]])
    found = found.join(
        ends.select(np.isin(_axis_of(ends, center), axes[is_level.any(axis=0)]))
    ).join(between)
    if is_level.all() and len(axes) == num_axes > 1:
        corners = posterior.coordinates.from_user(design.corners(NUM_CORNERS))
        found = yield from posterior.evaluate(corners[posterior.allows(corners)])
    changes = loglikelihoods(posterior, found) - loglikelihoods(posterior, site)
    found = found.select(np.isfinite(changes) & (np.abs(changes) > CHANGE))
    lines = _axis_of(found, center)
    return [found.select(lines == axis) for axis in np.unique(lines)]


def loglikelihoods(posterior: Posterior, data: Data) -> Float[np.ndarray, " n"]:
    """The log-densities without the prior. It is exact, and would hide a plateau."""
    heights = data.logdensities - posterior.coordinates.log_jacobian(data.positions)
    return heights - np.nan_to_num(posterior.density.logprior_rows(data.user_positions))


def _axis_of(data: Data, center: np.ndarray) -> np.ndarray:
    return (~np.isclose(data.positions, center, 1e-9, 0)).argmax(axis=1)


def _input_axes(posterior: Posterior, is_spread: np.ndarray) -> np.ndarray:
    """Those that the model may read, and that the design spreads along."""
    if posterior.sources is None or (posterior.sources < 0).any():
        return np.flatnonzero(is_spread)
    return np.flatnonzero(is_spread & np.isin(posterior.coordinates.free, posterior.sources))
