"""Points spread evenly over wherever the prior and the bounds say that the parameters can be.

A `prior` has quantile functions. A `logprior_fn` is scanned along each axis, which gives the
quantiles of an independent prior, and a start for Metropolis moves on any other. Parameters along
which nothing makes the density proper stay at the start.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import qmc

from lajax.sampler.learning.particles import NUM_PARTICLES, Particles
from lajax.sampler.posterior import Posterior, may_call
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import Box, Coordinates

NUM_POINTS = 2048
"""More than any search will evaluate. A power of two keeps a Sobol sequence even."""
LADDER = np.geomspace(1e-12, 1e12, 97)
"""Distances from the start, and from each bound, at which an axis is first scanned, in steps."""
NUM_REFINEMENTS, REFINED_POINTS = 2, 64
"""The scan is then repeated at this many of its own quantiles."""
IMPROPER_SHARE = 1e-3
"""An axis is improper if this share of its mass lies in the last decade of the ladder."""
DEPENDENCE = 0.1
"""If the log-prior strays this far from the sum of its axes' scans, the points are moved."""
NUM_SWEEPS, MAX_SPREAD = 16, 1e4
"""Those moves. If they widen the points by this much, the prior is improper after all."""
BLOCK, BLOCK_PER_DIM, MAX_BLOCK = 16, 3, 48
"""Points that are evaluated first. Each later block doubles the number so far."""
EXTREME = 1e60
"""Most of a gamma(0.001) lies below one over this, where no data could put a posterior."""
CORNER = 0.02
"""The quantile at which a corner lies."""


class Design(NamedTuple):
    """Positions in the user's units, in an order in which every beginning is evenly spread."""

    positions: Float[np.ndarray, "n full"]
    is_spread: Bool[np.ndarray, " full"]
    """Which parameters they differ in."""

    @classmethod
    def of(cls, posterior: Posterior, start: np.ndarray, steps: np.ndarray) -> "Design | None":
        """None if nothing says where any parameter can be."""
        density, box = posterior.density, posterior.coordinates.box
        # No key: every run then asks for the same points, which a store already holds.
        levels = qmc.Sobol(len(start), seed=0).random(NUM_POINTS)
        if density.prior is not None and density.logprior_fn is None:
            positions = np.where(box.lower < box.upper, density.prior.quantile(levels), box.lower)
            positions = np.where(box.lower < box.upper, _without_extremes(positions), positions)
            if (is_allowed := may_call(density, box, positions)).mean() > 0.5:
                return cls(positions[is_allowed], box.lower < box.upper)
        positions, logpdfs = np.tile(start, (NUM_POINTS, 1)), np.zeros(NUM_POINTS)
        for axis in np.flatnonzero(box.lower < box.upper).tolist():
            if (scan := _scan(posterior, start, axis, steps[axis])) is not None:
                positions[:, axis] = np.interp(levels[:, axis], scan.levels, scan.grid)
                logpdfs += np.interp(positions[:, axis], scan.grid, scan.logpdfs)
        is_spread = np.ptp(positions, axis=0) > 0
        if not is_spread.any():
            return None
        with np.errstate(invalid="ignore"):
            excess = density.logprior_rows(positions) - logpdfs
        is_allowed = np.isfinite(excess)
        if is_allowed.sum() >= NUM_PARTICLES / 4:
            low, high = np.quantile(excess[is_allowed], [0.1, 0.9])
            if high - low < DEPENDENCE and is_allowed.all():
                return cls(positions, is_spread)
        moved = _moved(posterior, np.where(is_allowed[:, None], positions, start), is_spread)
        return None if moved is None else cls(moved, is_spread)

    def block_size(self, batch_size: int, has_gradients: bool = False) -> int:
        size = min(
            BLOCK + BLOCK_PER_DIM * int(self.is_spread.sum()) * (not has_gradients), MAX_BLOCK
        )
        return min(size if batch_size < size else batch_size - 1, len(self.positions))

    def corners(self, count: int) -> Float[np.ndarray, "count full"]:
        """Points near the corners of the design, the all-lowest and all-highest first."""
        low, high = np.quantile(self.positions, [CORNER, 1 - CORNER], axis=0)
        is_high = self.positions > np.median(self.positions, axis=0)
        corners = np.r_[[low, high], np.where(is_high, high, low)]
        return corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])][:count]


