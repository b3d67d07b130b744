"""One component of a posterior, once learned: where its mass lies, and the trend there.

Everything here takes NumPy or JAX arrays, and positions in the user's units.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp.compression import Expansion
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.trend import Trend
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.mixture import Mixture
from lajax.surrogate.warp import Warp
from lajax.target.coordinates import Coordinates


class Basin(NamedTuple):
    """A normalised density that resembles one component.

    It proposes the chains' moves. A position belongs to the component whose basin is densest there.
    """

    coordinates: Coordinates
    whitening: Whitening
    log_volume: Float[Any, ""]
    """The whitening's."""
    mixture: Mixture

    def whiten(self, positions: Float[Any, "n full"]) -> tuple[Float[Any, "n d"], Float[Any, " n"]]:
        """The whitened points z, and log |dx/dz|."""
        u = self.coordinates.from_user(positions)
        return self.whitening.whiten(u), self.coordinates.log_jacobian(u) + self.log_volume

    def logpdf(self, positions: Float[Any, "n full"]) -> Float[Any, " n"]:
        points, log_jacobians = self.whiten(positions)
        return self.mixture.logpdf(points) - log_jacobians


class Component(NamedTuple):
    """A component's basin, its share of the mass, and the trend of the model's values over it."""

    basin: Basin
    log_weight: Float[Any, ""]
    input_coordinates: Coordinates
    input_whitening: Whitening
    trend: Trend
    feasible: FeasibleRegion | None
    expansion: Expansion | None = None
    """From the trend's values to a simulator's outputs, if they are compressed."""
    warp: Warp | None = None
    """What is then undone, if the trend is of warped outputs."""

    def points(self, inputs: Float[Any, "... inputs"]) -> Float[Any, "... points"]:
        """Where the trend is read for these inputs of the model."""
        return self.input_whitening.whiten(self.input_coordinates.from_user(inputs))


def owners(basins: list[Basin], positions: Float[np.ndarray, "n full"]) -> np.ndarray:
    """The number of the basin that each position belongs to."""
    if len(basins) == 1:
        return np.zeros(len(positions), int)
    with np.errstate(all="ignore"):
        densities = [basin.logpdf(positions) for basin in basins]
    return np.nan_to_num(densities, nan=-np.inf).argmax(axis=0)
