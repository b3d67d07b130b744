"""One run with labelled data, a fitted noise level and a missing value, against quadrature."""

import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lajax

TIMES = np.arange(1, 13) / 4
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"load": np.exp(-0.7 * TIMES + 0.1 * RNG.normal(size=12)), "cases": RNG.poisson(14 * TIMES)},
    pd.Index(TIMES, name="time"),
).astype(float)
DATA.loc[1.0, "load"] = np.nan
OBSERVED = lajax.Observations(DATA, {"load": "noise"}, {"load": "lognormal", "cases": "poisson"})
PRIOR = {"rate": (0.3, 1.3), "noise": (0.02, 0.5), "solver": "exact"}


def simulate(p):
    """In another order than the data."""
    assert set(p) == {"rate", "solver"}
    times = TIMES[::-1]
    return pd.DataFrame(
        {"cases": 20 * p["rate"] * times, "load": np.exp(-p["rate"] * times)}, times
    )


def terms(rate, noise):
    rate, noise = np.broadcast_arrays(rate[..., None], noise[..., None])
    load = stats.lognorm.logpdf(DATA["load"], noise, scale=np.exp(-rate * TIMES))
    cases = stats.poisson.logpmf(DATA["cases"], 20 * rate * TIMES)
    return np.concatenate([np.delete(load, 3, axis=-1), cases], axis=-1)


@pytest.fixture(scope="module")
def result():
    with warnings.catch_warnings(action="error", category=UserWarning):
        return lajax.sample(0, lajax.ForwardModel(simulate, OBSERVED), prior=PRIOR, progress=False)


def test_the_posterior_and_the_evidence_are_exact(result):
    levels = (np.arange(200) + 0.5) / 200
    grid = dict(zip(PRIOR, np.meshgrid(0.3 + levels, 0.02 + 0.48 * levels), strict=False))
    logs = terms(**grid).sum(axis=-1)
    assert result.converged
    assert result.log_evidence == pytest.approx(
        special.logsumexp(logs) - np.log(logs.size), abs=0.1
    )
    for name, values in grid.items():
        mean = np.average(values, weights=special.softmax(logs))
        variance = np.average((values - mean) ** 2, weights=special.softmax(logs))
        assert result.draws[name].mean() == pytest.approx(mean, abs=0.1 * variance**0.5)
        expected = variance / values.var()
        assert 1 - result.identifiability.contraction[name] == pytest.approx(expected, rel=0.2)
    assert result.identifiability.trade_offs == () and result.goodness_of_fit.p_value > 0.01


def test_arviz_gets_the_data_and_the_pointwise_likelihood(result):
    data = result.to_arviz()
    np.testing.assert_allclose(data["log_likelihood"]["y"], terms(**result.draws), atol=0.02)
    np.testing.assert_array_equal(data["observed_data"]["load"], DATA["load"].dropna())
    replicates = data["posterior_predictive"]["cases"].values[..., -1]
    assert replicates.mean() == pytest.approx(60 * result.draws["rate"].mean(), abs=0.5)
    assert replicates.var() == pytest.approx(replicates.mean(), rel=0.15)
    assert len(arviz.compare({"one": data, "other": data})) == 2


def test_a_loaded_result_gives_the_same_report(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = lajax.load(tmp_path / "result.npz")
    result.report(tmp_path / "first.html")
    loaded.report(tmp_path / "second.html")
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()
    assert loaded.to_arviz()["log_likelihood"]["y"].shape == (4, 1000, 23)


def test_the_plot_of_predictions_shows_the_data(result):
    ax = lajax.plots.predictions(result)
    median, dots = ax.lines[2:]
    np.testing.assert_array_equal(dots.get_xydata(), np.c_[TIMES, DATA["cases"]])
    np.testing.assert_allclose(median.get_ydata(), 20 * result.draws["rate"].mean() * TIMES, 0.01)


def test_a_mismatch_is_refused_at_the_first_call():
    calls = []

    def short(p):
        calls.append(p)
        return simulate(p).iloc[1:]

    with pytest.raises(ValueError, match="'load' lacks the data's labels 3.0"):
        lajax.sample(0, lajax.ForwardModel(short, OBSERVED), prior=PRIOR, progress=False)
    assert len(calls) == 1


def test_the_kernel_takes_observations(tmp_path):
    model = lajax.ForwardModel(lambda p: simulate(p | {"solver": ""}), OBSERVED)
    kernel = lajax.la_mcmc(model, 0.02)
    state = kernel.init({"rate": 0.7, "noise": 0.1}, jax.random.key(0))
    state, _ = lajax.run(0, kernel, state, 20, store=tmp_path / "calls.sqlite")
    exact = terms(**jax.tree.map(np.asarray, state.position)).sum()
    assert state.logdensity == pytest.approx(exact, abs=0.05)
