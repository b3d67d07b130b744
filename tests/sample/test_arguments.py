"""Bad input gets an error that names the argument, before more calls are spent."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lajax


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0}, "scale must be positive"),
        ({"scale": [1, -1]}, r"scale must be positive.*x\[1\]"),
        ({"scale": np.nan}, "scale must be positive"),
        ({"scale": [1, 1, 1]}, "scale has shape"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": (2, 3)}, "initial_position must be within bounds"),
        ({"bounds": 3}, "bounds must be a pair"),
        ({"bounds": ([0, 0, 0], 5)}, "bounds has shape"),
        ({"num_chains": 0}, "num_chains"),
        ({"num_draws": 2.5}, "num_draws"),
        ({"batch_size": 0}, "batch_size"),
        ({"tolerance": -1}, "tolerance"),
        ({"max_evaluations": -1}, "max_evaluations"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"extra_starts": [[1.0]]}, r"extra_starts\[0\] has shape"),
        ({"evaluations": np.zeros(3)}, "evaluations must be a pair"),
        ({"evaluations": (np.zeros((3, 5)), np.zeros(3))}, "evaluations"),
        ({"evaluations": (np.zeros((3, 2)), np.zeros(4))}, "evaluations"),
        ({"logprior_fn": 1.0}, "logprior_fn must be a function"),
        ({"logprior_fn": lambda x: -(x**2)}, "logprior_fn must return one number"),
        ({"logprior_fn": lambda x: np.log(np.asarray(x))}, "logprior_fn must return one number"),
        ({"explore": -1}, "explore"),
        ({"explore": 2.5}, "explore"),
        ({"prior": [(0, 3), stats.poisson(2)]}, r"x\[1\].*discrete"),
        ({"prior": [(0, 3), (2, 3)]}, "initial_position must be within bounds and the prior"),
        ({"prior": [(0, 3)] * 3}, "shape"),
        ({"bounds": [(1, 1), (1, 1)]}, "nothing to sample"),
        ({"logprior_fn": lambda x: jnp.log(x[0] - 1)}, "initial_position.*logprior_fn"),
    ],
)
def test_bad_options_cost_no_call(run, counted, options, message):
    model = counted(lambda x: -0.5 * x @ x)
    with pytest.raises((TypeError, ValueError), match=message):
        run(model, [1.0, 1.0], **options)
    assert model.calls == []


@pytest.mark.parametrize("start", [[], np.zeros(51), [np.nan, 0], "one", {"a": 1j}])
def test_bad_starts_cost_no_call(run, counted, start):
    model = counted(lambda x: 0.0)
    with pytest.raises((TypeError, ValueError), match="initial_position"):
        run(model, start)
    assert model.calls == []


@pytest.mark.parametrize("key", [0.5, "0", None, True])
def test_a_key_is_an_integer_or_a_jax_key(key):
    with pytest.raises(TypeError, match="rng_key"):
        lajax.sample(key, lambda x: 0.0, 1.0)


def test_a_run_needs_a_start_or_a_prior():
    with pytest.raises(TypeError, match="initial_position, a prior"):
        lajax.sample(0, lambda x: 0.0)


def test_a_failed_output_is_shown_where_it_failed(run):
    model = lajax.ForwardModel(
        lambda x: np.r_[np.ones(50), np.nan, np.ones(50)], lambda x, y: y.sum()
    )
    with pytest.raises(ValueError, match=r"initial_position.*nan.*50|initial_position.*50.*nan"):
        run(model, [1.0])


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "None"),
        (np.zeros(2), "shape"),
        (-np.inf, "initial_position.*-inf"),
        (np.nan, "initial_position.*nan"),
    ],
)
def test_a_bad_model_costs_one_call(run, counted, returned, message):
    model = counted(lambda x: returned)
    with pytest.raises((TypeError, ValueError), match=message):
        run(model, [1.0, 1.0])
    assert len(model.calls) == 1


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x, y: y, "logdensity_fn must return one number"),
        (lambda x, y: np.asarray(y), "logdensity_fn must return one number"),
        (lambda x, y: jnp.log(-y[0]), "initial_position.*logdensity_fn"),
    ],
)
def test_a_bad_forward_density_costs_one_call_which_is_kept(run, counted, logdensity, message):
    simulate = counted(np.exp)
    with pytest.raises((TypeError, ValueError), match=message) as raised:
        run(lajax.ForwardModel(simulate, logdensity), [1.0, 1.0])
    assert len(simulate.calls) == len(raised.value.evaluations.values) == 1
