"""Targets with known answers, under default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lajax

pytestmark = pytest.mark.filterwarnings("error")


def test_banana(run, assert_accurate, normals):
    result = run(lambda x: -(x[0] ** 2) - (x[1] - 5 * x[0] ** 2) ** 2, [0.0, 0.0])
    x, noise = normals[:, :2].T / np.sqrt(2)
    assert_accurate(result.draws, np.c_[x, 5 * x**2 + noise], quantile_limit=0.3)
    assert len(result.modes) == 1


def test_eight_skewed_and_correlated_parameters(run, assert_accurate):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    result = run(lambda x: np.sum(6 * x @ rotation - np.exp(x @ rotation)), np.zeros(8))
    assert_accurate(result.draws, np.log(rng.gamma(6, size=(10**5, 8))) @ rotation.T)
    assert abs(result.log_evidence - 8 * np.log(120)) < min(0.1, 4 * result.log_evidence_error)


def test_a_simulator_with_many_parameters_of_which_few_are_informed(run, assert_accurate):
    """Three combinations of sixteen are seen through a curve, which can be inverted to draw
    them."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(16, 16)))[0]
    model = lajax.ForwardModel(
        lambda x: np.sinh(x @ rotation[:, :3]), lambda x, y: -50 * ((y - 1) ** 2).sum()
    )
    result = run(model, np.zeros(16), logprior_fn=lambda x: -0.5 * x @ x)
    grid = np.linspace(0, 2, 4001)
    masses = np.exp(-50 * (np.sinh(grid) - 1) ** 2 - grid**2 / 2)
    seen = rng.choice(grid, (10**5, 3), p=masses / masses.sum())
    assert_accurate(result.draws @ rotation, np.c_[seen, rng.normal(size=(10**5, 13))])
    assert result.num_evaluations < 400


def test_noise_below_the_aim_is_smoothed_away(run, assert_accurate, normals):
    rng = np.random.default_rng(0)
    result = run(lambda x: -0.5 * x @ x + 0.1 * rng.normal(), [1.0, 1.0])
    assert_accurate(result.draws, normals[:, :2])
    errors = result.sample_stats["lp"] + 0.5 * (result.draws**2).sum(axis=2)
    assert errors.std() < 0.1 and result.num_evaluations < 150


def test_student_t(run, assert_accurate, normals):
    result = run(lambda x: -3.5 * np.log1p(x @ x / 5), [1, 1])
    widths = np.sqrt(5 / np.random.default_rng(1).chisquare(5, (len(normals), 1)))
    assert_accurate(result.draws, widths * normals[:, :2])


@pytest.mark.parametrize("outside", [-np.inf, -1e30])
def test_gaussian_cut_by_a_slanted_plane(run, assert_accurate, normals, outside):
    result = run(lambda x: -0.5 * x @ x if x.sum() < 0.5 else outside, [-1.0, 0.0])
    assert_accurate(result.draws, normals[normals[:, :2].sum(axis=1) < 0.5, :2])
    assert result.diagnostics.num_nan == 0


def test_gaussian_with_a_nan_half_space(run, assert_accurate, normals, counted):
    model = counted(lambda x: -0.5 * x @ x if x[0] < 0 else np.nan)
    result = run(model, [-1.0, 0.5])
    assert_accurate(result.draws, normals[normals[:, 0] < 0, :2])
    assert result.diagnostics.num_nan == sum(x[0] >= 0 for x in model.calls) > 0
    assert "NaN" in result.summary()


@pytest.mark.parametrize("start", [0, 3.0])
def test_half_normal_with_its_mode_on_the_bound(run, assert_accurate, normals, counted, start):
    model = counted(lambda x: -0.5 * x**2)
    result = run(model, start, bounds=(0, np.inf))
    assert_accurate(result.draws, np.abs(normals[:, :1]))
    assert result.draws.shape == (4, 1000)
    assert min(model.calls) >= 0 and result.draws.min() >= 0


