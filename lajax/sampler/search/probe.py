"""Measure the posterior's width along each axis, however poor the user's guess of it.

A step h each way gives the second difference f(x + h) - 2f(x) + f(x - h) = -(h / width)².
"""

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.stages import Stage

MAX_PROBE_ROUNDS = 10
MAX_GROWTH, MAX_GROWTH_A_ROUND = 1e7, 100.0
"""Of a step, in all and at once. The first ends the probing of a parameter that is ignored."""
LEAST_CHANGE, MOST_BEND = 0.02, 2000.0
"""A step is of use if the log-density changes by the first and bends by less than the second."""
NOISE_MARGIN = 3.0
"""With noise, it must change by this many of the noise's standard deviations."""
ROOM = 2.5
"""Two steps must fit on one side within the bounds, so a step is at most their reach over this."""
RETREAT = 20.0
"""A step that finds zero density on both sides is taken to be this many widths long."""


def first_points(
    posterior: Posterior, origin: Float[np.ndarray, " d"], scale: np.ndarray, width: int
) -> Float[np.ndarray, "n d"]:
    """What `probe` first asks for: its steps, and a cloud as wide.

    With the start and its test for noise, they fill `width` workers.
    """
    limits, dim = posterior.coordinates.limits, posterior.dim
    steps = np.minimum(scale, _room(limits, origin, scale))
    cloud = np.random.default_rng(0).normal(size=(max(width - 2 * dim - 2, 0), dim)) * steps
    axial = _offsets(limits, origin, steps)[:, :, None] * np.eye(dim)[:, None]
    positions = origin + np.r_[axial.reshape(-1, dim), cloud * min(1, 2 / dim**0.5)]
    return positions[posterior.allows(positions)]


def probe(
    posterior: Posterior, start: Data, scale: Float[np.ndarray, " d"], width: int
) -> Stage[tuple[Data, Float[np.ndarray, " d"], Float[np.ndarray, " d"]]]:
    """Step both ways along each axis, rescaling the steps that tell nothing.

    Returns the evaluations, without `start`, the widths, and the steps that showed them.
    """
    origin, height = start.positions[0], start.logdensities[0]
    limits, least = (
        posterior.coordinates.limits,
        LEAST_CHANGE + NOISE_MARGIN * posterior.irregularities.noise,
    )
    data = yield from posterior.evaluate(first_points(posterior, origin, scale, width))
    room = _room(limits, origin, scale)
    steps = np.minimum(scale, room)
    short, long = np.zeros(posterior.dim), np.full(posterior.dim, np.inf)
    widths, pending = steps.copy(), np.arange(posterior.dim)
    for attempt in range(MAX_PROBE_ROUNDS):
        offsets = _offsets(limits, origin, steps)[pending]
        positions = origin + (offsets[:, :, None] * np.eye(posterior.dim)[pending, None])
        positions = positions.reshape(-1, posterior.dim)
        changes, allowed = np.full(len(positions), -np.inf), posterior.allows(positions)
        batch = data.select(slice(allowed.sum()))
        if attempt:
            batch = yield from posterior.evaluate(positions[allowed])
            data = data.join(batch)
        changes[allowed] = batch.logdensities - height
        unsettled = []
        for axis, pair, change in zip(pending, offsets, changes.reshape(-1, 2), strict=True):
            step = steps[axis]
            bend, size = _bend(pair / step, change)
            widths[axis] = step / (np.clip(np.sqrt(bend), 1, 1e6) if bend < np.inf else RETREAT)
            # A flat density has no width but that of its support, which a failure has just shown.
            can_grow = step < min(room[axis], long[axis] / 4) and change.min() > -1 - least
            if bend > MOST_BEND + 100 * least:
                long[axis], steps[axis] = step, 2 * widths[axis] * np.sqrt(1 + least)
            elif size < least and can_grow:
                growth = np.sqrt((1 + 4 * least) / (size + posterior.irregularities.noise + 1e-300))
                short[axis], steps[axis] = (
                    step,
                    min(step * min(growth, MAX_GROWTH_A_ROUND), room[axis]),
                )
            else:
                continue
            if not short[axis] < steps[axis] < long[axis]:
                steps[axis] = np.sqrt(short[axis] * long[axis])
            unsettled.append(axis)
        if not unsettled:
            break
        pending = np.array(unsettled)
    return data, widths, steps


def _room(limits: np.ndarray, origin: np.ndarray, scale: np.ndarray) -> Float[np.ndarray, " d"]:
    return np.minimum(np.abs(limits - origin).max(axis=0) / ROOM, MAX_GROWTH * np.maximum(scale, 1))


def _offsets(limits: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, "d 2"]:
    """One step each way, or two to the same side where a bound is in the way."""
    ahead = np.where(origin + steps < limits[1], steps, -2 * steps)
    behind = np.where(origin - steps > limits[0], -steps, 2 * steps)
    return np.c_[ahead, behind]


def _bend(offsets: np.ndarray, changes: np.ndarray) -> tuple[float, float]:
    """The size of the second derivative and of the largest change, for a step of 1."""
    finite = np.abs(changes) < 1e100
    if not finite.any():
        return np.inf, np.inf
    size = float(np.abs(changes[finite]).max())
    if not finite.all():
        return size, size
    slopes = changes / offsets
    return float(abs(2 * (slopes[0] - slopes[1]) / (offsets[0] - offsets[1]))), size
