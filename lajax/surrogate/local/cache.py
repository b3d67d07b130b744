"""The evaluated set S: every point at which the model has been run, and what it returned."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lajax.surrogate.local.arrays import resized
from lajax.surrogate.local.index import (
    Index,
    build_index,
    empty_index,
    insert,
    reindex,
    resize_index,
)
from lajax.surrogate.local.search import nearest
from lajax.surrogate.local.table import Table, Tables, as_tables, take_rows
from lajax.surrogate.local.turns import in_turns

Result = TypeVar("Result")


class Cache(NamedTuple):
    """Evaluations in the order they were made. Rows from `size` on are padding.

    points
        Where the model was run.
    values
        What it returned: a number or an array a point. A row that is not finite marks zero
        density, and stays out of fits.
    weights
        Each point's weight in the regression.
    size
        The number of evaluations, n.
    lookup
        The neighbour index over `points`.
    origin
        The point from which the index whitens, so that a large offset costs no precision.
    whitening
        A matrix W, so that the distance from x to y is ‖W(x - y)‖. None for the identity.
    """

    points: Float[Array, "capacity d"]
    values: Float[Array, "capacity ..."]
    weights: Float[Array, " capacity"]
    size: Int[Array, ""]
    lookup: Index
    origin: Float[Array, " d"]
    whitening: Float[Array, "d d"] | None = None

    @property
    def capacity(self) -> int:
        return self.points.shape[-2]


class Neighbors(NamedTuple):
    """Evaluations near a point, nearest first, with their whitened `offsets` from it.

    If the cache holds too few, `exists` is false for the rest.
    """

    rows: Int[Array, " k"]
    exists: Bool[Array, " k"]
    offsets: Float[Array, "d k"]
    values: Float[Array, "k ..."]
    weights: Float[Array, " k"]


def build_cache(
    points: ArrayLike, values: ArrayLike, capacity: int, weights: ArrayLike | None = None
) -> Cache:
    """Make a cache from host arrays, in JAX's current precision. It compiles nothing."""
    dtype = jnp.result_type(float)
    points, values = np.asarray(points, dtype), np.asarray(values, dtype)
    weights = np.ones(len(points), dtype) if weights is None else np.asarray(weights, dtype)
    if points.ndim != 2 or not len(points) == len(values) == len(weights):
        raise ValueError(
            "points must have shape (n, d), with n values and n weights; got shapes "
            f"{points.shape}, {values.shape} and {weights.shape}."
        )
    if capacity < len(points):
        raise ValueError(f"capacity must be at least the {len(points)} points; got {capacity}.")
    return Cache(
        resized(points, 0, capacity),
        resized(values, 0, capacity),
        resized(weights, 0, capacity),
        jax.device_put(np.int32(len(points))),
        build_index(points, capacity),
        jax.device_put(np.zeros(points.shape[1], dtype)),
    )


def empty_cache(
    origin: Float[Array, " d"],
    axes: Float[Array, "d d"],
    value_shape: tuple[int, ...],
    capacity: int,
    whitening: Array | None,
) -> Cache:
    """A cache for points that spread about as far as `axes` from `origin`. It works under `jit`."""
    dim, dtype = origin.size, origin.dtype
    center, axes = (origin, axes) if whitening is None else (0 * origin, whitening @ axes)
    return Cache(
        jnp.zeros((capacity, dim), dtype),
        jnp.zeros((capacity, *value_shape), dtype),
        jnp.zeros(capacity, dtype),
        jnp.int32(0),
        empty_index(center, jnp.linalg.norm(axes), capacity),
        origin,
        whitening,
    )


@jax.jit
def add(
    cache: Cache,
    point: Float[Array, " d"],
    value: ArrayLike,
    weight: ArrayLike = 1.0,
    where: ArrayLike = True,
) -> Cache:
    """Append one evaluation, if `where` holds and there is room."""
    is_added = (cache.size < cache.capacity) & where
    row = jnp.where(is_added, cache.size, cache.capacity)
    point = point.astype(cache.points.dtype)
    return cache._replace(
        points=cache.points.at[row].set(point, mode="drop"),
        values=cache.values.at[row].set(value, mode="drop"),
        weights=cache.weights.at[row].set(weight, mode="drop"),
        size=cache.size + is_added,
        lookup=insert(cache.lookup, _indexed(cache, point), cache.size, is_added),
    )


def resize(cache: Cache, capacity: int) -> Cache:
    """Change the capacity of one cache or a batch, outside `jit`. It must still hold `size`."""
    axis = cache.size.ndim
    return cache._replace(
        points=resized(cache.points, axis, capacity),
        values=resized(cache.values, axis, capacity),
        weights=resized(cache.weights, axis, capacity),
        lookup=resize_index(cache.lookup, capacity),
    )


def rewhiten(cache: Cache, whitening: Float[Array, "d d"], center: Float[Array, " d"]) -> Cache:
    """Measure distances by a new `whitening`, for points that now gather around `center`."""
    cache = cache._replace(whitening=whitening)
    coordinates, center = _indexed(cache, cache.points), _indexed(cache, center)
    return cache._replace(
        lookup=reindex(cache.lookup._replace(center=center), coordinates, cache.size)
    )


def find_neighbors(cache: Cache, point: Float[Array, " d"], count: int) -> Neighbors:
    """The `count` evaluations nearest to `point`."""
    return use_neighbors(lambda neighbors: neighbors, cache, point, count)


def use_neighbors(
    function: Callable[[Neighbors], Result], cache: Cache, point: Float[Array, " d"], count: int
) -> Result:
    """``function(find_neighbors(...))``, which under `vmap` is part of each chain's turn."""
    if count > cache.capacity:
        raise ValueError(f"num_neighbors={count} exceeds the cache's capacity, {cache.capacity}.")

    def turn(cache: Tables, point: Table, indexed: Table) -> Result:
        size = cache.size.read()
        rows = nearest(cache.lookup, size, indexed.read(), count)
        points, values, weights = take_rows([cache.points, cache.values, cache.weights], rows)
        whitening = None if cache.whitening is None else cache.whitening.read()
        exists = jnp.arange(count) < size
        offsets = jnp.where(exists, whiten(whitening, points - point.read()).T, 0)
        return function(Neighbors(rows, exists, offsets, values, weights))

    arguments = cache, point, _indexed(cache, point)
    # A search on a line is the same few operations for every chain, so it gains from batching.
    return turn(*as_tables(arguments)) if point.size == 1 else in_turns(turn, *arguments)


def whiten(whitening: Array | None, offsets: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """Express differences of points in the coordinates in which distance is Euclidean."""
    return offsets if whitening is None else jnp.matmul(offsets, whitening.T, precision="highest")


def unwhiten(whitening: Array | None, offsets: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """The inverse of `whiten`."""
    return offsets if whitening is None else jnp.linalg.solve(whitening, offsets.T).T


def _indexed(cache: Cache, point: Array) -> Array:
    """The coordinates under which the index files `point`."""
    return point if cache.whitening is None else whiten(cache.whitening, point - cache.origin)
