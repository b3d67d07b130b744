"""Notice when the model is not a smooth function of position: noise, rounding, floors, failures."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator
from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.sensitivity import sensitivity
from lajax.sampler.stages import BudgetSpent, Stage

NUDGE = 1e-13
"""A step, relative to a parameter's size, over which no smooth density changes."""
SUSPICIOUS, NEGLIGIBLE_NOISE = 1e-3, 0.01
"""A nudge that changes the log-density by the first has the noise measured. Noise below the second
is smoothed by the trend as it is."""
NUM_REPEATS, NUM_NUDGES = 2, 3
"""Calls that measure it. The figure only has to start the regression off."""
ROUGH = 0.1
"""The model is tested again, once, if the trend leaves this much scatter unexplained."""
MAX_QUANTUM = 1.0
"""Values rounded to a finer step than this act as noise. Coarser, they hide the posterior's
shape."""
NUM_LEVELS, MIN_TIES = 6, 3
"""Rounding is inferred from the gaps between this many of the highest values, given so many
ties."""
FLOOR_DEPTH = 25.0
"""A constant that lies this far below the posterior's own depth is a stand-in for -inf."""


class Inspection(NamedTuple):
    """What has been tested while learning."""

    has_remeasured_noise: bool = False
    next_retry: int = 1
    """The first failure is tried again, and another at each doubling of their number."""
    quantum: float = 0.0


def with_noise_at(
    posterior: Posterior, site: Data, scale: Float[np.ndarray, " full"]
) -> Stage[Posterior]:
    """Measure the model's noise at one evaluated `site`. A deterministic model costs one call."""
    position, height = site.user_positions[0], site.logdensities[0]
    beside = nudged(posterior, position, scale, 1 + NUM_NUDGES)
    try:
        heights = np.r_[height, (yield from posterior.evaluate_user(beside[:1])).logdensities]
        if not SUSPICIOUS < np.ptp(heights) < np.inf:
            return (
                posterior.having(noise=0.0, is_random=False)
                if np.ptp(heights) < np.inf
                else posterior
            )
        repeats = yield from posterior.evaluate_user(
            np.tile(position, (NUM_REPEATS, 1)), repeat=True
        )
        heights = np.r_[
            heights,
            repeats.logdensities,
            (yield from posterior.evaluate_user(beside[1:])).logdensities,
        ]
    except BudgetSpent:
        return posterior
    noise = float(heights[np.isfinite(heights)].std(ddof=1))
    if noise < NEGLIGIBLE_NOISE:
        return posterior.having(noise=0.0, is_random=False)
    return posterior.having(noise=noise, is_random=bool(np.any(repeats.logdensities != height)))


def inspect(
    emulator: Emulator, data: Data, done: Inspection
) -> Stage[tuple[Posterior, Inspection]]:
    """The emulator's own posterior, or a new one if `data` and a few calls show a new
    irregularity."""
    posterior, irregularities = emulator.posterior, emulator.posterior.irregularities
    scale = np.ptp(data.user_positions[emulator.fitted], axis=0)
    if not done.quantum and (quantum := _quantum(posterior, data)) > NEGLIGIBLE_NOISE:
        noise = max(irregularities.noise, quantum / 12**0.5)
        return posterior.having(noise=noise), done._replace(
            quantum=quantum, has_remeasured_noise=True
        )
    if (
        irregularities.floor is None
        and not done.quantum
        and (level := floor(posterior, data)) is not None
    ):
        return posterior.having(floor=level), done
    failures = data.select(
        data.failed & may_call(posterior.density, posterior.coordinates.box, data.user_positions)
    )
    if irregularities.floor is None and len(failures.values) >= done.next_retry:
        done = done._replace(next_retry=2 * len(failures.values))
        if (yield from _recovers(emulator, failures, scale)):
            return posterior.having(fails_at_random=True), done
    is_rough = emulator.regression.noise_at(emulator.points(data.best[None]))[0] > ROUGH
    if not done.has_remeasured_noise and irregularities.states_noise:
        return with_stated_noise(posterior, data), done._replace(has_remeasured_noise=True)
    if not done.has_remeasured_noise and (is_rough or irregularities.noise):
        # Noise often differs between the start and the mode. The highest point is not used,
        # since with noise it is the luckiest.
        site = data.select(np.argsort(-data.logdensities)[:3][-1:])
        measured = (
            (yield from with_noise_at(posterior, site, scale))
            if site.logdensities[0] > -np.inf
            else posterior
        )
        done = done._replace(has_remeasured_noise=True)
        return posterior if measured.irregularities == irregularities else measured, done
    return posterior, done


