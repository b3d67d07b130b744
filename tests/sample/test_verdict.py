"""A run that cannot be right must say so, within its budget."""

import itertools
import pickle
import re

import numpy as np
import pytest
from scipy import special

import lajax
from lajax.results.diagnostics import compare, measure_mixing
from lajax.sampler import check, importance, pipeline, verdict
from lajax.sampler.check import HeldOut
from lajax.sampler.learning import components, loop
from lajax.sampler.learning.state import State


def skewed(x):
    return np.sum(3 * x - np.exp(x)) - 0.5 * (x[1] - np.sin(2 * x[0])) ** 2


@pytest.mark.parametrize("budget", [1, 15, 25])
def test_a_small_budget_gives_draws_and_a_warning(run, counted, budget):
    model = counted(skewed)
    with pytest.warns(lajax.ConvergenceWarning, match="Raise max_evaluations"):
        result = run(model, [0.0, 0.0], max_evaluations=budget)
    assert result.converged is False
    assert result.num_evaluations == len(model.calls) <= budget
    assert result.draws.shape == (4, 1000, 2) and np.isfinite(result.draws).all()


def kinds(result):
    return [problem.kind for problem in result.diagnostics.problems]


def gaussian(x):
    return -0.5 * x @ x


def test_noise_too_large_for_the_budget_is_named_with_the_calls_needed(run):
    rng = np.random.default_rng(0)
    with pytest.warns(lajax.ConvergenceWarning, match="noisy"):
        result = run(lambda x: gaussian(x) + 3 * rng.normal(), [1.0, 1.0], max_evaluations=150)
    needed = re.search(r"needs about ([\d,]+) calls", result.diagnostics.problems[0])[1]
    # A mean's error is about 3 / √n, and the aim for it is 0.045.
    assert kinds(result)[0] == "noise" and 1000 < int(needed.replace(",", "")) < 30_000


def test_an_improper_posterior_is_named_as_such(run):
    with pytest.warns(lajax.ConvergenceWarning, match="kept widening"):
        result = run(lambda x: -0.5 * (x[0] + x[1]) ** 2, [0.0, 0.0])
    assert kinds(result)[0] == "improper" and result.num_evaluations < 500


def rough(height):
    return lambda x: gaussian(x) + height * np.sin(70 * x[0]) * np.sin(60 * x[1])


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(loop, "PATIENCE", 0)
    monkeypatch.setattr(loop, "PATIENCE_PER_DIM", 0)


@pytest.mark.filterwarnings("error")
def test_where_no_surrogate_will_do_the_model_weights_the_draws(
    run, impatient, assert_accurate, normals
):
    """The ripples are too fine to move a mean or a quantile, and only multiply the mass."""
    result = run(rough(1.5), [1.0, 1.0])
    assert_accurate(result.draws, normals[:, :2])
    exact = np.log(2 * np.pi * special.i0(1.5 / 2) ** 2)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.15
    assert "weighted by the model itself" in result.diagnostics.notes[0]
    assert (
        result.diagnostics.ess_bulk.max()
        < result.diagnostics.calls_by_stage["Weighting by the model"]
    )


def test_weights_that_are_out_of_reach_say_how_many_calls_they_need(run, impatient, monkeypatch):
    monkeypatch.setattr(importance, "MAX_CALLS", 500)
    with pytest.warns(lajax.ConvergenceWarning, match=r"gave up.*about [\d,]+ more calls"):
        result = run(rough(3), [1.0, 1.0])
    assert kinds(result)[0] == "gave_up" and result.num_evaluations < 600


def test_too_few_draws_are_not_converged(run):
    with pytest.warns(lajax.ConvergenceWarning, match="Raise num_draws"):
        result = run(skewed, [0.0, 0.0], num_draws=30)
    assert kinds(result) == ["mixing"] and result.draws.shape == (4, 30, 2)


@pytest.mark.filterwarnings("error")
def test_a_failed_check_sends_the_run_back_to_learning(run, assert_accurate, monkeypatch):
    """Warm-up is made to stop at once the first time, so that only the check can save the run."""
    checks, hold_out, shortfalls = [], pipeline.hold_out, State.shortfalls

    def noted(*arguments):
        checks.append((yield from hold_out(*arguments)))
        return checks[-1]

    monkeypatch.setattr(pipeline, "hold_out", noted)
    monkeypatch.setattr(
        State, "shortfalls", lambda *arguments: shortfalls(*arguments) if checks else []
    )
    monkeypatch.setattr(loop, "tail_probes", lambda state, count: np.empty((0, 2)))
    result = run(
        lambda x: np.sum(x - np.exp(x)) - 2 * (x[1] - np.sin(2 * x[0])) ** 2,
        [0.0, 0.0],
        tolerance=0.1,
    )
    assert not checks[0].has_passed and checks[-1].has_passed and result.converged


@pytest.mark.parametrize("bounds", [None, (-10, 10)])
def test_a_negative_log_likelihood_is_named_early(run, bounds):
    with pytest.warns(lajax.ConvergenceWarning, match="negative log-likelihood"):
        result = run(lambda x: -gaussian(x - 0.3), [1.0, -0.5], bounds=bounds)
    assert kinds(result) == ["negated"] and result.num_evaluations < 120


