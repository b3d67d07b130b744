"""Test the emulator at the tail probes of the posterior, where a ridge may go on unseen.

A regression that has seen only the start of a bend takes the ridge for ended, and is sure of it.
So before warm-up ends, the model is called at three kinds of point. The furthest along a parameter
that still has some density lies straight on. One reached from near there by moving that parameter
alone lies inside any bend that would carry it further. And one well beyond shows a heavy tail. A
ridge or tail that goes on is much higher there than predicted.
"""

import numpy as np
from jaxtyping import Float

from lajax.sampler.learning.error import optimistic
from lajax.sampler.learning.state import RELEVANT_DEPTH, State
from lajax.sampler.posterior import Data, Posterior
from lajax.surrogate.gp.design import most_informative
from lajax.surrogate.gp.informed import MAX_INFORMED

LEVEL = 0.01
"""A tail probe has as much density as this quantile of the draws. Lower reaches further, to less
mass."""
NUM_OUTERMOST = 16
"""The highest of this many particles at a parameter's end is taken to be on the ridge."""
PUSHES, FURTHER_DOWN = np.geomspace(0.01, 2, 32), 1.0
"""From there it is moved by these many standard deviations, to this far below a tail probe's
density."""
NUM_FAR, FAR = 2, 1.6
"""So many tail probes are moved this many times further out, where a heavy tail shows itself."""
BEYOND_DOUBT = 0.04
"""A tail probe that is predicted to within this is not worth a call."""
MAX_DRIFT = 0.14
"""In the distribution function of any parameter. Two sets of 512 draws differ by 0.12 once in
1,000."""
SURPRISE, SURPRISE_PER_DIM = 1.0, 0.2
"""A point that is higher than predicted by the larger of these, beyond its noise, has the tail
probes tested again. In many dimensions, errors of 1 are the rule."""


def tail_probes(state: State, count: int) -> Float[np.ndarray, "n d"]:
    """Up to `count` tail probes, the least sure first."""
    if state.has_wide_jacobians:
        count = min(count, MAX_INFORMED)
    level = np.quantile(state.bulk.logdensities, LEVEL)
    ends = _straight_on(state, level)
    far = _unsure(state, _far_out(state, ends))[: min(NUM_FAR, count // 2)]
    ends = _unsure(state, np.r_[ends, _inside_bends(state, level - FURTHER_DOWN)])
    if len(ends) > (count := count - len(far)):
        regression, points = state.emulator.regression, state.emulator.points(ends)
        covariance, noise = regression.uncertainty(points), regression.noise_at(points)
        ends = ends[most_informative(covariance, np.ones(len(ends)), noise, count)]
    return np.r_[ends, far]


def _unsure(state: State, positions: np.ndarray) -> np.ndarray:
    if len(positions) == 0:
        return positions
    sd = state.emulator.regression.predictive_sd(state.emulator.points(positions))
    return positions[state.calibration * sd > BEYOND_DOUBT]


def _far_out(state: State, ends: np.ndarray) -> Float[np.ndarray, "n d"]:
    """The `ends`, moved well outwards, the highest first."""
    center = np.median(state.bulk.positions, axis=0)
    far = center + FAR * (ends - center)
    heights = state.emulator.predict(far, 0).smooth
    return far[np.argsort(-heights)[: np.isfinite(heights).sum()]]


def _straight_on(state: State, level: float) -> Float[np.ndarray, "n d"]:
    """The furthest particles along each parameter that are no lower than `level`."""
    cloud = np.r_[state.bulk.positions, state.tempered.positions]
    cloud = cloud[_is_above(state, cloud, level)]
    if len(cloud) == 0:
        return cloud
    u = state.posterior.coordinates.uncoupled(cloud)[0]
    return cloud[np.unique(np.r_[u.argmin(axis=0), u.argmax(axis=0)])]


def _inside_bends(state: State, level: float) -> Float[np.ndarray, "n d"]:
    """From the ridge near each end, move that one parameter until the density falls to `level`."""
    coordinates, dim = state.posterior.coordinates, state.posterior.dim
    plain, u = coordinates._replace(couplings=()), coordinates.uncoupled(state.bulk.positions)[0]
    ends = [np.empty((0, dim))]
    for step in np.r_[np.eye(dim), -np.eye(dim)] * u.std(axis=0):
        outermost = np.argsort(-u @ step)[:NUM_OUTERMOST]
        line = u[outermost[state.bulk.logdensities[outermost].argmax()]] + PUSHES[:, None] * step
        if len(line := coordinates.from_user(plain.to_user(line[plain.contains(line)]))):
            ends.append(line[np.logical_and.accumulate(_is_above(state, line, level))][-1:])
    return np.concatenate(ends)


def _is_above(state: State, positions: np.ndarray, level: float) -> np.ndarray:
    return (state.emulator(positions) >= level) & state.emulator.is_feasible(positions)


def has_moved(posterior: Posterior, before: np.ndarray | None, positions: np.ndarray) -> bool:
    """Whether particles at `positions` are spread otherwise than `before`, in the user's units.

    A cloud that is still creeping along a ridge has not found its end, however sure the trend is.
    """
    if before is None:
        return True
    plain = posterior.coordinates._replace(couplings=())
    old, new = (np.sort(plain.from_user(x), axis=0) for x in (before, posterior.to_user(positions)))
    drifts = [
        np.searchsorted(a, ticks) / len(a) - np.searchsorted(b, ticks) / len(b)
        for a, b, ticks in zip(old.T, new.T, new[:: len(new) // 20].T, strict=True)
    ]
    return bool(np.abs(drifts).max() > MAX_DRIFT)


def is_surprising(state: State, batch: Data) -> bool:
    """Whether any of `batch`, which the emulator has not seen, holds mass that it would miss."""
    floor = state.data.logdensities.max() - RELEVANT_DEPTH * state.posterior.depth
    predicted = np.maximum(state.emulator(batch.positions), floor)
    if state.emulator.is_local:  # Of so many guesses some are low, as the error estimate allows.
        hoped = optimistic(state.emulator, state.calibration, batch.positions)
        predicted = np.maximum(predicted, hoped)
    allowed = max(SURPRISE, SURPRISE_PER_DIM * state.posterior.dim) + 3 * state.noise
    return bool(np.any(batch.logdensities - predicted > allowed))
