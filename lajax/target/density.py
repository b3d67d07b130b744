"""The cheap, exact part of a posterior, which the kernel and `sample` share.

With m the slow model, the log-posterior at a position x is

    log p(x) = logprior(x) + m(x)                       for a log-density or log-likelihood,
    log p(x) = logprior(x) + ℓ(x, m(inputs(x)))         for a ForwardModel with density ℓ.

Only m is ever approximated.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from lajax.checks import check_function, scalar_output, traced_call
from lajax.target.fingerprint import fingerprint
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout


@jax.tree_util.register_static
@dataclass(frozen=True)
class Density:
    """Functions of one flat position. The model is left out, so compiled code serves any model."""

    layout: Layout
    logprior_fn: Callable[[PyTree], Any] | None = field(default=None, compare=False)
    inputs_fn: Callable[[PyTree], Any] | None = field(default=None, compare=False)
    output_logdensity_fn: Callable[[PyTree, Any], Any] | None = field(default=None, compare=False)
    output_shape: tuple[int, ...] = ()
    identity: Hashable = field(default_factory=object)
    """Stands for the functions when densities are compared. See `compiled`."""

    @classmethod
    def of(cls, layout: Layout, model: Any, logprior_fn: Callable[[Any], Any] | None) -> "Density":
        check_function("logprior_fn", logprior_fn)
        if isinstance(model, ForwardModel):
            return cls(layout, logprior_fn, model.inputs, model.logdensity_fn)
        return cls(layout, logprior_fn)

    @property
    def has_simulator(self) -> bool:
        return self.output_logdensity_fn is not None

    def compiled(self, output_shape: tuple[int, ...] | None = None) -> "Density":
        """This density, equal to any that computes the same, so that they share compiled code.

        A simulator's part is traced only once a first call has shown its `output_shape`.
        """
        shape = (self.layout.size,)
        parts: list[Hashable] = [fingerprint(self.logprior, shape), fingerprint(self.inputs, shape)]
        if self.has_simulator:
            is_known = output_shape is not None
            parts.append(is_known and fingerprint(self.logdensity, shape, output_shape or ()))
        return replace(self, output_shape=output_shape or (), identity=tuple(parts))

    def structured_inputs(self, position: Float[Array, " d"]) -> PyTree:
        """What the model is given at `position`."""
        structured = self.layout.unflatten(position)
        if self.inputs_fn is None:
            return structured
        return traced_call("ForwardModel's inputs", self.inputs_fn, structured)

    def inputs(self, position: Float[Array, " d"]) -> Float[Array, " inputs"]:
        if self.inputs_fn is None:
            return position
        flat, _ = ravel_pytree(self.structured_inputs(position))
        if flat.size == 0:
            raise ValueError("ForwardModel's inputs must return at least one number.")
        return flat.astype(position.dtype)

    def logprior(self, position: Float[Array, " d"]) -> Float[Array, ""]:
        if self.logprior_fn is None:
            return jnp.zeros((), position.dtype)
        return scalar_output("logprior_fn", self.logprior_fn, self.layout.unflatten(position))

    def logdensity(self, position: Float[Array, " d"], value: Array) -> Float[Array, ""]:
        """The log-posterior, if the model returns `value` at `position`."""
        if self.output_logdensity_fn is not None:
            name, structured = "ForwardModel's logdensity_fn", self.layout.unflatten(position)
            value = scalar_output(name, self.output_logdensity_fn, structured, value)
        return value + self.logprior(position)

    def output_gradient(self, position: Float[Array, " d"], value: Array) -> Array:
        """The derivative of the log-posterior by the model's `value`."""
        return jax.grad(self.logdensity, argnums=1)(position, value)
