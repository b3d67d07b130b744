"""Learn where the model fails, from the evaluations on either side."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from lajax.surrogate.gp.trend import squared_distances

FLATNESS = 1000.0
"""How much a plane is preferred to a curved edge, as long as one separates the evaluations."""
SLACK = 1e-7
"""Lets the fit give up on a failure that all but coincides with a success."""


class FeasibleRegion(NamedTuple):
    """A maximum-margin classifier of whitened points, in NumPy or JAX.

    The score is positive where the model is taken to work. Between -1 and 1 no evaluation
    has settled the matter.
    """

    centers: Float[Any, "n d"]
    weights: Float[Any, " n"]

    @classmethod
    def fit(
        cls, points: Float[np.ndarray, "n d"], works: Bool[np.ndarray, " n"]
    ) -> "FeasibleRegion":
        signs = np.where(works, 1.0, -1.0)
        matrix = _similarity(points, points) * np.outer(signs, signs)
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + 1e-12) + SLACK)
        factor = cholesky(matrix, lower=True)
        # The dual of the support vector machine, written as non-negative least squares.
        goal = solve_triangular(factor, np.ones(len(points)), lower=True)
        strengths = nnls(factor.T, goal, maxiter=50 * len(points))[0]
        support = strengths > 0
        return cls(points[support], (signs * strengths)[support])

    @classmethod
    def everywhere(cls, dim: int) -> "FeasibleRegion":
        return cls(np.zeros((1, dim)), np.ones(1))

    def __call__(self, points: Float[Any, "a d"]) -> Float[Any, " a"]:
        return _similarity(points, self.centers) @ self.weights


def _similarity(a: Float[Any, "a d"], b: Float[Any, "b d"]) -> Float[Any, "a b"]:
    dim = a.shape[1]
    return FLATNESS * (1 + a @ b.T / dim) + 1 / (1 + squared_distances(a, b) / dim)
