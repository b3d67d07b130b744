"""Read a block of the design for signs of a mode that is not yet known.

There are two. On a log-concave component, the middle of any two points is at least half-way up, so
a dip there parts two components. And a point on another component stands higher than the known
modes' curvature would have it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.findings import Findings
from lajax.sampler.stages import Stage
from lajax.surrogate.gp.trend import squared_distances
from lajax.surrogate.gp.whitening import Whitening

NUM_ISOLATED, NUM_SURPRISING = 4, 3
"""Points of a block that are tested for a dip: the most isolated, so many for each mode that
matters, and those that stand highest above what the known modes' curvature would give."""
OUTLIER, LEAST_SURPRISE = 4.0, 0.05
"""Such a point is searched from, dip or no dip, if its surprise exceeds the median by this many
times the median's own lead over the lower quartile, and so much more."""
SPARE_POINTS, EXACT = 8, 1e-3
"""A quadratic is believed if it fits this many more points than it has coefficients, each to within
this share of its depth."""


class Leads(NamedTuple):
    """Rows of the design to search from, the most promising first."""

    likely: list[int]
    """Those that show a sign of another mode."""
    others: list[int]


def find_leads(
    posterior: Posterior, findings: Findings, pool: Data, tried: tuple[int, ...]
) -> Stage[Leads]:
    """Rank the rows of `pool` that are not yet `tried`, at the cost of a few calls."""
    optima = findings.optima
    tops = posterior.coordinates.from_user(np.array([optimum.position for optimum in optima]))
    points = np.r_[pool.positions, tops]
    heights = np.r_[pool.logdensities, [optimum.logdensity for optimum in optima]]
    spread = pool.positions.std(axis=0) + 1e-9 * np.ptp(points, axis=0) + 1e-300
    scaled = (points - points[0]) / spread
    to_better = np.where(heights > heights[:, None], squared_distances(scaled, scaled), np.inf)

    ranked = [row for row in np.argsort(-pool.logdensities) if pool.logdensities[row] > -np.inf]
    fresh = [row for row in ranked if row not in tried]
    # Being high and being isolated both count.
    isolated = sorted(fresh, key=lambda row: -to_better[row].min() / (1 + ranked.index(row)))
    surprises = _surprises(findings, pool, heights.max(), posterior.depth)
    surprising = sorted(fresh, key=lambda row: -surprises[row])
    chosen = isolated[: NUM_ISOLATED * len(findings.mattering)] + surprising[:NUM_SURPRISING]
    tested = np.unique(np.array(chosen, int))

    better = to_better[tested].argmin(axis=1)
    middles, found = (points[tested] + points[better]) / 2, np.full(len(tested), -np.inf)
    is_open = np.isfinite(to_better[tested, better]) & posterior.allows(middles)
    batch = yield from posterior.evaluate(middles[is_open])
    found[is_open] = batch.logdensities + 2 * posterior.irregularities.noise
    has_dip = found < heights[tested]
    # Other components can only raise a surprise, so the usual ones are judged by the lower half.
    low, median = np.quantile(surprises[ranked], [0.25, 0.5]) if ranked else (0, 0)
    is_outlier = surprises[tested] > median + OUTLIER * (median - low) + LEAST_SURPRISE
    # A dip does not say which of its ends stands on the unknown component.
    likely = {*tested[has_dip | is_outlier], *better[has_dip & is_open]}
    with np.errstate(all="ignore"):
        rises = (found - heights[tested]) / (heights[better] - heights[tested])
    sagging = tested[np.argsort(rises)][np.sort(rises) < 0.5]
    return Leads(
        [row for row in fresh if row in likely],
        [row for row in dict.fromkeys([*sagging, *isolated]) if row not in likely],
    )


def is_paraboloid(data: Data) -> bool:
    """Whether one quadratic explains all of `data`. Every climb from them then ends at its top."""
    count, dim = data.positions.shape
    rows, columns = np.triu_indices(dim + 1)
    if count < len(rows) + SPARE_POINTS or not np.isfinite(data.logdensities).all():
        return False
    z = np.c_[np.ones(count), Whitening.of(data.positions).whiten(data.positions)]
    depths = 1 + data.logdensities.max() - data.logdensities
    terms = z[:, rows] * z[:, columns] / depths[:, None]
    return bool(np.abs(terms @ np.linalg.lstsq(terms, np.ones(count))[0] - 1).max() < EXACT)


def _surprises(findings: Findings, pool: Data, top: float, unit: float) -> Float[np.ndarray, " n"]:
    """The log of the depth that the known modes' curvature gives, over the true one."""
    radii = np.min([optimum.radii(pool.user_positions) for optimum in findings.optima], axis=0)
    return np.log1p(radii**2 / 2 / unit) - np.log1p((top - pool.logdensities) / unit)
