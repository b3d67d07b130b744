"""`run` with a store or an executor, for one chain, separate chains and shared ones."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lajax
from lajax.kernel.base import kernel_of
from lajax.kernel.running.caches import replicate
from lajax.models.callback import EVALUATE, ModelCallback
from lajax.models.evaluator import Evaluator
from lajax.target.layout import Layout

KEY = jax.random.key(1)
BATCHES = ["separate", "shared"]


@pytest.fixture
def run(mode, model, kernel, state):
    start = state if mode == "one" else replicate(state, jax.random.split(KEY, 8))
    model.calls.clear()
    return lambda key=KEY, **options: lajax.run(
        key, kernel, start, 100, share_cache=mode == "shared", **options
    )[1]


@pytest.mark.parametrize("mode", ["one", *BATCHES])
def test_a_run_started_again_repeats_no_finished_call(model, run, tmp_path):
    expected, function = run(), model.function
    # Separate chains may want the same point, which a store then has.
    needed, model.calls = list(dict.fromkeys(map(float, model.calls))), []
    model.function = lambda x: 1 / 0 if len(model.calls) == 20 else function(x)
    with pytest.raises(ZeroDivisionError):
        run(store=tmp_path / "calls.db")

    model.function, model.calls = function, []
    chex.assert_trees_all_equal(run(store=tmp_path / "calls.db"), expected)
    # The first call checks the store.
    np.testing.assert_array_equal(model.calls, [needed[18], *needed[19:]])


@pytest.mark.parametrize("mode", ["one"])
def test_another_key_may_use_the_store_and_another_model_may_not(model, run, tmp_path):
    store, other_key = tmp_path / "calls.db", jax.random.key(2)
    run(store=store)
    chex.assert_trees_all_equal(run(other_key, store=store), run(other_key))

    function = model.function
    model.function, model.calls = lambda x: function(x) + 1, []
    with pytest.raises(ValueError, match="model has changed"):
        run(store=store)
    run(store=store, verify_store=False)
    with Evaluator(sum, Layout.of(np.zeros(2)), store=tmp_path / "other.db"):
        pass
    with pytest.raises(ValueError, match="was written for parameters"):
        run(store=tmp_path / "other.db")
    assert len(np.unique(model.calls)) == 1  # The point that the store was checked at.


@pytest.mark.parametrize("mode", BATCHES)
def test_calls_run_side_by_side_and_give_the_same_draws(model, run):
    expected, function, running, counts = run(), model.function, set(), []

    def slow(x):
        running.add(threading.get_ident())
        time.sleep(0.005)
        counts.append(len(running))
        running.remove(threading.get_ident())
        return function(x)

    model.function = slow
    with ThreadPoolExecutor(8) as executor:
        chex.assert_trees_all_equal(run(executor=executor), expected)
    assert max(counts) > 1


@pytest.mark.parametrize("mode", BATCHES)
def test_calls_that_finish_beside_a_failure_reach_the_cache(model, run):
    function, finished = model.function, []

    def fails_in_company(x):
        time.sleep(0.01)
        if x == model.calls[-1] and len(model.calls) > len(finished) + 1:
            raise ZeroDivisionError
        time.sleep(0.01)
        finished.append(x)
        return function(x)

    model.function = fails_in_company
    with ThreadPoolExecutor(8) as executor, pytest.raises(ZeroDivisionError) as caught:
        run(executor=executor)
    assert np.isin(finished, caught.value.lajax_state.cache.points).all()


def test_a_simulator_is_given_its_inputs_once_and_a_changed_shape_is_an_error():
    model = lajax.ForwardModel(lambda x: np.full(int(x), x), sum, inputs=lambda x: 100 * x)
    callback, layout = ModelCallback(model), Layout.of(0.0)

    def evaluate(length):
        request = jnp.array([[length]]), jnp.array([EVALUATE])
        compute = lambda: jax.block_until_ready(callback.evaluate(layout, (2,), *request))  # noqa: E731
        return callback.attend(compute, lambda _: None, callback.evaluator(layout))[0]

    np.testing.assert_array_equal(evaluate(2.0), [[2, 2]])
    with pytest.raises(ValueError, match="shape must never change"):
        evaluate(3.0)


def test_bad_arguments(model, kernel, state, tmp_path, monkeypatch):
    for options, message in [
        ({"store": 3}, "store must be"),
        ({"store": tmp_path / "missing" / "calls.db"}, "does not exist"),
        ({"executor": 0}, "executor must be"),
    ]:
        with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
            lajax.run(KEY, kernel, state, 10, **options)
    monkeypatch.setattr(kernel_of(kernel), "is_traceable", True)
    with pytest.raises(ValueError, match="traceable=False"):
        lajax.run(KEY, kernel, state, 10, executor=2)
    assert len(model.calls) == 6
