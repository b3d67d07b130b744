"""The calibration benchmark poses what it scores, and scores it rightly."""

import csv
import os
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import i0e, logsumexp, ndtr, ndtri, softmax

import lajax
from benchmarks.calibration import (
    FAMILIES,
    cache,
    chains,
    make,
    noise,
    records,
    reference,
    runs,
    table,
)
from benchmarks.calibration.__main__ import main, plan
from benchmarks.calibration.kinetics import Network
from benchmarks.calibration.priors import Exponential, LogNormal, LogUniform, Normal
from benchmarks.calibration.records import Outcome, Row
from benchmarks.calibration.reference import Target


@pytest.fixture(autouse=True)
def private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.mark.parametrize(
    "prior",
    [LogUniform(0.01, 5), Normal(1, 2), Normal(1, 2, 0, 3), LogNormal(3, 0.5), Exponential(2)],
)
def test_a_prior_is_the_distribution_that_it_states(prior):
    z = np.linspace(-4, 4, 9)
    x = prior.from_normal(z)
    np.testing.assert_allclose(prior.stated().cdf(x), ndtr(z), rtol=1e-8)
    np.testing.assert_allclose(prior.stated().logpdf(x), prior.logpdf(x), rtol=1e-8)


@pytest.mark.parametrize(
    ("errors", "logpdf", "variance"),
    [
        (noise.Gaussian(), lambda y, mean: stats.norm.logpdf(y, mean, 2), 4),
        (noise.Student(8), lambda y, mean: stats.t.logpdf(y, 8, mean, 2), 16 / 3),
        (noise.Poisson(), lambda y, mean: stats.poisson.logpmf(y, 2 * mean), 6),
    ],
)
def test_noise_is_drawn_and_scored_by_the_same_law(errors, logpdf, variance):
    outputs = np.full(20_000, 3.0)
    data = errors.draw(np.random.default_rng(0), outputs, 2.0)
    assert data.var() == pytest.approx(variance, rel=0.05)
    assert errors.loglikelihood(data, outputs, 2.0, np) == pytest.approx(logpdf(data, 3.0).sum())


@pytest.mark.parametrize("family", FAMILIES)
def test_lajax_is_given_the_density_that_is_scored(family, monkeypatch):
    monkeypatch.setattr(lajax, "Periodic", lambda low, high: (low, high), raising=False)
    problem, calls = make(family, 1), []
    model, options = problem.model(lambda: calls.append(None)), problem.options()
    position = options["initial_position"]
    with jax.enable_x64():
        if isinstance(model, lajax.ForwardModel):
            outputs = model.simulate(model.inputs(position) if model.inputs else position)
            value = float(jax.jit(model.logdensity_fn)(position, outputs))
        else:
            value = model(position)
        if "logprior_fn" in options:
            value += float(jax.jit(options["logprior_fn"])(position))
    priors = options.get("prior", [])
    for key in priors if isinstance(priors, dict) else range(len(priors)):
        prior = priors[key]
        if isinstance(prior, tuple):
            prior = stats.uniform(prior[0], prior[1] - prior[0])
        value += prior.logpdf(position[key])
    assert value == pytest.approx(problem.logposterior(problem.start))
    assert len(calls) == 1


def test_a_reference_with_two_modes_matches_quadrature():
    problem = make("level_crossing", 0)
    lower, upper = problem.bounds
    axes = lower + (upper - lower) * (np.arange(500)[:, None] + 0.5) / 500
    points = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
    values, cell = problem.logposterior(points), (upper - lower) / 500
    rng = np.random.default_rng(0)
    draws = rng.choice(points, 200_000, p=softmax(values))
    draws += cell * rng.uniform(-0.5, 0.5, draws.shape)

    assert max(problem.reference.errors(draws)) < 0.03
    assert problem.reference.sd == pytest.approx(draws.std(0), rel=0.02)
    exact = logsumexp(values) + np.log(cell.prod())
    assert problem.reference.log_evidence == pytest.approx(exact, abs=0.01)
    assert problem.reference.errors(draws[draws[:, 1] > 0]).mean > 0.9


