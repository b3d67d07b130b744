"""Solve with a covariance matrix that is held whole, by its Cholesky factor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

JITTERS = (1e-12, 1e-9, 1e-6, 1e-3)
"""Added to the covariance's diagonal, relative to it, so that duplicates can be factorised. Each is
tried in turn, since rounding grows with the points' distance from the centre."""


class Cholesky(NamedTuple):
    """The lower triangular L for which L Lᵀ = K."""

    factor: Float[np.ndarray, "n n"]

    @classmethod
    def of(
        cls,
        drift: Float[np.ndarray, "n n"],
        scaled_design: Float[np.ndarray, "n features"],
        noise: Float[np.ndarray, " n"],
        out: np.ndarray | None = None,
    ) -> "Cholesky":
        """Of K = drift + scaled_design scaled_designᵀ + diag(noise), written into `out`."""
        # The transpose of a symmetric matrix is itself, in the order that LAPACK works in place.
        matrix = (np.empty(drift.shape) if out is None else out).T
        for jitter in JITTERS:
            matrix.T[:] = drift
            blas.dsyrk(1.0, scaled_design.T, 1.0, matrix, trans=1, lower=1, overwrite_c=1)
            np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter * len(matrix) ** 0.5) + noise)
            factor, failure = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failure:
                return cls(factor)
        raise np.linalg.LinAlgError("The trend's covariance is not positive definite.")

    def solve(self, targets: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return cho_solve((self.factor, True), targets, check_finite=False)

    def whiten(self, cross: Float[np.ndarray, "a n"]) -> Float[np.ndarray, "n a"]:
        """L⁻¹ crossᵀ, which overwrites `cross`."""
        return solve_triangular(
            self.factor, cross.T, lower=True, overwrite_b=True, check_finite=False
        )

    def inverse(self, overwrite: bool = False) -> Float[np.ndarray, "n n"]:
        """The lower triangle of K⁻¹, with zeros above it."""
        return lapack.dpotri(self.factor, lower=1, overwrite_c=overwrite)[0]

    @property
    def half_log_determinant(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())