@pytest.mark.filterwarnings("error")
def test_a_convex_density_against_its_bound_is_not_taken_for_a_cost(run, assert_accurate):
    result = run(lambda x: -30 * np.log(x), 6.0, bounds=(1, 20))
    assert_accurate(result.draws, 1 + np.random.default_rng(0).pareto(29, (10**5, 1)))


def test_random_failures_are_named_early_and_spoil_no_draws(run, assert_accurate, normals):
    rng = np.random.default_rng(1)
    with pytest.warns(lajax.ConvergenceWarning, match="fails at random"):
        result = run(lambda x: np.nan if rng.random() < 0.1 else gaussian(x), [1.0, 1.0])
    assert kinds(result) == ["random_failures"] and result.num_evaluations < 150
    assert_accurate(result.draws, normals[:, :2])


def test_one_accident_in_a_long_run_spoils_no_verdict(run, assert_accurate):
    calls = itertools.count()
    result = run(lambda x: np.nan if next(calls) == 15 else np.sum(3 * x - np.exp(x)), np.ones(4))
    assert result.converged and result.diagnostics.num_nan == 1
    assert_accurate(result.draws, np.log(np.random.default_rng(0).gamma(3, size=(10**5, 4))))


def test_coarse_rounding_is_named_early(run):
    with pytest.warns(lajax.ConvergenceWarning, match="rounded to steps of 5"):
        result = run(lambda x: 5 * np.round(gaussian(x) / 5), [7.0, 5.0])
    assert kinds(result)[0] == "rounded" and result.num_evaluations < 150


def test_a_start_on_a_floor_finds_its_way_off(run, assert_accurate):
    def model(x):
        return -100.0 if x.sum() > 1 else -0.5 * np.sum(((x - 0.1) / 0.02) ** 2)

    result = run(model, [0.5] * 5, bounds=(0, 1))
    assert_accurate(result.draws, 0.1 + 0.02 * np.random.default_rng(0).normal(size=(10**5, 5)))
    assert result.converged


def test_a_floor_with_no_way_off_is_named(run):
    with pytest.warns(lajax.ConvergenceWarning, match="same value, -1e"):
        result = run(lambda x: -1e10, [0.5, 0.5], bounds=(0, 1))
    assert kinds(result) == ["floor"] and result.num_evaluations < 100


@pytest.mark.filterwarnings("error")
def test_a_likelihood_that_really_is_flat_gives_the_prior(run, assert_accurate):
    result = run(lambda x: 0.0, [0.5, 0.5], bounds=(0, 2))
    assert_accurate(result.draws, np.random.default_rng(0).uniform(0, 2, (10**5, 2)))
    assert result.log_evidence == pytest.approx(np.log(4), abs=0.05)


def test_evaluations_from_a_model_that_has_since_moved_are_refused(run):
    old = np.random.default_rng(0).normal(size=(40, 2))
    with pytest.raises(ValueError, match="model has changed"):
        run(lambda x: gaussian(x - 0.2), [1.0, 1.0], evaluations=(old, -0.5 * (old**2).sum(axis=1)))


def held_out(errors):
    return HeldOut(compare(np.zeros_like(errors), errors), np.arange(len(errors)), limit=0.3)


@pytest.mark.parametrize(
    ("errors", "reason", "kind"),
    [
        (np.linspace(-2, 2, 25), "spread", "mismatch"),
        (np.r_[np.zeros(22), [-np.inf] * 3], "zero density", "mismatch"),
        (np.zeros(5), "Only 5 draws", "unchecked"),
    ],
)
def test_each_kind_of_mismatch_fails_the_check(errors, reason, kind):
    (problem,) = verdict.check_problems(held_out(errors), [])
    assert reason in problem and problem.kind == kind and isinstance(problem, str)
    assert pickle.loads(pickle.dumps(problem)).kind == kind


def test_a_constant_error_passes_the_check():
    errors = 1e3 + 0.01 * np.random.default_rng(0).normal(size=25)
    assert verdict.check_problems(held_out(errors), []) == []


def test_mixing_figures_agree_with_arviz():
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    chains = np.exp(rng.normal(size=(4, 1000)) + 0.02 * rng.normal(size=(4, 1000)).cumsum(axis=1))
    mixing = measure_mixing(chains[..., None])
    assert mixing.rhat[0] == pytest.approx(float(arviz.rhat(chains)), abs=1e-3)
    assert mixing.ess_bulk[0] == pytest.approx(float(arviz.ess(chains)), rel=0.05)
    assert not mixing.passed


def test_draws_that_the_surrogate_disagrees_with_are_missing_mass():
    (problem,) = verdict.check_problems(held_out(np.zeros(25)), ["rate"])
    assert problem.kind == "missing_mass" and "rate" in problem


def test_mass_that_the_particles_did_not_reach_is_reported_and_not_weighed(run, monkeypatch):
    monkeypatch.setattr(components, "MIN_COVERAGE", 2)  # No mixture is that efficient.
    with pytest.warns(lajax.ConvergenceWarning, match="branching sheet"):
        result = run(gaussian, [1.0, 1.0])
    assert kinds(result) == ["missing_mass"] and result.num_evaluations < 150


def test_a_check_that_could_not_be_made_is_reported(run, monkeypatch):
    monkeypatch.setattr(check, "MIN_WEIGHTED_ESS", 10**6)
    assert verdict.UNCOMPARED in run(gaussian, [1.0, 1.0]).diagnostics.notes
