"""Tell whether the searches from several starts found a mode that the draws have missed."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from lajax.sampler.posterior import BudgetSpent, Posterior
from lajax.sampler.search.climb import Mode
from lajax.surrogate.gp.whitening import Whitening

NEGLIGIBLE_LOG_MASS = 10.0
"""A mode this much lighter cannot matter, even though its mass is only a rough estimate."""
WAYPOINTS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
"""Shares of the way from a mode to the draws. A narrow mode has its valley close by."""


def missed_mode(
    posterior: Posterior, modes: list[Mode], draws: Float[np.ndarray, "n d"]
) -> Mode | None:
    """The heaviest mode of any weight that the draws never came near. The first was sampled."""
    others = [m for m in modes[1:] if m.log_mass > modes[0].log_mass - NEGLIGIBLE_LOG_MASS]
    if not others:
        return None
    whitening = Whitening.of(draws)
    cloud = np.unique(whitening.whiten(draws[:: 1 + len(draws) // 4000]), axis=0)
    tree = KDTree(cloud)
    widest_gap = np.quantile(tree.query(cloud, k=2)[0][:, 1], 0.99)
    for mode in others:
        gap, nearest = tree.query(whitening.whiten(mode.whitening.center))
        if gap > widest_gap and not rises_all_the_way(
            posterior, mode, whitening.restore(cloud[nearest])
        ):
            return mode
    return None


def rises_all_the_way(posterior: Posterior, mode: Mode, goal: Float[np.ndarray, " d"]) -> bool:
    """Whether the model shows no valley between `mode` and `goal`. False if it cannot be asked.

    A search stops when it sees little left to gain, which may be on a shoulder of the main hill.
    """
    path = mode.whitening.center + WAYPOINTS[:, None] * (goal - mode.whitening.center)
    if posterior.affordable < len(path) or not posterior.allows(path).all():
        return False
    try:
        heights = np.r_[mode.logdensity, posterior.evaluate(path).logdensities]
    except BudgetSpent:  # a retry took a call
        return False
    return bool(np.all(heights[:-1] <= heights[1:]))
