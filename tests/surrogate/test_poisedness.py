import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import build_cache
from lajax.surrogate.local.poisedness import initial_design, maximize_poisedness, refinement_point

find_point = jax.jit(refinement_point, static_argnums=(3, 4, 6))


def lagrange_norms(basis, neighbors, points):
    inverse = np.linalg.pinv(np.asarray(basis(jnp.asarray(neighbors.T))))
    return np.linalg.norm(inverse @ np.asarray(basis(jnp.asarray(points.T))), axis=0)


@pytest.mark.parametrize("fraction", [1.0, 0.25])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_search_matches_a_dense_search(dim, fraction):
    rng, basis = np.random.default_rng(dim), Basis(dim)
    count = 2 * basis.size
    directions = rng.normal(size=(20_000, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ball = np.concatenate([directions, directions * rng.random((20_000, 1))])
    for trial in range(10):
        neighbors = rng.normal(size=(count, dim))
        reach = fraction * np.linalg.norm(neighbors, axis=1).max()
        cache = build_cache(neighbors, np.zeros(count), count)
        peak = maximize_poisedness(
            jax.random.key(trial), cache, jnp.zeros(dim), basis, count, fraction
        )
        dense = lagrange_norms(basis, neighbors, reach * ball).max()
        assert peak.norm == pytest.approx(dense, rel=0.01)
        assert peak.norm == pytest.approx(lagrange_norms(basis, neighbors, peak.point[None])[0])
        assert np.linalg.norm(peak.point) <= reach * (1 + 1e-12)


@pytest.mark.parametrize("offset", [0.0, 0.002, 0.03])
def test_a_duplicate_or_near_repeat_is_replaced_by_a_random_point_of_the_ball(offset):
    # The peak is on the rim. One end of the rim is taken, and the other is 2 * offset from a point.
    points = np.array([[-1.0], [1.0], [-0.2], [-0.1], [0.1], [0.2]])
    cache, basis, center = build_cache(points, np.zeros(6), 6), Basis(1), jnp.full(1, offset)
    peak = maximize_poisedness(jax.random.key(0), cache, center, basis, 6, 1.0)
    assert abs(peak.point[0] - offset) == pytest.approx(1 + offset)
    chosen = np.array([find_point(jax.random.key(i), cache, center, basis, 6) for i in range(200)])
    distances = abs(chosen - offset) / (1 + offset)
    assert distances.max() < 1
    assert distances.mean() == pytest.approx(0.5, abs=4 * (1 / 12 / 200) ** 0.5)


def test_a_peak_on_open_ground_is_kept():
    points = np.array([[-1.0], [0.7], [-0.2], [-0.1], [0.1], [0.2]])
    cache = build_cache(points, np.zeros(6), 6)
    assert find_point(jax.random.key(0), cache, jnp.zeros(1), Basis(1), 6)[0] == pytest.approx(1)


def test_collinear_neighbors_get_a_point_off_their_line():
    line = np.c_[np.linspace(-1, 1, 12), np.zeros(12)]
    cache = build_cache(line, np.zeros(12), 12)
    peak = maximize_poisedness(jax.random.key(0), cache, jnp.zeros(2), Basis(2), 12, 1.0)
    assert 1e6 < peak.norm < np.inf
    assert abs(peak.point[1]) > 0.5


def test_initial_design_is_well_poised_and_keeps_to_the_support():
    design = jax.jit(initial_design, static_argnums=(3, 4))
    points = np.r_[np.zeros((1, 3)), design(jax.random.key(0), jnp.zeros(3), jnp.eye(3), 19)]
    cache = build_cache(points, np.zeros(20), 20)
    assert maximize_poisedness(jax.random.key(0), cache, jnp.zeros(3), Basis(3), 20, 1.0).norm < 3

    inside = design(jax.random.key(0), jnp.full(3, 0.1), jnp.eye(3), 19, lambda x: (x > 0).all())
    assert (inside > 0).all()
    assert len(np.unique(inside, axis=0)) == 19
