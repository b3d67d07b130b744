import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.compression import Compression
from lajax.surrogate.gp.derivatives import Rows
from lajax.surrogate.gp.exact import Exact
from lajax.surrogate.gp.iterative import Iterative
from lajax.surrogate.gp.kronecker import Kronecker
from lajax.surrogate.gp.likelihood import Misfit
from lajax.surrogate.gp.regression import Hyperparameters, Observations, Regression
from lajax.surrogate.gp.whitening import Whitening


def observe(count, dim, seed=0):
    """A skewed log-density, whose skew lies along no axis."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0] / 3
    points = np.random.default_rng(seed).normal(size=(count, dim))
    logs = points @ rotation
    values, gradients = 9 * (logs - np.exp(logs)), 9 * (1 - np.exp(logs)) @ rotation.T
    targets = values.sum(axis=1, keepdims=True) + 9 * dim
    return Observations(points, targets, np.zeros(count), np.eye(dim), gradients=gradients[:, None])


def trend_of(regression):
    observations = regression.observations
    return regression.trend(observations.targets, np.inf, observations.gradients)


def error_of(regression):
    fresh = observe(200, regression.observations.points.shape[1], seed=1)
    return np.std(trend_of(regression)(fresh.points) - fresh.targets)


@pytest.fixture(scope="module")
def small():
    """Some gradients are missing, and no hyperparameter has a special value."""
    observations = observe(9, 3)._replace(excess_depth=np.linspace(0, 2, 9))
    observations.gradients[[2, 7], 0, 1] = np.nan
    center, width = map(np.concatenate, prior := Hyperparameters.prior(observations))
    scores = np.random.default_rng(1).normal(size=center.size)
    return observations, prior[0].with_values(center + 0.3 * (width > 0) * scores)


def test_the_covariance_of_derivatives_is_the_derivative_of_the_covariance(small):
    observations, hyperparameters = small
    covariance, rows = hyperparameters.covariance(observations), Rows.of(observations)
    sites, step = rows.points[rows.sloped], 1e-4
    moved = [sites + sign * step * axis for sign in (1, -1) for axis in np.eye(3)]
    points, differences = np.concatenate([rows.points, *moved]), np.eye(21) / (2 * step)
    operator = np.block(
        [[np.eye(9), np.zeros((9, 42))], [np.zeros((21, 9)), differences, -differences]]
    )
    expected = operator @ covariance(points, points) @ operator.T
    np.testing.assert_allclose(rows.drift(covariance), expected, atol=1e-5)


def test_the_misfits_gradient_is_its_slope(small):
    observations, hyperparameters = small
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0][:2]
    misfit, flat = Misfit(observations, directions), np.concatenate(hyperparameters)
    is_free = np.concatenate(Hyperparameters.prior(observations)[1]) > 0
    slopes = [
        (
            misfit(hyperparameters.with_values(flat + step))[0]
            - misfit(hyperparameters.with_values(flat - step))[0]
        )
        / 2e-4
        for step in 1e-4 * np.eye(len(flat))[is_free]
    ]
    np.testing.assert_allclose(
        np.concatenate(misfit(hyperparameters)[1])[is_free], slopes, atol=1e-4
    )


def test_the_product_without_a_matrix_is_the_product_with_it(small):
    observations, hyperparameters = small
    rows, design = Rows.of(observations), Rows.of(observations).design(observations.axes)
    matrix = rows.drift(hyperparameters.covariance(observations))
    matrix += design * hyperparameters.feature_variances @ design.T
    weights = np.random.default_rng(0).normal(size=(9, 4))
    weights[[2, 7], 1:] = 0
    kronecker = Kronecker(observations, hyperparameters, np.zeros(9, bool))

    def stacked(vector):
        return rows.stacked(vector[:, :1], vector[rows.sloped, None, 1:])

    np.testing.assert_allclose(stacked(kronecker.without_noise(weights)), matrix @ stacked(weights))


def test_the_trend_has_the_values_and_the_slopes_that_it_was_given_in_jax_too(small):
    observations, hyperparameters = small
    exacting = hyperparameters._replace(noise=np.full(2, -12), gradient_noise=np.full(3, -12))
    trend = trend_of(Regression.fit(observations, exacting, max_steps=0))
    with jax.enable_x64(True):
        read = jax.vmap(
            jax.value_and_grad(lambda z: jax.tree.map(jnp.asarray, trend)(z[None])[0, 0])
        )
        values, slopes = jax.jit(read)(observations.points)
    np.testing.assert_allclose(values, observations.targets[:, 0], atol=1e-4)
    np.testing.assert_allclose(trend(observations.points), observations.targets, atol=1e-4)
    np.testing.assert_allclose(
        slopes[observations.sloped], observations.known_gradients[:, 0], atol=1e-4
    )


def test_a_point_is_left_out_together_with_its_gradient(small):
    observations, hyperparameters = small
    errors = Exact(observations, hyperparameters).leave_one_out()
    for row in 2, 4:
        rest = Regression.fit(observations.select(np.arange(9) != row), hyperparameters, 0)
        missed = trend_of(rest)(observations.points[[row]]) - observations.targets[row]
        assert errors[row] == pytest.approx(abs(missed.item()), rel=1e-5)


@pytest.mark.parametrize("inexactness", [0, 0.01])
def test_gradients_help_and_their_noise_is_learned(inexactness):
    observations = observe(30, 5)
    errors = inexactness * np.random.default_rng(2).normal(size=observations.gradients.shape)
    regression = Regression.fit(
        observations._replace(gradients=observations.gradients * (1 + errors)), None
    )
    twice_as_many_values = observe(60, 5)._replace(gradients=None)
    assert error_of(regression) < error_of(Regression.fit(twice_as_many_values, None))
    learned = (
        noise.slope_terms(regression.hyperparameters, regression.observations).sum(axis=0).mean()
    )
    actual = np.std(errors * observations.gradients)
    assert actual / 2 <= learned**0.5 < 2 * actual + 0.003


def test_in_many_dimensions_the_mean_is_the_exact_one_and_the_error_is_as_expected(monkeypatch):
    monkeypatch.setattr("lajax.surrogate.gp.iterative.TOLERANCE", 0.005)
    monkeypatch.setattr("lajax.surrogate.gp.iterative.SHARE_OF_ERROR", 0)
    regression = Regression.fit(observe(80, 14), None)
    observations, hyperparameters = regression.observations, regression.hyperparameters
    assert isinstance(regression.solver, Iterative)
    exact = Regression(observations, hyperparameters, Exact(observations, hyperparameters))
    assert error_of(regression) < 1.2 * error_of(exact)
    points = observe(200, 14, seed=1).points
    deviations = regression.predictive_sd(points)
    assert 0.5 < np.sqrt(np.mean(deviations**2)) / error_of(regression) < 2
    np.testing.assert_allclose(regression.uncertainty(points).diagonal(), deviations**2, atol=1e-8)


def test_compressed_outputs_span_the_jacobian_of_a_single_evaluation():
    rng = np.random.default_rng(0)
    jacobian, weights = rng.normal(size=(1, 300, 5)), rng.uniform(1, 2, 300)
    compression = Compression.fit(np.ones((1, 300)), weights, np.zeros(1), jacobian)
    np.testing.assert_allclose(
        compression.expansion.basis.T @ compression.gradients(jacobian), jacobian
    )


def test_gradients_whiten_a_gaussian_wherever_the_points_lie():
    rng = np.random.default_rng(0)
    rough = Whitening.of(rng.normal(size=(200, 20)))
    cloud = 3 + rng.normal(size=(100, 20)) * np.linspace(1, 3, 20)
    rows = rough.balanced(rough.whiten(cloud), -cloud @ rough.rows.T).rows
    assert np.abs(np.linalg.eigvalsh(rough.rows.T @ rough.rows) - 1).max() > 0.5
    np.testing.assert_allclose(rows.T @ rows, np.eye(20), atol=0.02)
