"""Estimate the emulator's error under the posterior, without calling the model.

To first order, an error e(x) in the log-density changes the posterior mean of g(x) by Cov(g, e).
The regression gives the covariance C of e between particles. With m their masses, that change
therefore has the variance aᵀCa, where aᵢ = mᵢ (g(xᵢ) - E g). Errors that change sign cancel in it,
so it can be small when the log-density's own error is not.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from lajax.sampler.emulator import Emulator, Prediction
from lajax.sampler.learning.particles import Particles
from lajax.surrogate.gp.trend import penalty_beyond, remoteness, squared_distances
from lajax.surrogate.gp.whitening import Whitening

LEEWAY = 2.0
"""How much further from the evaluations the optimistic density reaches, in standard deviations.
Further opens a long tail sooner, with wilder points."""
SURE = 1.0
"""Where the trend is known to within this, the leeway grows as the error's inverse square."""
OPTIMISM, MAX_BONUS = 1.0, 6.0
"""The optimistic density adds this many predictive standard deviations, up to the bonus. More
misses fewer tails, and spends more calls on finding nothing."""
NOISY_BONUS = 3.0
"""With noise the trend stays unsure everywhere, and the full bonus would starve the bulk."""
MAX_RISE, LIVE_DEPTH = 2.0, 2.5
"""Where the trend is a guess, optimism ends this far above the evaluations within reach. Those more
than so many posterior depths down are left out, to save time."""
GUESS = 1.0
"""The cautious density gives up what the predictive standard deviation has over this. Lower
keeps the bulk nearer the evaluations, and slows its spreading."""
TEMPERED_IN_SPREAD, TEMPERED_IN_SHIFT = 0.2, 0.7
"""The tempered particles' share of each estimate. They see tails better, and the bulk less well."""
MAX_OPTIMISTIC_MASS = 2
"""Against the emulator's own. More sends calls to the tails before the bulk is known."""
MAX_LEVERAGE = 10.0
"""An error far out counts up to this many times one at the centre."""
LOST_DIMS = 12
"""Up to this many parameters, an error counts as no more than 1."""
MAX_REACH = 4.0
"""Mass further than this many standard deviations past a quantile pulls no harder for it."""
MAX_SPARSITY = 50.0
"""In standard deviations for a unit of mass; a Gaussian's is 10. A quantile that falls in a gap
between lobes cannot be pinned down, so it is not asked to be."""
WORST_OF_MANY = 10
"""The means' errors are combined in this norm, as the worst of many like errors is the larger: 1.35
times for 20 parameters."""
TAIL = 0.05
"""The quantiles that are vouched for are this and its complement."""


def optimistic(
    emulator: Emulator, calibration: float, positions: Float[np.ndarray, "n d"], bar: Any = -np.inf
) -> Float[np.ndarray, " n"]:
    """The log-density as high as it may plausibly be. A tail cut short by a guess shows up here."""
    prediction = emulator.predict(positions, 0)
    bonus = NOISY_BONUS if emulator.posterior.irregularities.noise else MAX_BONUS
    sd = max(calibration, 1) * _sd(emulator, prediction, prediction.smooth + bonus > bar)
    penalty = prediction.penalty(LEEWAY * np.maximum(1, (SURE / (sd + 1e-9)) ** 2))
    values = prediction.smooth - penalty + np.minimum(OPTIMISM * sd, bonus)
    values += prediction.excess * (sd <= SURE)  # A ridge may pass between deep evaluations.
    is_guess = (sd > SURE) & (values > bar)
    least = (prediction.smooth - prediction.penalty())[is_guess]
    most = np.maximum(_highest_credible(emulator, prediction.points[is_guess]), least)
    values[is_guess] = np.minimum(values[is_guess], most)
    return values


def cautious(
    emulator: Emulator, positions: Float[np.ndarray, "n d"], bar: Any = -np.inf
) -> Float[np.ndarray, " n"]:
    """The log-density, lowered where it is a guess, so that a phantom peak draws no particles."""
    prediction = emulator.predict(positions)
    values = prediction.smooth - prediction.penalty()
    return values - np.maximum(_sd(emulator, prediction, values > bar) - GUESS, 0)


def _highest_credible(
    emulator: Emulator, points: Float[np.ndarray, "n inputs"]
) -> Float[np.ndarray, " n"]:
    """A little above the best evaluation within reach. A tail that has died does not rise again."""
    is_live = emulator.heights > emulator.heights.max() - LIVE_DEPTH * emulator.posterior.depth
    seen, heights = emulator.regression.observations.points[is_live], emulator.heights[is_live]
    distances = np.sqrt(np.abs(squared_distances(points, seen)))
    penalties = penalty_beyond(np.linalg.norm(seen, axis=1), distances, seen.shape[1], LEEWAY)
    if emulator.is_local:  # The tail probes of every round stand in for the rest of the hope.
        penalties += remoteness(points, emulator.regression.observations.points)[:, is_live]
        return (heights - penalties).max(axis=1)
    return (heights - penalties).max(axis=1) + MAX_RISE


def _sd(emulator: Emulator, prediction: Prediction, is_needed: np.ndarray) -> np.ndarray:
    """It is the dearest part of a prediction, so it is left at zero where it can decide nothing."""
    sd = np.zeros(len(is_needed))
    sd[is_needed] = emulator.regression.predictive_sd(prediction.points[is_needed])
    return sd


class Errors(NamedTuple):
    """Standard deviations of the emulator's errors, or the aims for them."""

    logdensity: float
    mean: float
    """Of the worst parameter's mean, in posterior standard deviations."""
    quantile: float
    """The same for the 5% and 95% quantiles."""
    mass: float
    """Of the logarithm of the total mass."""

    def scaled(self, factor: float) -> "Errors":
        return Errors(*(factor * error for error in self))


