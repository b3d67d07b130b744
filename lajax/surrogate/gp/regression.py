"""Fit the trend: Gaussian-process regression, its form chosen by marginal likelihood.

The observations y at whitened points z have the covariance

    K = Φ diag(a²) Φᵀ + k(z, z') + diag(σ²)

where Φ holds the `features`, k is the drifting quadratic of `Covariance`, and σ is the noise. Each
kind of feature has its own amplitude a, so the data decide the degree and the sparsity. The
hyperparameters minimise ½ yᵀK⁻¹y + ½ log|K| under a normal prior. All outputs share K.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.covariance import Covariance, features, squared_distances
from lajax.surrogate.gp.hyperparameters import Hyperparameters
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
    covariance: Covariance
    design: Float[np.ndarray, "n features"]
    solver: Cholesky

    @classmethod
    def fit(
        cls, observations: Observations, guess: Hyperparameters | None, max_steps: int | None = None
    ) -> "Regression":
        """Tune from `guess` for at most `max_steps`: with 0, it is kept as it is."""
        hyperparameters = tuned(observations, guess, max_steps)
        points = observations.points
        design = features(points, observations.axes)
        covariance = hyperparameters.covariance(observations)
        solver = Cholesky.of(
            covariance(points, points),
            design * np.sqrt(hyperparameters.feature_variances),
            noise.value_variances(hyperparameters, observations),
        )
        return cls(observations, hyperparameters, covariance, design, solver)

    @property
    def factor(self) -> Float[np.ndarray, "n n"]:
        return self.solver.factor

    def trend(self, values: Float[np.ndarray, "n outputs"], ceiling: float) -> Trend:
        """The mean given `values`: the targets, in any units and with any offset."""
        observations = self.observations
        offset = values[observations.origin]
        weights = self.solver.solve(values - offset)
        coefficients = self.hyperparameters.feature_variances[:, None] * (self.design.T @ weights)
        coefficients[0] += offset
        return Trend(
            observations.axes,
            coefficients,
            self.covariance,
            observations.points,
            observations.points @ self.covariance.metric,
            weights * self.covariance.envelope(observations.points)[:, None],
            np.asarray(ceiling),
            observations.points[is_support(observations.points, observations.excess_depth)],
        )

    def uncertainty(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        """The covariance of the trend's errors at `points`."""
        design, explained = self._explain(points)
        prior = design * self.hyperparameters.feature_variances @ design.T
        return prior + self.covariance(points, points) - explained.T @ explained

    def predictive_sd(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The square root of the diagonal of `uncertainty`, for much less work."""
        design, explained = self._explain(points)
        prior = design**2 @ self.hyperparameters.feature_variances
        prior += self.covariance.diagonal(points)
        return np.sqrt(np.abs(prior - np.einsum("ij,ij->j", explained, explained)))

    def noise_at(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The scatter that no smooth term explains, as at the nearest observation."""
        observations = self.observations
        variances = noise.value_terms(self.hyperparameters, observations)[0]
        nearest = squared_distances(points, observations.points).argmin(axis=1)
        return np.sqrt(variances + observations.stated_variances)[nearest]

    def leave_one_out(self) -> Float[np.ndarray, " n"]:
        """The size of the error at each observation, had it been left out of the fit."""
        targets = self.observations.targets
        offset = targets[self.observations.origin]
        weights = self.solver.solve(targets - offset)
        precisions = self.solver.inverse().diagonal()
        return np.linalg.norm(weights, axis=1) / precisions

    def _explain(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = features(points, self.observations.axes)
        cross = design * self.hyperparameters.feature_variances @ self.design.T
        cross += self.covariance(points, self.observations.points)
        return design, self.solver.whiten(cross)


def is_support(points: Float[np.ndarray, "n d"], excess_depth: np.ndarray) -> np.ndarray:
    """Which evaluations may stand for some mass. Volume grows as rᵈ, so far ones may be deeper."""
    dim = points.shape[1]
    radii = np.maximum(np.linalg.norm(points, axis=1) / (BULK_RADIUS * dim**0.5), 1)
    return excess_depth <= SUPPORT_DEPTH + dim * np.log(radii)
