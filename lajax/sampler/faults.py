"""Mistakes in a model that show in what the searches found: a wrong sign, or a floor."""

from typing import NamedTuple

import numpy as np

from lajax.results.problems import Kind
from lajax.results.thresholds import PENALTY_LIKE
from lajax.sampler import irregularities
from lajax.sampler.posterior import Posterior
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.search.trust_region import MAX_LOGDENSITY
from lajax.surrogate.gp.whitening import Whitening

NEAR_BOUND = 0.05
"""A share of the range between two finite bounds, in the search's coordinates."""


class Fault(NamedTuple):
    """A reason why no further call could lead to a right answer."""

    kind: Kind
    level: float
    """The model's value that shows it."""


def find(best: LocalOptimum) -> Fault | None:
    """Raises if the model gave nothing but a number that stands for -inf."""
    if is_cost(best):
        return Fault(Kind.NEGATED, best.logdensity)
    if (level := plateau_level(best.posterior)) is None:
        return None
    if level < -MAX_LOGDENSITY and not best.posterior.has_simulator:
        raise ValueError(
            f"The model returned {level:g} at the start, and nothing higher anywhere else that "
            "was tried. That is a penalty for zero density: give an initial_position at which "
            "the model works."
        )
    return (
        Fault(Kind.FLOOR, level) if level <= PENALTY_LIKE or best.posterior.has_simulator else None
    )


def is_cost(best: LocalOptimum) -> bool:
    """Whether the log-density rose without limit, or is a bowl that only the bounds contain."""
    return best.logdensity > MAX_LOGDENSITY or (is_in_a_corner(best) and _is_bowl(best.posterior))


def plateau_level(posterior: Posterior) -> float | None:
    value = irregularities.plateau(posterior, posterior.data())
    return None if value is None else float(np.ravel(value)[0])


def is_in_a_corner(best: LocalOptimum) -> bool:
    """A cost, such as χ², is highest in a corner of the bounds, and is large there."""
    posterior = best.posterior
    limits = posterior.coordinates.limits
    gaps, ranges = np.abs(limits - best.whitening.center).min(axis=0), np.ptp(limits, axis=0)
    is_at_bound = (gaps < NEAR_BOUND * ranges) & (ranges < np.inf)
    return bool(is_at_bound.mean() > 0.5 and best.user_logdensity > posterior.depth)


def _is_bowl(posterior: Posterior) -> bool:
    """Whether a quadratic explains most of the log-density, and has a minimum within the bounds."""
    data = posterior.data()
    data = data.select(np.isfinite(data.logdensities))
    whitening, heights = Whitening.of(data.positions), data.logdensities
    z = np.c_[np.ones(len(heights)), whitening.whiten(data.positions)]
    rows, columns = np.triu_indices(z.shape[1])
    if len(heights) < 2 * len(rows):
        return False
    form = np.zeros((z.shape[1],) * 2)
    form[rows, columns] = np.linalg.lstsq(z[:, rows] * z[:, columns], heights)[0]
    form, unexplained = (form + form.T) / 2, heights - np.sum(z @ form * z, axis=1)
    if np.linalg.eigvalsh(form[1:, 1:])[0] <= 0 or unexplained.var() > 0.1 * heights.var():
        return False
    return bool(
        posterior.coordinates.contains(
            whitening.restore(-np.linalg.solve(form[1:, 1:], form[0, 1:]))
        )
    )
