"""The data of a Gaussian-process regression."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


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

    def select(self, rows: np.ndarray) -> "Observations":
        stated = np.broadcast_to(self.stated_variances, len(self.points))
        return self._replace(
            points=self.points[rows],
            targets=self.targets[rows],
            excess_depth=self.excess_depth[rows],
            stated_variances=stated[rows],
        )

    @property
    def length_groups(self) -> np.ndarray:
        """Which length scale each axis has: its own, or that of the informed or of the rest."""
        axes = np.arange(self.points.shape[1])
        return (axes >= self.num_informed).astype(int) if self.num_informed else axes

    @property
    def origin(self) -> int:
        """The row whose targets are taken as zero: the first that lies in the posterior."""
        return int(self.excess_depth.argmin())