def test_a_posterior_on_the_seam_is_scored_in_one_piece():
    answer = reference.compute(
        Target(
            from_normal=lambda z: 2 * np.pi * ndtr(z),
            loglikelihood=lambda x: 100 * (np.cos(x[:, 0]) - 1),
            normal_truth=np.array([2.0]),
            periodic={0: (0, 2 * np.pi)},
            log_prior_mass=0.0,
        )
    )
    draws = np.random.default_rng(0).vonmises(0, 100, (50_000, 1))
    assert answer.log_evidence == pytest.approx(np.log(i0e(100)), abs=0.01)
    assert max(answer.errors(draws % (2 * np.pi))) < 0.04
    assert answer.errors((draws + 0.05) % (2 * np.pi)).mean == pytest.approx(0.5, abs=0.03)
    assert not answer.errors(abs(draws)).accurate


def test_a_network_follows_its_matrix_exponential():
    rng = np.random.default_rng(0)
    for log_rates in [np.full(11, 3.0), *rng.uniform(-3, 3, (10, 11))]:
        network, matrix = Network.draw(rng, 6, 11, 3), np.zeros((7, 7))
        matrix[network.products, network.reactants] = 10**log_rates
        matrix -= np.diag(matrix.sum(0))
        exact = expm(2.0 ** np.arange(-7, 7)[:, None, None] * matrix)[:, network.observed, 0]
        np.testing.assert_allclose(network.amounts(log_rates, range(-7, 7)), exact, atol=1e-6)


