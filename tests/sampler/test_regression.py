import numpy as np
import pytest
from scipy.optimize import approx_fprime

from lajax.surrogate.gp.regression import Hyperparameters, Observations, Regression, misfit
from lajax.surrogate.gp.trend import features


def observe(function, count, dim, remote=False):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, dim))
    excess_depth = rng.exponential(size=count) if remote else np.zeros(count)
    return Observations(points, function(points).reshape(count, -1), excess_depth, np.eye(dim))


def test_the_gradient_of_the_marginal_likelihood_matches_finite_differences():
    observations = observe(lambda x: np.sin(x[:, :2] * x[:, 1:]), 20, 3, remote=True)
    design = features(observations.points, observations.axes)
    center, _ = Hyperparameters.prior(3)
    flat = np.concatenate(center)
    flat = flat + 0.3 * np.random.default_rng(1).normal(size=flat.size)

    def value(flat):
        return misfit(center.with_values(flat), observations, design)[0]

    gradient = np.concatenate(misfit(center.with_values(flat), observations, design)[1])
    np.testing.assert_allclose(gradient, approx_fprime(flat, value, 1e-6), rtol=2e-3, atol=2e-3)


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
    near, far = deviations = regression.deviations(points)
    np.testing.assert_allclose(deviations**2, regression.uncertainty(points).diagonal(), atol=1e-6)
    assert far > 100 * near


def test_noise_is_told_from_signal():
    noise = 0.5 * np.random.default_rng(3).normal(size=200)
    regression = Regression.fit(observe(lambda x: noise - (x**2).sum(axis=1), 200, 2), None)
    assert regression.noise == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(2 * 200))