def _without_extremes(positions: Float[np.ndarray, "n full"]) -> Float[np.ndarray, "n full"]:
    """Replace what a vague prior puts absurdly near zero or infinity with its other draws."""
    positions = positions.copy()
    for column in positions.T:
        is_extreme = (np.abs(column) < 1 / EXTREME) | (np.abs(column) > EXTREME)
        if is_extreme.any() and not is_extreme.all():
            column[is_extreme] = np.resize(column[~is_extreme][::-1], is_extreme.sum())
    return positions


class _Scan(NamedTuple):
    grid: np.ndarray
    logpdfs: np.ndarray
    levels: np.ndarray
    """The cumulative distribution at each point of the grid."""


def _scan(posterior: Posterior, start: np.ndarray, axis: int, step: float) -> _Scan | None:
    """The prior along one axis through `start`; None if that is improper."""
    low, high = (side[axis] for side in posterior.coordinates.box[:2])
    ladder = step * LADDER
    grid = np.r_[start[axis] + np.r_[-ladder, 0, ladder], low + ladder, high - ladder]
    grid = grid[(low <= grid) & (grid <= high) & np.isfinite(grid)]
    if np.isfinite(high - low):
        grid = np.r_[grid, np.linspace(low, high, REFINED_POINTS)[1:-1]]
    for _ in range(1 + NUM_REFINEMENTS):
        grid = np.unique(grid)
        positions = np.tile(start, (len(grid), 1))
        positions[:, axis] = grid
        logpdfs = posterior.density.logprior_rows(positions)
        if not np.isfinite(logpdfs.max()):
            return None
        heights = np.exp(logpdfs - logpdfs.max())
        masses = np.cumsum(np.r_[0, np.diff(grid) * (heights[1:] + heights[:-1]) / 2])
        if not masses[-1] > 0:
            return None
        scan = _Scan(grid, np.maximum(logpdfs, logpdfs.max() - 1e3), masses / masses[-1])
        grid = np.r_[grid, np.interp(np.linspace(0, 1, REFINED_POINTS), scan.levels, grid)]
    reach = np.abs(
        np.interp([IMPROPER_SHARE, 1 - IMPROPER_SHARE], scan.levels, scan.grid) - start[axis]
    )
    return None if np.any((reach > ladder[-1] / 10) & np.isinf([low, high])) else scan


def _moved(posterior: Posterior, positions: np.ndarray, is_spread: np.ndarray) -> np.ndarray | None:
    """Draws of the prior, by moves from `positions` along the axes that are spread."""
    box, rng = posterior.coordinates.box, np.random.default_rng(0)
    lower, upper = np.where(is_spread, box[:2], positions[0])
    held = Box(lower, upper, np.zeros(len(is_spread), bool))
    coordinates = Coordinates.plain(held)

    def logprior(u: np.ndarray, bar: object = None) -> np.ndarray:
        values, is_inside = np.full(len(u), -np.inf), coordinates.contains(u)
        values[is_inside] = posterior.density.logprior_rows(coordinates.to_user(u[is_inside]))
        return values

    u = coordinates.from_user(positions[:NUM_PARTICLES])
    first = Whitening.of(u)
    u = Particles(u, logprior(u), 1.0).follow(rng, logprior, first, NUM_SWEEPS).positions
    is_proper = np.median(np.abs(first.whiten(u)).max(axis=1)) < MAX_SPREAD
    return coordinates.to_user(rng.permutation(np.unique(u, axis=0))) if is_proper else None