@pytest.mark.parametrize("family", [name for name in FAMILIES if FAMILIES[name].sloppy])
def test_the_seed_sets_the_network(family):
    x = make(family, 0).truth
    first, again, other = (make(family, seed).family.outputs(x) for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.allclose(first, other)


def test_chains_weigh_a_thin_sheet_against_a_mode_that_only_the_truth_shows(monkeypatch):
    def loglikelihood(x):
        sheet = -0.5 * ((x[:, 0] - x[:, 1]) / 0.01) ** 2 - np.log(0.01 * np.sqrt(2 * np.pi))
        spike = -0.5 * (((x - [0.9, 0.1]) / 0.002) ** 2).sum(1) - np.log(2 * np.pi * 0.002**2)
        return np.logaddexp(sheet, spike - np.log(4))

    monkeypatch.setattr(chains, "CHAINS", 300)
    monkeypatch.setattr(chains, "COMPONENTS", 9)
    monkeypatch.setattr(reference, "CHAIN_EFFORTS", (1,))
    answer = reference.compute_by_chains(Target(ndtr, loglikelihood, ndtri([0.9, 0.1]), {}, 0.0))
    sheet = 1 - 0.01 * np.sqrt(2 / np.pi)  # the rest of it lies outside the square
    share = 0.25 / (0.25 + sheet)
    assert answer.log_evidence == pytest.approx(np.log(0.25 + sheet), abs=0.02)
    assert answer.mean == pytest.approx([0.5 + 0.4 * share, 0.5 - 0.4 * share], abs=0.01)


def test_a_quantile_on_a_plateau_is_scored_by_the_mass_that_it_misplaces():
    def draw(count, plateau):
        normal, flat = rng.standard_normal((count, 1)), rng.uniform(-30, 0, (count, 1))
        return np.where(rng.random((count, 1)) < plateau, flat, normal)

    rng = np.random.default_rng(0)
    target = Target(lambda z: 10 * z, None, None, {}, 0.0)
    answer = reference._summarise_chains(target, [(ndtr(draw(200_000, 0.07) / 10), 0.0)])
    slightly_off = draw(200_000, 0.064)
    assert answer.errors(slightly_off).accurate
    assert not replace(answer, quantiles=None).errors(slightly_off).accurate
    assert answer.errors(draw(200_000, 0)).quantile > 0.4
    assert answer.errors(slightly_off - 100).quantile > 10


def test_a_mode_that_both_estimates_miss_is_an_error(monkeypatch):
    def loglikelihood(x):
        return np.logaddexp(0, stats.norm.logpdf(x[:, 0], 1, 1e-9))

    monkeypatch.setattr(reference, "EFFORTS", (1,))
    monkeypatch.setattr(reference, "AGREEMENT", 1.0)
    with pytest.raises(RuntimeError, match="No reference"):
        reference.compute(Target(lambda z: z, loglikelihood, np.ones(1), {}, 0.0))


def test_the_cache_serves_only_the_same_problem():
    problem, computed = make("level_crossing", 0), []
    answer = problem.reference

    def compute(target):
        computed.append(target)
        return answer

    changed = replace(problem, data=problem.data + 1e-3)
    for asked in (problem, problem, changed):
        np.testing.assert_array_equal(cache.fetch("a", asked.target, compute).tails, answer.tails)
    assert computed == [problem.target, changed.target]


def test_a_run_is_counted_scored_and_recorded(monkeypatch, tmp_path):
    problem = make("level_crossing", 0)
    exact = reference.weighted_draws(np.random.default_rng(0), problem.target)
    draws = np.random.default_rng(1).choice(exact.points, (4, 2000), p=softmax(exact.log_weights))

    def sample(key, model, initial_position, bounds, progress, explore):
        model(initial_position), model(initial_position)
        if not explore:
            raise ValueError("no\nmore")
        return SimpleNamespace(
            draws=draws,
            converged=False,
            diagnostics=SimpleNamespace(problems=[SimpleNamespace(kind="mixing")], num_rounds=3),
            modes=[None] * 2,
            log_evidence=problem.reference.log_evidence + 0.5,
            log_evidence_error=0.2,
        )

    monkeypatch.setattr(lajax, "sample", sample)
    for explore in (True, False):
        records.append(tmp_path / "a.csv", runs.measure("level_crossing", 0, {"explore": explore}))
    scored, crashed = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    columns = ("outcome", "calls", "rounds", "problems", "modes", "evidence_miss")
    assert [scored[name] for name in columns] == ["false alarm", "2", "3", "mixing", "2", "0.5"]
    assert crashed["outcome"] == "crashed" and crashed["crash"].startswith("ValueError")


def test_a_dead_process_costs_only_its_own_run():
    class Fatal:
        """Unpickling it ends the process."""

        def __reduce__(self):
            return os._exit, (1,)

    planned = [("ranging", 0), ("orbit", 1)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "measure", Fatal())
        rows = list(runs.measure_all(planned, {}, jobs=1))
    assert [(row.family, row.seed) for row in rows] == planned
    assert {row.outcome for row in rows} == {Outcome.CRASHED}


def test_the_table_counts_each_outcome():
    def row(mean, quantile, converged, miss=0.0):
        evidence = {"evidence_miss": miss, "evidence_error": 0.1}
        return Row("orbit", 0, 6, 100, mean, quantile, converged, rounds=7, **evidence)

    rows = [row(0.1, 0.2, True), row(0, 0, True, -0.3), row(0.2, 0.4, True), row(0, 0, False)]
    rows += [row(0.21, 0, True), row(0, 0.41, True), row(np.nan, np.nan, True), row(0, 1, False)]
    rows += [Row("ranging", 0, 3, crash="ValueError")]
    total = table.render(rows).splitlines()[-1]
    assert total == "| Total | 3–6 | 9 | 2 | 1 | 3 | 1 | 1 | 1 | 100 | 7 | 50% |"


def test_runs_are_spread_evenly():
    assert plan("ab", 3, first_seed=5) == [("a", 5), ("b", 5), ("a", 6)]


@pytest.mark.parametrize(
    "line", ["--runs 0", "--jobs 0", "--batch-size 0", "--tuning-only --families plume"]
)
def test_bad_options_are_refused(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
