"""Warm-up's stand-in for one component of the posterior, which costs no model calls.

    log p̂(x) = logdensity(x, trend(z)) - extrapolation_penalty(distance from z to an evaluation)

where z is the model's input at x, whitened. It is -inf where the model is known to fail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.sensitivity import sensitivity
from lajax.surrogate.component import Basin, Component
from lajax.surrogate.gp.compression import MANY_OUTPUTS, MANY_OUTPUTS_WITH_GRADIENTS, Compression
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.informed import num_informed
from lajax.surrogate.gp.observations import FEW_DIMS
from lajax.surrogate.gp.regression import Hyperparameters, Observations, Regression
from lajax.surrogate.gp.trend import Trend, extrapolation_penalty
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.warp import Warp

MAX_TREND_POINTS = 3072
"""The fit costs their number cubed. Evaluations beyond these serve the local polynomials."""
MAX_FEASIBILITY_POINTS = 1024
"""The same for the feasible region, on each side of its edge."""
FAILURE_HORIZON = 50.0
"""Failures this many standard deviations away say nothing about the posterior's own edge, unless
the trend expects mass there."""
LURING_DEPTH = 2.0
"""It does so down to this many times the posterior's own depth, since tails are given the benefit
of the doubt."""
FIT_HORIZON = 250.0
"""Nor do values this far away say anything about its shape."""
MAX_EXCESS_DEPTH = 16.0
"""Points that lie further below the posterior than this many times its own depth are not fitted.
Deeper points show more of the shape, and bring in steeper cliffs."""
MAX_NUMBERS = 2**21
"""Outputs that are held at once. More are no faster, since they overflow the processor's cache."""
BALANCING_POINTS_PER_DIM = 8
"""The latest gradients that correct the whitening. Each costs d readings of the prior."""
HEADROOM = 3.0
"""How far a log-density may be predicted above the best one seen."""


class Prediction(NamedTuple):
    """The parts of the emulator's log-density. Where `smooth` is -inf, the rest mean nothing."""

    smooth: Float[np.ndarray, " n"]
    points: Float[np.ndarray, "n inputs"]
    distance: Float[np.ndarray, " n"]
    """To the nearest evaluation, over the trend's reach."""
    excess: Float[np.ndarray, " n"]
    """Of `smooth` over a local ceiling."""

    def penalty(self, leeway: Any = 0.0) -> Float[np.ndarray, " n"]:
        return extrapolation_penalty(self.distance, self.points, leeway) + self.excess


