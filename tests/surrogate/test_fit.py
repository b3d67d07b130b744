import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax import fit_local_poly
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import build_cache


def fit(points, values, point, degree=2, count=None, weights=None):
    cache = build_cache(points, values, 64, weights)
    basis = Basis(points.shape[1], degree)
    return fit_local_poly(cache, jnp.asarray(point), basis, count or 2 * basis.size)


@pytest.mark.parametrize(
    ("dim", "degree", "count", "shape"),
    [(1, 0, 1, ()), (1, 4, 10, ()), (2, 2, 12, ()), (3, 2, 10, ()), (3, 3, 40, (2, 500))],
)
def test_polynomials_are_reproduced_exactly(dim, degree, count, shape):
    rng = np.random.default_rng(0)
    every = itertools.product(range(degree + 1), repeat=dim)
    powers = np.array([power for power in every if sum(power) <= degree])
    coefficients = rng.normal(size=(*shape, len(powers)))

    def polynomial(x):
        return coefficients @ np.prod(x**powers, axis=1)

    points, point = rng.normal(size=(60, dim)), rng.normal(size=dim)
    result = fit(points, np.array([polynomial(x) for x in points]), point, degree, count)
    gradient = [polynomial(point + 1e-30j * axis).imag / 1e-30 for axis in np.eye(dim)]
    np.testing.assert_allclose(result.value, polynomial(point), atol=1e-9)
    np.testing.assert_allclose(result.gradient, np.stack(gradient, -1), atol=1e-8)
    distances = np.sort(np.linalg.norm(points - point, axis=1))
    np.testing.assert_allclose([result.nearest_distance, result.radius], distances[[0, count - 1]])


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_error_falls_as_radius_to_the_degree_plus_one(degree):
    offsets, point = np.random.default_rng(1).normal(size=(40, 2)), np.array([0.3, -0.2])
    radii, errors = [], []
    for scale in 0.01, 0.001:
        points = point + scale * offsets
        result = fit(points, np.exp(points @ [1, 2]), point, degree)
        radii.append(result.radius)
        errors.append(abs(result.value - np.exp(point @ [1, 2])))
    order = np.log(errors[0] / errors[1]) / np.log(radii[0] / radii[1])
    assert order == pytest.approx(degree + 1, abs=0.05)


@pytest.mark.parametrize("degree", [2, 3])  # Each side of the switch between the two solvers.
def test_matches_weighted_least_squares(degree):
    rng, basis = np.random.default_rng(2), Basis(2, degree)
    count = 2 * basis.size
    points, values, weights = rng.normal(size=(count, 2)), rng.normal(size=count), rng.random(count)
    design = np.sqrt(weights)[:, None] * np.asarray(basis(jnp.asarray(points.T))).T
    coefficients, (squares,), *_ = np.linalg.lstsq(design, np.sqrt(weights) * values)
    error = np.sqrt(squares / basis.size) * np.linalg.norm(np.linalg.pinv(design)[0])

    result = fit(points, values, np.zeros(2), degree, weights=weights)
    np.testing.assert_allclose([result.value, abs(result.error)], [coefficients[0], error])


@pytest.mark.parametrize("degree", [2, 3])
def test_degenerate_neighbors_give_a_sensible_value(degree):
    along = np.linspace(-1, 1, 30)
    line = np.c_[along, 2 * along + 1]
    assert fit(line, along**2, [0.1, 1.2], degree).value == pytest.approx(0.01)
    beside = fit(line, along**2, [0.1, 1.3], degree)
    assert beside.value == pytest.approx(0.01)
    assert beside.error > 0

    for point in [1.0, 1.0], [3.0, 0.0]:
        duplicates = fit(np.ones((30, 2)), np.full(30, 7.0), point, degree)
        assert duplicates.value == pytest.approx(7)
        assert np.isfinite(duplicates.gradient).all()

    assert fit(line[:2], along[:2], line[:2].mean(0), degree).value == pytest.approx(
        along[:2].mean()
    )


def test_failed_evaluations_stay_out_of_the_fit():
    points = np.random.default_rng(3).normal(size=(12, 2))
    values = (points**2).sum(1)
    values[:3] = np.nan, -np.inf, np.inf
    result = fit(points, values, points[1])
    assert result.value == pytest.approx((points[1] ** 2).sum())
    assert result.nearest_value == -np.inf
    assert (result.lowest, result.highest) == (values[3:].min(), values[3:].max())
    assert np.isfinite(fit(points, np.full(12, np.nan), points[0]).value)


def test_float32_keeps_its_precision_far_from_the_origin():
    with jax.enable_x64(False):
        points = 1024 + np.random.default_rng(4).integers(-64, 64, (40, 2)) / 64
        result = fit(points, 4096 - ((points - 1024) ** 2).sum(1), [1024.25, 1024.0])
    assert result.value.dtype == np.float32
    assert result.value == pytest.approx(4096 - 0.0625, abs=5e-4)  # One float32 step at 4096.
