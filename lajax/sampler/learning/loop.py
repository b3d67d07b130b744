"""Improve the emulator, a batch at a time, until its held-out error is small."""

from enum import Enum, auto
from functools import partial

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator, posterior_depth
from lajax.sampler.learning.error import ErrorEstimate, optimistic
from lajax.sampler.learning.particles import Particles, blend
from lajax.sampler.problem import BudgetSpent, Data, Problem
from lajax.surrogate.gp.design import most_informative, spread_out
from lajax.surrogate.gp.whitening import Whitening

DAMPING = 0.2
"""The share of the old metric kept each round. More is steadier, and slower to open up."""
GROWTH = 1 / 12
"""A batch adds about this share of those before. More overshoots further, and refits less often."""
SCOUT_HEAT = 2.0
"""Scouts are hotter by this over √d. Hotter reaches further, with fewer scouts that matter."""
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


class Learner:
    """An emulator, particles that follow it, and a record of how its predictions fared.

    Every evaluation is compared with the emulator's prediction before it joins the fit. Those
    held-out errors scale the regression's own uncertainty, which is then averaged over the
    posterior to give `survey.error`.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        mode: Whitening,
        batch_size: int,
        tolerance: float,
        patience: int,
    ) -> None:
        self.rng, self.problem, self.batch_size = rng, problem, batch_size
        self.tolerance = tolerance
        self.mode = self.frame = mode
        self.data = problem.data()
        self.noise: float | None = None
        # Points asked for, not points gained: stuck particles would ask for old ones for ever.
        self._asked, self._patience = 0, max(patience, MIN_ROUNDS * batch_size)
        self._surprises: list[np.ndarray] = []
        inputs = problem.inputs(mode.restore(rng.normal(size=(256, problem.dim))))
        self.emulator = Emulator.fit(problem, self.data, Whitening.of(inputs), None)
        temperature = min(3.0, 1 + SCOUT_HEAT / np.sqrt(problem.dim))
        self.bulk = Particles.scatter(rng, self.emulator, mode, 1.0)
        self.scouts = Particles.scatter(rng, self.emulator, mode, temperature)
        self.refit()

    def improve(self, aim: float) -> tuple[Float[np.ndarray, "n d"], Obstacle | None]:
        """Add points until the error is within `aim`. Returns draws from the emulator."""
        while True:
            obstacle = self._obstacle()
            if obstacle or not self.shortfalls(aim):
                # The particles lag behind a changing emulator. Let them catch up, and look again.
                cloud = self._settle()
                if obstacle in (Obstacle.NOISE, Obstacle.SPREAD):
                    return cloud, obstacle
                if not self.shortfalls(aim):
                    return cloud, None
                if obstacle:
                    return cloud, obstacle
            self._add_batch(aim)

    def shortfalls(self, aim: float) -> list[str]:
        """What keeps the emulator from being within `aim`, in words. Empty if it is."""
        survey, tested = self.survey, sum(map(len, self._surprises))
        is_accurate = survey.error <= aim  # False for NaN too
        found = {
            f"an estimated error of {survey.error:.2g} (tolerance {aim:g})": not is_accurate,
            f"only {tested} held-out points": tested < MIN_HELD_OUT,
            "a tail that reaches beyond the evaluations": survey.hidden > MAX_HIDDEN,
            f"{survey.undecided:.0%} of the draws at an unsure edge": self._edge_is_open(aim),
        }
        return [shortfall for shortfall, applies in found.items() if applies]

    def test(self, batch: Data) -> None:
        """Record how far off the emulator was at new points, relative to its own uncertainty."""
        expected = np.hypot(self.emulator.doubt(batch.positions), self.emulator.regression.noise)
        # Being wrong about how very unlikely a point is does no harm.
        floor = self.data.logdensities.max() - 1.5 * posterior_depth(self.problem.dim)
        actual = np.maximum(batch.logdensities, floor)
        predicted = np.maximum(self.emulator.smooth(batch.positions), floor)
        surprises = (actual - predicted) / expected
        telling = ~batch.failed & (np.maximum(actual, predicted) > floor)
        self._surprises.append(np.clip(surprises[telling], -10, 10))

    def refit(self) -> None:
        """Take in every evaluation made since the last fit."""
        self.data = self.problem.data()
        frame = blend(Whitening.of(self.bulk.positions), self.frame, DAMPING)
        self.frame = frame._replace(center=self.bulk.positions[self.bulk.logdensities.argmax()])
        inputs = Whitening.of(self.problem.inputs(self.bulk.positions))
        inputs = blend(inputs, self.emulator.frame, DAMPING)
        self.emulator = Emulator.fit(self.problem, self.data, inputs, self.emulator)
        if np.isneginf(self.emulator(self.frame.center[None])[0]):
            # Particles fall back on the centre if a new edge shuts them all out.
            self.frame = self.frame._replace(center=self.data.best)
        self._move()
        self._take_survey()

    def _move(self) -> None:
        self.bulk = self.bulk.follow(self.rng, self.emulator, self.frame)
        hope = partial(optimistic, self.emulator, self._calibration())
        self.scouts = self.scouts.follow(self.rng, hope, self.frame)

    def _take_survey(self) -> None:
        self.survey = ErrorEstimate.take(self.emulator, self.bulk, self.scouts, self._calibration())

    def _calibration(self) -> float:
        """How many times larger than the regression expected its recent errors were."""
        surprises = np.concatenate([[], *self._surprises])
        latest = len(self._surprises[-1]) if self._surprises else 0
        recent = surprises[-max(MIN_CALIBRATION, latest, len(surprises) // 5) :]
        return max(float(np.sqrt(np.mean(recent**2))), LEAST_CALIBRATION) if len(recent) else 1.0

    def _settle(self) -> Float[np.ndarray, "n d"]:
        snapshots = []
        for _ in range(NUM_SNAPSHOTS):
            self.bulk = self.bulk.follow(self.rng, self.emulator, self.frame, sweeps=3)
            snapshots.append(self.bulk.positions)
        self._move()
        self._take_survey()
        return np.concatenate(snapshots)

    def _edge_is_open(self, aim: float) -> bool:
        return self.survey.undecided > UNDECIDED_PER_TOLERANCE * aim

    def _add_batch(self, aim: float) -> None:
        survey = self.survey
        size = self.batch_size * max(1, round(GROWTH * self._asked / self.batch_size))
        size = int(min(size, self.problem.affordable))
        self._asked += size
        along_edge = np.empty((0, self.problem.dim))
        if self._edge_is_open(aim):
            along_edge = self._along_edge(size if len(self.shortfalls(aim)) == 1 else size // 2)
        noise = self.emulator.regression.noise * self._calibration()
        rows = most_informative(survey.covariance, survey.importance, noise, size - len(along_edge))
        try:
            batch = self.problem.evaluate(np.r_[survey.candidates[rows], along_edge])
            self.test(batch.select(slice(len(rows))))
        except BudgetSpent:
            pass
        self.refit()

    def _along_edge(self, count: int) -> Float[np.ndarray, "count d"]:
        """Points spread along the middle of the undecided band, where each one halves it."""
        assert self.emulator.edge is not None
        margins = np.abs(self.emulator.margin(self.bulk.positions))
        middle = self.bulk.positions[np.argsort(margins)[: max(count, np.sum(margins < 0.5))]]
        return middle[spread_out(self.emulator.points(middle), self.emulator.edge.centers, count)]

    def _obstacle(self) -> Obstacle | None:
        count = len(self.data.values)
        if np.linalg.norm(self.frame.rows / self.mode.scale @ self.mode.inverse_axes) > MAX_SPREAD:
            return Obstacle.SPREAD
        # The regression may take noise for fine detail, so a run that drags on is tested anyway.
        looks_noisy = self.emulator.regression.noise > self.tolerance / 2
        usual = 40 + 10 * self.problem.dim
        if self.noise is None and count > (usual if looks_noisy else 3 * usual):
            self.noise = self._measure_noise()
        if self.noise is not None and self.noise > self.tolerance:
            return Obstacle.NOISE
        if self.problem.affordable == 0:
            return Obstacle.BUDGET
        return Obstacle.PATIENCE if self._asked >= self._patience else None

    def _measure_noise(self) -> float | None:
        """The scatter of the model's values over a distance too small for it to change."""
        nudges = 1e-6 * self.rng.normal(size=(4, self.problem.dim)) @ self.frame.rows
        positions = self.frame.center + nudges
        try:
            values = self.problem.evaluate(positions[self.problem.allows(positions)]).logdensities
        except BudgetSpent:
            return None
        values = values[np.isfinite(values)]
        return float(values.std(ddof=1)) if len(values) > 1 else 0.0
