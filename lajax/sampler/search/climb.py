"""Climb to a mode: a batched trust-region search on the emulator.

Each round fits the emulator, takes its curvature as the metric, and tries its highest point within
a few radii, with more points around them to measure the next slope. The search only has to come
near the mode. Its last points are spread like posterior draws, so that the trend can use them too.

A climb is a generator that yields the points it wants, so that several can share a batch.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.ascent import ascend, match_curvature
from lajax.surrogate.gp.design import most_informative
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.mixture import Mixture
from lajax.surrogate.patch import Territory

MAX_ROUNDS = 40
STEP_LENGTHS = np.array([1 / 3, 1, 3])
"""Multiples of the trust radius tried at once. The best of them sets the next radius."""
DISTINCT = 0.1
"""A step is tried only if it is this share longer than the one before."""
EXPANSION, MAX_CONTRACTION, CONTRACTION = 2.2, 3.0, 4.0
"""After a success the radius is the best step times the first, but falls by no more than the
second. After a failure it falls by the third."""
MIN_RADIUS = 0.3
"""In posterior widths. Steps this short are lost among the draws."""
SURROUND = 0.7
"""How wide the points around a step are spread. Wider suits the trend, narrower the slope."""
NUM_CANDIDATES = 200
"""From which those points are chosen."""
FALSE_TOP = 10
"""If most points around a top lie this many times deeper than a Gaussian's draws ever do, the
metric is wrong and the search has stalled. Lower restarts more searches that had really arrived."""
NEGLIGIBLE_LOG_MASS = 9.0
"""A mode this much lighter than the rest moves no mean by more than a hundredth of its spread."""
ROUGHNESS = 3.0
"""How far out a climb's estimate of a mode's log-mass may be."""


class LocalOptimum(NamedTuple):
    """The highest point of a climb so far, and the Gaussian that matches the curvature there."""

    posterior: Posterior
    whitening: Whitening
    logdensity: float
    is_top: bool = False
    """False if the search stalled or was cut short while it still saw a way up."""
    promised: float = np.inf
    """How much higher the emulator said that it could get."""
    jacobian: np.ndarray | None = None
    """Of a simulator's outputs, if the climb measured it."""

    @property
    def position(self) -> Float[np.ndarray, " full"]:
        """In the user's units."""
        return self.posterior.to_user(self.whitening.center[None])[0]

    @property
    def user_logdensity(self) -> float:
        return self.logdensity - float(
            self.posterior.coordinates.log_jacobian(self.whitening.center)
        )

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return (
            self.logdensity + self.whitening.log_volume + self.posterior.dim / 2 * np.log(2 * np.pi)
        )

    @property
    def territory(self) -> Territory:
        volume, mixture = (
            np.asarray(self.whitening.log_volume),
            Mixture.standard(self.posterior.dim),
        )
        return Territory(self.posterior.coordinates, self.whitening, volume, mixture)

    def radii(self, positions: Float[np.ndarray, "... full"]) -> Float[np.ndarray, "..."]:
        """How many of its widths `positions`, in the user's units, lie from this optimum."""
        u = self.posterior.coordinates.from_user(positions)
        return np.linalg.norm(self.whitening.whiten(u), axis=-1)

    def may_matter(self, log_mass: float, heaviest: "LocalOptimum") -> bool:
        """Beside a posterior of this `log_mass`, even if it is as wide as the `heaviest`."""
        if not self.is_top and self.logdensity < heaviest.logdensity - self.posterior.depth / 2:
            return False  # It is somewhere on a slope, and its curvature means little.
        as_wide = heaviest.log_mass + self.logdensity - heaviest.logdensity
        return max(self.log_mass, as_wide - ROUGHNESS) > log_mass - NEGLIGIBLE_LOG_MASS - ROUGHNESS


Climb = Generator[tuple[np.ndarray, LocalOptimum], Data, LocalOptimum]
"""Yields the positions to evaluate, with the optimum so far, and is sent their evaluations."""


