"""Improve one component's emulator, a batch at a time, until its held-out error is small.

Every evaluation is compared with the emulator's prediction before it joins the fit. The root mean
square of those standardized residuals scales the regression's own uncertainty, which is then
averaged over the posterior to estimate the error.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.results.problems import Kind
from lajax.sampler import gradient_check, irregularities
from lajax.sampler.emulator import MAX_TREND_POINTS
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.particles import Particles
from lajax.sampler.learning.recoordinate import Trials, reconsidered
from lajax.sampler.learning.state import State, move, record, refit, settle
from lajax.sampler.learning.tail_probes import has_moved, is_surprising, tail_probes
from lajax.sampler.posterior import Posterior
from lajax.sampler.stages import BudgetSpent, Stage, Status, labelled
from lajax.surrogate.gp.design import most_informative, spread_out
from lajax.surrogate.gp.informed import num_informed
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import LOG, LOGIT

GROWTH, DEAR_FITS = 1 / 24, 400
"""A batch adds about this share of those before, and twice that once there are so many, as fits
grow dear. More overshoots further, and refits less often."""
PATIENCE, PATIENCE_PER_DIM = 500, 150
"""Without a budget, a component is given up after this many points, and so many for each
parameter."""
INFORMED_PATIENCE, INFORMED_PATIENCE_PER_DIM = 300, 16
"""The same for a simulator with many inputs, whose errors fall slowly after that."""
MIN_ROUNDS = 20
"""However large the batches, the emulator needs about this many fits to find its way."""
NEARLY = 2
"""The tail probes are tested once the errors are within this multiple of the aim."""
NUM_TAIL_PROBES = 8
"""The most that are tested, unless there are more parameters or a batch is larger."""
MAX_SPREAD, MAX_LOGARITHM = 1e5, 100.0
"""A posterior is taken as improper if it grows this much wider than it began, or its logarithm
this large."""
HOPELESS = 3.0
"""Without a budget, noise that needs this many times the trend's capacity is not averaged away."""
NOISE_TRIAL = 0.1
"""That is judged after this share of the capacity."""


class Effort(NamedTuple):
    """What has been spent on a component, and what has been tried."""

    first_extent: Whitening
    """Of its particles, in the user's units."""
    num_asked: int = 0
    """Points asked for, not points gained: stuck particles would ask for old ones for ever."""
    trials: Trials = Trials()
    cloud_at_probes: np.ndarray | None = None
    """The particles, in the user's units, when their tail probes were tested; None after any
    surprise."""
    inspection: irregularities.Inspection = irregularities.Inspection()
    num_gradients_tested: int = 0

    @classmethod
    def on(cls, state: State) -> "Effort":
        return cls(Whitening.of(_free_in_user_units(state)))


class Report(NamedTuple):
    """Why a component was not learned, as the verdict needs to know it."""

    obstacle: Kind
    shortfalls: list[str]
    num_evaluations: int
    noise: float
    """The scatter about the trend, if the model is noisy; else zero."""
    calls_needed: float
    """To average that noise down to the aim."""
    widest: str
    """The parameter along which the particles have spread most."""
    quantum: float
    """The step to which the model's values are rounded, or zero."""