def test_density_that_vanishes_at_its_bounds(run, assert_accurate, counted):
    model = counted(lambda x: np.log(x[0]) + 4 * np.log1p(-x[0]) + 2 * np.log(x[1]) - x[1])
    result = run(model, [0.9, 10], bounds=(0, [1, np.inf]))
    rng = np.random.default_rng(0)
    assert_accurate(result.draws, np.c_[rng.beta(2, 5, 10**5), rng.gamma(3, size=10**5)])
    assert np.min(model.calls) >= 0 and np.max(model.calls, axis=0)[0] <= 1


@pytest.mark.parametrize("scale", [None, [1e-3, 1e-5, 1e7]])
def test_extreme_scales_under_float32_jax(run, assert_accurate, normals, scale):
    mean, deviation = np.array([2455000.1234, 0, 3e7]), np.array([1e-4, 1e-6, 1e7])
    before = dict(jax.config.values)

    def logdensity(x):
        assert jnp.zeros(()).dtype == jnp.float32
        return 1e8 - 0.5 * np.sum(((x - mean) / deviation) ** 2)

    result = run(logdensity, [2455000.12, 1e-5, 1e7], scale=scale)
    assert_accurate((result.draws - mean) / deviation, normals)
    assert result.draws.dtype == np.float64
    assert jax.config.values == before


def test_likelihood_under_an_exact_prior_with_hard_limits(run, assert_accurate, normals, counted):
    def logprior(p):
        return jnp.where(p["rate"] > 0, -0.5 * p["w"] @ p["w"], -jnp.inf)

    model = counted(lambda p: -0.5 * (p["rate"] ** 2 + (p["w"][0] - 2) ** 2))
    result = run(model, {"rate": 1, "w": [0, 0]}, logprior_fn=logprior)
    exact = np.c_[np.abs(normals[:, 0]), 1 + normals[:, 1] / np.sqrt(2), normals[:, 2]]
    assert_accurate(np.dstack([result.draws["rate"], result.draws["w"]]), exact)
    assert min(p["rate"] for p in model.calls) > 0


def test_forward_model_with_thousands_of_outputs_and_a_free_noise_level(
    run, assert_accurate, counted
):
    times = np.linspace(0, 3, 2000)
    data = np.exp(-times) + 2 * np.random.default_rng(0).normal(size=times.size)
    simulate = counted(lambda log_rate: np.exp(-np.exp(log_rate) * times))

    def logdensity(p, curve):
        misfit = jnp.sum((data - curve) ** 2) * jnp.exp(-2 * p["log_noise"])
        return -0.5 * misfit - times.size * p["log_noise"] - 0.5 * p["log_rate"] ** 2

    model = lajax.ForwardModel(simulate, logdensity, inputs=lambda p: p["log_rate"])
    result = run(model, {"log_rate": 1.0, "log_noise": 0.0})
    assert result.num_evaluations == len(simulate.calls) < 100

    rates, noises = np.linspace(-1.5, 2, 700), np.linspace(0.55, 0.85, 300)[:, None]
    misfits = ((data - np.exp(-np.exp(rates)[:, None] * times)) ** 2).sum(axis=1)
    grid = -0.5 * misfits * np.exp(-2 * noises) - times.size * noises - 0.5 * rates**2
    masses = np.exp(grid - grid.max()).ravel()
    cells = np.random.default_rng(1).choice(grid.size, 10**5, p=masses / masses.sum())
    exact = np.c_[rates[cells % 700], noises[cells // 700]]
    assert_accurate(np.dstack([result.draws["log_rate"], result.draws["log_noise"]]), exact)


def test_a_flat_density_inside_a_curved_edge(run, assert_accurate):
    result = run(lambda x: 0.0 if x @ x < 1 else -np.inf, [0.1, 0.1])
    square = np.random.default_rng(0).uniform(-1, 1, (10**5, 2))
    assert_accurate(result.draws, square[(square**2).sum(axis=1) < 1])


def test_a_start_far_up_a_cliff_in_one_parameter_and_down_a_slope_in_another(run, assert_accurate):
    result = run(lambda x: np.sum(3 * x - np.exp(np.minimum(x, 700))), [12, -40])
    assert_accurate(result.draws, np.log(np.random.default_rng(0).gamma(3, size=(10**5, 2))))
