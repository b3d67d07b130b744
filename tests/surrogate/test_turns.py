"""Fits under `vmap` and differentiation give what each chain would get alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax import fit_local_poly
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import build_cache, find_neighbors, rewhiten

assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def make_cache(rng, dim, size, capacity, shape=()):
    points, values = rng.normal(size=(size, dim)), rng.normal(size=(size, *shape))
    return build_cache(points, values, capacity, rng.uniform(0.5, 1, size))


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def fit(cache, point):
    basis = Basis(point.size, 2)
    return fit_local_poly(cache, point, basis, 2 * basis.size)


@pytest.mark.parametrize(
    ("dim", "capacity", "shape"),
    [(1, 40_000, ()), (2, 1024, ()), (2, 40_000, ()), (3, 1024, (50,)), (5, 1024, ())],
)
def test_each_chain_reads_its_own_cache(dim, capacity, shape):
    rng = np.random.default_rng(0)
    caches = [make_cache(rng, dim, size, capacity, shape) for size in (900, 50, 400)]
    points = rng.normal(size=(3, dim))
    together = jax.jit(jax.vmap(fit))(stack(caches), points)
    jax.tree.map(assert_close, together, stack(list(map(fit, caches, points))))


def test_chains_may_share_some_of_a_cache():
    rng = np.random.default_rng(0)
    cache, point = make_cache(rng, 3, 700, 1024), rng.normal(size=3)
    cache = jax.jit(rewhiten)(cache, rng.normal(size=(3, 3)), jnp.zeros(3))
    values = rng.normal(size=(1024, 4))

    def refit(values):
        return fit(cache._replace(values=values), point)

    jax.tree.map(assert_close, jax.vmap(refit, 1)(values), stack(list(map(refit, values.T))))


@pytest.mark.parametrize("inner_axis", [0, None])
def test_nested_vmaps_find_what_brute_force_does(inner_axis):
    rng = np.random.default_rng(0)
    caches = stack([stack([make_cache(rng, 2, 600, 600) for _ in range(3)]) for _ in range(2)])
    queries = rng.normal(size=(2, 3, 2))
    points = caches.points
    if inner_axis is None:
        caches, points = jax.tree.map(lambda leaf: leaf[:, 0], caches), points[:, :1]

    search = jax.vmap(lambda cache, query: find_neighbors(cache, query, 9).rows, (inner_axis, 0))
    distances = np.linalg.norm(points - queries[:, :, None], axis=-1)
    np.testing.assert_array_equal(jax.vmap(search)(caches, queries), distances.argsort()[..., :9])


@pytest.mark.parametrize(
    ("dim", "capacity", "shape"), [(1, 80_000, ()), (2, 1024, ()), (2, 40_000, ()), (3, 1024, (2,))]
)
def test_fits_can_be_differentiated_inside_and_outside_vmap(dim, capacity, shape):
    rng = np.random.default_rng(0)
    cache, points = make_cache(rng, dim, 600, capacity, shape), rng.normal(size=(3, dim))

    def value(point, values=cache.values):
        return fit(cache._replace(values=values), point).value.sum()

    slopes = jax.vmap(fit, (None, 0))(cache, points).gradient.reshape(3, -1, dim).sum(axis=1)
    assert_close(jax.vmap(jax.grad(value))(points), slopes)
    assert_close(jax.grad(lambda points: jax.vmap(value)(points).sum())(points), slopes)
    # The fit reproduces constants, so each output's weights on the values add up to one.
    assert_close(jax.grad(value, 1)(points[0], cache.values).sum(axis=0), np.ones(shape))
