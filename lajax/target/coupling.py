"""A map that straightens a curved ridge, or opens a funnel, along one coordinate.

It standardises coordinate j given the others, and leaves those as they are:

    vⱼ = (uⱼ - mean(u₋ⱼ)) · exp(-log_scale(u₋ⱼ))

The mean is linear plus a cubic along a few directions, and the log-scale is linear. This is one
layer of an autoregressive flow, so its inverse and Jacobian cost no more than the map itself.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

NUM_DIRECTIONS = 4
"""Along which the mean may bend. More follow a richer ridge, and more of a cloud's noise."""
CUBIC_REACH = 5.0
"""Standard deviations over which a cubic term fades into a quadratic, which extrapolates better."""
MAX_LOG_SCALE = 4.0
"""The log-scale levels off at this, so that distant points stay at finite distances."""


class Coupling(NamedTuple):
    """Takes NumPy or JAX arrays. Every slope and direction is zero along `axis`."""

    axis: Float[Any, " d"]
    """The unit vector of coordinate j."""
    center: Float[Any, " d"]
    slopes: Float[Any, " d"]
    directions: Float[Any, "d directions"]
    squares: Float[Any, " directions"]
    cubes: Float[Any, " directions"]
    scale_slopes: Float[Any, " d"]

    @classmethod
    def identity(cls, dim: int) -> "Coupling":
        vector, bends = np.zeros(dim), np.zeros(NUM_DIRECTIONS)
        return cls(vector, vector, vector, np.outer(vector, bends), bends, bends, vector)

    def forward(self, u: Float[Any, "... d"]) -> Float[Any, "... d"]:
        xp, offset = u.__array_namespace__(), (u - self.center) @ self.axis
        change = (offset - self.mean(u)) * xp.exp(-self.log_scale(u)) - offset
        return u + change[..., None] * self.axis

    def inverse(self, v: Float[Any, "... d"]) -> Float[Any, "... d"]:
        xp, offset = v.__array_namespace__(), (v - self.center) @ self.axis
        change = offset * xp.exp(self.log_scale(v)) + self.mean(v) - offset
        return v + change[..., None] * self.axis

    def mean(self, u: Float[Any, "... d"]) -> Float[Any, "..."]:
        squares, cubes = bend_terms((u - self.center) @ self.directions)
        return (u - self.center) @ self.slopes + squares @ self.squares + cubes @ self.cubes

    def log_scale(self, u: Float[Any, "... d"]) -> Float[Any, "..."]:
        """Also log |du/dv|."""
        linear = (u - self.center) @ self.scale_slopes
        return MAX_LOG_SCALE * u.__array_namespace__().tanh(linear / MAX_LOG_SCALE)


def bend_terms(s: Float[Any, "... directions"]) -> tuple[Any, Any]:
    return s**2, s**2 * CUBIC_REACH * s.__array_namespace__().tanh(s / CUBIC_REACH)
