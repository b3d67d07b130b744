"""A population of points that follows the emulator's density as the emulator changes.

Each change is a step of sequential Monte Carlo: reweight, resample, and move by
Metropolis-Hastings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lajax.kernel.proposals import OPTIMAL_STEP
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.mixture import Mixture

LogDensity = Callable[..., Float[np.ndarray, " n"]]
"""Of positions. Given a bar for each too, it may return any lower value for those below theirs."""

NUM_PARTICLES = 512
"""More see smaller shares of the mass, at a cost in proportion."""
NUM_SWEEPS, MOVES_PER_SWEEP = 2, 3
"""Between two fits. The population is kept, so its mixing adds up over rounds."""
WEIGHT_QUANTILE = 0.8
"""Weights are cut off at this quantile, so that a few lucky particles cannot wipe out the rest."""
LOG_STEP_RANGE = (-2, 0.7)
"""Of a random step, about the best one on a Gaussian. The short ones follow thin ridges."""
LEAST_SPREAD = 1e-4
"""The share of its last covariance that a population keeps, should it collapse to a point."""
SHRINKAGE, MAX_SHRINKS = 0.8, 30
"""A new particle that lands on zero density is drawn in by this factor, so many times."""
MAX_ANCHORS, ANCHOR_LOG_WEIGHT = 8, 4.0
"""Jumps also aim at up to this many given points, whose importance weights exceed the particles'
by this much. A lower bar finds lighter lobes, and more often aims at nothing."""


def resample(
    rng: np.random.Generator, weights: Float[np.ndarray, " n"], count: int
) -> Int[np.ndarray, " count"]:
    """The rows, in order, of `count` equally weighted draws, by systematic resampling."""
    ticks, totals = (rng.uniform() + np.arange(count)) / count, np.cumsum(weights)
    return np.searchsorted(totals, ticks * totals[-1])


class Particles(NamedTuple):
    """Draws from a density raised to the power `1 / temperature`."""

    positions: Float[np.ndarray, "n d"]
    logdensities: Float[np.ndarray, " n"]
    temperature: float

    @classmethod
    def scatter(
        cls, rng: np.random.Generator, logdensity: LogDensity, around: Whitening, temperature: float
    ) -> "Particles":
        """Start from the Gaussian that `around` whitens, drawn in to wherever there is density."""
        offsets = rng.normal(size=(NUM_PARTICLES, len(around.center)))
        values = logdensity(around.restore(offsets))
        for _ in range(MAX_SHRINKS):
            if not (lost := np.isneginf(values)).any():
                break
            offsets[lost] *= SHRINKAGE * rng.choice([-1, 1], offsets[lost].shape)
            values[lost] = logdensity(around.restore(offsets[lost]))
        return cls(around.restore(offsets), values, temperature).follow(rng, logdensity, around)

    def follow(
        self,
        rng: np.random.Generator,
        logdensity: LogDensity,
        last: Whitening,
        sweeps: int = NUM_SWEEPS,
        landmarks: Float[np.ndarray, "m d"] | None = None,
    ) -> "Particles":
        """Reweight to a new `logdensity` and move.

        `last` is the last known extent. `landmarks` are points that may lie in a lobe which the
        particles have missed or lost.
        """
        values = logdensity(self.positions)
        alive = np.flatnonzero(np.isfinite(values) & np.isfinite(self.logdensities))
        if len(alive) == 0:
            centers = np.tile(last.center, (len(values), 1))
            particles = Particles(centers, logdensity(centers), self.temperature)
        else:
            change = (values[alive] - self.logdensities[alive]) / self.temperature
            weights = np.exp(np.minimum(change - np.quantile(change, WEIGHT_QUANTILE), 0))
            chosen = alive[resample(rng, weights, len(values))]
            particles = Particles(self.positions[chosen], values[chosen], self.temperature)
        marks = None if landmarks is None else Particles(landmarks, logdensity(landmarks), 1.0)
        for _ in range(sweeps):
            particles = particles._sweep(rng, logdensity, last, marks)
        return particles

    def mixture(
        self, rng: np.random.Generator, whitening: Whitening, landmarks: "Particles | None"
    ) -> Mixture:
        """A whitened density over these particles, and any high `landmarks` far from them."""
        points = whitening.whiten(self.positions)
        mixture = Mixture.fit(rng, points)
        if landmarks is None or not np.isfinite(self.logdensities).all():
            return mixture
        marks = whitening.whiten(landmarks.positions)
        usual = np.median(self.logdensities / self.temperature - mixture.logpdf(points))
        weights = landmarks.logdensities / self.temperature - mixture.logpdf(marks) - usual
        rows = np.flatnonzero(weights > ANCHOR_LOG_WEIGHT)
        return mixture.anchored(marks[rng.permutation(rows)[:MAX_ANCHORS]])

    def _sweep(
        self,
        rng: np.random.Generator,
        logdensity: LogDensity,
        last: Whitening,
        landmarks: "Particles | None",
    ) -> "Particles":
        """Rounds of a jump across the population and a step of random length."""
        whitening = Whitening.of(self.positions).blend(last, LEAST_SPREAD)
        mixture = self.mixture(rng, whitening, landmarks)
        count, dim = self.positions.shape
        for _ in range(MOVES_PER_SWEEP):
            jumps = mixture.draw(rng, count)
            bias = mixture.logpdf(whitening.whiten(self.positions)) - mixture.logpdf(jumps)
            self = self._accept(rng, logdensity, whitening.restore(jumps), bias)
            lengths = OPTIMAL_STEP / np.sqrt(dim) * np.exp(rng.uniform(*LOG_STEP_RANGE, (count, 1)))
            steps = lengths * rng.normal(size=(count, dim)) @ whitening.rows
            self = self._accept(rng, logdensity, self.positions + steps, 0.0)
        return self

    def _accept(
        self,
        rng: np.random.Generator,
        logdensity: LogDensity,
        proposals: np.ndarray,
        bias: np.ndarray | float,
    ) -> "Particles":
        bar = self.logdensities - self.temperature * (rng.exponential(size=len(proposals)) + bias)
        values = logdensity(proposals, bar)
        accept = values > bar
        return Particles(
            np.where(accept[:, None], proposals, self.positions),
            np.where(accept, values, self.logdensities),
            self.temperature,
        )