class ErrorEstimate(NamedTuple):
    """Candidate points for the next batch, and what the emulator does not know about them."""

    candidates: Float[np.ndarray, "n d"]
    covariance: Float[np.ndarray, "n n"]
    """Of the emulator's errors there."""
    importance: Float[np.ndarray, " n"]
    errors: Errors
    undecided: float
    """The share of the posterior at which the model may or may not fail."""
    hidden: float
    """The mass that the extrapolation penalty may be keeping out, relative to the mass inside."""

    @classmethod
    def take(
        cls, emulator: Emulator, bulk: Particles, tempered: Particles, calibration: float
    ) -> "ErrorEstimate":
        """Weigh the `bulk` as it is, and the `tempered` by how much mass they might stand for."""
        typical = bulk.positions[::2]
        candidates = np.r_[typical, tempered.positions]
        prediction, tails = emulator.predict(candidates), _optimistic_masses(emulator, tempered)
        points, penalized = prediction.points, -np.expm1(-prediction.penalty())
        covariance = calibration**2 * emulator.regression.uncertainty(points)
        if penalized.any():  # the penalty is an error too, and an evaluation nearby removes it
            nearness = 1 / (1 + squared_distances(points, points) / points.shape[1])
            covariance += np.outer(penalized, penalized) * nearness
        variances, keep = np.abs(covariance.diagonal()), emulator.is_feasible(candidates)

        def masses(share: float) -> np.ndarray:
            return keep * np.r_[np.full(len(typical), (1 - share) / len(typical)), share * tails]

        # An error moves the means and quantiles more, the further out it is made.
        radii = np.mean(Whitening.of(bulk.positions).whiten(candidates) ** 2, axis=1)
        leverage = np.minimum((1 + radii) / 2, MAX_LEVERAGE)
        # A large error has simply lost that mass, and counts no more for being larger. In many
        # dimensions, errors of 1 are the rule.
        most = max(1, emulator.posterior.dim / LOST_DIMS) ** 2
        importance = masses(TEMPERED_IN_SPREAD) * leverage / np.maximum(variances / most, 1)
        cloud, reported = (_as_reported(emulator, x) for x in (bulk.positions, candidates))
        low, high = np.quantile(cloud, [TAIL, 1 - TAIL], axis=0)
        sd = cloud.std(axis=0) + 1e-300
        reported = np.clip(reported, low - MAX_REACH * sd, high + MAX_REACH * sd)
        beyond = np.maximum(np.c_[low - reported, reported - high], 0) / (TAIL * np.tile(sd, 2))
        # A quantile also moves by the change in the mass beyond it, over the density there.
        widths = np.diff(
            np.quantile(cloud, TAIL * np.array([0.5, 1.5]) + [[0], [1 - 2 * TAIL]], axis=0), axis=1
        )
        sparsity = np.minimum(widths.ravel() / (TAIL * np.tile(sd, 2)), MAX_SPARSITY)
        beyond = np.c_[beyond, (beyond > 0) * sparsity]
        shares = masses(TEMPERED_IN_SPREAD) / np.sqrt(np.maximum(variances / most, 1))
        of_means, of_quantiles = (
            _shifts(values, covariance, masses(TEMPERED_IN_SHIFT), most)
            for values in (reported / sd, beyond)
        )
        errors = Errors(
            float(np.sqrt(importance @ variances)),
            float(np.linalg.norm(of_means, WORST_OF_MANY)),
            float(of_quantiles.max()),
            float(np.sqrt(abs(shares @ covariance @ shares))),
        )
        return cls(
            candidates[keep],
            covariance[np.ix_(keep, keep)],
            importance[keep],
            errors,
            undecided=float(np.mean(emulator.margin(bulk.positions) < 1)),
            hidden=float(tails @ (penalized * keep)[len(typical) :]),
        )


def _as_reported(emulator: Emulator, positions: np.ndarray) -> np.ndarray:
    """The free parameters in the user's units, but with each periodic one kept in one piece."""
    coordinates = emulator.posterior.coordinates
    user = emulator.posterior.to_user(positions)[:, coordinates.free]
    is_periodic = coordinates.box.is_periodic[coordinates.free]
    return np.where(is_periodic, coordinates.uncoupled(positions)[0], user)


def _optimistic_masses(emulator: Emulator, tempered: Particles) -> Float[np.ndarray, " n"]:
    """Importance weights for the optimistic density, where the emulator's own would sum to 1."""
    drawn = tempered.logdensities / tempered.temperature
    with np.errstate(invalid="ignore"):
        total = logsumexp(cautious(emulator, tempered.positions) - drawn)
        masses = np.nan_to_num(np.exp(np.minimum(tempered.logdensities - drawn - total, 0)))
    return masses / max(1, masses.sum() / MAX_OPTIMISTIC_MASS)


def _shifts(
    values: Float[np.ndarray, "n k"], covariance: np.ndarray, masses: np.ndarray, most: float
) -> Float[np.ndarray, " k"]:
    """The standard deviation of the change in the mean of each column of `values`."""
    variances = np.abs(covariance.diagonal())
    centered = values - masses @ values / (masses.sum() + 1e-300)
    effects = centered * (masses / np.sqrt(np.maximum(variances / most, 1)))[:, None]
    # Leaving out each candidate's pairing with itself removes the noise of having only so many.
    squares = (effects * (covariance @ effects)).sum(axis=0) - variances @ effects**2
    return np.sqrt(np.maximum(squares, 0))
