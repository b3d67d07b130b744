"""Choose the hyperparameters: those most probable, given the observations and a normal prior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.iterative import validated
from lajax.surrogate.gp.likelihood import Misfit
from lajax.surrogate.gp.observations import Observations

TUNING_POINTS, TUNING_POINTS_PER_DIM = 700, 70
"""Tuning sees at most the larger of these. Each trial costs their number cubed, but too few let
the d² directions of drift overfit."""
TUNING_STEPS = 20
"""Few are enough, as each round starts from the last one's answer. Larger fits get fewer still."""
RETUNING_CHANGE = 1.3
"""With many gradients tuning costs several fits, so it waits until their number or their spread has
changed by this factor."""
SCORE_LIMITS = (-5, 6)
"""How many of its prior's standard deviations a hyperparameter may move."""


def tuned(
    observations: Observations, guess: Hyperparameters | None, max_steps: int | None = None
) -> Hyperparameters:
    """Descend from `guess`. With no guess, `max_steps` is ignored."""
    if not observations.has_many_gradients:
        if guess is not None and max_steps == 0:
            return guess
        return _most_probable(observations, guess, max_steps)
    squares = (observations.points**2).sum(axis=1)[observations.excess_depth == 0]
    seen = np.log([len(observations.sloped), np.mean(squares) + 1e-300])
    if guess is None or not guess.seen.any():  # A guess from the exact solver has another prior.
        guess = None
    elif max_steps == 0 or np.abs(seen - guess.seen).max() < np.log(RETUNING_CHANGE):
        return guess
    found = _most_probable(observations, guess, None)
    return validated(observations, found, guess.stretch[0] if guess else 0.0)._replace(seen=seen)


def _most_probable(
    observations: Observations, guess: Hyperparameters | None, max_steps: int | None
) -> Hyperparameters:
    size, dim = observations.points.shape
    center, width = Hyperparameters.prior(observations)
    mean, spread = np.concatenate(center), np.concatenate(width)
    has_shear = bool(width.shear.any())
    count = min(size, max(TUNING_POINTS, TUNING_POINTS_PER_DIM * dim * has_shear))
    if 2 * len(observations.sloped) > size:  # Half of the rows are then derivatives.
        count = min(size, TUNING_POINTS // 2)
    steps = int(TUNING_STEPS * min(1, TUNING_POINTS / count))
    steps = 2 * steps if guess is None else min(steps, max_steps or steps)
    subset = observations.select(np.linspace(0, size - 1, count).astype(int))
    subset = subset._replace(targets=subset.targets - observations.targets[observations.origin])
    misfit = Misfit(*_affordable(subset))

    def objective(scores: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(center.with_values(mean + spread * scores))
        return value + scores @ scores / 2, spread * np.concatenate(gradient) + scores

    start = (np.concatenate(guess or center) - mean) / np.where(spread > 0, spread, np.inf)
    scores = _descend(objective, np.clip(start, *SCORE_LIMITS), steps)
    return center.with_values(mean + spread * scores)


def _affordable(observations: Observations) -> tuple[Observations, np.ndarray | None]:
    """The gradients that tuning sees, and the directions along which it sees them.

    A few directions at many points show how the function bends, which whole gradients at a few
    points do not. They are oblique, so that each has a part along every axis.
    """
    (count, dim), sloped = observations.points.shape, observations.sloped
    if observations.gradients is None or count + len(sloped) * dim <= TUNING_POINTS:
        return observations, None
    room = max(TUNING_POINTS - count, TUNING_POINTS // 2)
    num_directions = min(max(room // max(len(sloped), 1), 1), dim)
    kept = sloped[np.linspace(0, len(sloped) - 1, min(len(sloped), room)).astype(int)]
    oblique = np.linalg.qr(np.random.default_rng(0).choice([-1.0, 1.0], (dim, dim)))[0].T
    return observations.with_gradients_at(kept), oblique[:num_directions]


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, steps: int
) -> np.ndarray:
    """L-BFGS within `SCORE_LIMITS`, in units that make its first step no longer than 1.

    That step is the whole gradient, which after an outlier would end in a corner of the limits.
    """
    at_start = objective(start)
    unit = max(float(np.linalg.norm(at_start[1])), 1) ** -0.5

    def scaled(offset: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(start + unit * offset) if offset.any() else at_start
        return value, unit * gradient

    found = minimize(
        scaled,
        np.zeros_like(start),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*((limit - start) / unit for limit in SCORE_LIMITS)),
        options={"maxiter": steps, "ftol": 1e-5},
    )
    return start + unit * found.x
