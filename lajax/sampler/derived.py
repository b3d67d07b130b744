"""Approximate the quantities that the model returns beside its log-density, at every draw.

Each gets a regression of its own on each hill, so that a rough one spoils no other. It is fitted
without the held-out draws, and checked at them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import MAX_TREND_POINTS, excess_depth
from lajax.sampler.learning.atlas import Atlas
from lajax.sampler.learning.state import State
from lajax.surrogate.gp.regression import Observations, Regression
from lajax.surrogate.patch import owners

MAX_ERROR = 0.2
"""In the quantity's posterior standard deviations. Errors of this size that change sign from draw
to draw widen its posterior by a fiftieth."""
MIN_POINTS = 3


class Derived(NamedTuple):
    draws: dict[str, np.ndarray]
    errors: dict[str, float]
    """The root mean square at the held-out draws, for the worst entry; NaN if it is unknown."""

    @property
    def poor(self) -> dict[str, float]:
        return {name: error for name, error in self.errors.items() if not error <= MAX_ERROR}


def approximate(
    atlas: Atlas, draws: Float[np.ndarray, "chain draw full"], held_out: np.ndarray
) -> Derived:
    """`held_out` are the rows of the pooled draws at which the model has been called."""
    evaluator, pooled = atlas.hills[0].state.posterior.evaluator, draws.reshape(-1, draws.shape[-1])
    if not (quantities := evaluator.derived):
        return Derived({}, {})
    density, owner = atlas.hills[0].state.posterior.density, owners(atlas.territories, pooled)
    row_of = {
        bytes(inputs): row for row, inputs in enumerate(density.inputs_rows(evaluator.positions))
    }
    rows = np.array([row_of.get(bytes(x), -1) for x in density.inputs_rows(pooled[held_out])], int)
    held_out, rows = held_out[rows >= 0], rows[rows >= 0]
    found = Derived({}, {})
    for name, values in quantities.items():
        flat = values.reshape(len(values), -1)
        seen = np.where(np.isin(np.arange(len(flat)), rows)[:, None], np.nan, flat)
        predicted = np.full((len(pooled), flat.shape[1]), np.nan)
        for index in np.unique(owner):
            predicted[owner == index] = _on_hill(atlas, index, seen, pooled[owner == index])
        found.draws[name] = predicted.reshape(*draws.shape[:2], *values.shape[1:])
        found.errors[name] = _error(
            predicted, predicted[held_out], flat[rows], evaluator.values[rows]
        )
    return found


def _on_hill(
    atlas: Atlas, index: int, values: Float[np.ndarray, "n m"], positions: np.ndarray
) -> np.ndarray:
    """Fit the values, or their logarithms if those predict better, and read them at `positions`."""
    state: State = atlas.hills[index].state
    posterior, emulator = state.posterior, state.emulator
    data = posterior.describe(posterior.evaluator.positions, posterior.evaluator.values)
    is_usable = np.isfinite(values).all(axis=1) & np.isfinite(data.logdensities)
    is_usable &= np.isin(
        list(map(bytes, data.user_positions)), list(map(bytes, state.data.user_positions))
    )
    if is_usable.sum() < MIN_POINTS:
        return np.full((len(positions), values.shape[1]), np.nan)
    data, values = data.select(is_usable), values[is_usable]
    excess = excess_depth(posterior, data, emulator.whitening)
    rows = np.argsort(excess)[: min(np.isfinite(excess).sum(), MAX_TREND_POINTS)]
    points, values, excess = (
        emulator.whitening.whiten(data.inputs[rows]),
        values[rows],
        excess[rows],
    )
    is_central = np.argsort(np.argsort(np.linalg.norm(points, axis=1))) < max(
        MIN_POINTS, len(points) // 2
    )

    fits = []
    for forward, back in [(np.positive, np.positive), (np.log, np.exp)][
        : 1 + bool(np.all(values > 0))
    ]:
        targets = forward(values)
        spread = targets[is_central].std(axis=0) * targets.shape[1] ** 0.5
        scaled = np.divide(targets, spread, out=np.zeros_like(targets), where=spread > 0)
        regression = Regression.fit(
            Observations(points, scaled, excess, emulator.whitening.axes), None
        )
        error = np.mean(regression.leave_one_out()[is_central] ** 2)
        fits.append((error, regression.trend(targets, np.inf), back))
    _, trend, back = min(fits, key=lambda fit: fit[0])
    wanted = emulator.points(posterior.coordinates.from_user(positions))
    return back(
        np.concatenate([trend(part) for part in np.array_split(wanted, 1 + len(wanted) // 1024)])
    )


def _error(
    draws: np.ndarray, predicted: np.ndarray, actual: np.ndarray, model_values: np.ndarray
) -> float:
    works = np.isfinite(model_values).reshape(len(actual), -1).all(axis=1) if len(actual) else []
    if not np.any(works) or not np.isfinite(draws).all():
        return np.nan
    misses = np.sqrt(np.mean((predicted - actual)[works] ** 2, axis=0))
    return float(np.max(misses / (draws.std(axis=0) + 1e-9 * np.abs(draws).max(axis=0) + 1e-300)))
