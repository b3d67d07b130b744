"""Find the points of an index that are nearest to a given one.

A search scans the block whose box is nearest, then the next, until no box is nearer than the k-th
point found. So the answer is exact whatever the order of the points, and empty blocks go unread.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lajax.surrogate.local.arrays import as_one_task
from lajax.surrogate.local.index import rank
from lajax.surrogate.local.table import Tables, pick, take_rows


class _Points(NamedTuple):
    closeness: Float[Array, " n"]
    rows: Int[Array, " n"]


def nearest(
    index: Tables, size: Int[Array, ""], point: Float[Array, " d"], count: int
) -> Int[Array, " count"]:
    """The rows of the `count` points nearest to `point`, nearest first.

    If there are only `size` < `count` points, the rows after them mean nothing.
    """
    point = jax.lax.stop_gradient(point)
    if point.size == 1:
        return _search_line(index, size, point[0], count)
    if index.lower.shape[1] == 1:
        return _best(_read_block(index, 0, point), count).rows
    return as_one_task(lambda: _search_blocks(index, point, count))


def _search_line(index: Tables, size: Array, point: Array, count: int) -> Int[Array, " count"]:
    """On a line, the `count` points to each side include the nearest `count`."""
    width = min(2 * count, *index.rows.shape)
    start = jnp.maximum(jnp.minimum(rank(index.keys, point) - count, size - width), 0)
    _, places = jax.lax.top_k(_closeness([index.keys.window(start, width=width) - point]), count)
    return take_rows([index.rows], start + places)[0]


def _search_blocks(index: Tables, point: Array, count: int) -> Int[Array, " count"]:
    # A block's ticket is the squared distance to its box, with its number in the lowest bits. Such
    # floats sort as their bits do, and a minimum of integers is far cheaper than an argmin.
    blocks = index.lower.shape[1]
    low_bits = 2 ** (blocks - 1).bit_length() - 1
    gaps = (
        jnp.maximum(jnp.maximum(index.lower.read(axis) - x, x - index.upper.read(axis)), 0)
        for axis, x in enumerate(point)
    )
    tickets = (-_closeness(gaps)).view(jnp.int32) & ~low_bits | jnp.arange(blocks, dtype=jnp.int32)

    def after(ticket: Array) -> Array:
        # Read as a float, the largest integer is NaN, which ends the search.
        return jnp.where(tickets > ticket, tickets, jnp.iinfo(jnp.int32).max).min()

    def could_improve(search: tuple[_Points, Array]) -> Array:
        found, ticket = search
        return -(ticket & ~low_bits).view(jnp.float32) > found.closeness[-1]

    def scan(search: tuple[_Points, Array]) -> tuple[_Points, Array]:
        found, ticket = search
        read = _read_block(index, ticket & low_bits, point)
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, read)
        return _best(both, count), after(ticket)

    first = tickets.min()
    start = _best(_read_block(index, first & low_bits, point), count), after(first)
    return jax.lax.while_loop(could_improve, scan, start)[0].rows


def _read_block(index: Tables, block: Array | int, point: Array) -> _Points:
    width = index.rows.shape[0] // index.lower.shape[1]
    start = block * width
    offsets = (
        index.coordinates.window(axis, start, width=width) - x for axis, x in enumerate(point)
    )
    return _Points(_closeness(offsets), index.rows.window(start, width=width))


def _best(points: _Points, count: int) -> _Points:
    missing = (0, max(0, count - points.rows.size))
    closeness = jnp.pad(points.closeness, missing, constant_values=-jnp.inf)
    closeness, places = jax.lax.top_k(closeness, count)
    return _Points(closeness, pick(jnp.pad(points.rows, missing), places))


def _closeness(offsets: Iterable[Float[Array, " n"]]) -> Float[Array, " n"]:
    """Minus the squared length, in float32, for which top_k is many times faster."""
    # A sum written out is vectorised along the points; a reduction is not.
    first, *rest = (row**2 for row in offsets)
    return -sum(rest, first).astype(jnp.float32)
