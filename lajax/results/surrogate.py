"""The surrogate that a run paid for, to keep and to use with no model calls."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.checks import is_traced
from lajax.surrogate.component import Component
from lajax.surrogate.frozen import Frozen
from lajax.surrogate.precision import widened
from lajax.target.cheap import Cheap
from lajax.target.density import Density
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.prior import Prior
from lajax.target.structure import Structure

UNTRUSTED_PENALTY = 10.0
"""`predict` warns where `logdensity` would be lowered by this much for extrapolating."""
CHUNK = 64
"""Positions that `predict` takes at once. More is faster, and needs more memory."""


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """The learned posterior. Trust it where the draws are, and not beyond.

    Every field but `density` is plain data, and is saved with the result.
    """

    components: Component
    numbering: PyTree
    """A position that holds the number of each of its coordinates."""
    anchor: Float[np.ndarray, " full"]
    output_shape: tuple[int, ...] | None
    """None if the model gives a log-density."""
    sources: np.ndarray | None
    """The parameter that each of the model's inputs is a copy of, if they all are."""
    prior_factors: list | None
    """The prior, if names and numbers describe all of it."""
    functions: tuple[str, ...]
    """Which of the user's own functions the density has: prior, logprior_fn, model, inputs."""
    density: Density | None = field(default=None, compare=False)
    structure: Structure | None = None
    """That of the simulator's output, unless it is a plain array with nothing missing."""

    @classmethod
    def of(
        cls, components: Component, density: Density, sources: np.ndarray | None, draws: np.ndarray
    ) -> "Surrogate":
        some = draws[:: 1 + len(draws) // CHUNK]
        if sources is not None and not np.array_equal(density.inputs_rows(some), some[:, sources]):
            sources = None
        factors = density.prior.described() if density.prior else None
        used = {
            "prior": density.prior is not None and not factors,
            "logprior_fn": density.logprior_fn is not None,
            "model": density.has_simulator,
            "inputs": density.inputs_fn is not None and sources is None,
        }
        numbering = density.layout.unflatten(np.arange(density.layout.size))
        shape = density.output_shape if density.has_simulator else None
        functions = tuple(name for name in used if used[name])
        data = components, numbering, draws[0], shape, sources, factors, functions
        return cls(*data, density, density.structure)

    def logdensity(self, position: PyTree) -> Float[Array, "..."]:
        """The log-posterior, up to the surrogate's error. It works under `jit`, `vmap` and `grad`.

        Away from the evaluations it falls steeply, so a sampler stays where it can be trusted.
        """
        flat, dtype = self._flat(position), jnp.result_type(float)
        self._require(self.functions, "logdensity")
        with jax.enable_x64(jax.enable_x64.value or not is_traced(flat)):
            return _over_rows(self._logdensity, jnp.asarray(flat, float)).astype(dtype)

    def predict(self, position: PyTree) -> Any:
        """A ForwardModel's outputs at `position`, which may have leading axes, as draws do.

        They have the simulator's structure and labels. Under a JAX transformation, a pandas or
        xarray object comes back as its arrays.
        """
        full = self._predict_full(position)
        return full if self.structure is None else self.structure.build(full)

    def _predict_full(self, position: PyTree) -> Any:
        values = self._predict_values(position)
        return values if self.structure is None else self.structure.expand(values)

    def _predict_values(self, position: PyTree) -> Any:
        if self.output_shape is None:
            raise TypeError(
                "predict gives a ForwardModel's outputs, but this model gives a log-density."
            )
        flat, dtype = self._flat(position), jnp.result_type(float)
        self._require(set(self.functions) & {"inputs"}, "predict")
        if is_traced(flat):
            return _over_rows(widened(self._predict), flat.astype(dtype))[0]
        with jax.enable_x64(True):
            rows = np.reshape(np.asarray(flat, float), (-1, flat.shape[-1]))
            padded = np.resize(rows, (-(-len(rows) // CHUNK), CHUNK, rows.shape[1]))
            parts = [self._predict_rows(chunk) for chunk in padded]
        outputs, penalties = (
            np.concatenate(each)[: len(rows)] for each in zip(*parts, strict=True)
        )
        if count := np.sum(penalties > UNTRUSTED_PENALTY):
            warnings.warn(
                f"{count} of {len(rows)} positions lie far from every evaluation, where the "
                "surrogate cannot be trusted.",
                stacklevel=4,
            )
        return outputs.reshape(*flat.shape[:-1], *self.output_shape)

    def with_functions(
        self, model: Any = None, *, prior: Any = None, logprior_fn: Any = None
    ) -> "Surrogate":
        """Give a loaded surrogate the arguments of `sample` that a file cannot hold.

        A ForwardModel's simulator is never called.
        """
        given = {
            "prior": prior,
            "logprior_fn": logprior_fn,
            "model": model if isinstance(model, ForwardModel) else None,
        }
        if missing := [name for name in given if name in self.functions and given[name] is None]:
            raise ValueError(f"This surrogate also needs the run's {' and '.join(missing)}.")
        if logprior_fn is not None and "logprior_fn" not in self.functions:
            raise ValueError("The run that made this surrogate had no logprior_fn.")
        prior = Prior.of(prior, self.numbering) if "prior" in self.functions else self._own_prior()
        layout = self._layout if prior is None else prior.layout
        density = Density.of(layout, model, logprior_fn, prior).tried_at(self.anchor)
        if self.output_shape is None:
            return replace(self, density=density)
        value = replace(self, density=density)._predict_values(self._layout.unflatten(self.anchor))
        return replace(self, density=density.tried_on(self.anchor, value, self.structure))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Surrogate):
            return NotImplemented
        (mine, structure), (theirs, others) = (
            jax.tree.flatten([getattr(each, f.name) for f in fields(each) if f.compare])
            for each in (self, other)
        )
        return str(structure) == str(others) and all(map(np.array_equal, mine, theirs))

    def __getstate__(self) -> dict[str, Any]:
        """As in a file, the user's functions are left out. They may not survive pickling."""
        return {f.name: getattr(self, f.name) if f.compare else None for f in fields(self)}

    def __repr__(self) -> str:
        count = len(self.components.log_weight)
        return f"Surrogate({count} component(s), {self._layout.size} parameter(s))"

    @functools.cached_property
    def _layout(self) -> Layout:
        layout = Layout.of(self.numbering)
        if not np.array_equal(layout.flatten(self.numbering, "position"), np.arange(layout.size)):
            raise ValueError(
                "This surrogate's positions are your own class. Load it with like=position."
            )
        # A prior's layout also has the integers and strings that it fixes.
        if self.density is not None:
            return self.density.layout
        if self.prior_factors:
            return Prior.from_description(layout, self.prior_factors).layout
        return layout

    @functools.cached_property
    def _frozen(self) -> Frozen:
        density = self.density
        if density is None:
            sources = self.sources
            inputs = (
                None
                if sources is None
                else lambda position: self._layout.ravel(position, "position")[sources]
            )
            density = Density.of(self._layout, None, None, self._own_prior())
            density = replace(
                density, inputs_fn=Cheap.of(inputs, "inputs", self._layout, is_scalar=False)
            )
        density = replace(density, output_shape=self.output_shape or ())
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return jax.tree.map(jnp.asarray, Frozen(self.components, self.anchor, density))

    @functools.cached_property
    def _logdensity(self) -> Callable[[Array], Array]:
        """Its gradient is worked out here in float64, not later in the caller's precision."""
        plain = functools.partial(_logdensity, self._frozen)
        function = jax.custom_jvp(widened(jax.jit(plain)))
        with_gradient = widened(jax.jit(jax.value_and_grad(plain)))

        @function.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = with_gradient(*primals)
            return value, jnp.sum(jnp.nan_to_num(gradient) * tangents[0])

        return function

    @functools.cached_property
    def _predict(self) -> Callable[[Array], tuple[Array, Array]]:
        return functools.partial(_predict, self._frozen)

    @functools.cached_property
    def _predict_rows(self) -> Callable[[np.ndarray], tuple[Array, Array]]:
        return jax.jit(jax.vmap(self._predict))

    def _flat(self, position: PyTree) -> Any:
        """A concrete position keeps its float64, whatever JAX's precision."""
        with jax.enable_x64(jax.enable_x64.value or not is_traced(position)):
            return self._layout.ravel(position, "position")

    def _own_prior(self) -> Prior | None:
        return (
            Prior.from_description(self._layout, self.prior_factors) if self.prior_factors else None
        )

    def _require(self, functions: Any, method: str) -> None:
        if self.density is None and functions:
            names = [name for name in ("model", "prior", "logprior_fn") if name in self.functions]
            arguments = ", ".join(f"{name}={name}" for name in names)
            raise ValueError(
                f"{method} needs functions of yours, which a saved result does not hold. Pass them "
                f"as you did to sample: surrogate = result.surrogate.with_functions({arguments})."
            )


def _over_rows(function: Callable, flat: Array) -> Any:
    for _ in flat.shape[:-1]:
        function = jax.vmap(function)
    return function(flat)


def _logdensity(frozen: Frozen, position: Array) -> Array:
    box = frozen.first.basin.coordinates.box
    position = box.wrap(position)
    is_inside = box.contains(jnp.where(box.lower < box.upper, position, box.lower))
    position = jnp.where(is_inside & (box.lower < box.upper), position, frozen.anchor)
    return jnp.where(is_inside, frozen.smooth(position), -jnp.inf)


def _predict(frozen: Frozen, position: Array) -> tuple[Array, Array]:
    owner, point, value, distance = frozen.read(frozen.first.basin.coordinates.box.wrap(position))
    return frozen.outputs(owner, value), frozen.penalty(distance, point)
