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
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.checks import check_function
from lajax.target.cheap import Cheap, rows_of
from lajax.target.fingerprint import fingerprint
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.prior import Prior


@jax.tree_util.register_static
@dataclass(frozen=True)
class Density:
    """Functions of one flat position, for JAX. Those named `..._rows` take a batch on the host.

    The model is left out, so compiled code serves any model.
    """

    layout: Layout
    logprior_fn: Cheap | None = None
    inputs_fn: Cheap | None = None
    output_logdensity_fn: Cheap | None = None
    prior: Prior | None = field(default=None, compare=False)
    prior_identity: Hashable = None
    output_shape: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        layout: Layout,
        model: Any,
        logprior_fn: Callable[[Any], Any] | None,
        prior: Prior | None = None,
    ) -> "Density":
        check_function("logprior_fn", logprior_fn)
        density = cls(layout, Cheap.of(logprior_fn, "logprior_fn", layout))
        if prior is not None:
            is_opaque = any(factor.distribution.calls_host for factor in prior.factors)
            identity = prior if is_opaque else fingerprint(prior.logpdf, (layout.size,))
            density = replace(density, prior=prior, prior_identity=identity)
        if not isinstance(model, ForwardModel):
            return density
        return replace(
            density,
            inputs_fn=Cheap.of(model.inputs, "ForwardModel's inputs", layout, is_scalar=False),
            output_logdensity_fn=Cheap.of(
                model.logdensity_fn, "ForwardModel's logdensity_fn", layout
            ),
        )

    @property
    def has_simulator(self) -> bool:
        return self.output_logdensity_fn is not None

    @property
    def has_prior(self) -> bool:
        return self.prior is not None or self.logprior_fn is not None

    @property
    def is_traced(self) -> bool:
        """Whether JAX has all of it, and so can differentiate it cheaply."""
        parts = self.logprior_fn, self.inputs_fn, self.output_logdensity_fn
        return all(part.is_traced for part in parts if part)

    def tried_at(self, position: Float[np.ndarray, " d"]) -> "Density":
        """Settle how the prior and the inputs are run. See `Cheap.tried_at`."""
        logprior_fn, inputs_fn = (
            f and f.tried_at(position) for f in (self.logprior_fn, self.inputs_fn)
        )
        return replace(self, logprior_fn=logprior_fn, inputs_fn=inputs_fn)

    def tried_on(self, position: Float[np.ndarray, " d"], output: np.ndarray) -> "Density":
        """The same for a simulator's density, once a first call has given an `output`."""
        if self.output_logdensity_fn is None:
            return self
        tried = self.output_logdensity_fn.tried_at(position, output)
        return replace(self, output_logdensity_fn=tried, output_shape=output.shape)

    def structured_inputs(self, position: Float[Array, " d"]) -> PyTree:
        """What the model is given at `position`."""
        if self.inputs_fn is None:
            return self.layout.unflatten(position)
        return self.inputs_fn.structured(position)

    def inputs(self, position: Float[Array, " d"]) -> Float[Array, " inputs"]:
        return position if self.inputs_fn is None else self.inputs_fn(position)

    def logprior(self, position: Float[Array, " d"]) -> Float[Array, ""]:
        total = jnp.zeros((), position.dtype) if self.prior is None else self.prior.logpdf(position)
        return total if self.logprior_fn is None else total + self.logprior_fn(position)

    def logdensity(self, position: Float[Array, " d"], value: Array) -> Float[Array, ""]:
        """The log-posterior, if the model returns `value` at `position`."""
        if self.output_logdensity_fn is not None:
            value = self.output_logdensity_fn(position, value)
        return value + self.logprior(position)

    def inputs_rows(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n inputs"]:
        return positions if self.inputs_fn is None else self.inputs_fn.rows(positions)

    def logprior_rows(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """With -inf for anything not finite."""
        total = np.zeros(len(positions))
        if self.prior is not None:
            total += rows_of(
                _prior_logpdf, replace(self, output_logdensity_fn=None, output_shape=()), positions
            )
        return _add_where_finite(total, self.logprior_fn, positions)

    def logdensity_rows(self, positions: np.ndarray, values: np.ndarray) -> Float[np.ndarray, " n"]:
        """With -inf for anything not finite."""
        total = self.logprior_rows(positions)
        if self.output_logdensity_fn is None:
            with np.errstate(invalid="ignore"):
                total += values
        return _add_where_finite(total, self.output_logdensity_fn, positions, values)


def _prior_logpdf(density: Density, position: Array) -> Array:
    assert density.prior is not None
    return density.prior.logpdf(position)


def _add_where_finite(total: np.ndarray, term: Cheap | None, *arrays: np.ndarray) -> np.ndarray:
    """Plain Python may raise where the density is already zero, so it is not called there."""
    is_finite = np.isfinite(total)
    if term is not None and is_finite.any():
        total[is_finite] += term.rows(*(a if is_finite.all() else a[is_finite] for a in arrays))
    return np.where(np.isfinite(total), total, -np.inf)
