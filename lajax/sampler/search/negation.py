"""Recognise a cost, such as χ² or a negative log-likelihood, that was passed as a log-density.

A cost is a bowl. A search on it speeds up as it goes, and ends against the bounds or not at all.
"""

import numpy as np

from lajax.sampler.search.searches import Search
from lajax.sampler.stages import BudgetSpent, Stage

NUM_ACCELERATIONS = 3
"""Steps in a row, each steeper than the last, that make a search suspect."""
SHARES = np.array([-1, -0.3, 0.4, 0.7, 0.9])
"""Where a suspect's line is tested, from its start at 0 to its highest point at 1."""
NEAR_BOUND = 0.01
"""A share of the way travelled."""


def is_suspect(search: Search) -> bool:
    """Whether the search has risen far, and is accelerating or has run into the bounds."""
    first, last = search.path[0], search.optimum
    posterior = first.posterior
    if (
        last.logdensity - first.logdensity
        < 2 * posterior.depth + 6 * posterior.irregularities.noise
    ):
        return False
    heights, rows = np.unique([optimum.logdensity for optimum in search.path], return_index=True)
    path = posterior.coordinates.from_user(np.array([search.path[row].position for row in rows]))
    if search.wanted is None:
        gaps = np.abs(posterior.coordinates.limits - path[-1]).min(axis=0)
        return bool(np.mean(gaps <= NEAR_BOUND * np.abs(path[-1] - path[0])) >= 0.5)
    lengths = np.linalg.norm(np.diff(first.whitening.whiten(path), axis=0), axis=1)
    slopes = (np.diff(heights) / (lengths + 1e-300))[-NUM_ACCELERATIONS - 1 :]
    return len(slopes) > NUM_ACCELERATIONS and bool(np.all(slopes[1:] > 1.2 * slopes[:-1]))


def is_bowl(search: Search) -> Stage[bool]:
    """Whether the model is convex along the search's line, and rises again behind its start."""
    first, last = search.path[0], search.optimum
    posterior, (lower, upper) = first.posterior, first.posterior.coordinates.limits
    start, end = first.whitening.center, posterior.coordinates.from_user(last.position)
    margin = NEAR_BOUND * np.abs(end - start)
    positions = np.clip(start + SHARES[:, None] * (end - start), lower + margin, upper - margin)
    if not posterior.allows(positions).all():
        return False
    try:
        tested = (yield from posterior.evaluate(positions)).logdensities
    except BudgetSpent:
        return False
    ahead = np.r_[first.logdensity, tested[SHARES > 0], last.logdensity]
    with np.errstate(invalid="ignore"):
        slopes = np.diff(ahead) / np.diff(np.r_[0, SHARES[SHARES > 0], 1])
        is_convex = np.all(np.diff(slopes) > 0) and slopes[-1] > 1.1 * slopes[0]
    return bool(is_convex and tested[0] > min(tested[1], first.logdensity) + 1)
