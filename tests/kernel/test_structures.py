"""`la_mcmc` on a simulator with labelled or missing outputs takes the steps of a plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lajax

DATA = np.array([0.5, 1.0])
START = jnp.array([0.2])


def plain(x):
    return np.array([x[0], 2 * x[0] + x[0] ** 3])


def labelled(x):
    series = pd.Series([*plain(x), np.nan], ["a", "b", "never"])
    return series if x[0] < 0.25 else series[::-1]


def by_label(x, series):
    return -0.5 * ((series - pd.Series(DATA[::-1], ["b", "a"])) ** 2).sum()


def chain(kernel, state, **options):
    return lajax.run(jax.random.key(1), kernel, state, 30, **options)[1][0]


@pytest.fixture(scope="module")
def expected():
    model = lajax.ForwardModel(plain, lambda x, y: -0.5 * jnp.sum((y - DATA) ** 2))
    kernel = lajax.la_mcmc(model, 0.5)
    return chain(kernel, kernel.init(START))


def test_a_saved_state_keeps_the_labels(expected, tmp_path):
    model = lajax.ForwardModel(labelled, by_label)
    lajax.save(tmp_path / "state.npz", lajax.la_mcmc(model, 0.5).init(START))
    state = lajax.load(tmp_path / "state.npz")
    draws = chain(lajax.la_mcmc(model, 0.5), state, store=tmp_path / "store")
    np.testing.assert_allclose(draws, expected, atol=1e-4)


def test_a_traced_simulator_may_return_a_dict():
    def simulate(x):
        return {"b": 2 * x + x**3, "a": x[0]}

    model = lajax.ForwardModel(simulate, lambda x, y: -(y["a"] ** 2) - jnp.sum(y["b"]))
    state = lajax.la_mcmc(model, 0.5, traceable=True).init(START)
    assert state.logdensity == pytest.approx(-0.04 - 0.408, abs=1e-5)


def test_a_first_call_that_failed_in_part_is_found_out():
    model = lajax.ForwardModel(
        lambda x: np.where([False, x[0] < 0.21], np.nan, plain(x)), lambda x, y: -jnp.nansum(y**2)
    )
    with pytest.raises(ValueError, match=r"output\[1\] was NaN at first"):
        lajax.la_mcmc(model, 0.5).init(START)


@pytest.mark.parametrize("traceable", [False, True])
def test_a_model_may_give_its_gradient(traceable):
    kernel = lajax.la_mcmc(lambda x: lajax.WithGradient(-x @ x, -2 * x), 0.5, traceable=traceable)
    cache = kernel.init(START).cache
    points, values = cache.points[: cache.size, 0], cache.values[: cache.size]
    np.testing.assert_allclose(values, -(points**2), rtol=1e-6)
