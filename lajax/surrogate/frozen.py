"""A learned posterior as one pytree of fixed shapes, for compiled code. It needs float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lajax.surrogate.component import Component
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.trend import extrapolation_penalty
from lajax.surrogate.mixture import Mixture
from lajax.surrogate.warp import Warp
from lajax.target.coupling import Coupling
from lajax.target.density import Density

LEAST_CENTERS, LEAST_CENTERS_FOR_MANY_OUTPUTS, MANY_OUTPUTS = 512, 128, 100
"""Arrays are padded to a few sizes, so that most runs share compiled code. A padded row of the
trend costs a step one multiplication for each output, and 2d more if it has slopes."""
LEAST_SUPPORT_VECTORS = 128
COMPONENT_COUNTS = (1, 4, 12, 20)
ABSENT_LOG_WEIGHT = -1e3


class Frozen(NamedTuple):
    """Functions of one flat position, in the user's units and within its box."""

    components: Component
    """With a leading axis of components."""
    anchor: Float[Any, " full"]
    """A position with positive density."""
    density: Density

    @property
    def num_components(self) -> int:
        return len(self.components.log_weight)

    def each(self, function: Callable[[Component], Any]) -> Any:
        """`function` of every component, along a leading axis."""
        if self.num_components > 1:
            return jax.vmap(function)(self.components)
        return jax.tree.map(lambda result: result[None], function(self.first))

    def of(self, index: Int[Array, ""], function: Callable[[Component], Any]) -> Any:
        """`function` of one component. Reading all of them is cheaper than copying one out."""
        if self.num_components == 1:
            return function(self.first)
        return jax.tree.map(lambda results: results[index], self.each(function))

    @property
    def first(self) -> Component:
        return jax.tree.map(lambda leaf: leaf[0], self.components)

    def owner(self, position: Float[Array, " full"]) -> Int[Array, ""]:
        if self.num_components == 1:
            return jnp.int32(0)
        logpdfs = self.each(lambda component: component.basin.logpdf(position[None])[0])
        # In 32 bits, as an argmax in 64 cannot be compiled into a caller's float32 program.
        return jax.lax.argmax(
            jnp.nan_to_num(logpdfs, nan=-jnp.inf).astype(jnp.float32), 0, jnp.int32
        )

    def locate(
        self, position: Float[Array, " full"]
    ) -> tuple[Int[Array, ""], Float[Array, " points"]]:
        """The component that owns `position`, and the point at which its trend is read."""
        owner, inputs = self.owner(position), self.density.inputs(position)
        return owner, self.of(owner, lambda component: component.points(inputs))

    def trend(
        self, owner: Int[Array, ""], point: Float[Array, " points"]
    ) -> Float[Array, " outputs"]:
        return self.of(owner, lambda component: component.trend(point[None])[0])

    def outputs(self, owner: Int[Array, ""], value: Float[Array, " components"]) -> Array:
        """What the model would return, given the trend's kind of `value`."""
        if self.components.expansion is not None:
            value = self.of(owner, lambda component: component.expansion(value))  # type: ignore[misc]
        if self.components.warp is not None:
            value = self.of(owner, lambda component: component.warp.undo(value))  # type: ignore[union-attr]
        return value.reshape(self.density.output_shape)

    def distance(self, owner: Int[Array, ""], point: Float[Array, " points"]) -> Float[Array, ""]:
        return self.of(owner, lambda component: component.trend.distance(point[None])[0])

    def penalty(self, distance: Array, point: Float[Array, " points"]) -> Float[Array, ""]:
        return extrapolation_penalty(distance / self.components.trend.reach, point)

    def read(self, position: Float[Array, " full"]) -> tuple[Array, Array, Array, Array]:
        """The arguments of `logdensity` that follow `position`, by the trend alone."""
        owner, point = self.locate(position)
        return owner, point, self.trend(owner, point), self.distance(owner, point)

    def smooth(self, position: Float[Array, " full"]) -> Float[Array, ""]:
        """The log-posterior by the trend alone."""
        return self.logdensity(position, *self.read(position))

    def logdensity(
        self, position: Array, owner: Array, point: Array, value: Array, distance: Array
    ) -> Float[Array, ""]:
        """The log-posterior if the model gives `value`, at `distance` from any evaluation."""
        density = self.density
        total = density.logprior(position)
        is_possible, value = jnp.isfinite(total), self.outputs(owner, value)
        if density.output_logdensity_fn is not None:
            # Plain Python may raise where the prior is zero.
            value = density.output_logdensity_fn(
                jnp.where(is_possible, position, self.anchor), value
            )
        if self.components.feasible is not None:
            is_possible &= self.of(owner, lambda component: component.feasible(point[None])[0]) > 0  # type: ignore[misc]
        total += value - self.penalty(distance, point)
        return jnp.where(is_possible & ~jnp.isnan(total), total, -jnp.inf)


