"""The solver for observations that are few enough to be the rows of a matrix."""

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.covariance import features
from lajax.surrogate.gp.derivatives import Rows, Weights
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.observations import Observations

MAX_ROWS = 2400
"""Gradients are left out past this. Each predictive standard deviation costs its square."""


class Exact:
    """A Gaussian process conditioned by Cholesky factorisation."""

    def __init__(self, observations: Observations, hyperparameters: Hyperparameters) -> None:
        (count, dim), sloped = observations.points.shape, observations.sloped
        if len(sloped) > (room := max(MAX_ROWS - count, 0) // dim):
            ranked = np.lexsort((-sloped, observations.excess_depth[sloped]))
            observations = observations.with_gradients_at(sloped[ranked[:room]])
        self._observations, self._rows = observations, Rows.of(observations)
        self._covariance = hyperparameters.covariance(observations)
        self._variances = hyperparameters.feature_variances
        self._design = self._rows.design(observations.axes)
        self.cholesky = Cholesky.of(
            self._rows.drift(self._covariance),
            self._design * np.sqrt(self._variances),
            noise.variances(hyperparameters, observations, dim),
        )

    def weights(self, values: np.ndarray, gradients: np.ndarray | None) -> Weights:
        rows, (count, dim) = self._rows, self._rows.points.shape
        weights = self._solve(values, gradients)
        of_values, of_slopes = rows.split(weights)
        of_gradients = None
        if len(rows.sloped):
            of_gradients = np.zeros((count, values.shape[1], dim))
            of_gradients[rows.sloped] = of_slopes.transpose(1, 2, 0)
        coefficients = self._variances[:, None] * (self._design.T @ weights)
        return Weights(coefficients, of_values, of_gradients)

    def covariance(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        design, explained = self._explain(points)
        prior = design * self._variances @ design.T
        return prior + self._covariance(points, points) - explained.T @ explained

    def variances(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        design, explained = self._explain(points)
        prior = design**2 @ self._variances + self._covariance.diagonal(points)
        return np.abs(prior - np.einsum("ij,ij->j", explained, explained))

    def leave_one_out(self) -> Float[np.ndarray, " n"]:
        observations, rows = self._observations, self._rows
        targets = observations.targets - observations.targets[observations.origin]
        weights, precision = self._solve(targets, observations.gradients), self.cholesky.inverse()
        count = len(targets)
        errors = weights[:count] / precision.diagonal()[:count, None]
        # A value leaves together with its gradient.
        own = np.c_[rows.sloped, rows.split(np.arange(rows.size)[:, None])[1][:, :, 0].T]
        blocks = precision[own[:, :, None], own[:, None, :]]
        blocks += np.tril(blocks, -1).transpose(0, 2, 1)
        errors[rows.sloped] = np.linalg.solve(blocks, weights[own])[:, 0]
        return np.linalg.norm(errors, axis=1)

    def _solve(self, values: np.ndarray, gradients: np.ndarray | None) -> np.ndarray:
        known = None if gradients is None else gradients[self._rows.sloped]
        return self.cholesky.solve(self._rows.stacked(values, known))

    def _explain(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = features(points, self._observations.axes)
        cross = design * self._variances @ self._design.T
        cross += self._rows.cross(self._covariance, points)
        return design, self.cholesky.whiten(cross)
