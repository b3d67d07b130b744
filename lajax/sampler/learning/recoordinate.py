"""Change a component's coordinates, if that makes its particles more Gaussian and its fit no
worse."""

from typing import NamedTuple

import numpy as np

from lajax.sampler import gaussianize
from lajax.sampler.learning.state import State, move, refit
from lajax.surrogate.warp import Warp
from lajax.target.coordinates import WRAPPED, Coordinates

LEAST_GAIN = 0.05
"""In the score of `gaussianize`. Lower pays for more trial fits, and chases the particles'
noise."""
MAX_GAIN = 0.7
"""That gain, up to this, is added to the log of the ratio of the two fits' held-out errors. The
errors are measured only where evaluations are; the gain speaks for the tails too."""
HARMLESS_ERROR = 0.03
"""Held-out errors below this are all as good as each other."""
POINTS_PER_COEFFICIENT = 3
"""Of the trend's quadratic, before parameters are coupled. With fewer, the particles' bends are the
trend's own guesses, and coordinates that follow them hold the search back."""
SEAM_WIDTH, CROWDED = 0.1, 0.02
"""A circle's cut is moved if that takes this share of the particles out of that share of it."""
RETRIAL_GROWTH = 1.25
"""Coordinates that were turned down are not tried again until the data have grown by this."""
PROBATION, ASTRAY = 16, 0.5
"""A change is undone if, of this many evaluations after it, this share are too deep to fit. A map
can turn a gentle tail into a cliff, and the particles then run away from the evaluations."""
RUNAWAY = 10.0
"""It is undone at once if particles go this many times further than the evaluations had."""


class Trials(NamedTuple):
    """What has been tried."""

    next_count: float = 0
    """The number of evaluations at which other coordinates are next tried."""
    before: State | None = None
    """The state to go back to, while a change is on probation."""
    next_warp_count: float = 0
    """The same for the logarithms of a simulator's outputs."""


def reconsidered(rng: np.random.Generator, state: State, trials: Trials) -> tuple[State, Trials]:
    """Try other coordinates if that is due, move the particles, and undo a change gone astray."""
    state, trials = _tried(state, trials)
    state, before, count = move(rng, state), trials.before, len(state.data.values)
    if before is None:
        return state, trials
    is_over = count >= len(before.data.values) + PROBATION
    is_too_deep = (~state.emulator.fitted & ~state.data.failed)[len(before.data.values) :]
    if _has_run_away(state, before) or (is_over and is_too_deep.mean() >= ASTRAY):
        posterior = state.posterior.using(before.posterior.coordinates)
        state = move(rng, refit(before._replace(neighbourhood=state.neighbourhood), posterior))
        return state, trials._replace(next_count=RETRIAL_GROWTH * count, before=None)
    return state, trials._replace(before=None if is_over else before)


def _has_run_away(state: State, before: State) -> bool:
    """Whether some particles are far beyond all that had been evaluated, in the user's units."""
    seen, cloud = before.data.user_positions, state.posterior.to_user(state.bulk.positions)
    is_far = np.abs(cloud - np.median(seen, axis=0)) > RUNAWAY * np.ptp(seen, axis=0)
    if (sources := state.posterior.sources) is not None:
        is_far &= np.isin(np.arange(seen.shape[1]), sources)
    return bool(is_far.any(axis=1).mean() > CROWDED)


def _tried(state: State, trials: Trials) -> tuple[State, Trials]:
    count, before = len(state.data.values), trials.before
    if count >= trials.next_warp_count:
        state, trials = (
            _with_best_warp(state),
            trials._replace(next_warp_count=RETRIAL_GROWTH**2 * count),
        )
    if count < trials.next_count:
        return state, trials._replace(before=before)
    best, was_turned_down = _with_best_coordinates(state)
    is_dear = was_turned_down or state.posterior.dim > gaussianize.MAX_COUPLED_DIM
    if before is None and best is not state:
        before = state
    return best, trials._replace(next_count=is_dear * RETRIAL_GROWTH * count, before=before)


def _with_best_warp(state: State) -> State:
    """Take the logarithms of a simulator's outputs, or stop taking them, if that predicts
    better."""
    posterior = state.posterior
    if not posterior.has_simulator or posterior.has_many_inputs or state.emulator.shortcut:
        return state
    warp = None if state.warp else Warp.logarithmic(state.data.values[state.emulator.fitted])
    if warp is not None and (posterior.irregularities.noise or not warp.scales.any()):
        return state
    trial = refit(state._replace(warp=warp), posterior)
    return trial if _log_error_ratio(state, trial) > LEAST_GAIN else state


def _with_best_coordinates(state: State) -> tuple[State, bool]:
    """The state, refitted if other coordinates serve it better; and if any were turned down."""
    posterior = state.posterior
    current, cloud = posterior.coordinates, posterior.to_user(state.bulk.positions)
    mapped = gaussianize.with_best_maps(current, cloud)
    if _num_at_seams(current, cloud) > _num_at_seams(mapped, cloud) + CROWDED * len(cloud):
        return refit(state, posterior.using(mapped)), False
    num_coefficients = (posterior.dim + 1) * (posterior.dim + 2) / 2
    worth = state.emulator.fitted.sum() / (1 + posterior.irregularities.noise**2)
    may_couple = worth >= POINTS_PER_COEFFICIENT * num_coefficients
    if (
        posterior.irregularities.noise and not may_couple
    ):  # Then even the tails' shapes are guesses.
        return state, False
    coupled = gaussianize.with_couplings(mapped, cloud) if may_couple else mapped
    baseline, best, best_merit, was_tried = gaussianize.score(current, cloud), state, 0.0, False
    for coordinates in [mapped, coupled] if coupled.couplings else [mapped]:
        if (gain := gaussianize.score(coordinates, cloud) - baseline) > LEAST_GAIN:
            trial, was_tried = refit(state, posterior.using(coordinates)), True
            merit = min(gain, MAX_GAIN) + _log_error_ratio(state, trial)
            if merit > best_merit:
                best, best_merit = trial, merit
    return best, was_tried and best is state


def _log_error_ratio(old: State, new: State) -> float:
    """How much smaller `new`'s leave-one-out errors are, where the posterior lives."""
    errors = []
    for state in old, new:
        regression = state.emulator.regression
        positions = state.data.user_positions[state.emulator.fitted]
        rows = zip(
            positions, regression.leave_one_out(), regression.observations.excess_depth, strict=True
        )
        errors.append({x.tobytes(): (np.hypot(e, HARMLESS_ERROR), depth) for x, e, depth in rows})
    pairs = [(errors[0][key], errors[1][key]) for key in errors[0] if key in errors[1]]
    ratios = [before[0] / after[0] for before, after in pairs if min(before[1], after[1]) == 0]
    return float(np.mean(np.log(ratios))) if ratios else 0.0


def _num_at_seams(coordinates: Coordinates, cloud: np.ndarray) -> int:
    u = coordinates._replace(couplings=()).from_user(cloud)
    offsets = np.abs((u - coordinates.a) / coordinates.b)[:, coordinates.kinds == WRAPPED]
    return int(np.sum(offsets > (1 - SEAM_WIDTH) / 2))
