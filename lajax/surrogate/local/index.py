"""An exact nearest-neighbour index: points in Z-order, cut into blocks with bounding boxes.

The order keeps the boxes small. Blocks are contiguous and all one size, which suits XLA and `vmap`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lajax.surrogate.local.arrays import any_chain, resized
from lajax.surrogate.local.table import Table

# Points in a block, by dimension. Small blocks skip more points, at the price of more rounds of
# top_k. In many dimensions hardly any block can be skipped, so they may as well be large.
BLOCK_SIZES = {2: 256, 3: 512, 4: 1024}
LARGEST_BLOCK = 2048
# The order resolves asinh((x - center) / scale) up to this. Farther reach means coarser cells.
ORDER_REACH = 8.0
ORDER_BITS = 24  # What a float32 holds exactly.


class Index(NamedTuple):
    """Points sorted by key, and padded with infinity.

    coordinates, keys, rows
        Each point, its place on the Z-order curve, and its row in the cache.
    lower, upper
        The corners of each block's bounding box.
    center, scale
        Roughly where the points lie, and how widely. They affect only the speed.
    """

    coordinates: Float[Array, "d slots"]
    keys: Float[Array, " slots"]
    rows: Int[Array, " slots"]
    lower: Float[Array, "d blocks"]
    upper: Float[Array, "d blocks"]
    center: Float[Array, " d"]
    scale: Float[Array, ""]


class _Shift(NamedTuple):
    """An insertion that has reached `block`, and has `displaced` the last entry of the one before.

    The block's `contents` are read a round ahead. XLA copies an array that is read, then written.
    """

    whole: Index
    block: Int[Array, ""]
    contents: list[Array]
    displaced: list[Array]


def index_shape(dim: int, capacity: int) -> tuple[int, int]:
    """The number of slots and of blocks that hold `capacity` points."""
    block_size = min(capacity, BLOCK_SIZES.get(dim, LARGEST_BLOCK))
    blocks = math.ceil(capacity / block_size)
    return blocks * block_size, blocks


def build_index(points: Float[np.ndarray, "n d"], capacity: int) -> Index:
    """Index host points, on the host."""
    slots, blocks = index_shape(points.shape[1], capacity)
    sample = points if len(points) else np.zeros((1, points.shape[1]), points.dtype)
    center = np.median(sample, axis=0)
    scale = np.asarray(np.median(np.abs(sample - center)) or 1, points.dtype)
    keys = _keys(np, points, center, scale)
    order, spare = np.argsort(keys, kind="stable"), (0, slots - len(points))
    coordinates = np.pad(points[order].T, ((0, 0), spare), constant_values=np.inf)
    keys = np.pad(keys[order], spare, constant_values=np.inf)
    rows = np.pad(order, spare).astype(np.int32)
    arrays = coordinates, keys, rows, *_boxes(np, coordinates, blocks), center, scale
    return Index(*jax.device_put(arrays))


def empty_index(center: Float[Array, " d"], scale: Float[Array, ""], capacity: int) -> Index:
    slots, blocks = index_shape(center.size, capacity)
    coordinates = jnp.full((center.size, slots), jnp.inf, center.dtype)
    corner = coordinates[:, :blocks]
    return Index(
        coordinates, coordinates[0], jnp.zeros(slots, jnp.int32), corner, -corner, center, scale
    )


def resize_index(index: Index, capacity: int) -> Index:
    """Change the capacity of one index or a batch, on the host. It must still hold every point."""
    slots, blocks = index_shape(index.center.shape[-1], capacity)
    return index._replace(
        coordinates=resized(index.coordinates, -1, slots, np.inf),
        keys=resized(index.keys, -1, slots, np.inf),
        rows=resized(index.rows, -1, slots),
        lower=resized(index.lower, -1, blocks, np.inf),
        upper=resized(index.upper, -1, blocks, -np.inf),
    )


def reindex(index: Index, points: Float[Array, "capacity d"], size: Int[Array, ""]) -> Index:
    """Index the first `size` of `points` afresh, under `jit`."""
    slots = index.rows.size
    points = jnp.pad(points, ((0, slots - len(points)), (0, 0)))
    is_stored = jnp.arange(slots) < size
    keys = jnp.where(is_stored, _keys(jnp, points, index.center, index.scale), jnp.inf)
    rows = jnp.where(is_stored, jnp.argsort(keys), 0).astype(jnp.int32)
    coordinates = jnp.where(is_stored, points[rows].T, jnp.inf)
    lower, upper = _boxes(jnp, coordinates, index.lower.shape[1])
    keys = jnp.where(is_stored, keys[rows], jnp.inf)
    return Index(coordinates, keys, rows, lower, upper, index.center, index.scale)


def insert(
    index: Index, point: Float[Array, " d"], row: Int[Array, ""], where: Bool[Array, ""]
) -> Index:
    """Insert `point` in order, if `where` holds. It is number `row`, and must have a spare slot."""
    width = index.rows.size // index.lower.shape[1]
    key = _keys(jnp, point, index.center, index.scale)
    slot = jnp.where(where, rank(Table(index.keys), key), index.rows.size)
    entry = [point[:, None], key[None], row[None]]

    def read(index: Index, block: Array) -> list[Array]:
        arrays = index.coordinates, index.keys, index.rows
        return [jax.lax.dynamic_slice_in_dim(array, block * width, width, -1) for array in arrays]

    def shift_block(shift: _Shift) -> _Shift:
        slots = shift.block * width + jnp.arange(width)

        def spliced(old: Array, new: Array, displaced: Array) -> Array:
            moved = jnp.append(displaced, old[..., :-1], -1)
            return jnp.where(slots < slot, old, jnp.where(slots == slot, new, moved))

        contents = map(spliced, shift.contents, entry, shift.displaced)
        index, following = _with_block(shift.whole, shift.block, *contents), shift.block + 1
        displaced = [old[..., -1:] for old in shift.contents]
        return _Shift(index, following, read(index, following), displaced)

    def has_more(shift: _Shift) -> Array:
        return any_chain(where & (shift.block * width <= row))

    first = jnp.int32(0)
    start = _Shift(index, first, read(index, first), entry)
    return jax.lax.while_loop(has_more, shift_block, start).whole


def rank(keys: Table, key: Float[Array, ""]) -> Int[Array, ""]:
    """How many of the sorted `keys` are at most `key`."""
    (slots,) = keys.shape

    def bisect(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        count, stride = carry
        trial = jnp.minimum(count + stride, slots)
        return (jnp.where(keys.read(trial - 1) <= key, trial, count), stride >> 1), None

    rounds = slots.bit_length()
    return jax.lax.scan(bisect, (jnp.int32(0), jnp.int32(2 ** (rounds - 1))), length=rounds)[0][0]


def _with_block(index: Index, block: Array, coordinates: Array, keys: Array, rows: Array) -> Index:
    put = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=-1)
    start, (lower, upper) = block * keys.size, _boxes(jnp, coordinates, 1)
    return index._replace(
        coordinates=put(index.coordinates, coordinates, start),
        keys=put(index.keys, keys, start),
        rows=put(index.rows, rows, start),
        lower=put(index.lower, lower, block),
        upper=put(index.upper, upper, block),
    )


def _keys(xp: Any, points: Any, center: Any, scale: Any) -> Any:
    """Interleave the bits of the coordinates, with NumPy or JAX. On a line, keep the coordinate."""
    if center.size == 1:
        return points[..., 0]
    dim = min(center.size, ORDER_BITS)
    bits = np.arange(ORDER_BITS // dim, dtype=np.int32)
    unit = xp.arcsinh((points - center)[..., :dim] / scale) / (2 * ORDER_REACH) + 0.5
    cells = xp.clip(unit * 2**bits.size, 0, 2**bits.size - 1).astype(np.int32)
    places = bits * dim + np.arange(dim, dtype=np.int32)[:, None]
    return (((cells[..., None] >> bits) & 1) << places).sum(axis=(-2, -1)).astype(points.dtype)


def _boxes(xp: Any, coordinates: Any, blocks: int) -> tuple[Any, Any]:
    blocked = coordinates.reshape(len(coordinates), blocks, -1)
    return blocked.min(axis=2), xp.where(blocked < np.inf, blocked, -np.inf).max(axis=2)
