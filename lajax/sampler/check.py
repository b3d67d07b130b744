"""The final check: call the model at draws that the surrogate has not seen, and beyond them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from lajax.results.diagnostics import Check, compare, periods_of, unwrapped
from lajax.sampler.learning.components import Components
from lajax.sampler.learning.error import TAIL
from lajax.sampler.learning.state import State
from lajax.sampler.learning.tail_probes import BEYOND_DOUBT
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.stages import BudgetSpent, Stage
from lajax.surrogate.gp.design import most_informative

FIRST_DRAWS, ALL_DRAWS = 12, 25
"""The check ends after the first number of draws if they are decisive. Fewer cannot be judged."""
NUM_PROBES = 2
"""The most further calls, where the surrogate is least sure that there is no mass."""
DECISIVE = 0.65
"""A spread of this share of its limit, at 12 draws, has one chance in twenty of hiding one
above."""
MAX_IMPOSSIBLE = 1
"""An edge is only ever known to within a sliver, so one held-out draw may lie beyond it."""
NOISE_SLACK = 1.6
"""The spread of 12 noisy values exceeds this many times their true noise once in 400."""
MAX_MEAN_SHIFT, MAX_TAIL_SHIFT = 0.07, 0.015
"""How far a mean, in standard deviations, and the mass beyond a 5% quantile may move when the
check's evaluations join the fit, besides `MONTE_CARLO_ERRORS` standard errors."""
MONTE_CARLO_ERRORS = 3.5
MIN_WEIGHTED_ESS = 200
"""Importance draws that are worth fewer than this, as in many dimensions, can contradict
nothing."""


class HeldOut(NamedTuple):
    """The outcome of the check."""

    check: Check
    rows: np.ndarray
    """Which of the draws were used."""
    limit: float
    """The most that the spread of the errors may be."""
    data: Data | None = None
    """The evaluations at those draws."""

    @property
    def is_too_small(self) -> bool:
        return len(self.rows) < FIRST_DRAWS

    @property
    def has_passed(self) -> bool:
        return self.check.error_spread <= self.limit and self.check.num_impossible <= MAX_IMPOSSIBLE


def hold_out(
    rng: np.random.Generator,
    posterior: Posterior,
    components: Components,
    draws: Float[np.ndarray, "n full"],
    predicted: Float[np.ndarray, " n"],
    limit: float,
) -> Stage[HeldOut]:
    """Compare the model with what the chains used, the `predicted` log-density of each draw."""
    order, outcome = (
        rng.permutation(len(draws)),
        HeldOut(compare(*np.empty((2, 0))), np.empty(0, int), limit),
    )
    probes = _probes(components, int(np.clip(posterior.affordable - FIRST_DRAWS, 0, NUM_PROBES)))
    rows, actual, data = np.empty(0, int), np.empty(0), posterior.data().select([])
    for size in FIRST_DRAWS, ALL_DRAWS:
        new = order[len(rows) : int(min(size, len(rows) + posterior.affordable))]
        try:
            batch = yield from posterior.evaluate_user(np.r_[draws[new], probes])
        except BudgetSpent:  # a retry took a call
            break
        heights = batch.logdensities - posterior.coordinates.log_jacobian(batch.positions)
        rows, actual, probes = np.r_[rows, new], np.r_[actual, heights[: len(new)]], probes[:0]
        data = data.join(batch.select(slice(len(new))))
        kept = np.isfinite(actual) | (not posterior.irregularities.fails_at_random)
        check, noise = (
            compare(predicted[rows][kept], actual[kept]),
            _noise_at(components, draws[rows]),
        )
        outcome = HeldOut(
            check, rows[kept], float(np.hypot(limit, NOISE_SLACK * noise)), data.select(kept)
        )
        is_decisive = check.error_spread <= np.hypot(DECISIVE * limit, NOISE_SLACK * noise)
        if is_decisive and not check.num_impossible and not outcome.is_too_small:
            break
    return outcome


def shifted_parameters(
    components: Components, draws: Float[np.ndarray, "n full"], least_ess: float
) -> list[str]:
    """Those whose draws disagree with importance sampling of `components`.

    The two share no random numbers, and `components` may have been fitted to more. So this finds
    both a tail that the check has just uncovered, and a lobe that the chains never entered.
    """
    posterior = components.members[0].state.posterior
    box, free = posterior.coordinates.box, posterior.coordinates.free
    weights = softmax(np.concatenate(components.log_weights))
    if weights @ weights > 1 / MIN_WEIGHTED_ESS:
        return []
    both = unwrapped(
        np.concatenate([draws, *(component.positions for component in components.members)]),
        periods_of(box),
    )
    draws, weighted = both[: len(draws), free], both[len(draws) :, free]
    low, high = np.quantile(draws, [TAIL, 1 - TAIL], axis=0)
    # Means are taken within the draws' range, widened, since a heavy tail's own may not exist.
    ends = low - 2 * (high - low), high + 2 * (high - low)
    sd = np.clip(draws, *ends).std(axis=0) + 1e-300
    is_shifted = np.zeros(len(free), bool)
    for statistic, most in (
        (lambda x: np.clip(x, *ends) / sd, MAX_MEAN_SHIFT),
        (lambda x: 1.0 * (x < low), MAX_TAIL_SHIFT),
        (lambda x: 1.0 * (x > high), MAX_TAIL_SHIFT),
    ):
        drawn, mean = statistic(draws), weights @ statistic(weighted)
        variance = weights**2 @ (statistic(weighted) - mean) ** 2 + drawn.var(axis=0) / least_ess
        is_shifted |= np.abs(drawn.mean(axis=0) - mean) > most + MONTE_CARLO_ERRORS * np.sqrt(
            variance
        )
    return [name for name, shifted in zip(posterior.names, is_shifted, strict=True) if shifted]


def _probes(components: Components, count: int) -> Float[np.ndarray, "count full"]:
    """Points on the outskirts of the components, the heaviest first, where mass may have been
    missed."""
    states = [components.members[index].state for index in np.argsort(-components.log_masses)]
    counts = np.bincount(np.arange(count) % len(states), minlength=len(states))
    return np.concatenate(list(map(_outskirts, states, counts)))


def _outskirts(state: State, count: int) -> Float[np.ndarray, "count full"]:
    estimate, emulator = state.estimate, state.emulator
    heights = emulator(estimate.candidates)
    is_outer = heights <= np.quantile(state.bulk.logdensities, TAIL)
    noise = emulator.regression.noise_at(emulator.points(estimate.candidates))
    rows = most_informative(estimate.covariance, estimate.importance * is_outer, noise, count)
    rows = rows[estimate.covariance.diagonal()[rows] > BEYOND_DOUBT**2]
    return state.posterior.to_user(estimate.candidates[rows])


def _noise_at(components: Components, positions: Float[np.ndarray, "n full"]) -> float:
    """The root mean square of the model's own noise there."""
    variances = [0.0]
    for state, own in components.by_owner(positions):
        if state.posterior.irregularities.noise:
            variances += list(state.emulator.regression.noise_at(state.emulator.points(own)) ** 2)
    return float(np.sqrt(np.sum(variances) / max(len(positions), 1)))
