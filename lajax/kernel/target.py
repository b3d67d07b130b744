"""Join a density to its model and to a local fit, as the functions that `la_step` takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from lajax.checks import scalar_output, traced_call
from lajax.models.callback import EVALUATE, SKIP, WARN_CACHE_FULL, ModelCallback
from lajax.models.outputs import Outcome, read_output, taken_apart
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.fit import LocalFit
from lajax.target.density import Density
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout, ordered_map

# A position this close to an evaluation, as a share of Δ, differs from it only by rounding.
SAME_POINT = 1e-4
# Far outside its neighbours, a fit's residuals understate its error. Past this amplification the
# estimate is inflated. Lower checks more extrapolations against the model.
TRUSTED_AMPLIFICATION = 4.0

TRACED = "A model with traceable=True"


@dataclass(frozen=True, eq=False)
class Target:
    """A `density`, and the `model` behind it.

    Without a `callback` the model is traced, and runs on the device.
    """

    model: Callable[[PyTree], Any] | ForwardModel
    callback: ModelCallback | None
    density: Density

    @property
    def layout(self) -> Layout:
        return self.density.layout

    @property
    def reads_everything(self) -> bool:
        """Whether the cache's points are whole positions."""
        return self.density.inputs_fn is None

    @property
    def support_test(self) -> Callable[[Array], Array] | None:
        """`in_support`, if there is a prior and it can judge points of the cache's space."""
        has_prior = self.density.logprior_fn is not None
        return self.in_support if has_prior and self.reads_everything else None

    def input_layout(self, dtype: Any) -> Layout:
        """The structure of the model's argument."""
        # Noted inside the trace, because a dict that comes out of one has its keys sorted.
        layouts = []
        jax.eval_shape(
            lambda position: layouts.append(Layout.of(self.density.structured_inputs(position))),
            jax.ShapeDtypeStruct((self.layout.size,), dtype),
        )
        return layouts[0]

    def inputs(self, position: Float[Array, " d"]) -> Float[Array, " inputs"]:
        return self.density.inputs(position)

    def in_support(self, position: Float[Array, " d"]) -> Bool[Array, ""]:
        return jnp.isfinite(self.density.logprior(position))

    def plain_logdensity(self, position: Array, fit: LocalFit) -> Float[Array, ""]:
        """The paper's L̂(x), with zero density wherever the nearest evaluation had it."""
        has_density = jnp.isfinite(fit.nearest_value).all()
        return jnp.where(has_density, self.density.logdensity(position, fit.value), -jnp.inf)

    def guarded_logdensity(self, position: Array, fit: LocalFit) -> Float[Array, ""]:
        """The same, but exact at the evaluations themselves."""
        # Shifting the value, where replacing it would be simpler, keeps its gradient.
        shift = jax.lax.stop_gradient(jnp.where(_is_exact(fit), fit.nearest_value - fit.value, 0))
        return self.plain_logdensity(position, fit._replace(value=fit.value + shift))

    def logdensity_error(self, position: Array, fit: LocalFit) -> Float[Array, ""]:
        """How wrong the log-density may be, by the fit's estimated error."""
        error = fit.error * jnp.maximum(1, fit.amplification / TRUSTED_AMPLIFICATION) ** 2
        if isinstance(self.model, ForwardModel):
            low, middle, high = (
                self.density.logdensity(position, fit.value + sign * error) for sign in (-1, 0, 1)
            )
            effect = jnp.maximum(jnp.abs(high - middle), jnp.abs(low - middle))
        else:
            # A slope that fits perfectly may still end, so a new record is not taken on trust.
            effect = jnp.maximum(jnp.abs(error), fit.value - fit.highest)
        is_known = _is_exact(fit) | ~jnp.isfinite(fit.nearest_value).all()
        effect = jnp.nan_to_num(effect, nan=1e30)
        return jnp.where(is_known | ~self.in_support(position), 0, effect)

    def evaluate(
        self, points: Float[Array, "n inputs"], requests: Array, shape: tuple[int, ...]
    ) -> tuple[Float[Array, "n ..."], Bool[Array, " n"]]:
        """Run the model where `requests` ask. Returns the values, and which were not refused."""
        layout = self.input_layout(points.dtype)
        if self.callback is not None:
            return self.callback.evaluate(layout, shape, points, requests)
        values = jax.lax.map(lambda point: self.traced_model(layout.unflatten(point)), points)
        return values.astype(points.dtype), jnp.ones(requests.shape, bool)

    def refine(self, cache: Cache, point: Array, is_due: Array) -> tuple[Array, Bool[Array, ""]]:
        """The `model` of an `Algorithm`."""
        request = jnp.where(cache.size < cache.capacity, EVALUATE, WARN_CACHE_FULL)
        requests = jnp.where(is_due, request, SKIP)[None]
        values, is_ok = self.evaluate(point[None], requests, cache.values.shape[1:])
        return values[0], is_ok[0]

    def traced_output(self, point: Float[Array, " inputs"]) -> Outcome:
        """The structure of what a traced simulator returns, with zeros for its numbers."""
        assert isinstance(self.model, ForwardModel)
        layout, simulate, found = self.input_layout(point.dtype), self.model.simulate, []

        def note(point: Array) -> None:
            output = traced_call(TRACED, _bare, simulate, layout.unflatten(point))
            found.append(read_output(ordered_map(lambda x: np.zeros(jnp.shape(x)), output)))

        jax.eval_shape(note, point)
        return Outcome(found[0][1], None, {}, found[0][0])

    def traced_model(self, inputs: PyTree) -> Array:
        if isinstance(self.model, ForwardModel):
            output = traced_call(TRACED, _bare, self.model.simulate, inputs)
            if (structure := self.density.structure) is None:
                return jnp.asarray(output)
            arrays = [jnp.asarray(x).ravel() for _, x, _ in structure.part.beside(output, "output")]
            return jnp.concatenate(arrays).reshape(structure.full_shape)
        return scalar_output(TRACED, _bare, self.model, inputs)


def _bare(model: Callable[[PyTree], Any], inputs: PyTree) -> Any:
    """The value alone. The compiler drops the work for a gradient or derived quantities."""
    return taken_apart(model(inputs)).value


def _is_exact(fit: LocalFit) -> Bool[Array, ""]:
    return fit.nearest_distance <= SAME_POINT * fit.radius
