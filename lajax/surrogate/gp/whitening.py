"""Affine coordinates in which a cloud of points has zero mean and unit covariance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

THINNEST = 1e-15
"""The least eigenvalue of a correlation matrix that float64 can tell from zero."""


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

    def whiten(self, points: Float[Any, "... d"]) -> Float[Any, "... d"]:
        return (points - self.center) / self.scale @ self.inverse_axes

    def restore(self, whitened: Float[Any, "... d"]) -> Float[Any, "... d"]:
        return self.center + whitened @ self.rows
