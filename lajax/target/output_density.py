"""The user's density of a simulator's output, as a function of the values inside lajax.

Called as it is, it gets the simulator's own structure. JAX cannot trace pandas or xarray objects,
so there are other ways to hand it traced values. One is used only if it gives the same results.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.target.cheap import Cheap
from lajax.target.scalars import MAX_SCALARS, call_with_scalars
from lajax.target.structure import Structure


class OnValues:
    """Traced, it is given the same structure, with bare arrays in place of labelled ones.

    A density with a method ``__lajax_bind__(structure)`` returns from it a function to call
    instead, of a position and the flattened full array.
    """

    def __init__(self, own: Callable[[Any, Any], Any], structure: Structure) -> None:
        self.own: Any = own.own if isinstance(own, OnValues) else own
        self.structure = structure
        bind = getattr(self.own, "__lajax_bind__", None)
        self.bound = bind and bind(structure)

    def __call__(self, position: PyTree, values: Any) -> Any:
        if self.bound is not None:
            return self.bound(position, self.structure.expand(values).ravel())
        if isinstance(values, np.ndarray):
            return self.own(position, self._output(values))
        return self._traced(position, values)

    def _traced(self, position: PyTree, values: Array) -> Any:
        return self.own(position, self._output(values))

    def _output(self, values: Any) -> Any:
        full = self.structure.expand(values)
        return full if self.structure.is_plain else self.structure.build(full)


class _OnOneArray(OnValues):
    def _traced(self, position: PyTree, values: Array) -> Any:
        return self.own(position, self.structure.expand(values))


class _OnScalars(OnValues):
    def _traced(self, position: PyTree, values: Array) -> Any:
        return call_with_scalars(self.own, position, values, self.structure)


def reading(density: Cheap, structure: Structure) -> Cheap:
    """`density` for values of this `structure`. It is traced, unless it is owed labels."""
    function = OnValues(density.function, structure)
    is_traced = structure.as_array or structure.part.is_traceable or function.bound is not None
    has_gaps = bool(structure.missing)
    return Cheap(function, density.name, density.layout, (), is_traced, skips_nan=has_gaps)


def tried(
    density: Cheap, structure: Structure, position: Float[np.ndarray, " d"], value: np.ndarray
) -> tuple[Cheap, Structure]:
    """`reading`, traced in the first way that works, and the structure that it can take."""
    try:
        return _first_that_traces(density, structure, position, value), structure
    except Exception:
        # Before outputs kept their structure, a tuple or a table arrived as one array.
        if structure.part.is_array_like and not (structure.is_plain or structure.as_array):
            with suppress(Exception):
                return tried(density, replace(structure, as_array=True), position, value)
        raise


def _first_that_traces(
    density: Cheap, structure: Structure, position: np.ndarray, value: np.ndarray
) -> Cheap:
    density = reading(density, structure)
    if structure.is_plain or structure.as_array:
        return density.tried_at(position, value)
    rows = np.array([position, position]), np.array([value, _scrambled(value)])
    density, part = density.tried_at_rows(*rows), structure.part
    others = {
        _OnOneArray: part.is_array_like and part.kind == "group",
        _OnScalars: not part.is_traceable and value.size <= MAX_SCALARS,
    }
    for way, applies in others.items():
        if applies and not density.is_traced:
            density = replace(density, function=way(density.function, structure))
            density = density.tried_at_rows(*rows)
    return density


def _scrambled(value: np.ndarray) -> np.ndarray:
    """Nearby numbers that all differ, so that pairing them with other data would show."""
    shares = np.random.default_rng(0).uniform(0, 0.3, value.shape)
    return value + shares * np.where(value == 0, 1, -value)
