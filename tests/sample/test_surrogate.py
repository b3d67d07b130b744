"""The surrogate that a result keeps: for gradients, for predictions, and from a file."""

import pickle

import blackjax
import jax
import matplotlib
import numpy as np
import pytest
from scipy import stats

import lajax

matplotlib.use("agg")

TIMES = np.linspace(0, 4, 20)
PRIOR = {"size": stats.gamma(2, scale=2), "rate": stats.loguniform(1e-3, 100), "noise": (0.02, 1)}


def simulate(p):
    return p["size"] * np.exp(-p["rate"] * TIMES)


DATA = simulate({"size": 2, "rate": 0.7}) + 0.1 * np.random.default_rng(0).normal(size=20)


def misfit(p, curve):
    return -0.5 * ((DATA - curve) ** 2).sum() / p["noise"] ** 2 - 20 * jax.numpy.log(p["noise"])


MODEL = lajax.ForwardModel(simulate, misfit, lambda p: {"size": p["size"], "rate": p["rate"]})
POINT = {"size": 2.0, "rate": 0.7, "noise": 0.1}


@pytest.fixture(scope="module")
def result():
    return lajax.sample(0, MODEL, prior=PRIOR, progress=False)


@pytest.fixture
def loaded(result, tmp_path):
    result.save(tmp_path / "result.npz")
    return lajax.load(tmp_path / "result.npz")


def test_the_logdensity_is_the_posteriors(result):
    priors = PRIOR["size"].logpdf(2.0) + PRIOR["rate"].logpdf(0.7) - np.log(0.98)
    assert float(result.surrogate.logdensity(POINT)) == pytest.approx(
        float(misfit(POINT, simulate(POINT))) + priors, abs=0.1
    )
    assert result.surrogate.logdensity(POINT | {"noise": -1.0}) == -np.inf
    assert result.surrogate.logdensity(POINT | {"size": 20.0}) < -1000


def test_it_can_be_batched_after_it_is_compiled(result):
    some = {name: np.float32(draws[0, :5]) for name, draws in result.draws.items()}
    values, slopes = jax.vmap(jax.jit(jax.value_and_grad(result.surrogate.logdensity)))(some)
    np.testing.assert_allclose(values, result.sample_stats["lp"][0, :5], atol=0.1)
    curves = some["size"][:, None] * np.exp(-some["rate"][:, None] * TIMES)
    by_noise = ((DATA - curves) ** 2).sum(axis=1) / some["noise"] ** 3 - 20 / some["noise"]
    np.testing.assert_allclose(slopes["noise"], by_noise, atol=2)


def test_nuts_runs_on_it_in_float32(result):
    names = sorted(POINT)
    pooled = np.array([result.draws[name].ravel() for name in names])
    nuts = blackjax.nuts(result.surrogate.logdensity, 0.4, pooled.var(axis=1).astype(np.float32))
    start = {name: np.float32(POINT[name]) for name in names}
    _, draws = blackjax.util.run_inference_algorithm(
        jax.random.key(0),
        nuts,
        3000,
        initial_position=start,
        transform=lambda state, _: state.position,
    )
    means = np.array([draws[name].mean() for name in names])
    assert draws["size"].dtype == np.float32
    assert np.all(np.abs(means - pooled.mean(axis=1)) < 0.15 * pooled.std(axis=1))  # 4 errors


def test_predictions_are_the_simulators_before_and_after_saving(result, loaded):
    some = {name: draws[:, :50] for name, draws in result.draws.items()}
    true = some["size"][..., None] * np.exp(-some["rate"][..., None] * TIMES)
    for each in result, loaded, pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(each.surrogate.predict(some), true, atol=0.1 / 5)
    np.testing.assert_allclose(jax.jit(result.surrogate.predict)(POINT), simulate(POINT), atol=0.02)
    with pytest.warns(match="cannot be trusted"):
        result.surrogate.predict(POINT | {"size": 20.0})


def test_a_loaded_logdensity_asks_for_the_functions_it_needs(result, loaded):
    with pytest.raises(ValueError, match=r"with_functions\(model=model\)"):
        loaded.surrogate.logdensity(POINT)
    with pytest.raises(ValueError, match="needs the run's model"):
        loaded.surrogate.with_functions()
    assert loaded.surrogate.with_functions(MODEL).logdensity(POINT) == result.surrogate.logdensity(
        POINT
    )


def test_the_plot_of_predictions_shows_the_band_and_the_data(loaded):
    ax = lajax.plots.predictions(loaded, DATA, x=TIMES)
    median, dots = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(dots, DATA)
    np.testing.assert_allclose(median, simulate(POINT), atol=0.15)
    with pytest.raises(ValueError, match="outputs' shape"):
        lajax.plots.predictions(loaded, DATA[:5])
