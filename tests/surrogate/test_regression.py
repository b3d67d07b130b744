import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax.surrogate.gp.covariance import MAX_LOG_ENVELOPE, features
from lajax.surrogate.gp.informed import informed_whitening
from lajax.surrogate.gp.likelihood import Misfit
from lajax.surrogate.gp.noise import noise_features
from lajax.surrogate.gp.regression import Hyperparameters, Observations, Regression


def observe(function, count, dim, remote=False):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, dim))
    excess_depth = rng.exponential(size=count) if remote else np.zeros(count)
    return Observations(points, function(points).reshape(count, -1), excess_depth, np.eye(dim))


def log_marginal_misfit(h, observations):
    """The same quantity as `Misfit`, from the formulas in the docstrings, for JAX to
    differentiate."""
    z, y, dim = observations.points, observations.targets, observations.points.shape[1]
    shear = h.shear.reshape(dim, dim) if h.shear.size else 0
    stretched = z @ ((jnp.eye(dim) + shear) / jnp.exp(h.lengths)[observations.length_groups])
    separation = 1 + ((stretched[:, None] - stretched) ** 2).sum(axis=2)
    envelope = jnp.exp(MAX_LOG_ENVELOPE * jnp.tanh(z @ h.tilt / MAX_LOG_ENVELOPE))
    drift = jnp.polyval(jnp.exp(2 * h.drift)[::-1], z @ z.T / dim)
    design = features(z, observations.axes)
    noise = jnp.exp(2 * (h.noise[0] + noise_features(observations) @ h.noise_slopes))
    noise += jnp.exp(2 * h.noise[1]) * observations.excess_depth**2 + observations.stated_variances
    matrix = design * jnp.exp(2 * h.groups)[h.feature_groups] @ design.T + jnp.diag(noise)
    matrix += drift * jnp.outer(envelope, envelope) / separation**2
    return (jnp.vdot(y, jnp.linalg.solve(matrix, y)) + jnp.linalg.slogdet(matrix)[1]) / 2


@pytest.mark.parametrize("num_informed", [0, 1])
def test_the_hand_derived_gradient_is_the_one_that_jax_finds(num_informed):
    observations = observe(lambda x: np.sin(x[:, :2] * x[:, 1:]), 20, 3, remote=True)._replace(
        noise=0.1, stated_variances=np.linspace(0, 0.01, 20), num_informed=num_informed
    )
    if num_informed:
        observations = observations._replace(axes=np.empty((3, 0)))
    center, _ = Hyperparameters.prior(observations)
    flat = np.concatenate(center)
    point = center.with_values(flat + 0.3 * np.random.default_rng(1).normal(size=flat.size))
    point = point._replace(stretch=np.zeros(1))
    value, gradient = Misfit(observations)(point)
    with jax.enable_x64(True):
        expected = jax.jit(jax.value_and_grad(lambda h: log_marginal_misfit(h, observations)))(
            point
        )
    assert value == pytest.approx(float(expected[0]), rel=1e-6)
    np.testing.assert_allclose(np.concatenate(gradient), np.concatenate(expected[1]), 1e-5, 1e-6)


def test_a_quadratic_is_recovered_from_few_more_points_than_it_has_terms():
    def quadratic(x):
        return 1e8 - 0.5 * (x**2).sum(axis=1) + 0.3 * x[:, 0] * x[:, 3] + x[:, 2]

    observations = observe(quadratic, 25, 4)
    trend = Regression.fit(observations, None).trend(observations.targets, np.inf)
    fresh = np.random.default_rng(2).normal(size=(100, 4))
    np.testing.assert_allclose(trend(fresh)[:, 0], quadratic(fresh), atol=0.01, rtol=0)


def test_deviations_are_the_diagonal_of_the_uncertainty_and_grow_away_from_the_data():
    regression = Regression.fit(observe(lambda x: np.exp(x[:, 0]) * x[:, 1], 30, 2), None)
    points = np.r_[regression.observations.points[:1], [[6.0, 6.0]]]
    near, far = deviations = regression.predictive_sd(points)
    np.testing.assert_allclose(deviations**2, regression.uncertainty(points).diagonal(), atol=1e-6)
    assert far > 100 * near


def test_noise_is_told_from_signal():
    noise = 0.5 * np.random.default_rng(3).normal(size=200)
    regression = Regression.fit(observe(lambda x: noise - (x**2).sum(axis=1), 200, 2), None)
    assert regression.noise_at(np.zeros((1, 2)))[0] == pytest.approx(
        0.5, abs=4 * 0.5 / np.sqrt(2 * 200)
    )


def test_noise_that_varies_with_position_is_learned():
    plain = observe(lambda x: -(x**2).sum(axis=1), 400, 2)
    noise = np.exp(0.7 * np.arcsinh(plain.points[:, :1])) * np.random.default_rng(4).normal(
        size=(400, 1)
    )
    regression = Regression.fit(plain._replace(targets=plain.targets + noise, noise=1.0), None)
    sites = np.array([[-1.5, 0], [1.5, 0]])
    # A log-scale has a standard error of about 0.1 there.
    np.testing.assert_allclose(np.log(regression.noise_at(sites)), [-0.84, 0.84], atol=0.35)


def test_the_informed_whitening_puts_what_the_outputs_depend_on_first():
    rng = np.random.default_rng(0)
    informed, cloud = rng.normal(size=(30, 3)), rng.normal(size=(512, 30))
    whitening = informed_whitening(lambda x: np.sin(0.1 * x @ informed), cloud)
    points = whitening.whiten(cloud)
    np.testing.assert_allclose(whitening.restore(points), cloud, atol=1e-8)
    leading = np.c_[np.ones(512), points[:, :12]]
    unexplained = cloud @ informed - leading @ np.linalg.lstsq(leading, cloud @ informed)[0]
    assert unexplained.std() < 0.3 * (cloud @ informed).std()


def test_near_duplicates_far_from_the_centre_can_be_fitted_from_any_guess():
    rng = np.random.default_rng(0)
    points = np.repeat(rng.normal(size=(15, 2)) + 15, 2, axis=0) + 1e-9 * rng.normal(size=(30, 2))
    observations = Observations(points, points.sum(axis=1, keepdims=True), np.zeros(30), np.eye(2))
    center, width = Hyperparameters.prior(observations)
    corner = center.with_values(np.concatenate(center) + 6 * np.concatenate(width))
    regression = Regression.fit(observations, corner._replace(lengths=center.lengths - 5))
    trend = regression.trend(observations.targets, np.inf)
    np.testing.assert_allclose(trend(points), observations.targets, atol=0.1)


def test_a_guess_can_be_kept_without_tuning():
    observations = observe(lambda x: np.exp(x[:, 0]) * x[:, 1], 30, 2)
    guess, _ = Hyperparameters.prior(observations)
    kept, moved = (Regression.fit(observations, guess, steps).hyperparameters for steps in (0, 2))
    np.testing.assert_array_equal(np.concatenate(kept), np.concatenate(guess))
    assert Misfit(observations)(moved)[0] < Misfit(observations)(guess)[0]
