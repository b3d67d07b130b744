"""Estimate the emulator's error under the posterior, without calling the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from lajax.sampler.emulator import Emulator, extrapolation_penalty
from lajax.sampler.learning.particles import Particles
from lajax.surrogate.gp.trend import squared_distances
from lajax.surrogate.gp.whitening import Whitening

LEEWAY = 2.0
"""How far scouts may pass the fence. Further opens a long tail sooner, with wilder points."""
OPTIMISM, MAX_BONUS = 2.0, 6.0
"""Scouts add this many deviations to the log-density, up to the bonus. More misses fewer tails,
and spends more calls on finding nothing."""
TEMPERED_IN_SPREAD, TEMPERED_IN_SHIFT = 0.2, 0.7
"""The scouts' share of each estimate. They see the tails better, and the bulk less well."""
SHIFT_PER_ERROR = 0.4
"""A quantile that may shift by this many standard deviations counts as an error of 1."""
MAX_LEVERAGE = 10.0


def optimistic(
    emulator: Emulator, calibration: float, positions: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, " n"]:
    """The log-density as high as it may plausibly be. A tail cut short by a guess shows up here."""
    bonus = OPTIMISM * max(calibration, 1) * emulator.predictive_sd(positions)
    return emulator(positions, LEEWAY) + np.minimum(bonus, MAX_BONUS)


class ErrorEstimate(NamedTuple):
    """Candidate points for the next batch, and what the emulator does not know about them."""

    candidates: Float[np.ndarray, "n d"]
    covariance: Float[np.ndarray, "n n"]
    """Of the emulator's errors there."""
    importance: Float[np.ndarray, " n"]
    error: float
    """The typical error in log-density, or its effect on a tail quantile if that is worse."""
    undecided: float
    """The share of the posterior that may or may not be beyond the edge."""
    hidden: float
    """The mass that the fence may be keeping out, relative to the mass inside."""

    @classmethod
    def take(
        cls, emulator: Emulator, bulk: Particles, tempered: Particles, calibration: float
    ) -> "ErrorEstimate":
        """Weigh the `bulk` as it is, and the `tempered` by how much mass they might stand for."""
        typical = bulk.positions[::2]
        candidates = np.r_[typical, tempered.positions]
        points, tails = emulator.points(candidates), _optimistic_masses(emulator, tempered)
        dim = points.shape[1]
        penalized = -np.expm1(-extrapolation_penalty(emulator.nearest_distance(candidates), dim))
        covariance = calibration**2 * emulator.regression.uncertainty(points)
        if penalized.any():  # the fence is an error too, and an evaluation nearby removes it
            nearness = 1 / (1 + squared_distances(points, points) / dim)
            covariance += np.outer(penalized, penalized) * nearness
        variances = np.abs(covariance.diagonal())

        keep = emulator.is_feasible(candidates)

        def masses(share: float) -> np.ndarray:
            return keep * np.r_[np.full(len(typical), (1 - share) / len(typical)), share * tails]

        # An error moves the means and quantiles more, the further out it is made.
        radii = np.mean(Whitening.of(bulk.positions).whiten(candidates) ** 2, axis=1)
        leverage = np.minimum((1 + radii) / 2, MAX_LEVERAGE)
        # An error above 1 has simply lost that mass, and counts no more for being larger.
        importance = masses(TEMPERED_IN_SPREAD) * leverage / np.maximum(variances, 1)
        shift = _quantile_shift(bulk.positions, candidates, covariance, masses(TEMPERED_IN_SHIFT))
        return cls(
            candidates[keep],
            covariance[np.ix_(keep, keep)],
            importance[keep],
            error=max(float(np.sqrt(importance @ variances)), shift / SHIFT_PER_ERROR),
            undecided=float(np.mean(emulator.margin(bulk.positions) < 1)),
            hidden=float(tails @ (penalized * keep)[len(typical) :]),
        )


def _optimistic_masses(emulator: Emulator, tempered: Particles) -> Float[np.ndarray, " n"]:
    """Importance weights for the optimistic density, where the emulator's own would sum to 1."""
    drawn = tempered.logdensities / tempered.temperature
    total = logsumexp(emulator(tempered.positions) - drawn)
    return np.exp(np.minimum(tempered.logdensities - drawn - total, 0))


def _quantile_shift(
    cloud: np.ndarray, candidates: np.ndarray, covariance: np.ndarray, masses: np.ndarray
) -> float:
    """To first order, an error e(x) changes the mean of g(x) by the covariance of g and e.

    Errors that change sign within a tail cancel; one that lifts the whole of a long tail does not.
    """
    low, high = np.quantile(cloud, [0.05, 0.95], axis=0)
    excess = np.maximum(np.c_[low - candidates, candidates - high], 0)
    excess /= 0.05 * np.tile(cloud.std(axis=0) + 1e-300, 2)
    variances = np.abs(covariance.diagonal())
    excess -= masses @ excess / (masses.sum() + 1e-300)
    effects = excess * (masses / np.sqrt(np.maximum(variances, 1)))[:, None]
    # Leaving out each candidate's pairing with itself removes the noise of having only so many.
    squares = (effects * (covariance @ effects)).sum(axis=0) - variances @ effects**2
    return float(np.sqrt(max(squares.max(), 0)))