def with_stated_noise(posterior: Posterior, data: Data) -> Posterior:
    """Take the noise from what the model states at the best of `data`."""
    best = data.select(np.argsort(-data.logdensities)[:NUM_NUDGES])
    sds = np.nan_to_num(best.sds).reshape(len(best.sds), -1) * sensitivity(posterior, best)
    noise = float(np.median(np.linalg.norm(sds, axis=1)))
    return posterior.having(noise=noise * (noise > NEGLIGIBLE_NOISE))


def plateau(posterior: Posterior, data: Data) -> Any:
    """The value that the model returns wherever it is highest, if that is one value; else None.

    A likelihood that levels off has values just below its plateau. A floor or a penalty has none.
    """
    data = data.select(data.logdensities > -np.inf)
    prior = posterior.density.logprior_rows(data.user_positions)
    heights = data.logdensities - prior - posterior.coordinates.log_jacobian(data.positions)
    values = data.values[heights >= heights.max() - posterior.depth]
    return values[0] if len(values) > MIN_TIES and np.all(values == values[0]) else None


def nudged(posterior: Posterior, position: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    box = posterior.coordinates.box
    step = 2 * np.spacing(np.abs(position)) + NUDGE * np.nan_to_num(scale)
    step = np.where(position + count * step <= box.upper, step, -step)
    moved = box.clip(position + np.outer(np.arange(1, count + 1), step))
    return moved[may_call(posterior.density, box, moved)]


def _quantum(posterior: Posterior, data: Data) -> float:
    """The step of which the gaps between the highest values are all multiples, or zero."""
    if posterior.has_simulator:
        return 0.0
    levels, counts = np.unique(data.values[~data.failed], return_counts=True)
    gaps = np.diff(levels[-NUM_LEVELS:])
    if len(gaps) < NUM_LEVELS - 2 or np.sum(counts - 1) < MIN_TIES:
        return 0.0
    multiples = gaps / gaps.min()
    is_regular = np.all(np.abs(multiples - multiples.round()) < 1e-6) and multiples.max() < 1e3
    return float(gaps.min()) * is_regular


def floor(posterior: Posterior, data: Data) -> Any:
    """A value far below the top that the model returns whichever parameter is changed."""
    depths = data.logdensities.max() - data.logdensities
    deep = data.select(np.isfinite(depths) & (depths > posterior.depth + FLOOR_DEPTH))
    if len(deep.values) < MIN_TIES:
        return None
    flat = deep.values.reshape(len(deep.values), -1)
    _, first, groups, counts = np.unique(flat.sum(axis=1), True, True, True)
    tied = deep.inputs[groups == counts.argmax()]
    is_floor = all(len(np.unique(column)) >= MIN_TIES for column in tied.T)
    return deep.values[first[counts.argmax()]] if is_floor else None


def _recovers(emulator: Emulator, failures: Data, scale: np.ndarray) -> Stage[bool]:
    """Whether the model works when it is called again beside the most central of `failures`."""
    radii = np.linalg.norm(emulator.points(failures.positions), axis=1)
    beside = nudged(emulator.posterior, failures.user_positions[radii.argmin()], scale, 1)
    try:
        again = yield from emulator.posterior.evaluate_user(beside)
    except BudgetSpent:
        return False
    return not again.failed.all()