def stacked(components: list[Component]) -> Component:
    """Pad `components` to the same shapes, and stack them."""
    outputs = max(component.trend.weights.shape[1] for component in components)
    has_slopes = any(component.trend.slopes is not None for component in components)
    has_ceilings = any(component.trend.ceiling.ndim for component in components)
    is_light = outputs < MANY_OUTPUTS and not has_slopes
    least = LEAST_CENTERS if is_light else LEAST_CENTERS_FOR_MANY_OUTPUTS
    most_centers = max(len(component.trend.centers) for component in components)
    num_centers = min(
        padded_size(most_centers, least), -(-most_centers // LEAST_CENTERS) * LEAST_CENTERS
    )
    most = max(len(component.basin.mixture.means) for component in components)
    num_components = min(count for count in COMPONENT_COUNTS if count >= most)
    supports = [
        len(component.feasible.weights)
        for component in components
        if component.feasible is not None
    ]
    num_couplings = max(len(component.basin.coordinates.couplings) for component in components)
    num_input_couplings = max(
        len(component.input_coordinates.couplings) for component in components
    )
    warps = [component.warp for component in components if component.warp is not None]

    def padded(component: Component) -> Component:
        basin, trend, feasible = component.basin, component.trend, component.feasible
        if supports:
            feasible = feasible or FeasibleRegion.everywhere(trend.centers.shape[1])
            size = padded_size(max(supports), LEAST_SUPPORT_VECTORS)
            feasible = FeasibleRegion(*(_filled(array, size, 0.0) for array in feasible))
        if (expansion := component.expansion) is not None:
            expansion = expansion._replace(basis=_filled(expansion.basis, outputs, 0.0))
            weights, coefficients = (
                _filled(x.T, outputs, 0.0).T for x in (trend.weights, trend.coefficients)
            )
            trend = trend._replace(weights=weights, coefficients=coefficients)
        if has_slopes:
            slopes = np.zeros((num_centers, outputs, trend.centers.shape[1] + 1))
            if trend.slopes is not None:
                slopes[: len(trend.slopes), : trend.slopes.shape[1]] = trend.slopes
            trend = trend._replace(slopes=slopes)
        if has_ceilings:
            ceilings = np.broadcast_to(trend.ceiling, len(trend.centers))
            trend = trend._replace(ceiling=_filled(ceilings, num_centers, ceilings[0]))
        log_weights, *terms = basin.mixture
        mixture = Mixture(
            _filled(log_weights, num_components, ABSENT_LOG_WEIGHT),
            *(_filled(array, num_components, array[0]) for array in terms),
        )
        return component._replace(
            basin=basin._replace(
                coordinates=_with_couplings(basin.coordinates, num_couplings), mixture=mixture
            ),
            input_coordinates=_with_couplings(component.input_coordinates, num_input_couplings),
            trend=trend._replace(
                centers=_filled(trend.centers, num_centers, trend.centers[0]),
                stretched=_filled(trend.stretched, num_centers, 0.0),
                support=_filled(trend.support, num_centers, trend.support[0]),
                weights=_filled(trend.weights, num_centers, 0.0),
            ),
            feasible=feasible,
            expansion=expansion,
            warp=component.warp or (Warp(0 * warps[0].scales) if warps else None),
        )

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(padded, components))


def padded_size(count: int, least: int) -> int:
    """`least`, doubled until it holds `count`."""
    return max(least, 1 << (count - 1).bit_length())


def _filled(array: np.ndarray, length: int, fill: Any) -> np.ndarray:
    return np.concatenate([array, np.broadcast_to(fill, (length - len(array), *array.shape[1:]))])


def _with_couplings(coordinates: Any, count: int) -> Any:
    extra = (Coupling.identity(len(coordinates.free)),) * (count - len(coordinates.couplings))
    return coordinates._replace(couplings=(*coordinates.couplings, *extra))
