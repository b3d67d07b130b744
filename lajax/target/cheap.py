"""A user's cheap function of a position: traced by JAX where it can be, and else run as it is."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from lajax.checks import scalar_output, traced_call
from lajax.target.argument import numbers_in
from lajax.target.fingerprint import fingerprint
from lajax.target.host import on_host, raise_kept_error
from lajax.target.layout import Layout

CHUNK, MAX_NUMBERS = 128, 2**18
"""Traced functions are compiled for this many rows, whatever the size of a batch; or for
fewer, if they would hold more than so many numbers."""
AGREEMENT = 1e-4
"""A traced value must be this near the plain one. It allows for data that are held in float32."""


@dataclass(frozen=True)
class Cheap:
    """A function of a flat position, and perhaps of a simulator's output, with a flat result.

    Once tried, it equals any other that computes the same, so that they share compiled code.
    """

    function: Callable[..., Any] = field(compare=False)
    name: str
    layout: Layout
    shape: tuple[int, ...]
    """Of the result. For a vector it is (-1,) until the function has been tried."""
    is_traced: bool = True
    identity: Hashable = field(default_factory=object)
    skips_nan: bool = False
    """Whether some of the output that it is given is NaN."""

    @classmethod
    def of(
        cls, function: Callable[..., Any] | None, name: str, layout: Layout, is_scalar: bool = True
    ) -> "Cheap | None":
        return None if function is None else cls(function, name, layout, () if is_scalar else (-1,))

    def tried_at(self, *arrays: np.ndarray) -> "Cheap":
        """Trace the function if that gives what calling it gives; else keep it on the host.

        The comparison catches a function that hides the failure of tracing in a ``try`` block.
        """
        return self.tried_at_rows(*(array[None] for array in arrays))

    def tried_at_rows(self, *rows: np.ndarray) -> "Cheap":
        """The same, with the comparison made at several points."""
        plain = replace(self, is_traced=False, identity=object())
        try:
            traced = replace(self, is_traced=True)
            identity = fingerprint(traced, *(array.shape[1:] for array in rows))
        except Exception:  # Whatever is the function's own fault is raised again here.
            return replace(plain, shape=plain.rows(*(array[:1] for array in rows)).shape[1:])
        traced = replace(traced, identity=identity)
        value, agrees = traced.rows(*rows), True
        for index, expected in enumerate(value):
            with suppress(Exception):  # It needs JAX's arrays.
                got = plain.rows(*(array[index, None] for array in rows))[0]
                agrees &= np.allclose(got, expected, AGREEMENT, AGREEMENT, equal_nan=True)
        return replace(traced if agrees else plain, shape=value.shape[1:])

    def __call__(self, position: Array, *rest: Array) -> Array:
        if not self.is_traced:
            return on_host(self.rows, self.shape, position, *rest)
        if self.shape == ():
            scalar = _forward_by_position(self._scalar) if self.skips_nan else self._scalar
            return scalar(position, *rest)
        numbers = [jnp.asarray(x, position.dtype) for x in numbers_in(self.structured(position))]
        return self._checked(ravel_pytree(numbers)[0])

    def structured(self, position: Array) -> PyTree:
        return traced_call(self.name, self.function, self.layout.argument(position))

    def rows(self, positions: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        """The function at each row, on the host."""
        if len(positions) == 0:
            return np.empty((0, *self.shape))
        if self.is_traced:
            return rows_of(
                Cheap.__call__, replace(self, shape=(-1,) * len(self.shape)), positions, *rest
            )
        calls = zip(self.layout.each(positions), *map(np.array, rest), strict=True)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return np.array([self._flat(self.function(*call)) for call in calls], np.float64)

    def output_gradients(self, positions: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The derivative of a traced function by its second argument, at each row."""
        return rows_of(_output_gradient, self, positions, outputs)

    def _scalar(self, position: Array, *rest: Array) -> Array:
        return scalar_output(self.name, self.function, self.layout.argument(position), *rest)

    def _flat(self, value: Any) -> Any:
        if self.shape != ():
            return self._checked(np.concatenate([[], *map(np.ravel, numbers_in(value))]))
        if isinstance(value, float):
            return value
        if value is None or np.size(value) != 1:
            got = "None" if value is None else f"shape {np.shape(value)}"
            raise ValueError(f"{self.name} must return one number, but returned {got}.")
        return np.asarray(value, np.float64).item()

    def _checked(self, flat: Any) -> Any:
        if flat.size == 0:
            raise ValueError(f"{self.name} must return at least one number.")
        return flat


def rows_of(method: Callable[..., Array], owner: Hashable, *arrays: np.ndarray) -> np.ndarray:
    """``method(owner, *row)`` for each row, compiled once for all equal owners, in float64."""
    count = len(arrays[0])
    if count == 0:
        return np.empty(0)
    size = min(CHUNK, max(1, MAX_NUMBERS // max(array[0].size for array in arrays)))
    chunks = np.arange(-(-count // size) * size).reshape(-1, size) % count
    with jax.enable_x64(True):
        parts = [_mapped(method, owner, *(array[rows] for array in arrays)) for rows in chunks]
    rows = np.concatenate(parts)[:count]
    raise_kept_error()
    return rows


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(method: Callable[..., Array], owner: Hashable, *arrays: Array) -> Array:
    return jax.vmap(partial(method, owner))(*arrays)


def _forward_by_position(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """`function`, differentiated by the position in forward mode.

    In reverse mode a term that `nansum` drops still adds 0 × NaN to the slope by a noise level.
    """

    def real(position: Array, output: Array) -> Array:
        return function(position, output).astype(position.dtype)

    wrapped = jax.custom_jvp(real)

    @wrapped.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        value, by_output = jax.value_and_grad(real, 1)(*primals)
        by_position = jax.jacfwd(real)(*primals)
        return value, jnp.sum(by_position * tangents[0]) + jnp.sum(by_output * tangents[1])

    return wrapped


def _output_gradient(function: Cheap, position: Array, output: Array) -> Array:
    return jax.grad(lambda output: jnp.asarray(function(position, output), float))(output)
