"""Rank the points of the design as starts, and read them for signs of a mode that is not yet known.

There are two signs. On a log-concave mode, the middle of any two points is at least half-way up, so
a dip there parts two modes: the hill-valley test of Ursem (1999). And a point in another mode
stands higher than the known modes' curvature would have it.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lajax.results.thresholds import NEGLIGIBLE_LOG_MASS
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.stages import Stage
from lajax.surrogate.gp.trend import squared_distances
from lajax.surrogate.gp.whitening import Whitening

NUM_PROFILED = 12
"""Values of the parameters that a simulator does not read, which are tried with each output."""
NUM_ISOLATED, NUM_SURPRISING = 4, 3
"""Points of a block that are tested for a dip: the most isolated, so many for each mode that
matters, and those that stand highest above what the known modes' curvature would give."""
OUTLIER, LEAST_SURPRISE = 4.0, 0.05
"""Such a point is searched from, dip or no dip, if its surprise exceeds the median by this many
times the median's own lead over the lower quartile, and so much more."""
SPARE_POINTS, EXACT = 8, 1e-3
"""A quadratic is believed if it fits this many more points than it has coefficients, each to within
this share of its depth."""


def profiled(posterior: Posterior, pool: Data) -> Data:
    """`pool`, with the parameters that cost no calls, such as noise levels, at their best.

    They would otherwise decide which points look high.
    """
    if posterior.sources is None or (posterior.sources < 0).any():
        return pool
    is_free = ~np.isin(np.arange(pool.user_positions.shape[1]), posterior.sources)
    best, heights = pool.user_positions.copy(), pool.logdensities.copy()
    for donor in pool.user_positions[:NUM_PROFILED]:
        trial = posterior.describe(np.where(is_free, donor, pool.user_positions), pool.values)
        is_better = trial.logdensities > heights
        best[is_better], heights[is_better] = (
            trial.user_positions[is_better],
            trial.logdensities[is_better],
        )
    return posterior.describe(best, pool.values, pool.sds)


def ranked(pool: Data, optima: Sequence[LocalOptimum] = ()) -> list[int]:
    """The rows with any density. Being high, and being far from anything higher, both count."""
    gaps = _gaps_to_better(pool, optima)[2].min(axis=1)
    rows = np.argsort(-pool.logdensities)[: np.sum(pool.logdensities > -np.inf)]
    return rows[np.argsort(-gaps[rows] / (1 + np.arange(len(rows))), kind="stable")].tolist()


def signs_of_modes(
    posterior: Posterior, optima: Sequence[LocalOptimum], pool: Data, untried: list[int]
) -> Stage[tuple[list[int], list[int]]]:
    """Those of the `untried` rows that show a sign, highest first; and those that show a sag."""
    points, heights, to_better = _gaps_to_better(pool, optima)
    isolated = [row for row in ranked(pool, optima) if row in untried]
    radii = np.min([optimum.radii(pool.user_positions) for optimum in optima], axis=0)
    depths = heights.max() - pool.logdensities
    # The log of the depth that the known modes' curvature gives, over the true one.
    surprises = np.log1p(radii**2 / 2 / posterior.depth) - np.log1p(depths / posterior.depth)
    surprising = sorted(isolated, key=lambda row: -surprises[row])
    count = sum(each.log_mass > optima[0].log_mass - NEGLIGIBLE_LOG_MASS for each in optima)
    tested = np.unique(
        np.array(isolated[: NUM_ISOLATED * count] + surprising[:NUM_SURPRISING], int)
    )

    better = to_better[tested].argmin(axis=1)
    middles, found = (points[tested] + points[better]) / 2, np.full(len(tested), -np.inf)
    is_open = np.isfinite(to_better[tested, better]) & posterior.allows(middles)
    batch = yield from posterior.evaluate(middles[is_open])
    found[is_open] = batch.logdensities + 2 * posterior.irregularities.noise
    has_dip = found < heights[tested]
    # Other modes can only raise a surprise, so the usual ones are judged by the lower half.
    low, median = np.quantile(surprises[isolated], [0.25, 0.5]) if isolated else (0, 0)
    is_outlier = surprises[tested] > median + OUTLIER * (median - low) + LEAST_SURPRISE
    # A dip does not say which of its ends stands in the unknown mode.
    likely = {*tested[has_dip | is_outlier], *better[has_dip & is_open]} & {*isolated}
    with np.errstate(all="ignore"):
        rises = (found - heights[tested]) / (heights[better] - heights[tested])
    sagging = tested[np.argsort(rises)][np.sort(rises) < 0.5]
    return sorted(likely, key=lambda row: -heights[row]), sagging.tolist()


def is_paraboloid(data: Data) -> bool:
    """Whether one quadratic explains all of `data`. Every search from them then ends at its top."""
    count, dim = data.positions.shape
    rows, columns = np.triu_indices(dim + 1)
    if count < len(rows) + SPARE_POINTS or not np.isfinite(data.logdensities).all():
        return False
    z = np.c_[np.ones(count), Whitening.of(data.positions).whiten(data.positions)]
    depths = 1 + (data.logdensities.max() - data.logdensities)
    terms = z[:, rows] * z[:, columns] / depths[:, None]
    return bool(np.abs(terms @ np.linalg.lstsq(terms, np.ones(count))[0] - 1).max() < EXACT)


def _gaps_to_better(
    pool: Data, optima: Sequence[LocalOptimum]
) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The points of `pool` and then the `optima`, their heights, and the gaps to higher ones."""
    points = np.concatenate([pool.positions, *(each.whitening.center[None] for each in optima)])
    heights = np.r_[pool.logdensities, [each.logdensity for each in optima]]
    scaled = (points - points[0]) / (
        pool.positions.std(axis=0) + 1e-9 * np.ptp(points, axis=0) + 1e-300
    )
    return (
        points,
        heights,
        np.where(heights > heights[:, None], squared_distances(scaled, scaled), np.inf),
    )
