"""Priors of many decades, plateaus and floors."""

import numpy as np
import pytest
from scipy import stats

pytestmark = pytest.mark.filterwarnings("error")


def bump(x):
    return -0.5 * np.sum(((x - [-3, 6]) / 0.5) ** 2)


def test_a_plateau_of_fast_rates_is_not_taken_for_the_posterior(run):
    times = np.linspace(0, 10, 25)
    data = 3 * np.exp(-0.5 * times)
    result = run(
        lambda x: -0.5 * np.sum(((x[0] * np.exp(-x[1] * times) - data) / 0.15) ** 2),
        None,
        prior=[(0, 10), (0, 1e5)],
    )
    np.testing.assert_allclose(np.median(result.draws, axis=(0, 1)), [3, 0.5], atol=0.02)


def test_a_vague_gamma_prior_needs_no_start(run, assert_accurate):
    prior = [stats.gamma(0.001, scale=1000), (-10, 10)]
    result = run(lambda x: 15 * np.log(x[0]) - 4 * x[0] - x[1] ** 2 / 2, None, prior=prior)
    rng = np.random.default_rng(0)
    exact = np.c_[rng.gamma(15.001, 1 / 4.001, 10**5), rng.normal(size=10**5)]
    assert_accurate(result.draws, exact)


def test_a_floor_under_a_density_that_underflows_is_named(run):
    with pytest.warns(Warning, match="same value, -690"):
        result = run(
            lambda x: np.log(np.exp(bump(x)) + 1e-300), [1500.0, -1200.0], bounds=(-2e3, 2e3)
        )
    assert result.diagnostics.problems[0].kind == "floor"


def test_a_start_on_a_number_that_stands_for_minus_infinity_is_refused(run):
    with pytest.raises(ValueError, match=r"-1e\+30.*initial_position"):
        run(lambda x: bump(x) if bump(x) > -10 else -1e30, [60.0, -45.0], bounds=(-100, 100))
