"""Fit the trend: Gaussian-process regression, its form chosen by marginal likelihood.

The observations y at whitened points z have the covariance

    K = Φ diag(a²) Φᵀ + k(z, z') + diag(σ²)

where Φ holds the `features`, k is the drifting quadratic of `Covariance`, and σ is the noise. Each
kind of feature has its own amplitude a, so the data decide the degree and the sparsity. The
hyperparameters minimise ½ yᵀK⁻¹y + ½ log|K| under a normal prior. All outputs share K.

A derivative is one more kind of observation, with the covariance that differentiating K gives it.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.covariance import squared_distances
from lajax.surrogate.gp.exact import Exact
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.iterative import Iterative
from lajax.surrogate.gp.observations import Observations
from lajax.surrogate.gp.trend import BULK_RADIUS, Trend
from lajax.surrogate.gp.tuning import tuned

SUPPORT_DEPTH = 2.0
"""The most excess depth that a point of the trend's support may have, near the centre."""


@dataclass(frozen=True)
class Regression:
    """A Gaussian process conditioned on `observations`."""

    observations: Observations
    hyperparameters: Hyperparameters
    solver: Exact | Iterative

    @classmethod
    def fit(
        cls, observations: Observations, guess: Hyperparameters | None, max_steps: int | None = None
    ) -> "Regression":
        """Tune from `guess` for at most `max_steps`: with 0, it is kept as it is."""
        hyperparameters = tuned(observations, guess, max_steps)
        solver = Iterative if observations.has_many_gradients else Exact
        return cls(observations, hyperparameters, solver(observations, hyperparameters))

    @property
    def factor(self) -> Float[np.ndarray, "n n"]:
        """The Cholesky factor of K, for a regression without gradients."""
        assert isinstance(self.solver, Exact)
        return self.solver.cholesky.factor

    def trend(
        self,
        values: Float[np.ndarray, "n outputs"],
        ceiling: float,
        gradients: Float[np.ndarray, "n outputs d"] | None = None,
    ) -> Trend:
        """The mean given `values` and `gradients`: those observed, in any units and offset."""
        observations, points = self.observations, self.observations.points
        offset = values[observations.origin]
        coefficients, weights, slopes = self.solver.weights(values - offset, gradients)
        coefficients[0] += offset
        covariance = self.hyperparameters.covariance(observations)
        envelope, stretched = covariance.envelope(points), points @ covariance.metric
        if slopes is not None:
            weights = weights + slopes @ covariance.tilt * covariance.saturation(points)[:, None]
            pulls = slopes @ (stretched @ covariance.metric.T)[:, :, None]
            slopes = np.concatenate([slopes, pulls], axis=2) * envelope[:, None, None]
        return Trend(
            observations.axes,
            coefficients,
            covariance,
            points,
            stretched,
            weights * envelope[:, None],
            np.asarray(ceiling),
            points[is_support(points, observations.excess_depth)],
            slopes,
        )

    def uncertainty(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        """The covariance of the trend's errors at `points`."""
        return self.solver.covariance(points)

    def predictive_sd(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The square root of the diagonal of `uncertainty`, for much less work."""
        return np.sqrt(self.solver.variances(points))

    def noise_at(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The scatter that no smooth term explains, as at the nearest observation."""
        observations = self.observations
        variances = noise.value_terms(self.hyperparameters, observations)[0]
        nearest = squared_distances(points, observations.points).argmin(axis=1)
        return np.sqrt(variances + observations.stated_variances)[nearest]

    def leave_one_out(self) -> Float[np.ndarray, " n"]:
        """The size of the error at each observation, had it been left out of the fit."""
        return self.solver.leave_one_out()


def is_support(points: Float[np.ndarray, "n d"], excess_depth: np.ndarray) -> np.ndarray:
    """Which evaluations may stand for some mass. Volume grows as rᵈ, so far ones may be deeper."""
    dim = points.shape[1]
    radii = np.maximum(np.linalg.norm(points, axis=1) / (BULK_RADIUS * dim**0.5), 1)
    return excess_depth <= SUPPORT_DEPTH + dim * np.log(radii)
