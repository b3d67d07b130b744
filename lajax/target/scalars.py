"""Trace a function of pandas or xarray objects, one number at a time.

They cannot hold a traced array, but they can hold Python objects, and leave the arithmetic to
those. Aligning, selecting and summing are then done once, while JAX records the arithmetic, and
not at each of a run's 10⁵ uses. Whatever else a function does to a `Scalar` raises.
"""

import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lajax.target.layout import ordered_map
from lajax.target.structure import Structure

MAX_SCALARS = 200
"""Outputs that are traced this way. The time to compile grows with their number."""


def _binary(operation: Callable[[Any, Any], Any]) -> tuple[Callable, Callable]:
    """An operator's method, and the one for when the `Scalar` stands on the right."""

    def method(function: Callable[[Any, Any], Any]) -> Callable:
        def apply(self: "Scalar", other: Any) -> Any:
            if isinstance(other, Scalar):
                return Scalar(function(self.value, other.value))
            if not isinstance(other, Real):
                return NotImplemented
            # A missing value stays one that pandas can see, and skip.
            return math.nan if math.isnan(other) else Scalar(function(self.value, other))

        return apply

    return method(operation), method(lambda right, left: operation(left, right))


def _unary(function: Callable[[Array], Array]) -> Callable:
    return lambda self: Scalar(function(self.value))


class Scalar:
    """One traced number. NumPy applies a function such as `log` by calling the method so named."""

    def __init__(self, value: Array) -> None:
        self.value = value

    __add__, __radd__ = _binary(operator.add)
    __sub__, __rsub__ = _binary(operator.sub)
    __mul__, __rmul__ = _binary(operator.mul)
    __truediv__, __rtruediv__ = _binary(operator.truediv)
    __pow__, __rpow__ = _binary(operator.pow)
    __neg__, __abs__, sqrt = map(_unary, (jnp.negative, jnp.abs, jnp.sqrt))
    exp, log, log10, log1p = map(_unary, (jnp.exp, jnp.log, jnp.log10, jnp.log1p))

    def __bool__(self, *_: Any) -> NoReturn:
        # Not a TypeError, which pandas would take for an answer.
        raise RuntimeError("A traced number has no value to test.")

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__


def call_with_scalars(
    function: Callable[[Any, Any], Any], position: PyTree, values: Array, structure: Structure
) -> Any:
    """``function(position, output)`` for a traced `position` and traced `values`."""
    full = np.full(structure.size, math.nan, object)
    full[structure.kept] = _as_scalars(values.ravel())
    position = ordered_map(lambda x: _as_scalars(x) if isinstance(x, jax.Array) else x, position)
    result = function(position, structure.build(full.reshape(structure.full_shape)))
    result = np.asarray(result).item()
    return result.value if isinstance(result, Scalar) else result


def _as_scalars(array: Array) -> Any:
    scalars = np.array([Scalar(value) for value in jnp.unstack(array.ravel())], object)
    return scalars.reshape(array.shape)[()]
