"""Where a search has got to, and what that says of a mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.results.thresholds import NEGLIGIBLE_LOG_MASS
from lajax.sampler.posterior import Data, Posterior
from lajax.surrogate.gp.whitening import Whitening


class LocalOptimum(NamedTuple):
    """The highest point of a search so far, and the Gaussian that matches the curvature there."""

    posterior: Posterior
    whitening: Whitening
    logdensity: float
    site: Data
    """The evaluation there, or with noise the highest one."""
    is_top: bool = False
    """False if the search is under way, or stalled while it still saw a way up."""

    @property
    def position(self) -> Float[np.ndarray, " full"]:
        """In the user's units."""
        return self.posterior.to_user(self.whitening.center[None])[0]

    @property
    def user_logdensity(self) -> float:
        log_jacobian = self.posterior.coordinates.log_jacobian(self.whitening.center)
        return self.logdensity - float(log_jacobian)

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        log_volume = self.whitening.log_volume + self.posterior.dim / 2 * np.log(2 * np.pi)
        return self.logdensity + log_volume

    def radii(self, positions: Float[np.ndarray, "... full"]) -> Float[np.ndarray, "..."]:
        """How many of its widths `positions`, in the user's units, lie from this optimum."""
        u = self.posterior.coordinates.from_user(positions)
        return np.linalg.norm(self.whitening.whiten(u), axis=-1)

    def may_matter(self, log_mass: float, heaviest: "LocalOptimum") -> bool:
        """Beside a posterior of this `log_mass`, even if it is nearly as wide as the `heaviest`."""
        as_wide = heaviest.log_mass + self.logdensity - heaviest.logdensity
        return max(self.log_mass, as_wide) > log_mass - NEGLIGIBLE_LOG_MASS

    def contains(self, other: "LocalOptimum") -> bool:
        """Whether `other` is in this one's mode: near its top, and as deep as its distance says."""
        posterior, depth = self.posterior, self.logdensity - other.logdensity
        expected = self.radii(other.position) ** 2 / 2
        is_below = -1 - 3 * posterior.irregularities.noise <= depth <= 3 * posterior.depth
        return bool(is_below and expected < 2 * min(max(depth, 0), posterior.depth) + posterior.dim)
