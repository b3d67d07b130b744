"""The final check: call the model at draws that the surrogate has not seen, and beyond them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from lajax.results.diagnostics import Check, compare, periods_of, unwrapped
from lajax.results.thresholds import (
    ALL_DRAWS,
    DECISIVE,
    FIRST_DRAWS,
    MAX_IMPOSSIBLE,
    MAX_MEAN_SHIFT,
    MAX_TAIL_SHIFT,
    MIN_WEIGHTED_ESS,
    MONTE_CARLO_ERRORS,
    NOISE_SLACK,
)
from lajax.sampler.learning.components import Components
from lajax.sampler.learning.error import TAIL
from lajax.sampler.learning.loop import Learner
from lajax.sampler.learning.state import State
from lajax.sampler.learning.tail_probes import BEYOND_DOUBT, tail_probes
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.stages import BudgetSpent, Stage
from lajax.surrogate.gp.design import most_informative

NUM_PROBES = 2
"""The most further calls, where the surrogate is least sure that there is no mass."""


class HeldOut(NamedTuple):
    """The outcome of the check."""

    check: Check
    rows: np.ndarray
    """Which of the draws were used."""
    limit: float
    """The most that the spread of the errors may be."""
    data: Data | None = None
    """The evaluations at those draws."""
    probes: Data | None = None
    """And those beyond them."""

    @property
    def is_too_small(self) -> bool:
        return len(self.rows) < FIRST_DRAWS

    @property
    def has_passed(self) -> bool:
        return self.check.error_spread <= self.limit and self.check.num_impossible <= MAX_IMPOSSIBLE


def hold_out(
    learner: Learner,
    posterior: Posterior,
    components: Components,
    draws: Float[np.ndarray, "n full"],
    predicted: Float[np.ndarray, " n"],
    limit: float,
) -> Stage[HeldOut]:
    """Compare the model with what the chains used, the `predicted` log-density of each draw."""
    order, data = learner.rng.permutation(len(draws)), posterior.data().select([])
    outcome, spare = (
        HeldOut(compare(*np.empty((2, 0))), order[:0], limit),
        posterior.affordable - FIRST_DRAWS,
    )
    if learner.defers_probes:
        probes = _probes(components, int(np.clip(spare, 0, learner.batch_size // 3)), _tails)
    else:
        probes = _probes(components, int(np.clip(spare, 0, NUM_PROBES)), _outskirts)
    probed = None
    for size in np.unique(np.maximum([FIRST_DRAWS, ALL_DRAWS], learner.batch_size - len(probes))):
        rows = order[: int(min(size, len(data.values) + posterior.affordable - len(probes)))]
        if len(new := rows[len(data.values) :]) == 0:
            break
        try:
            batch = yield from posterior.evaluate_user(np.r_[draws[new], probes])
        except BudgetSpent:  # A retry took a call.
            break
        data, probes = data.join(batch.select(slice(len(new)))), probes[:0]
        probed = probed or batch.select(slice(len(new), None))
        actual = data.logdensities - posterior.coordinates.log_jacobian(data.positions)
        kept = np.isfinite(actual) | (not posterior.irregularities.fails_at_random)
        check = compare(predicted[rows][kept], actual[kept])
        noise = NOISE_SLACK * _noise_at(components, draws[rows])
        outcome = HeldOut(
            check, rows[kept], float(np.hypot(limit, noise)), data.select(kept), probed
        )
        is_decisive = check.error_spread <= np.hypot(DECISIVE * limit, noise)
        if is_decisive and not check.num_impossible and not outcome.is_too_small:
            break
    return outcome


def shifted_parameters(
    components: Components, draws: Float[np.ndarray, "n full"], least_ess: float
) -> list[str] | None:
    """Those whose draws disagree with importance sampling of `components`.

    The two share no random numbers, and `components` may have been fitted to more. So this finds
    both a tail that the check has just uncovered, and a lobe that the chains never entered.
    None if the importance draws are worth too few to tell.
    """
    posterior = components.members[0].state.posterior
    box, free = posterior.coordinates.box, posterior.coordinates.free
    weights = softmax(np.concatenate(components.log_weights))
    if weights @ weights > 1 / MIN_WEIGHTED_ESS:
        return None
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


def _probes(
    components: Components, count: int, choose: Callable[[State, int], np.ndarray]
) -> Float[np.ndarray, "n full"]:
    """Points at which mass may have been missed, shared among the components, heaviest first."""
    states = [components.members[index].state for index in np.argsort(-components.log_masses)]
    counts = np.bincount(np.arange(count) % len(states), minlength=len(states))
    return np.concatenate(list(map(choose, states, counts)))


def _tails(state: State, count: int) -> Float[np.ndarray, "n full"]:
    probes = state.posterior.to_user(tail_probes(state, count))
    return np.r_[probes, _outskirts(state, count - len(probes))]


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
