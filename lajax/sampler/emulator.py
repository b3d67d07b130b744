"""Warm-up's stand-in for the posterior: a trend, an edge and a fence around the evaluations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import chi2

from lajax.sampler.posterior import Data, Posterior
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.regression import Observations, Regression
from lajax.surrogate.gp.trend import Trend, squared_distances
from lajax.surrogate.gp.whitening import Whitening

MAX_TREND_POINTS = 3072
"""The fit costs their number cubed. Evaluations beyond these serve the local polynomials."""
MAX_EDGE_POINTS = 1024
"""The same for the edge, on each side."""
EDGE_HORIZON = 50.0
"""Failures this many standard deviations away say nothing about the posterior's own edge."""
TRUSTED_DISTANCE = 1.5
"""Added to √d, the usual gap between points. Further trusts longer extrapolations."""
MAX_REMOTENESS = 8.0
"""In posterior depths. Deeper points show more of the shape, and bring in steeper cliffs."""
HEADROOM = 3.0
"""How far a log-density may be predicted above the best one seen."""


def posterior_depth(dim: int) -> float:
    """How far below its mode a Gaussian's log-density falls, but for one draw in a thousand."""
    return float(chi2.isf(1e-3, dim) / 2)


def extrapolation_penalty(distance: Any, dim: int) -> Any:
    """The log-density given up for lying `distance` from the nearest evaluation.

    It makes the surrogate integrable whatever the trend does, and recedes as points are added.
    """
    beyond = distance - (TRUSTED_DISTANCE + dim**0.5)
    return 10 * (beyond * (beyond > 0)) ** 2


@dataclass(frozen=True)
class Emulator:
    """A log-density that costs no model calls, and knows how sure it is."""

    posterior: Posterior
    whitening: Whitening
    """Whitens the model's inputs."""
    regression: Regression
    trend: Trend
    feasible: FeasibleRegion | None = None

    @classmethod
    def fit(
        cls,
        posterior: Posterior,
        data: Data,
        whitening: Whitening,
        previous: "Emulator | None",
        unit: float = 1.0,
        headroom: float = HEADROOM,
    ) -> "Emulator":
        """Fit to `data`, around `whitening`, across which the log-density varies by about `unit`."""
        points = whitening.whiten(data.inputs)
        remote = excess_depth(posterior, data, whitening, unit)
        # Among equals the newest come first, since they were chosen to mend the last fit.
        ranked = np.lexsort((-np.arange(len(remote)), remote))
        used = np.sort(ranked[np.isfinite(remote[ranked])][:MAX_TREND_POINTS])
        values = data.values[used].reshape(len(used), -1)
        highest = data.select(np.argsort(-data.logdensities)[: 1 + len(used) // 4])
        targets = values * posterior.sensitivity(highest) / unit
        regression = Regression.fit(
            Observations(points[used], targets, remote[used], whitening.axes),
            previous.regression.hyperparameters if previous else None,
        )
        ceiling = np.inf if posterior.has_simulator else values.max() + headroom
        emulator = cls(posterior, whitening, regression, regression.trend(values, ceiling))
        return emulator.with_feasibility(data, unit)

    def with_feasibility(self, data: Data, unit: float = 1.0) -> "Emulator":
        """Learn which ground to avoid: where the model fails, and cliffs the trend cannot see."""
        points = self.whitening.whiten(data.inputs)
        works = np.isfinite(excess_depth(self.posterior, data, self.whitening, unit))
        avoid, unseen = data.failed, ~works & np.isfinite(data.logdensities)
        if unseen.any() and not self.posterior.has_simulator:
            expected = data.logdensities.max() - self.smooth(data.positions[unseen])
            avoid[unseen] = expected / unit < posterior_depth(self.posterior.dim)
        avoid &= np.linalg.norm(points, axis=1) < EDGE_HORIZON
        if not avoid.any():
            return self
        labelled = np.concatenate(
            [np.flatnonzero(side)[-MAX_EDGE_POINTS:] for side in (works, avoid)]
        )
        return replace(self, feasible=FeasibleRegion.fit(points[labelled], works[labelled]))

    def points(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n inputs"]:
        return self.whitening.whiten(self.posterior.inputs(positions))

    def smooth(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The log-density by the trend alone, carried on past bounds, edge and fence."""
        values = self.trend(self.points(positions))
        return self.posterior.logdensity(
            positions, values.reshape(-1, *self.posterior.density.output_shape)
        )

    def margin(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The edge's score: above 1 where the model works, below -1 where it fails."""
        if self.feasible is None:
            return np.full(len(positions), np.inf)
        return self.feasible(self.points(positions))

    def is_feasible(self, positions: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        """Where the model is taken to work. If nowhere, the likeliest, so some are always left."""
        margins = self.margin(positions)
        return (margins > 0) | (margins == margins.max())

    def nearest_distance(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The whitened distance to the nearest evaluation."""
        nearest = squared_distances(self.points(positions), self.trend.centers).min(axis=1)
        return np.sqrt(np.abs(nearest))

    def predictive_sd(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The standard deviation of the log-density's error, as the regression sees it."""
        return self.regression.deviations(self.points(positions))

    def __call__(
        self, positions: Float[np.ndarray, "n d"], leeway: float = 0.0
    ) -> Float[np.ndarray, " n"]:
        """The log-density wherever the model may yet work, with the fence `leeway` further out."""
        possible = self.posterior.inside(positions) & (self.margin(positions) > -1)
        penalty = extrapolation_penalty(
            self.nearest_distance(positions) - leeway, len(self.whitening.center)
        )
        return np.where(possible, self.smooth(positions) - penalty, -np.inf)


def excess_depth(
    posterior: Posterior, data: Data, whitening: Whitening, unit: float = 1.0
) -> np.ndarray:
    """How far each evaluation lies below the posterior; inf if it could only spoil a fit."""
    limit = posterior_depth(posterior.dim)
    with np.errstate(over="ignore"):
        depth = (data.logdensities.max() - data.logdensities) / unit
        radius = np.linalg.norm(whitening.whiten(data.inputs), axis=1)
    if posterior.has_simulator:  # outputs stay smooth however badly they fit the data
        depth = np.minimum(depth, radius**2 / 2)
    excess = np.maximum(depth - limit, 0)
    usable = ~data.failed & (excess <= MAX_REMOTENESS * limit) & ((radius < 1e3) | (depth == 0))
    return np.where(usable, excess, np.inf)
