"""Improve the emulator, a batch at a time, until its held-out error is small.

Every evaluation is compared with the emulator's prediction before it joins the fit. The root mean
square of those standardized residuals scales the regression's own uncertainty, which is then
averaged over the posterior to estimate the error.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator, posterior_depth
from lajax.sampler.learning.error import ErrorEstimate, optimistic
from lajax.sampler.learning.particles import Particles, blend
from lajax.sampler.posterior import BudgetSpent, Data, Posterior
from lajax.surrogate.gp.design import most_informative, spread_out
from lajax.surrogate.gp.whitening import Whitening

DAMPING = 0.2
"""The share of the old metric kept each round. More is steadier, and slower to open up."""
GROWTH = 1 / 12
"""A batch adds about this share of those before. More overshoots further, and refits less often."""
EXTRA_TEMPERATURE = 2.0
"""Tempered particles are hotter by this over √d. Hotter reaches further, with fewer that matter."""
MIN_HELD_OUT = 8
MIN_ROUNDS = 20
"""However large the batches, the emulator needs about this many fits to find its way."""
MIN_CALIBRATION = 16
"""The latest held-out errors that calibrate the uncertainty. More is steadier, and staler."""
LEAST_CALIBRATION = 0.1
"""A run of lucky predictions may shrink the uncertainty this much, and no more."""
UNDECIDED_PER_TOLERANCE = 0.15
"""Misplacing a share s of the posterior at its edge is about as bad as an error of s / 0.15."""
MAX_HIDDEN = 0.002
MAX_SPREAD = 1e5
"""A posterior that grows this much wider than its curvature at the mode is taken as improper."""
NUM_SNAPSHOTS = 8
"""Copies of the particles, some sweeps apart, that make up the final cloud."""


class Obstacle(Enum):
    """Why warm-up stopped short of its tolerance."""

    BUDGET = auto()
    PATIENCE = auto()
    NOISE = auto()
    SPREAD = auto()


class State(NamedTuple):
    """An emulator, particles that follow it, and a record of how its predictions fared."""

    data: Data
    emulator: Emulator
    at_mode: Whitening
    whitening: Whitening
    bulk: Particles
    tempered: Particles
    standardized_residuals: tuple[np.ndarray, ...] = ()
    num_asked: int = 0
    noise: float | None = None
    estimate: ErrorEstimate = None  # type: ignore[assignment]

    @property
    def calibration(self) -> float:
        """How many times larger than the regression expected its recent errors were."""
        batches = self.standardized_residuals
        residuals, latest = np.concatenate([[], *batches]), len(batches[-1]) if batches else 0
        recent = residuals[-max(MIN_CALIBRATION, latest, len(residuals) // 5) :]
        return max(float(np.sqrt(np.mean(recent**2))), LEAST_CALIBRATION) if len(recent) else 1.0

    def has_open_edge(self, aim: float) -> bool:
        return self.estimate.undecided > UNDECIDED_PER_TOLERANCE * aim

    def shortfalls(self, aim: float) -> list[str]:
        """What keeps the emulator from being within `aim`, in words. Empty if it is."""
        estimate, tested = self.estimate, sum(map(len, self.standardized_residuals))
        is_accurate = estimate.error <= aim  # False for NaN too
        found = {
            f"an estimated error of {estimate.error:.2g} (tolerance {aim:g})": not is_accurate,
            f"only {tested} held-out points": tested < MIN_HELD_OUT,
            "a tail that reaches beyond the evaluations": estimate.hidden > MAX_HIDDEN,
            f"{estimate.undecided:.0%} of the draws at an unsure edge": self.has_open_edge(aim),
        }
        return [shortfall for shortfall, applies in found.items() if applies]


class Report(NamedTuple):
    """What the verdict needs to know of warm-up."""

    obstacle: Obstacle | None
    shortfalls: list[str]
    tolerance: float
    num_evaluations: int
    noise: float | None
    widest: str


@dataclass(frozen=True)
class Learner:
    """The steps of warm-up, each from one `State` to the next."""

    rng: np.random.Generator
    posterior: Posterior
    batch_size: int
    tolerance: float
    patience: int

    def init(self, mode: Whitening) -> State:
        rng, posterior, data = self.rng, self.posterior, self.posterior.data()
        inputs = posterior.inputs(mode.restore(rng.normal(size=(256, posterior.dim))))
        emulator = Emulator.fit(posterior, data, Whitening.of(inputs), None)
        temperature = min(3.0, 1 + EXTRA_TEMPERATURE / np.sqrt(posterior.dim))
        bulk, tempered = (Particles.scatter(rng, emulator, mode, t) for t in (1.0, temperature))
        return self.refit(State(data, emulator, mode, mode, bulk, tempered))

    def improve(self, state: State, aim: float) -> tuple[State, Float[np.ndarray, "n d"], Report]:
        """Add points until the error is within `aim`. Returns draws from the emulator too."""
        while True:
            state = self._with_noise(state)
            obstacle = self._obstacle(state)
            if obstacle or not state.shortfalls(aim):
                # The particles lag behind a changing emulator. Let them catch up, and look again.
                state, cloud = self._settle(state)
                if obstacle not in (Obstacle.NOISE, Obstacle.SPREAD) and not state.shortfalls(aim):
                    return state, cloud, self._report(state, None)
                if obstacle:
                    return state, cloud, self._report(state, obstacle)
            state = self._add_batch(state, aim)

    def test(self, state: State, batch: Data) -> State:
        """Record how far off the emulator was at new points, relative to its own uncertainty."""
        emulator = state.emulator
        expected = np.hypot(emulator.predictive_sd(batch.positions), emulator.regression.noise)
        # Being wrong about how very unlikely a point is does no harm.
        floor = state.data.logdensities.max() - 1.5 * posterior_depth(self.posterior.dim)
        actual = np.maximum(batch.logdensities, floor)
        predicted = np.maximum(emulator.smooth(batch.positions), floor)
        telling = ~batch.failed & (np.maximum(actual, predicted) > floor)
        residuals = np.clip(((actual - predicted) / expected)[telling], -10, 10)
        return state._replace(standardized_residuals=(*state.standardized_residuals, residuals))

    def refit(self, state: State) -> State:
        """Take in every evaluation made since the last fit."""
        data, bulk = self.posterior.data(), state.bulk
        whitening = blend(Whitening.of(bulk.positions), state.whitening, DAMPING)
        center = bulk.positions[bulk.logdensities.argmax()]
        inputs = Whitening.of(self.posterior.inputs(bulk.positions))
        inputs = blend(inputs, state.emulator.whitening, DAMPING)
        emulator = Emulator.fit(self.posterior, data, inputs, state.emulator)
        if np.isneginf(emulator(center[None])[0]):
            center = data.best  # Particles fall back on it if a new edge shuts them all out.
        whitening = whitening._replace(center=center)
        return self._move(state._replace(data=data, emulator=emulator, whitening=whitening))

    def _move(self, state: State) -> State:
        emulator, calibration = state.emulator, state.calibration
        bulk = state.bulk.follow(self.rng, emulator, state.whitening)
        upper_bound = partial(optimistic, emulator, calibration)
        tempered = state.tempered.follow(self.rng, upper_bound, state.whitening)
        estimate = ErrorEstimate.take(emulator, bulk, tempered, calibration)
        return state._replace(bulk=bulk, tempered=tempered, estimate=estimate)

    def _settle(self, state: State) -> tuple[State, Float[np.ndarray, "n d"]]:
        bulk, snapshots = state.bulk, []
        for _ in range(NUM_SNAPSHOTS):
            bulk = bulk.follow(self.rng, state.emulator, state.whitening, sweeps=3)
            snapshots.append(bulk.positions)
        return self._move(state._replace(bulk=bulk)), np.concatenate(snapshots)

    def _add_batch(self, state: State, aim: float) -> State:
        estimate = state.estimate
        size = self.batch_size * max(1, round(GROWTH * state.num_asked / self.batch_size))
        size = int(min(size, self.posterior.affordable))
        along_edge = np.empty((0, self.posterior.dim))
        if state.has_open_edge(aim):
            along_edge = _along_edge(state, size if len(state.shortfalls(aim)) == 1 else size // 2)
        noise, count = state.emulator.regression.noise * state.calibration, size - len(along_edge)
        rows = most_informative(estimate.covariance, estimate.importance, noise, count)
        try:
            batch = self.posterior.evaluate(np.r_[estimate.candidates[rows], along_edge])
            state = self.test(state, batch.select(slice(len(rows))))
        except BudgetSpent:
            pass
        # Points asked for, not points gained: stuck particles would ask for old ones for ever.
        return self.refit(state._replace(num_asked=state.num_asked + size))

    def _obstacle(self, state: State) -> Obstacle | None:
        if _has_spread(state):
            return Obstacle.SPREAD
        if state.noise is not None and state.noise > self.tolerance:
            return Obstacle.NOISE
        if self.posterior.affordable == 0:
            return Obstacle.BUDGET
        patience = max(self.patience, MIN_ROUNDS * self.batch_size)
        return Obstacle.PATIENCE if state.num_asked >= patience else None

    def _with_noise(self, state: State) -> State:
        """Measure the scatter of the model's values over a distance too small for it to change."""
        # The regression may take noise for fine detail, so a run that drags on is tested anyway.
        looks_noisy = state.emulator.regression.noise > self.tolerance / 2
        usual = (40 + 10 * self.posterior.dim) * (1 if looks_noisy else 3)
        if _has_spread(state) or state.noise is not None or len(state.data.values) <= usual:
            return state
        nudges = 1e-6 * self.rng.normal(size=(4, self.posterior.dim)) @ state.whitening.rows
        positions = state.whitening.center + nudges
        try:
            batch = self.posterior.evaluate(positions[self.posterior.allows(positions)])
        except BudgetSpent:
            return state
        values = batch.logdensities[np.isfinite(batch.logdensities)]
        return state._replace(noise=float(values.std(ddof=1)) if len(values) > 1 else 0.0)

    def _report(self, state: State, obstacle: Obstacle | None) -> Report:
        widest = np.argmax(state.whitening.scale / state.at_mode.scale)
        name, count = self.posterior.density.layout.names[widest], len(state.data.values)
        shortfalls = state.shortfalls(self.tolerance)
        return Report(obstacle, shortfalls, self.tolerance, count, state.noise, name)


def _has_spread(state: State) -> bool:
    growth = state.whitening.rows / state.at_mode.scale @ state.at_mode.inverse_axes
    return bool(np.linalg.norm(growth) > MAX_SPREAD)


def _along_edge(state: State, count: int) -> Float[np.ndarray, "count d"]:
    """Points spread along the middle of the undecided band, where each one halves it."""
    emulator, positions = state.emulator, state.bulk.positions
    assert emulator.feasible is not None
    margins = np.abs(emulator.margin(positions))
    middle = positions[np.argsort(margins)[: max(count, np.sum(margins < 0.5))]]
    return middle[spread_out(emulator.points(middle), emulator.feasible.centers, count)]
