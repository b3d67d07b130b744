import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax.surrogate.local.cache import add, build_cache, find_neighbors, resize, rewhiten


def cloud(rng, count, dim):
    """Heavy tails, a dense cluster and exact duplicates."""
    points = rng.standard_t(3, (count, dim))
    points[::3] = 2 + 1e-3 * points[::3]
    points[1::50] = points[1]
    return points


def assert_finds_nearest(cache, points, queries, count, whitening=None, batched=True):
    def search(query):
        return find_neighbors(cache, query, count).rows

    search_all = jax.vmap(search) if batched else lambda queries: jax.lax.map(search, queries)
    rows = np.asarray(jax.jit(search_all)(queries))
    offsets = points - queries[:, None]
    distances = np.linalg.norm(offsets if whitening is None else offsets @ whitening.T, axis=2)
    assert all(len(set(found)) == count for found in rows)
    # Ranking is in float32, so distances that agree to that precision may swap.
    np.testing.assert_allclose(
        np.take_along_axis(distances, rows, 1), np.sort(distances)[:, :count], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("dim", "size", "capacity", "count", "batched"),
    [
        (1, 7, 8, 6, True),
        (1, 3000, 5000, 6, True),
        (2, 50_000, 65_536, 15, False),
        (2, 700, 1000, 200, True),
        (2, 700, 1000, 300, True),  # More neighbours than a block holds.
        (2, 20, 65_536, 15, True),
        (3, 100, 100, 20, True),
        (9, 5000, 8192, 65, True),
    ],
)
def test_index_agrees_with_brute_force(dim, size, capacity, count, batched):
    rng = np.random.default_rng(dim)
    points = cloud(rng, size, dim)
    queries = np.concatenate([cloud(rng, 60, dim), points[:3], 1e4 * cloud(rng, 3, dim)])
    cache = build_cache(points, np.zeros(size), capacity)
    assert_finds_nearest(cache, points, queries, count, batched=batched)


@pytest.mark.parametrize("coordinate", [np.nan, np.inf, -np.inf, 1e30])
def test_a_search_from_nowhere_ends_with_rows_that_exist(coordinate):
    cache = build_cache(cloud(np.random.default_rng(0), 700, 2), np.zeros(700), 1024)
    rows = find_neighbors(cache, jnp.array([coordinate, 0.0]), 15).rows
    assert 0 <= rows.min() <= rows.max() < 700


@pytest.mark.parametrize("dim", [1, 2])
def test_index_survives_adding_resizing_and_rewhitening(dim):
    rng = np.random.default_rng(0)
    points, queries = cloud(rng, 600, dim), cloud(rng, 50, dim)
    cache = resize(build_cache(points[:20], points[:20, 0], 20), 700)
    for point in points[20:]:
        cache = add(cache, point, point[0])
    np.testing.assert_array_equal(cache.points[:600], points)
    np.testing.assert_array_equal(cache.values[:600], points[:, 0])
    assert_finds_nearest(resize(cache, 600), points, queries, 12)

    whitening = rng.normal(size=(dim, dim))
    cache = jax.jit(rewhiten)(cache, whitening, jnp.ones(dim))
    assert_finds_nearest(cache, points, queries, 12, whitening)


@pytest.mark.parametrize("dim", [1, 2])
def test_chains_of_different_sizes_add_at_once(dim):
    rng = np.random.default_rng(0)
    sizes, wheres = [0, 255, 256, 2047, 2048, 2500, 4095], np.arange(7) != 5
    clouds = [cloud(rng, max(size + 1, 2), dim)[: size + 1] for size in sizes]
    caches = [build_cache(points[:-1], points[:-1, 0], 4096) for points in clouds]
    together = jax.vmap(add)(
        jax.tree.map(lambda *leaves: np.stack(leaves), *caches),
        np.array([points[-1] for points in clouds]),
        np.zeros(7),
        np.ones(7),
        wheres,
    )
    for chain, (points, where) in enumerate(zip(clouds, wheres, strict=True)):
        index = jax.tree.map(lambda leaf, chain=chain: np.asarray(leaf[chain]), together.lookup)
        size = len(points) - (not where)
        np.testing.assert_array_equal(np.sort(index.rows[:size]), np.arange(size))
        np.testing.assert_array_equal(index.coordinates.T[:size], points[index.rows[:size]])
        assert np.isinf(index.coordinates[:, size:]).all()
        assert (index.keys[:-1] <= index.keys[1:]).all()
        blocks = np.ma.masked_invalid(index.coordinates.reshape(*index.lower.shape, -1))
        np.testing.assert_array_equal(index.lower, blocks.min(axis=2).filled(np.inf))
        np.testing.assert_array_equal(index.upper, blocks.max(axis=2).filled(-np.inf))


@pytest.mark.parametrize(("capacity", "where"), [(3, True), (4, False)])
def test_add_changes_nothing_if_full_or_masked(capacity, where):
    cache = build_cache(np.eye(3), np.ones((3, 2)), capacity)
    after = add(cache, jnp.zeros(3), jnp.zeros(2), where=where)
    jax.tree.map(np.testing.assert_array_equal, after, cache)


def test_build_cache_refuses_mismatches():
    with pytest.raises(ValueError, match="capacity"):
        build_cache(np.eye(3), np.ones(3), 2)
    with pytest.raises(ValueError, match="n values"):
        build_cache(np.eye(3), np.ones(2), 4)
