"""A run that cannot be right must say so, within its budget."""

import numpy as np
import pytest

import lajax
from lajax.results.diagnostics import compare, measure_mixing
from lajax.sampler import verdict


def skewed(x):
    return np.sum(3 * x - np.exp(x)) - 0.5 * (x[1] - np.sin(2 * x[0])) ** 2


@pytest.mark.parametrize("budget", [1, 4, 15, 40])
def test_a_small_budget_gives_draws_and_a_warning(run, counted, budget):
    model = counted(skewed)
    with pytest.warns(lajax.ConvergenceWarning, match="Raise max_evaluations"):
        result = run(model, [0.0, 0.0], max_evaluations=budget)
    assert result.converged is False
    assert result.num_evaluations == len(model.calls) <= budget
    assert result.draws.shape == (4, 1000, 2) and np.isfinite(result.draws).all()


def test_a_noisy_model_is_named_as_such(run):
    rng = np.random.default_rng(0)
    with pytest.warns(lajax.ConvergenceWarning, match="noisy"):
        result = run(lambda x: -0.5 * x @ x + 3 * rng.normal(), [1.0, 1.0])
    assert not result.converged and result.num_evaluations < 300


def test_an_improper_posterior_is_named_as_such(run):
    with pytest.warns(lajax.ConvergenceWarning, match="improper"):
        result = run(lambda x: -0.5 * (x[0] + x[1]) ** 2, [0.0, 0.0])
    assert not result.converged and result.num_evaluations < 1000


def test_too_few_draws_are_not_converged(run):
    with pytest.warns(lajax.ConvergenceWarning, match="Raise num_draws"):
        result = run(skewed, [0.0, 0.0], num_draws=30)
    assert not result.converged and result.draws.shape == (4, 30, 2)


def two_hills(x):
    return np.logaddexp(-0.5 * np.sum((x - 10) ** 2), 1 - 0.5 * np.sum((x + 10) ** 2))


def test_separate_modes_are_reported_and_the_heavier_one_is_sampled(run):
    with pytest.warns(lajax.ConvergenceWarning, match="separate modes"):
        result = run(two_hills, [9.0, 8.0], extra_starts=[[-8.0, -9.0]])
    np.testing.assert_allclose(result.draws.mean(axis=(0, 1)), -10, atol=0.1)


@pytest.mark.filterwarnings("error")
def test_starts_on_one_hill_converge(run):
    assert run(skewed, [3.0, 0.0], extra_starts=[[-2.0, 1.0], [0.0, -3.0]]).converged


@pytest.mark.parametrize(
    ("errors", "reason"),
    [
        (np.linspace(-2, 2, 25), "spread"),
        (np.r_[np.zeros(22), [-np.inf] * 3], "zero density"),
        (np.r_[np.linspace(0, 0.01, 22), 0.05, 0.2, 1.4], "Pareto"),
        (np.zeros(5), "Only 5 draws"),
    ],
)
def test_each_kind_of_mismatch_fails_the_check(errors, reason):
    (problem,) = verdict.check_problems(compare(np.zeros_like(errors), errors), tolerance=0.3)
    assert reason in problem


def test_a_constant_error_passes_the_check():
    errors = 1e3 + 0.01 * np.random.default_rng(0).normal(size=25)
    assert verdict.check_problems(compare(np.zeros(25), errors), tolerance=0.3) == []


def test_mixing_figures_agree_with_arviz():
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    chains = np.exp(rng.normal(size=(4, 1000)) + 0.02 * rng.normal(size=(4, 1000)).cumsum(axis=1))
    mixing = measure_mixing(chains[..., None])
    assert mixing.rhat[0] == pytest.approx(float(arviz.rhat(chains)), abs=1e-3)
    assert mixing.ess_bulk[0] == pytest.approx(float(arviz.ess(chains)), rel=0.05)
    assert not mixing.passed
