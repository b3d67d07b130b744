"""The cheap, exact part of a posterior, which the kernel and `sample` share.

With m the slow model, the log-posterior at a position x is

    log p(x) = logprior(x) + m(x)                       for a log-density or log-likelihood,
    log p(x) = logprior(x) + ℓ(x, m(inputs(x)))         for a ForwardModel with density ℓ.

Only m is ever approximated. Here its output is a plain array of values, which ℓ is given in the
simulator's own structure.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.checks import check_function
from lajax.target import output_density
from lajax.target.cheap import Cheap, rows_of
from lajax.target.conversion import separate_precisions
from lajax.target.fingerprint import fingerprint
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.prior import Prior
from lajax.target.structure import Structure

jax.tree_util.register_static(Structure)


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
    """Of the values that stand for a simulator's output."""
    structure: Structure | None = None
    """How they are turned back into that output. None if they are the output."""

    @classmethod
    def of(
        cls,
        layout: Layout,
        model: Any,
        logprior_fn: Callable[[Any], Any] | None,
        prior: Prior | None = None,
    ) -> "Density":
        check_function("logprior_fn", logprior_fn)
        separate_precisions()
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

    def reading(self, structure: Structure | None, shape: tuple[int, ...]) -> "Density":
        """With a simulator's density that takes values of this `shape` and `structure`."""
        if self.output_logdensity_fn is None:
            return self
        function = output_density.reading(
            self.output_logdensity_fn, structure or Structure.plain(shape)
        )
        return replace(self, output_logdensity_fn=function, output_shape=shape, structure=structure)

    def tried_on(
        self,
        position: Float[np.ndarray, " d"],
        value: np.ndarray,
        structure: Structure | None = None,
    ) -> "Density":
        """Settle how a simulator's density is run, once a first call has given a `value`."""
        if self.output_logdensity_fn is None:
            return self
        function, taken = output_density.tried(
            self.output_logdensity_fn, structure or Structure.plain(value.shape), position, value
        )
        density = replace(self, output_logdensity_fn=function, output_shape=value.shape)
        return replace(density, structure=structure and taken)

    def traced_reading(self, structure: Structure | None, shape: tuple[int, ...]) -> "Density":
        """`reading`, where there is no value to try. A tuple may be wanted as one array."""
        density = self.reading(structure, shape)
        if structure is None or not structure.part.is_array_like:
            return density
        try:
            jax.eval_shape(density.logdensity, np.zeros(self.layout.size), np.zeros(shape))
        except Exception:
            return self.reading(replace(structure, as_array=True), shape)
        return density

    def skips(self, structure: Structure, positions: np.ndarray, values: np.ndarray) -> bool:
        """Whether a simulator's density is finite at any of these rows, with outputs missing."""
        reading = self.reading(structure, structure.shape)  # An error in pairing data is raised.
        try:
            density = reading.tried_on(positions[0], values[0], structure)
            return bool(np.isfinite(density.logdensity_rows(positions, values)).any())
        except Exception:  # It cannot take NaN.
            return False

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
            alone = replace(self, output_logdensity_fn=None, output_shape=(), structure=None)
            total += rows_of(_prior_logpdf, alone, positions)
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