@dataclass(frozen=True)
class Emulator:
    """A log-density that knows how sure it is."""

    posterior: Posterior
    whitening: Whitening
    """Of the model's inputs."""
    regression: Regression
    trend: Trend
    fitted: Bool[np.ndarray, " n"]
    """Which rows of the data the trend was fitted to."""
    compression: Compression | None
    """If there are many outputs, the trend is of these components of them."""
    heights: Float[np.ndarray, " fitted"]
    """The log-density at each of the regression's observations."""
    warp: Warp | None
    """Applied to a simulator's outputs before all else."""
    feasible: FeasibleRegion | None = None
    owns: Callable[[np.ndarray], np.ndarray] | None = None
    """Which positions, in the user's units, belong to this component and to no other."""
    shortcut: Callable[[np.ndarray], np.ndarray] | None = None
    """A quick stand-in for `smooth` in `predict`, if expanding the outputs is slow."""
    is_local: bool = False
    """Whether a guess may rise only a little above the nearest evaluations, and not to the top.

    Wide batches probe the tails in every round. Each probe extends the trend's reach, and would
    bring new phantom peaks within it.
    """

    @classmethod
    def fit(
        cls,
        posterior: Posterior,
        data: Data,
        whitening: Whitening,
        guess: Hyperparameters | None,
        unit: float = 1.0,
        headroom: float = HEADROOM,
        max_steps: int | None = None,
        warp: Warp | None = None,
    ) -> "Emulator":
        """Fit to `data`, whose log-density varies by about `unit` over a whitened unit.

        The hyperparameters are tuned from `guess` for at most `max_steps`: with 0, not at all.
        """
        if unit == 1:
            whitening = _balanced(posterior, data, whitening)
        excess = excess_depth(posterior, data, whitening, unit)
        # Among equals the newest come first, since they were chosen to mend the last fit.
        ranked = np.lexsort((-np.arange(len(excess)), excess))[:MAX_TREND_POINTS]
        fitted = np.isin(np.arange(len(excess)), ranked) & np.isfinite(excess)
        used = data.select(fitted)
        values = used.values.reshape(len(used.values), -1)
        highest = used.select(np.argsort(-used.logdensities)[: 1 + len(values) // 4])
        weights = sensitivity(posterior, highest) / unit
        stated = np.zeros(len(values))
        if posterior.irregularities.states_noise:
            stated = (np.nan_to_num(used.sds.reshape(len(values), -1) * weights) ** 2).sum(axis=1)
        noise, compression = 0.0 if stated.any() else posterior.irregularities.noise / unit, None
        gradients = None
        if used.gradients.size and np.isfinite(used.gradients).all(axis=(1, 2)).any():
            gradients = used.gradients @ whitening.rows.T
        if warp is not None:
            typical = np.median(warp.slope(highest.values.reshape(-1, values.shape[1])), axis=0)
            gradients = None if gradients is None else gradients * warp.slope(values)[..., None]
            values, weights = warp(values), weights / typical
        if values.shape[1] > (MANY_OUTPUTS if gradients is None else MANY_OUTPUTS_WITH_GRADIENTS):
            compression = Compression.fit(values, weights, excess[fitted], gradients)
            gradients = None if gradients is None else compression.gradients(gradients)
            values, weights = compression(values), np.ones(1)
        is_large = posterior.has_many_inputs
        observations = Observations(
            whitening.whiten(used.inputs),
            values * weights,
            excess[fitted],
            whitening.axes[:, : 0 if is_large else None],
            noise,
            stated,
            num_informed(len(whitening.center)) * is_large,
            None if gradients is None else gradients * weights[:, None],
        )
        regression = Regression.fit(observations, guess, max_steps)
        ceiling = np.inf if posterior.has_simulator else values.max() + headroom
        trend = regression.trend(values, ceiling, gradients)
        emulator = cls(
            posterior, whitening, regression, trend, fitted, compression, used.logdensities, warp
        )
        return emulator.with_feasibility(data, unit)

    def with_feasibility(self, data: Data, unit: float = 1.0) -> "Emulator":
        """Learn which ground to avoid: where the model fails, and cliffs the trend cannot see."""
        points = self.whitening.whiten(data.inputs)
        works = np.isfinite(excess_depth(self.posterior, data, self.whitening, unit))
        radii = np.linalg.norm(points, axis=1)
        avoid = data.failed & (radii < FAILURE_HORIZON)
        # Where the trend expects mass and cannot be fitted to the truth, it would ask for ever.
        unseen = ~works & ~avoid & (radii < 2 * FIT_HORIZON)
        unseen &= data.failed | (
            np.isfinite(data.logdensities) & (not self.posterior.has_simulator)
        )
        if unseen.any():
            expected = data.logdensities.max() - self.smooth(data.positions[unseen])
            avoid[unseen] = expected / unit < LURING_DEPTH * self.posterior.depth
        if not avoid.any():
            return self
        sides = [np.flatnonzero(side)[-MAX_FEASIBILITY_POINTS:] for side in (works, avoid)]
        labelled = np.concatenate(sides)
        return replace(self, feasible=FeasibleRegion.fit(points[labelled], works[labelled]))

    @cached_property
    def capped_trend(self) -> Trend:
        """The trend as the chains use it. Only an exact log-density can have a local ceiling."""
        if not self.is_local or self.posterior.has_simulator or self.posterior.irregularities.noise:
            return self.trend
        trend = self.trend
        return trend._replace(ceiling=trend(trend.centers)[:, 0] + HEADROOM)

    def component(self, basin: Basin, log_weight: float) -> Component:
        inputs = self.posterior.input_coordinates
        return Component(
            basin,
            np.asarray(log_weight),
            inputs,
            self.whitening,
            self.capped_trend,
            self.feasible,
            self.compression and self.compression.expansion,
            self.warp,
        )

    def points(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n inputs"]:
        return self.whitening.whiten(self.posterior.inputs(positions))

    def smooth(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The log-density by the trend alone, carried on past bounds, failures and evaluations."""
        return self._smooth(positions, self.trend(self.points(positions)))

    def margin(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The feasible region's score: above 1 where the model works, below -1 where it fails."""
        if self.feasible is None:
            return np.full(len(positions), np.inf)
        return self.feasible(self.points(positions))

    def is_feasible(self, positions: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        """Where the model is taken to work. If nowhere, the likeliest, so some are always left."""
        margins = self.margin(positions)
        return (margins > 0) | (margins == margins.max())

    def predict(self, positions: Float[np.ndarray, "n d"], least_margin: float = -1) -> Prediction:
        """Wherever the model may yet work, and the position is this component's own."""
        count, posterior = len(positions), self.posterior
        width = len(self.whitening.center)
        whole = Prediction(np.full(count, -np.inf), np.zeros((count, width)), *np.zeros((2, count)))
        rows = np.flatnonzero(posterior.coordinates.contains(positions))
        if self.owns is not None:
            rows = rows[self.owns(posterior.to_user(positions[rows]))]
        points = self.points(positions[rows])
        is_possible = np.linalg.norm(points, axis=1) < 2 * FIT_HORIZON
        if self.feasible is not None:
            is_possible &= self.feasible(points) > least_margin
        rows, points = rows[is_possible], points[is_possible]
        if len(rows):
            if self.shortcut:
                whole.smooth[rows] = self.shortcut(positions[rows])
            else:
                values = self.trend(points)
                whole.smooth[rows] = self._smooth(positions[rows], values)
                whole.excess[rows] = (values - self.capped_trend.ceiling_at(points))[:, 0].clip(0)
            whole.points[rows] = points
            whole.distance[rows] = self.trend.distance(points) / self.trend.reach
        return whole

    def __call__(
        self, positions: Float[np.ndarray, "n d"], bar: Any = None
    ) -> Float[np.ndarray, " n"]:
        prediction = self.predict(positions)
        return prediction.smooth - prediction.penalty()

    def residuals(
        self, values: np.ndarray, points: np.ndarray
    ) -> Float[np.ndarray, "n components"]:
        """What the trend leaves of the model's `values` at `points`."""
        flat = values.reshape(len(points), -1)
        flat = self.warp(flat) if self.warp else flat
        return (self.compression(flat) if self.compression else flat) - self.capped_trend(points)

    def _smooth(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        shape, parts = self.posterior.density.output_shape, [np.empty(0)]
        step = max(1, MAX_NUMBERS // math.prod(shape))
        for rows in (slice(start, start + step) for start in range(0, len(values), step)):
            outputs = self.compression.expansion(values[rows]) if self.compression else values[rows]
            outputs = self.warp.undo(outputs) if self.warp else outputs
            parts.append(self.posterior.logdensity(positions[rows], outputs.reshape(-1, *shape)))
        return np.concatenate(parts)


def _balanced(posterior: Posterior, data: Data, whitening: Whitening) -> Whitening:
    """In many dimensions, a log-density's gradients whiten it better than particles can."""
    if posterior.has_simulator or posterior.dim <= FEW_DIMS or not data.gradients.size:
        return whitening
    is_live = excess_depth(posterior, data, whitening) == 0
    data = data.select(is_live & np.isfinite(data.gradients).all(axis=(1, 2)))
    data = data.select(slice(-BALANCING_POINTS_PER_DIM * posterior.dim, None))
    # The prior and the coordinates' Jacobian are cheap, so their slopes are taken by differences.
    step, dim = 1e-4, posterior.dim
    moved = data.positions[:, None] + step * np.r_[np.zeros((1, dim)), whitening.rows]
    moved = moved.reshape(-1, dim)
    cheap = posterior.logdensity(moved, np.zeros(len(moved))).reshape(-1, dim + 1)
    with np.errstate(invalid="ignore"):
        scores = data.gradients[:, 0] @ whitening.rows.T + (cheap[:, 1:] - cheap[:, :1]) / step
    if (rows := np.isfinite(scores).all(axis=1)).sum() < dim:
        return whitening
    return whitening.balanced(whitening.whiten(data.positions[rows]), scores[rows])


def excess_depth(
    posterior: Posterior, data: Data, whitening: Whitening, unit: float = 1.0
) -> Float[np.ndarray, " n"]:
    """How far each evaluation lies below the posterior; inf if it could only spoil a fit."""
    with np.errstate(over="ignore"):
        depth = (data.logdensities.max() - data.logdensities) / unit
        radius = np.linalg.norm(whitening.whiten(data.inputs), axis=1)
    is_best = depth == 0
    if posterior.has_simulator:  # outputs stay smooth however badly they fit the data
        depth = np.minimum(depth, radius**2 / 2)
    limit = posterior.depth + 3 * posterior.irregularities.noise / unit
    excess = np.maximum(depth - limit, 0)
    usable = ~data.failed & (excess <= MAX_EXCESS_DEPTH * limit) & (radius < FIT_HORIZON)
    return np.where(usable | is_best, excess, np.inf)
