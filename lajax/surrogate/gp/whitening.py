"""Affine coordinates in which a cloud of points has zero mean and unit covariance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

THINNEST = 1e-15
"""The least eigenvalue of a correlation matrix that float64 can tell from zero."""
MAX_CORRECTION = 2.5
"""Of a variance, by `balanced`. That from 512 particles in 50 dimensions is off by up to 2.1."""


class Whitening(NamedTuple):
    """Whitened coordinates that stay as close as they can to the user's own axes."""

    center: Float[Any, " d"]
    scale: Float[Any, " d"]
    axes: Float[Any, "d d"]
    """The symmetric square root of the correlation matrix."""
    inverse_axes: Float[Any, "d d"]

    @classmethod
    def of(cls, cloud: Float[np.ndarray, "n d"]) -> "Whitening":
        center = cloud.mean(axis=0)
        return cls.spanned(center, (cloud - center) / np.sqrt(len(cloud)))

    @classmethod
    def spanned(
        cls, center: Float[np.ndarray, " d"], rows: Float[np.ndarray, "n d"]
    ) -> "Whitening":
        """The whitening whose covariance is ``rows.T @ rows``."""
        scale = np.linalg.norm(rows, axis=0)
        scale = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh((rows / scale).T @ (rows / scale))
        roots = np.sqrt(np.maximum(values, THINNEST))
        return cls(center, scale, vectors * roots @ vectors.T, vectors / roots @ vectors.T)

    @property
    def rows(self) -> Float[Any, "d d"]:
        """Each whitened unit vector, in the user's coordinates."""
        return self.axes * self.scale

    @property
    def log_volume(self) -> float:
        """Of a whitened unit cube."""
        return float(np.log(self.scale).sum() + np.linalg.slogdet(self.axes)[1])

    def blend(self, other: "Whitening", share: float) -> "Whitening":
        """This whitening, with a `share` of its covariance taken from `other`."""
        rows = np.r_[np.sqrt(1 - share) * self.rows, np.sqrt(share) * other.rows]
        return Whitening.spanned(self.center, rows)

    def balanced(self, points: np.ndarray, scores: np.ndarray) -> "Whitening":
        """Corrected until `points`, and the log-density's gradients there, are spread alike.

        Both are given in this whitening. The covariance is the geometric mean of the points' and
        the inverse of the gradients', which for a Gaussian is exact wherever the points lie.
        """
        # The identity keeps this whitening along directions that the points do not span.
        of_points, of_scores = (
            len(x) * np.cov(x.T, bias=True) + np.eye(x.shape[1]) for x in (points, scores)
        )
        values, vectors = np.linalg.eigh(of_scores)
        root, inverse = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        values, vectors = np.linalg.eigh(root @ of_points @ root)
        mean = inverse @ (vectors * np.sqrt(np.abs(values))) @ vectors.T @ inverse
        values, vectors = np.linalg.eigh(mean)
        values = np.clip(values, 1 / MAX_CORRECTION, MAX_CORRECTION)
        return Whitening.spanned(self.center, (vectors * np.sqrt(values)).T @ self.rows)

    def whiten(self, points: Float[Any, "... d"]) -> Float[Any, "... d"]:
        return (points - self.center) / self.scale @ self.inverse_axes

    def restore(self, whitened: Float[Any, "... d"]) -> Float[Any, "... d"]:
        return self.center + whitened @ self.rows
