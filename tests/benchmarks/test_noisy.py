"""The noisy benchmark's problems have the stated answers, and lajax gets PyVBMC's calls."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import lajax
from benchmarks.noisy import quadrature, records, ricker
from benchmarks.noisy.__main__ import main
from benchmarks.noisy.problems import PROBLEMS
from benchmarks.noisy.records import Row


def pyvbmc_row(seed, calls):
    return Row("pyvbmc", "noise_1", seed, calls, 0.1, 0.3, -0.2, False, 60.0)


@pytest.fixture
def exact_lajax(monkeypatch):
    """In place of `sample`: spend the whole budget, and return exact draws from `noise_1`."""

    def sample(key, model, start, max_evaluations, **options):
        assert {model(start).sd for _ in range(max_evaluations)} == {1.0}
        draws = np.log(np.random.default_rng(0).gamma(3, size=(4, 20_000, 4)))
        return SimpleNamespace(draws=draws, converged=True, log_evidence=np.log(16))

    monkeypatch.setattr(lajax, "sample", sample)
    monkeypatch.setattr(lajax, "Estimate", lambda _, sd: SimpleNamespace(sd=sd), raising=False)


def test_the_log_gamma_noise_is_as_stated():
    rng, estimate = np.random.default_rng(0), PROBLEMS["noise_3"]().estimate
    values, stated = np.transpose([estimate(rng, np.ones(4)) for _ in range(4000)])
    assert values.mean() == pytest.approx(4 * (3 - np.e), abs=0.2)
    assert values.std() == pytest.approx(3, rel=0.05) and set(stated) == {3}


def test_the_synthetic_likelihood_is_a_gaussian_of_the_statistics():
    series = ricker.simulate(np.random.default_rng(1), ricker.TRUTH, ricker.NUM_SERIES)
    simulated, observed = ricker.statistics(series), ricker.statistics(ricker.OBSERVED)[0]
    units = simulated.std(0)
    gaussian = stats.multivariate_normal(simulated.mean(0) / units, np.cov((simulated / units).T))
    expected = gaussian.logpdf(observed / units) - np.log(units).sum()
    value, _ = ricker.estimate(np.random.default_rng(1), ricker.TRUTH)
    assert value == pytest.approx(expected, abs=0.1)  # the variance of rounding is left out here


def test_the_stored_reference_belongs_to_this_ricker_model():
    problem, rng = PROBLEMS["ricker"](), np.random.default_rng(0)
    answer = problem.reference
    points = rng.normal(answer.mean, answer.sd, (1500, 3))
    values, stated = np.transpose([problem.estimate(rng, point) for point in points])
    # One noisy value a point tilts the weights, so this catches only a real change of model.
    weights = np.exp(values - stats.norm.logpdf(points, answer.mean, answer.sd).sum(1))
    assert np.all(abs(np.average(points, 0, weights) - answer.mean) < 0.4 * answer.sd)
    assert 0 < np.log(weights.mean()) - answer.log_evidence < 1
    assert 0.7 < np.average(stated, weights=weights) < 1.5


def test_quadrature_finds_the_exponential_of_the_mean():
    def logdensity(rng, x):  # The noise grows with x, which would shift the mean of exponentials.
        return 3 * x[0] - np.exp(x[0]) + np.exp(0.4 * x[0]) * rng.normal()

    answer = quadrature.compute(logdensity, (np.array([-5.0]), np.array([5.0])), repeats=10_000)
    exact = stats.loggamma(3)
    assert max(answer.gaps(exact.mean(), exact.ppf([[0.05], [0.95]]))) < 0.06
    assert answer.log_evidence == pytest.approx(np.log(2), abs=0.05)


def test_lajax_reruns_with_pyvbmcs_calls(exact_lajax, tmp_path, capsys):
    path, stored = tmp_path / "noisy.csv", [pyvbmc_row(0, 7), pyvbmc_row(1, 11)]
    for row in stored:
        records.save(path, row)
    line = ["--methods", "lajax", "--problems", "noise_1", "--out", str(path), "--seeds", "0", "1"]
    main(line), main(line)
    rows = records.read(path)
    assert [row.calls for row in rows] == [7, 11, 7, 11] and rows[2:] == stored
    assert rows[0].quantile_error < 0.03 and rows[0].evidence_miss == 0
    assert "| noise_1 | PyVBMC | 9 | 0.10 | 0.30 | 0.20 | 0 of 2 | 60 |" in capsys.readouterr().out

    records.save(path, pyvbmc_row(0, 8))
    assert [row.calls for row in records.read(path)] == [11, 8, 11]
    with pytest.raises(SystemExit, match="2"):
        main([*line, "2"])


def test_quick_writes_nothing(exact_lajax, tmp_path, capsys):
    main(["--quick", "--out", str(tmp_path / "noisy.csv")])
    assert "| noise_1 | lajax | 100 |" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
