"""A population of points that follows the emulator's density as the emulator changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.mixture import Mixture
from lajax.surrogate.gp.whitening import Whitening

LogDensity = Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]

NUM_PARTICLES = 512
NUM_SWEEPS = 6
"""Pairs of moves between two fits. The population is kept, so its mixing adds up over rounds."""


class Particles(NamedTuple):
    """Draws from a density raised to the power `1 / temperature`."""

    positions: Float[np.ndarray, "n d"]
    logdensities: Float[np.ndarray, " n"]
    temperature: float

    @classmethod
    def scatter(
        cls,
        rng: np.random.Generator,
        logdensity: LogDensity,
        whitening: Whitening,
        temperature: float,
    ) -> "Particles":
        """Start from the Gaussian that `whitening` whitens, drawn in to wherever there is density."""
        offsets = rng.normal(size=(NUM_PARTICLES, len(whitening.center)))
        for _ in range(30):
            values = logdensity(whitening.restore(offsets))
            lost = np.isneginf(values)
            if not lost.any():
                break
            offsets[lost] *= 0.8 * rng.choice([-1, 1], offsets[lost].shape)
        return cls(whitening.restore(offsets), values, temperature).follow(
            rng, logdensity, whitening
        )

    def follow(
        self,
        rng: np.random.Generator,
        logdensity: LogDensity,
        whitening: Whitening,
        sweeps: int = NUM_SWEEPS,
    ) -> "Particles":
        """Reweight to a new `logdensity` and move. `whitening` is the last known extent."""
        values = logdensity(self.positions)
        alive = np.flatnonzero(np.isfinite(values) & np.isfinite(self.logdensities))
        if len(alive) == 0:
            centers = np.tile(whitening.center, (len(values), 1))
            particles = Particles(centers, logdensity(centers), self.temperature)
        else:
            change = (values[alive] - self.logdensities[alive]) / self.temperature
            # Clipped, so that a few lucky particles cannot wipe out the rest.
            weights = np.exp(np.minimum(change - np.quantile(change, 0.8), 0))
            ticks = (rng.uniform() + np.arange(len(values))) / len(values)
            chosen = alive[np.searchsorted(np.cumsum(weights) / weights.sum(), ticks)]
            particles = Particles(self.positions[chosen], values[chosen], self.temperature)
        for _ in range(sweeps // 3):
            particles = particles._mix(rng, logdensity, whitening)
        return particles

    def _mix(
        self, rng: np.random.Generator, logdensity: LogDensity, last: Whitening
    ) -> "Particles":
        """Three rounds of a jump across the population and a step of random length."""
        whitening = blend(Whitening.of(self.positions), last, 1e-4)
        mixture = Mixture.fit(rng, whitening.whiten(self.positions))
        count, dim = self.positions.shape
        for _ in range(3):
            jumps = mixture.draw(rng, count)
            bias = mixture.logpdf(whitening.whiten(self.positions)) - mixture.logpdf(jumps)
            self = self._accept(rng, logdensity, whitening.restore(jumps), bias)
            lengths = 2.4 / np.sqrt(dim) * np.exp(rng.uniform(-2, 0.7, (count, 1)))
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
        values = logdensity(proposals)
        bar = self.logdensities - self.temperature * (rng.exponential(size=len(values)) + bias)
        accept = values > bar
        return Particles(
            np.where(accept[:, None], proposals, self.positions),
            np.where(accept, values, self.logdensities),
            self.temperature,
        )


def blend(whitening: Whitening, other: Whitening, share: float) -> Whitening:
    """`whitening`, with a `share` of its covariance taken from `other`."""
    rows = np.r_[np.sqrt(1 - share) * whitening.rows, np.sqrt(share) * other.rows]
    return Whitening.spanned(whitening.center, rows)
