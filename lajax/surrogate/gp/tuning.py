"""Choose the hyperparameters: those most probable, given the observations and a normal prior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.likelihood import Misfit
from lajax.surrogate.gp.observations import Observations

TUNING_POINTS, TUNING_POINTS_PER_DIM = 700, 70
"""Tuning sees at most the larger of these. Each trial costs their number cubed, but too few let
the d² directions of drift overfit."""
TUNING_STEPS = 20
"""Few are enough, as each round starts from the last one's answer. Larger fits get fewer still."""
SCORE_LIMITS = (-5, 6)
"""How many of its prior's standard deviations a hyperparameter may move."""


def tuned(
    observations: Observations, guess: Hyperparameters | None, max_steps: int | None = None
) -> Hyperparameters:
    """Descend from `guess`. With no guess, `max_steps` is ignored."""
    if guess is not None and max_steps == 0:
        return guess
    size, dim = observations.points.shape
    center, width = Hyperparameters.prior(observations)
    mean, spread = np.concatenate(center), np.concatenate(width)
    count = min(
        size, max(TUNING_POINTS, TUNING_POINTS_PER_DIM * dim * (not observations.num_informed))
    )
    steps = int(TUNING_STEPS * min(1, TUNING_POINTS / count))
    steps = 2 * steps if guess is None else min(steps, max_steps or steps)
    subset = observations.select(np.linspace(0, size - 1, count).astype(int))
    misfit = Misfit(
        subset._replace(targets=subset.targets - observations.targets[observations.origin])
    )

    def objective(scores: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(center.with_values(mean + spread * scores))
        return value + scores @ scores / 2, spread * np.concatenate(gradient) + scores

    start = (np.concatenate(guess or center) - mean) / (spread + 1e-300)
    scores = _descend(objective, np.clip(start, *SCORE_LIMITS), steps)
    return center.with_values(mean + spread * scores)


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
