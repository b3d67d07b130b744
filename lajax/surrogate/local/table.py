"""Read small parts of a large array, at a cost that does not grow with the array."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from lajax.surrogate.local.arrays import as_one_task, with_vmap_rule

# On a CPU, XLA splits a gather from an array this large across threads, however few rows it takes,
# and waking them costs more than a step. Rows up to SHORT_ROW_BYTES are then copied in a loop.
THREADED_GATHER_BYTES = 2**18
SHORT_ROW_BYTES = 2**8

Tables = Any  # A pytree with a `Table` in the place of each array.


class Table(NamedTuple):
    """The array ``stack[place]``, left where it is. Slicing it out would copy it."""

    stack: Array
    place: tuple[Int[Array, ""], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape[len(self.place) :]

    def read(self, *indices: Array | int) -> Array:
        """``array[indices]``."""
        shape = self.shape[len(indices) :]
        return self._slice((*indices, *[0] * len(shape)), shape)

    def window(self, *start: Array | int, width: int) -> Array:
        """`width` entries along the last axis, from ``array[start]`` on."""
        return self._slice(start, (width,))

    def _slice(self, start: tuple[Array | int, ...], shape: tuple[int, ...]) -> Array:
        corner = [jnp.int32(index) for index in (*self.place, *start)]
        sizes = (1,) * (self.stack.ndim - len(shape)) + shape
        part = jax.lax.dynamic_slice(self.stack, corner, sizes, allow_negative_indices=False)
        return part.reshape(shape)


def as_tables(arrays: PyTree) -> Tables:
    return jax.tree.map(Table, arrays)


def take_rows(tables: list[Table], rows: Int[Array, " k"]) -> list[Array]:
    """``array[rows]`` for each of `tables`, and rows that are known to exist."""
    largest = max(math.prod(table.shape) * table.stack.dtype.itemsize for table in tables)
    if largest <= THREADED_GATHER_BYTES:
        return [pick(table.read(), rows) for table in tables]
    if largest <= SHORT_ROW_BYTES * tables[0].shape[0]:
        copy_rows = with_vmap_rule(_copy_rows, _gather_for_batch)
        return jax.lax.platform_dependent(tables, rows, cpu=copy_rows, default=_gather_rows)
    return _gather_rows(tables, rows)


def pick(array: Array, *indices: Array) -> Array:
    """``array[indices]``, for indices that are known to be in bounds."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gather_rows(tables: list[Table], rows: Array) -> list[Array]:
    return [pick(table.stack, *table.place, rows) for table in tables]


def _copy_rows(tables: list[Table], rows: Array) -> list[Array]:
    return as_one_task(lambda: jax.lax.map(lambda row: [table.read(row) for table in tables], rows))


def _gather_for_batch(size: int, in_axes: tuple, tables: list[Table], rows: Array) -> list[Array]:
    return jax.vmap(_gather_rows, in_axes, axis_size=size)(tables, rows)
