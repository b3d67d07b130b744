"""The search's model of a log-density, or of a noisy simulator: the emulator of the points so far.

Its curvature is the metric. The points around each step are spread like draws of a tempered
posterior, so that the last of them serve the learning too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.newton import Expansion, maximise
from lajax.surrogate.gp.design import most_informative
from lajax.surrogate.gp.whitening import Whitening

MAX_STRETCH = 2.0
"""How much one round may widen or narrow the metric, as curvature from few points is unsure."""
SURROUND = 0.7
"""How wide the points around a step are spread. Wider suits the learning, narrower the slope."""
NUM_CANDIDATES = 200
"""From which those points are chosen."""
MAX_POINTS, MAX_POINTS_PER_DIM = 100, 25
"""The fit takes the nearest so many. More cost their number cubed, and lie far below."""


@dataclass(frozen=True)
class EmulatedModel:
    """Lengths are in the posterior's widths, as far as they are known."""

    emulator: Emulator
    data: Data
    whitening: Whitening
    height: float
    first_radius: float

    tolerance = 1.0
    least_radius = 0.3
    """Steps this short are lost among the draws."""

    @classmethod
    def start(cls, posterior: Posterior, data: Data, whitening: Whitening) -> "EmulatedModel":
        distances = np.linalg.norm(whitening.whiten(data.positions), axis=1)
        spread = 2 * np.sqrt(posterior.dim * (1 + posterior.irregularities.noise))
        return cls._fitted(posterior, data, whitening, max(spread, np.median(distances)), None, 1)

    @property
    def posterior(self) -> Posterior:
        return self.emulator.posterior

    @property
    def site(self) -> Data:
        return self.data.select([self.data.logdensities.argmax()])

    def updated(self, batch: Data, radius: float) -> "EmulatedModel":
        whitening, data = self.whitening, self.data.join(batch)
        if (
            batch.logdensities.max(initial=-np.inf)
            > self.height + 2 * self.posterior.irregularities.noise
        ):
            whitening = whitening._replace(center=batch.best)
        num_slopes = len(batch.values) / (self.posterior.dim + 2)
        return self._fitted(self.posterior, data, whitening, radius, self.emulator, num_slopes)

    def step(self, radius: float) -> tuple[Float[np.ndarray, " d"], float]:
        """The best position within `radius`, and how far above `height` the emulator is there."""
        region = self.whitening._replace(scale=self.whitening.scale * radius)
        limits = self.posterior.coordinates.limits
        position, gain = maximise(self._logdensity, self._expansion, 0.01, region, limits)
        return position, gain + self.emulator.smooth(region.center[None])[0] - self.height

    def promise(self, radius: float) -> float:
        return self.step(3 * radius)[1]

    def length(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.whitening.whiten(positions), axis=1)

    def repairs(
        self, rng: np.random.Generator, radius: float, is_last: bool = False
    ) -> Float[np.ndarray, "n d"]:
        """None, since every step comes with its `surround`."""
        return self.data.positions[:0]

    def surround(
        self, rng: np.random.Generator, steps: np.ndarray, radius: float, width: int
    ) -> Float[np.ndarray, "n d"]:
        """The points that best pin down the emulator around the middle one of `steps`."""
        posterior, emulator = self.posterior, self.emulator
        middle = steps[len(steps) // 2] if len(steps) else self.whitening.center
        zoom = _zoom(posterior, self.length(middle[None])[0])
        around = self.whitening._replace(
            center=middle, scale=self.whitening.scale * zoom * SURROUND
        )
        count = max(
            width * max(1, round((len(emulator.whitening.center) + 2) / width)) - len(steps), 1
        )
        lower, upper = posterior.coordinates.limits
        candidates = around.restore(rng.normal(size=(NUM_CANDIDATES + count, posterior.dim)))
        candidates = np.where(candidates < lower, 2 * lower - candidates, candidates)
        candidates = np.where(candidates > upper, 2 * upper - candidates, candidates)
        candidates = candidates[posterior.allows(candidates)]
        candidates = candidates[emulator.margin(candidates) > 0]
        if len(candidates) == 0:
            return candidates
        regression, points = emulator.regression, emulator.points(candidates)
        covariance, noise = regression.uncertainty(points), regression.noise_at(points)
        return candidates[most_informative(covariance, np.ones(len(points)), noise, count)]

    def _logdensity(self, positions: np.ndarray) -> np.ndarray:
        return np.where(
            self.emulator.margin(positions) > 0, self.emulator.smooth(positions), -np.inf
        )

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion.of(
            self.emulator.smooth, self.whitening, 0.01, self.posterior.coordinates.limits
        )

    @classmethod
    def _fitted(
        cls,
        posterior: Posterior,
        data: Data,
        whitening: Whitening,
        radius: float,
        previous: Emulator | None,
        num_slopes: float,
    ) -> "EmulatedModel":
        """`num_slopes` is how many gradients the latest batch would have paid for."""
        zoom, limits = _zoom(posterior, radius), posterior.coordinates.limits
        distances = np.linalg.norm(whitening.whiten(data.positions), axis=1)
        data = data.select(
            np.sort(np.argsort(distances)[: MAX_POINTS + MAX_POINTS_PER_DIM * posterior.dim])
        )
        emulator = _emulator(posterior, data, whitening, zoom, previous)
        positions, heights = data.positions, data.logdensities
        if posterior.irregularities.noise:  # The trend then knows better than the values do.
            positions = positions[emulator.fitted]
            heights = emulator.smooth(positions)
        whitening = whitening._replace(center=positions[heights.argmax()])
        curvatures, directions = np.linalg.eigh(
            Expansion.of(emulator.smooth, whitening, zoom, limits).hessian
        )
        most = MAX_STRETCH * max(1, num_slopes)
        stretch = np.clip(np.abs(curvatures), most**-2, most**2) ** -0.5
        matched = Whitening.spanned(whitening.center, (directions * stretch).T @ whitening.rows)
        # A flat density is no wider than its bounds.
        matched = matched._replace(scale=np.minimum(matched.scale, np.ptp(limits, axis=0) / 2))
        return cls(emulator, data, matched, float(heights.max()), radius)


def _zoom(posterior: Posterior, distance: float) -> float:
    """How many posterior widths across to look, when moving this far and to see past the noise."""
    return max(np.sqrt(1 + posterior.irregularities.noise), distance / (3 * np.sqrt(posterior.dim)))


def _emulator(
    posterior: Posterior, data: Data, whitening: Whitening, zoom: float, previous: Emulator | None
) -> Emulator:
    """Fit across `zoom` times the width of `whitening`."""
    dim, shrink = posterior.dim, 1e-3  # The inputs' spread comes from their local derivatives.
    reach = np.sqrt(dim) * zoom * np.r_[np.eye(dim), -np.eye(dim)]
    inputs = posterior.inputs(whitening.restore(np.r_[np.zeros((1, dim)), shrink * reach]))
    spans = np.nan_to_num(inputs[1:] - inputs[0]) / shrink / np.sqrt(len(reach))
    # The unit is large enough that the best 2d + 1 points, which give a slope, are all fitted.
    depths = np.sort(data.logdensities.max() - data.logdensities[np.isfinite(data.logdensities)])
    unit = max(zoom**2, depths[: 2 * dim + 1][-1] / (4 * dim + 20))
    guess = previous.regression.hyperparameters if previous else None
    return Emulator.fit(posterior, data, Whitening.spanned(inputs[0], spans), guess, unit, np.inf)