def climb(
    posterior: Posterior, data: Data, whitening: Whitening, batch_size: int, is_mapped: bool = False
) -> Climb:
    """Search uphill from the centre of `whitening`, until little is left to gain.

    `is_mapped` says that `data` already surround the centre, so its curvature can be believed.
    """
    # No key: every run then asks for the same points, which a store already holds.
    rng, noise = np.random.default_rng(0), posterior.irregularities.noise
    emulator, enough = None, enough_gain(posterior)
    distances = np.linalg.norm(whitening.whiten(data.positions), axis=1)
    radius = max(2 * np.sqrt(posterior.dim * (1 + noise)), np.median(distances))
    for _ in range(MAX_ROUNDS):
        zoom = _zoom(radius, posterior.dim, noise)
        emulator = _refit(posterior, data, whitening, zoom, emulator)
        best, height = _best(emulator, data)
        whitening = match_curvature(emulator, whitening._replace(center=best), zoom)
        steps, lengths = _steps(emulator, whitening, radius)
        promised = emulator.smooth(np.r_[steps, [best]]).max() - height
        optimum = LocalOptimum(posterior, whitening, height, promised < 2 * enough, promised)
        if is_mapped and promised < enough:
            return optimum
        batch = yield (
            _batch(rng, emulator, whitening, steps, batch_size),
            optimum._replace(is_top=False),
        )
        data, reached = data.join(batch), batch.logdensities[: len(steps)]
        if reached.max(initial=-np.inf) > height - noise:
            radius = max(EXPANSION * lengths[reached.argmax()], radius / MAX_CONTRACTION)
        else:
            radius = min(radius, lengths.max(initial=0)) / CONTRACTION
        gained = batch.logdensities.max(initial=-np.inf) - height - 2 * noise
        if gained > 0:
            optimum = optimum._replace(
                whitening=whitening._replace(center=batch.best), logdensity=height + gained
            )
        if gained < enough and (optimum.is_top or radius < MIN_RADIUS):
            is_deep = height - batch.logdensities[~batch.failed] > FALSE_TOP * posterior.depth
            return optimum._replace(is_top=optimum.is_top and 2 * is_deep.sum() <= len(is_deep))
        whitening, radius = optimum.whitening, max(radius, MIN_RADIUS)
    return optimum._replace(is_top=False)


def enough_gain(posterior: Posterior) -> float:
    """A climb that can gain no more than this is already among the draws."""
    return 1 + posterior.dim / 4


def _best(emulator: Emulator, data: Data) -> tuple[Float[np.ndarray, " d"], float]:
    """The highest of `data`. With noise, the trend knows that better than the values do."""
    if not emulator.posterior.irregularities.noise:
        return data.best, data.logdensities.max()
    positions = data.positions[emulator.fitted]
    heights = emulator.smooth(positions)
    return positions[heights.argmax()], heights.max()


def _zoom(distance: float, dim: int, noise: float) -> float:
    """How many posterior widths across to look, when moving this far and to see past the noise."""
    return max(np.sqrt(1 + noise), distance / (STEP_LENGTHS[-1] * np.sqrt(dim)))


def _steps(
    emulator: Emulator, whitening: Whitening, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct best points within each multiple of `radius`, and how far away they are."""
    steps = []
    for reach in radius * STEP_LENGTHS:
        steps.append(ascend(emulator, whitening, reach))
        if np.linalg.norm(whitening.whiten(steps[-1])) < (1 - DISTINCT) * reach:
            break  # A wider region has the same top.
    lengths = np.linalg.norm(whitening.whiten(np.array(steps)), axis=1)
    keep = (np.diff(lengths, prepend=0) > DISTINCT * lengths) & emulator.posterior.allows(
        np.array(steps)
    )
    return np.array(steps)[keep], lengths[keep]


def _batch(
    rng: np.random.Generator,
    emulator: Emulator,
    whitening: Whitening,
    steps: np.ndarray,
    batch_size: int,
) -> Float[np.ndarray, "n d"]:
    """The `steps`, and enough points around the middle one to measure a new slope there."""
    middle = steps[min(1, len(steps) - 1)] if len(steps) else whitening.center
    zoom = _zoom(
        float(np.linalg.norm(whitening.whiten(middle))),
        len(middle),
        emulator.posterior.irregularities.noise,
    )
    around = whitening._replace(center=middle, scale=whitening.scale * zoom * SURROUND)
    size = batch_size * max(1, round((len(emulator.whitening.center) + 2) / batch_size))
    return np.r_[steps, _surround(rng, emulator, around, max(size - len(steps), 1))]


def _refit(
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


def _surround(
    rng: np.random.Generator, emulator: Emulator, around: Whitening, count: int
) -> Float[np.ndarray, "count d"]:
    """The points, at about unit distance in `around`, that best pin down the emulator there."""
    posterior, regression = emulator.posterior, emulator.regression
    lower, upper = posterior.coordinates.limits
    candidates = around.restore(rng.normal(size=(NUM_CANDIDATES, posterior.dim)))
    candidates = np.where(candidates < lower, 2 * lower - candidates, candidates)
    candidates = np.where(candidates > upper, 2 * upper - candidates, candidates)
    candidates = candidates[posterior.allows(candidates)]
    candidates = candidates[emulator.margin(candidates) > 0]
    if len(candidates) == 0:
        return candidates
    points = emulator.points(candidates)
    covariance, noise = regression.uncertainty(points), regression.noise_at(points)
    return candidates[most_informative(covariance, np.ones(len(points)), noise, count)]
