"""Measure the posterior's width along each axis, however poor the user's guess of it."""

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import BudgetSpent, Data, Posterior

MAX_ROUNDS = 10
MAX_GROWTH = 1e7
"""Ends the probing of a parameter that the density ignores."""
LEAST_CHANGE, MOST_BEND = 0.02, 2000.0
"""A step is of use if the log-density changes by the first and bends by less than the second."""


def probe(
    posterior: Posterior, start: Data, scale: Float[np.ndarray, " d"]
) -> tuple[Data, Float[np.ndarray, " d"]]:
    """Step both ways along each axis, rescaling the steps that tell nothing.

    Returns the evaluations, `start` among them, and the widths.
    """
    data, origin, height = start, start.positions[0], start.logdensities[0]
    room = np.maximum(posterior.upper - origin, origin - posterior.lower) / 2.5
    room = np.minimum(room, MAX_GROWTH * np.maximum(scale, 1))
    steps = np.minimum(scale, room)
    short, long = np.zeros(posterior.dim), np.full(posterior.dim, np.inf)
    widths, pending = steps.copy(), np.arange(posterior.dim)
    for _ in range(MAX_ROUNDS):
        offsets = _offsets(posterior, origin, steps)[pending]
        positions = origin + (offsets[:, :, None] * np.eye(posterior.dim)[pending, None])
        positions = positions.reshape(-1, posterior.dim)
        changes, allowed = np.full(len(positions), -np.inf), posterior.allows(positions)
        if allowed.any():
            try:
                batch = posterior.evaluate(positions[allowed])
            except BudgetSpent:
                break
            data, changes[allowed] = data.join(batch), batch.logdensities - height
        unsettled = []
        for axis, pair, change in zip(pending, offsets, changes.reshape(-1, 2), strict=True):
            step = steps[axis]
            bend, size = _bend(pair / step, change)
            widths[axis] = step / (np.clip(np.sqrt(bend), 1, 1e6) if bend < np.inf else 20)
            # A flat density has no width but that of its support, which a failure has just shown.
            can_grow = step < min(room[axis], long[axis] / 4) and change.min() > -1
            if bend > MOST_BEND:
                long[axis], steps[axis] = step, 2 * widths[axis]
            elif size < LEAST_CHANGE and can_grow:
                short[axis] = step
                steps[axis] = min(step * min(1 / np.sqrt(size + 1e-300), 100), room[axis])
            else:
                continue
            if not short[axis] < steps[axis] < long[axis]:
                steps[axis] = np.sqrt(short[axis] * long[axis])
            unsettled.append(axis)
        if not unsettled:
            break
        pending = np.array(unsettled)
    return data, widths


def _offsets(
    posterior: Posterior, origin: np.ndarray, steps: np.ndarray
) -> Float[np.ndarray, "d 2"]:
    """One step each way, or two to the same side where a bound is in the way."""
    ahead = np.where(origin + steps < posterior.upper, steps, -2 * steps)
    behind = np.where(origin - steps > posterior.lower, -steps, 2 * steps)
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