@dataclass(frozen=True)
class Learner:
    """Spends model calls on components."""

    rng: np.random.Generator
    batch_size: int
    num_taken: Callable[[], int] = int
    """How many of the next round's workers other stages have taken."""
    defers_probes: bool = False
    """Whether the last test of the tails is left to the check, which has workers to spare."""

    def improve(
        self, state: State, effort: Effort, aim: Errors
    ) -> Stage[tuple[State, Effort, Particles, Kind | None]]:
        """Add points until the errors are within `aim`. Also returns draws, and any obstacle."""
        while True:
            posterior, inspection = yield from irregularities.inspect(
                state.emulator, state.data, effort.inspection
            )
            posterior, tested = yield from gradient_check.in_posterior(
                posterior, state.data, state.whitening, effort.num_gradients_tested
            )
            effort = effort._replace(inspection=inspection, num_gradients_tested=tested)
            if posterior is not state.posterior:
                state = move(self.rng, refit(state._replace(standardized_residuals=()), posterior))
            obstacle = self._obstacle(state, effort, aim)
            if obstacle or self._is_done(state, effort, aim):
                state, cloud = settle(self.rng, state)
                if obstacle or self._is_done(state, effort, aim):
                    return state, effort, cloud, obstacle
            added = self._add_batch(state, effort, aim)
            state, effort = yield from labelled(added, status=_status(state, aim))

    def _is_done(self, state: State, effort: Effort, aim: Errors) -> bool:
        return not state.shortfalls(aim) and (self.defers_probes or not _is_unprobed(state, effort))

    def _next_size(self, state: State, effort: Effort, aim: Errors) -> int:
        """What fills a whole number of rounds, if the budget allows."""
        posterior = state.posterior
        least = num_informed(posterior.dim) if state.has_wide_jacobians else posterior.dim / 2
        wanted = GROWTH * effort.num_asked * min(1 + effort.num_asked / DEAR_FITS, 2)
        if posterior.has_many_inputs:
            wanted += least
        elif not state.shortfalls(aim.scaled(NEARLY)):
            wanted /= 2  # The end is near, and a large batch would overshoot it.
        multiple = max(1, round(max(wanted, least) / self.batch_size))
        size = multiple * self.batch_size - self.num_taken() % self.batch_size
        return int(min(size, posterior.affordable))

    def _add_batch(self, state: State, effort: Effort, aim: Errors) -> Stage[tuple[State, Effort]]:
        """Tail probes if they are due, points along any edge, and the least certain points."""
        posterior, size = state.posterior, self._next_size(state, effort, aim)
        probes = along_edge = np.empty((0, posterior.dim))
        count = max(NUM_TAIL_PROBES, posterior.dim, size // 4)
        is_near = not state.shortfalls(aim.scaled(NEARLY))
        if (is_near or 2 * count <= self.batch_size) and _is_unprobed(state, effort):
            probes = tail_probes(state, int(min(count, posterior.affordable)))
            effort = effort._replace(cloud_at_probes=posterior.to_user(state.bulk.positions))
            if size <= count:
                if len(probes) == 0:  # It still counts, or restless particles could ask for ever.
                    return state, effort._replace(num_asked=effort.num_asked + count)
                size = len(probes)
        room = size - len(probes)
        if room and state.has_open_edge(aim):
            along_edge = _along_edge(state, room if len(state.shortfalls(aim)) == 1 else room // 2)
        # Among many inputs, the least certain points err more than the regression expects, and
        # would overstate the error of a typical draw. So there, plain draws make the test.
        room -= len(along_edge)
        num_plain = min(room // 2 * posterior.has_many_inputs, len(state.bulk.positions))
        plain = self.rng.choice(state.bulk.positions, num_plain, replace=False)
        inside = np.r_[plain, most_uncertain(state, room - num_plain)]
        effort = effort._replace(num_asked=effort.num_asked + room - len(inside))
        num_tests = num_plain if posterior.has_many_inputs else len(inside) + len(probes)
        return (
            yield from self._evaluated(state, effort, np.r_[inside, probes, along_edge], num_tests)
        )

    def _evaluated(
        self, state: State, effort: Effort, positions: np.ndarray, num_tests: int
    ) -> Stage[tuple[State, Effort]]:
        """Call the model, test the emulator on the first `num_tests` positions, and fit again."""
        posterior, effort = (
            state.posterior,
            effort._replace(num_asked=effort.num_asked + len(positions)),
        )
        with suppress(BudgetSpent):
            batch = yield from posterior.evaluate(positions, posterior.irregularities.is_random)
            batch = batch.select(slice(num_tests))
            if is_surprising(state, batch):
                effort = effort._replace(cloud_at_probes=None)
            state = record(state, batch)
        state = refit(state, posterior)
        state, trials = reconsidered(self.rng, state, effort.trials)
        return state, effort._replace(trials=trials)

    def _obstacle(self, state: State, effort: Effort, aim: Errors) -> Kind | None:
        posterior = state.posterior
        if _has_spread(state, effort):
            return Kind.IMPROPER
        if effort.inspection.quantum > irregularities.MAX_QUANTUM:
            return Kind.ROUNDED
        if posterior.affordable == 0:
            return Kind.BUDGET
        # A user who sets a budget means it.
        patience, is_open_ended = MAX_TREND_POINTS, posterior.affordable == np.inf
        if is_open_ended and posterior.has_many_inputs:
            patience = min(patience, INFORMED_PATIENCE + INFORMED_PATIENCE_PER_DIM * posterior.dim)
        elif is_open_ended and not posterior.irregularities.noise:
            patience = min(patience, PATIENCE + PATIENCE_PER_DIM * posterior.dim)
        elif is_open_ended and _calls_needed(state, aim) > HOPELESS * MAX_TREND_POINTS:
            patience = int(NOISE_TRIAL * MAX_TREND_POINTS)
        return (
            Kind.GAVE_UP
            if effort.num_asked >= max(patience, MIN_ROUNDS * self.batch_size)
            else None
        )


def _is_unprobed(state: State, effort: Effort) -> bool:
    return has_moved(state.posterior, effort.cloud_at_probes, state.bulk.positions)


def _status(state: State, aim: Errors) -> Status:
    errors = np.array(state.estimate.errors)
    worst = np.nan_to_num(errors / aim).argmax()
    data, coordinates = state.data, state.posterior.coordinates
    best = np.max(data.logdensities - coordinates.log_jacobian(data.positions))
    return Status(best, errors[worst], aim[worst])


def report(state: State, effort: Effort, obstacle: Kind, aim: Errors) -> Report:
    growth = _free_in_user_units(state).std(axis=0) / effort.first_extent.scale
    return Report(
        obstacle,
        state.shortfalls(aim),
        len(state.data.values),
        state.noise,
        _calls_needed(state, aim),
        state.posterior.names[growth.argmax()],
        effort.inspection.quantum,
    )


def most_uncertain(state: State, count: int) -> Float[np.ndarray, "count d"]:
    """The candidates at which the model has most to teach."""
    estimate, emulator = state.estimate, state.emulator
    noise = emulator.regression.noise_at(emulator.points(estimate.candidates)) * state.calibration
    may_repeat = state.posterior.irregularities.is_random
    rows = most_informative(estimate.covariance, estimate.importance, noise, count, may_repeat)
    return estimate.candidates[rows]


def _calls_needed(state: State, aim: Errors) -> float:
    """An error that comes from noise falls as one over the square root of the calls."""
    return len(state.data.values) * float(np.max(np.divide(state.estimate.errors, aim))) ** 2


def _free_in_user_units(state: State) -> Float[np.ndarray, "n d"]:
    return state.posterior.to_user(state.bulk.positions)[:, state.posterior.coordinates.free]


def _has_spread(state: State, effort: Effort) -> bool:
    posterior: Posterior = state.posterior
    coordinates = posterior.coordinates
    if posterior.density.prior is not None:
        return False
    logs = coordinates.uncoupled(state.bulk.positions)[0][
        :, np.isin(coordinates.kinds, [LOG, LOGIT])
    ]
    is_open = np.isinf(coordinates.box.upper - coordinates.box.lower)[coordinates.free]
    offsets = (_free_in_user_units(state) - effort.first_extent.center) * is_open
    radii = np.abs(effort.first_extent.whiten(effort.first_extent.center + offsets)).max(axis=1)
    is_far = np.abs(logs).max(axis=1, initial=0) > MAX_LOGARITHM
    return bool(np.mean(is_far | (radii > MAX_SPREAD)) > 0.5)


def _along_edge(state: State, count: int) -> Float[np.ndarray, "count d"]:
    """Points spread along the middle of the undecided band, where each one halves it."""
    emulator, positions = state.emulator, state.bulk.positions
    assert emulator.feasible is not None
    margins = np.abs(emulator.margin(positions))
    middle = positions[np.argsort(margins)[: max(count, np.sum(margins < 0.5))]]
    return middle[spread_out(emulator.points(middle), emulator.feasible.centers, count)]
