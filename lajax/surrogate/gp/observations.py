"""The data of a Gaussian-process regression."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

FEW_DIMS, MANY_DERIVATIVES = 12, 1000
"""With more of both, the solver is iterative. It converges slowly in fewer dimensions."""


class Observations(NamedTuple):
    """What the trend is fitted to. An error of 1 in `targets` is about 1 in log-density."""

    points: Float[np.ndarray, "n d"]
    targets: Float[np.ndarray, "n outputs"]
    excess_depth: Float[np.ndarray, " n"]
    """Zero where the posterior lives. The fit may miss a point in proportion to this."""
    axes: Float[np.ndarray, "d d"]
    noise: float = 0.0
    """A guess at the targets' scatter, if they have any that is not in `stated_variances`."""
    stated_variances: Any = 0.0
    num_informed: int = 0
    """If not zero, the points are from `informed_whitening`, and this many axes are informed."""
    gradients: Float[np.ndarray, "n outputs d"] | None = None
    """Of the targets by the points. One with any NaN is left out."""

    def select(self, rows: np.ndarray) -> "Observations":
        stated = np.broadcast_to(self.stated_variances, len(self.points))
        return self._replace(
            points=self.points[rows],
            targets=self.targets[rows],
            excess_depth=self.excess_depth[rows],
            stated_variances=stated[rows],
            gradients=None if self.gradients is None else self.gradients[rows],
        )

    def with_gradients_at(self, rows: np.ndarray) -> "Observations":
        """Without the gradients of the other rows."""
        assert self.gradients is not None
        gradients = np.full_like(self.gradients, np.nan)
        gradients[rows] = self.gradients[rows]
        return self._replace(gradients=gradients)

    @property
    def sloped(self) -> np.ndarray:
        """The rows that have a gradient."""
        if self.gradients is None:
            return np.empty(0, int)
        return np.flatnonzero(np.isfinite(self.gradients).all(axis=(1, 2)))

    @property
    def has_many_gradients(self) -> bool:
        """Whether they are too many to be rows of a matrix, in enough dimensions to do without."""
        dim = self.points.shape[1]
        return dim > FEW_DIMS and len(self.sloped) * dim > MANY_DERIVATIVES

    @property
    def known_gradients(self) -> Float[np.ndarray, "sloped outputs d"]:
        if self.gradients is None:
            return np.empty((0, self.targets.shape[1], self.points.shape[1]))
        return self.gradients[self.sloped]

    @property
    def length_groups(self) -> np.ndarray:
        """Which length scale each axis has: its own, or that of the informed or of the rest."""
        axes = np.arange(self.points.shape[1])
        return (axes >= self.num_informed).astype(int) if self.num_informed else axes

    @property
    def origin(self) -> int:
        """The row whose targets are taken as zero: the first that lies in the posterior."""
        return int(self.excess_depth.argmin())
