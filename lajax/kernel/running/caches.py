"""The caches of a batch, on the host: grow them, merge them, and let many chains view one.

In a batch that shares a cache, each of the cache's arrays is a NumPy view whose chain axis has a
stride of zero. It looks like any other batch, and takes the memory of one cache.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from lajax.kernel.state import LAState
from lajax.surrogate.local.arrays import resized
from lajax.surrogate.local.cache import Cache, resize
from lajax.surrogate.local.index import build_index


def share(chains: LAState, cache: Cache) -> LAState:
    """The batch of `chains`, all viewing the one `cache`. Their own cache may be None."""
    return chains._replace(cache=_views(cache, len(chains.level)))


def replicate(state: LAState, rng_keys: PRNGKeyArray) -> LAState:
    """A chain for each key, all starting as `state` and viewing its cache."""
    chains = _views(state._replace(rng_key=None), len(rng_keys))  # type: ignore[arg-type]
    return chains._replace(rng_key=rng_keys)


def without_cache(state: LAState) -> LAState:
    return state._replace(cache=None)  # type: ignore[arg-type]


def one_position(state: LAState) -> PyTree:
    """The position of the only chain, or of the first."""
    return _chain(state.position, 0) if state.level.ndim else state.position


def common_cache(caches: Cache) -> Cache | None:
    """The one cache that every chain of a batch holds, or None if theirs differ."""
    if not _is_shared(caches):
        # Saving, or a user's own vmap, turns views into copies. The index follows from the rest.
        contents = jax.tree.leaves(caches._replace(lookup=None))  # type: ignore[arg-type]
        for array in map(np.asarray, contents):
            if not all(np.array_equal(row, array[0], equal_nan=True) for row in array[1:]):
                return None
    return jax.device_put(_chain(caches, 0))


def merge(caches: Cache) -> Cache:
    """One cache with every distinct evaluation of a batch, in the first chain's metric."""
    caches = jax.tree.map(np.asarray, caches)
    places: dict[bytes, tuple[int, int]] = {}
    for chain, size in enumerate(caches.size):
        for row, point in enumerate(caches.points[chain, :size]):
            places.setdefault(point.tobytes(), (chain, row))
    kept = tuple(np.transpose(list(places.values())))
    first, capacity = _chain(caches, 0), doubled(caches.capacity, len(places))
    points = caches.points[kept]
    indexed = points if first.whitening is None else (points - first.origin) @ first.whitening.T
    merged = first._replace(
        points=resized(points, 0, capacity),
        values=resized(caches.values[kept], 0, capacity),
        weights=resized(caches.weights[kept], 0, capacity),
        size=np.int32(len(points)),
        lookup=build_index(indexed, capacity),
    )
    return jax.device_put(merged)


def with_capacity(state: LAState, capacity: int) -> LAState:
    """Resize the cache of one chain or a batch. One that is shared stays shared."""
    if capacity != state.cache.capacity:
        if _is_shared(state.cache):
            state = share(state, resize(_chain(state.cache, 0), capacity))
        else:
            state = state._replace(cache=resize(state.cache, capacity))
    return state._replace(cache_full=jnp.zeros_like(state.cache_full))


def doubled(capacity: int, size: int) -> int:
    """`capacity`, doubled until it holds `size`."""
    return capacity * 2 ** max(0, math.ceil(math.log2(size / capacity)))


def _is_shared(caches: Cache) -> bool:
    return all(
        isinstance(leaf, np.ndarray) and leaf.strides[:1] == (0,)
        for leaf in jax.tree.leaves(caches)
    )


def _views(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), tree)


def _chain(tree: PyTree, chain: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[chain], tree)
