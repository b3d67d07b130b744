"""The frozen emulator, as the functions that `la_step` asks for.

Chains move in whitened coordinates. The cache holds what the trend got wrong at each evaluation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lajax.sampler.emulator import Emulator, extrapolation_penalty
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.trend import Trend
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.local.fit import LocalFit
from lajax.target.density import Density


class FrozenEmulator(NamedTuple):
    """A pytree whose arrays are padded to a few sizes, so that most runs share compiled code."""

    density: Density
    whitening: Whitening
    input_whitening: Whitening
    trend: Trend
    feasible: FeasibleRegion | None
    lower: Float[Any, " d"]
    upper: Float[Any, " d"]

    @classmethod
    def freeze(cls, emulator: Emulator, whitening: Whitening) -> "FrozenEmulator":
        posterior, trend, feasible = emulator.posterior, emulator.trend, emulator.feasible
        # A padded row costs a step one multiplication for each output.
        least = 512 if trend.weights.shape[1] < 100 else 128
        centers, weights = (_padded(array, least) for array in (trend.centers, trend.weights))
        return cls(
            posterior.density,
            whitening,
            emulator.whitening,
            trend._replace(centers=centers, weights=weights),
            None
            if feasible is None
            else FeasibleRegion(*(_padded(array, 128) for array in feasible)),
            posterior.lower,
            posterior.upper,
        )

    def point(self, whitened: Float[Array, " d"]) -> Float[Array, " inputs"]:
        """Where a chain stands in the cache's space."""
        return self.input_whitening.whiten(self.density.inputs(self.whitening.restore(whitened)))

    def logdensity(self, whitened: Float[Array, " d"], fit: LocalFit) -> Float[Array, ""]:
        position, point = self.whitening.restore(whitened), self.point(whitened)
        # Clipped, because a polynomial can swing far outside its data between sparse points.
        value = self.trend(point[None])[0] + jnp.clip(fit.value, fit.lowest, fit.highest)
        logdensity = self.density.logdensity(position, value.reshape(self.density.output_shape))
        is_possible = jnp.all((self.lower <= position) & (position <= self.upper))
        if self.feasible is not None:
            is_possible &= self.feasible(point[None])[0] > 0
        return jnp.where(
            is_possible,
            logdensity - extrapolation_penalty(fit.nearest_distance, len(point)),
            -jnp.inf,
        )

    def log_lyapunov(self, order: int, whitened: Float[Array, " d"]) -> Float[Array, ""]:
        """log V, which lets Δ grow in proportion to the distance from the centre, and no faster."""
        return order / 2 * jnp.log1p(jnp.mean(self.point(whitened) ** 2))


def padded_size(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


def _padded(array: np.ndarray, least: int) -> np.ndarray:
    padding = np.zeros((padded_size(len(array), least) - len(array), *array.shape[1:]))
    return np.concatenate([array, padding])
