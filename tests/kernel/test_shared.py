"""Chains that share one cache."""

import dataclasses
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0, i1

import lajax
from benchmarks.paper.banana import runs as banana
from lajax.kernel.base import kernel_of
from lajax.kernel.refinement import MAX_ERROR
from lajax.kernel.running import caches, lockstep
from lajax.kernel.running.devices import Devices
from lajax.kernel.running.draws import blank_draw
from lajax.kernel.running.shared import run_shared
from lajax.surrogate.local.basis import Basis

KEY = jax.random.key(1)
KEYS = jax.random.split(KEY, 8)


def run(kernel, state, num_steps, keys=KEYS, **options):
    return lajax.run(keys, kernel, state, num_steps, share_cache=True, **options)


def stored(states):
    return states.cache.points[0, : states.cache.size[0], 0]


def is_one_cache(states):
    return all(np.shares_memory(leaf[0:1], leaf[1:2]) for leaf in jax.tree.leaves(states.cache))


def test_shared_chains_sample_the_target_from_one_cache(model, kernel, state, assert_mean):
    states, (positions, infos) = run(kernel, state, 20_000)
    assert positions.shape == (8, 20_000)
    assert is_one_cache(states)
    np.testing.assert_array_equal(stored(states), model.calls)
    assert len(np.unique(model.calls)) == len(model.calls) == 6 + infos.is_refined.sum()
    assert len(np.unique(positions[:, -1])) == 8
    assert (states.doubt <= MAX_ERROR).all()
    assert_mean(positions**2, 1)
    # The wiggle, which a surrogate that is not refined smooths away. Δ is still about 0.1.
    assert np.sin(4 * np.pi * positions[:, 10_000:]).mean() > 0.75 * i1(1) / i0(1)


def test_sharing_saves_calls_and_merging_loses_none(model, kernel):
    states = jax.vmap(kernel.init)(jnp.linspace(-1, 1, 8), KEYS)
    first_calls = list(model.calls)
    merged, _ = run(kernel, states, 0)
    np.testing.assert_array_equal(np.sort(stored(merged)), np.sort(first_calls))
    np.testing.assert_allclose(
        merged.cache.values[0, :48], [model.function(x) for x in stored(merged)], atol=1e-5
    )
    assert (merged.radius < states.radius).all()  # Each chain now sees the others' points.

    run(kernel, states, 2000)
    num_shared = len(model.calls) - 48
    lajax.run(KEYS, kernel, states, 2000)
    assert 0 < 3 * num_shared < len(model.calls) - 48 - num_shared


def test_a_point_that_all_chains_want_is_evaluated_once(model, kernel, state):
    model.function = lambda x: -0.5 * x**2 + 3 * np.sin(40 * x)  # So rough that fits are uncertain.
    state = kernel.init(0.0, KEY)
    model.calls.clear()
    _, (positions, _) = run(kernel, state, 30, jnp.stack([KEY] * 8))
    assert (positions == positions[0]).all()
    assert np.isin(positions[0], model.calls).any()  # Some proposals were checked by the model.
    assert len(np.unique(model.calls)) == len(model.calls)


def test_no_chain_is_left_uncertain_or_due_for_want_of_a_turn(model, kernel, state):
    # From one start all chains crowd, so each of these calls takes a round of its own.
    _, (_, infos) = run(kernel, state._replace(level=jnp.int32(10**9)), 1)
    assert infos.is_refined.all()
    assert (infos.error_indicator == state.radius**3).all()


def test_draws_depend_on_neither_capacity_nor_thinning(kernel, state):
    state = state._replace(level=jnp.int32(10_000))
    last, history = run(kernel, state, 700)
    assert last.cache.size[0] > 512  # So the cache has doubled in the middle of a step.
    while state.cache.capacity < 1024:
        state = lajax.grow(state)
    _, thinned = run(kernel, state, 700, thin=7)
    chex.assert_trees_all_equal(thinned, jax.tree.map(lambda x: x[:, 6::7], history))


def test_the_last_states_are_an_ordinary_batch(model, kernel, state, tmp_path):
    states, _ = run(kernel, state, 50)
    grown = lajax.grow(states)
    assert is_one_cache(grown)
    assert grown.cache.capacity == 2 * states.cache.capacity

    lajax.save(tmp_path / "chains.npz", states)
    loaded = lajax.load(tmp_path / "chains.npz")
    chex.assert_trees_all_equal(*(run(kernel, each, 50)[1] for each in (states, grown, loaded)))

    assert (jax.vmap(kernel.step)(KEYS, states)[0].num_steps == 51).all()
    model.calls.clear()
    apart, _ = lajax.run(KEYS, kernel, states, 50)
    together, _ = run(kernel, apart, 0)
    np.testing.assert_array_equal(
        np.sort(stored(together)), np.unique([*stored(states), *model.calls])
    )


def test_a_models_error_keeps_every_evaluation(model, kernel, state):
    function = model.function
    model.function = lambda x: 1 / 0 if len(model.calls) == 40 else function(x)
    with pytest.raises(ZeroDivisionError) as caught:
        run(kernel, state, 1000)
    states = caught.value.lajax_state
    assert len(model.calls) == 40
    np.testing.assert_array_equal(stored(states), model.calls[:39])
    states, (_, infos) = run(kernel, states, 100)
    assert not infos.model_failed.any()
    assert states.cache.size[0] == len(model.calls) - 1 > 39


def test_chains_go_on_unrefined_past_an_evaluators_budget(model, kernel, state):
    owner, states = kernel_of(kernel), caches.replicate(state, KEYS)
    evaluator = owner.callback.evaluator(owner.input_layout(state.position), max_evaluations=20)
    states, draws = owner.callback.attend(
        lambda: run_shared(owner, states, 200, 1), lambda result: result[0], evaluator
    )
    assert len(model.calls) == states.cache.size[0] == 26
    assert states.cache_full.all()
    assert draws.position[:, 100:].std(axis=1).min() > 0
    np.testing.assert_array_equal(draws.logdensity[:, -1], states.logdensity)


def test_the_error_on_the_banana_falls_with_length():
    settings = banana.paper_settings(eta=0.0, safeguards=True)
    kernel = lajax.la_mcmc(banana.logdensity, lajax.AdaptiveMetropolis(0.5), **settings)
    state, keys = kernel.init(jnp.zeros(2), KEY), jax.random.split(KEY, 64)
    x, noise = np.random.default_rng(0).normal(scale=0.5**0.5, size=(2, 200))
    exact_draws = np.stack([x, 5 * x**2 + noise], axis=1)
    fit = jax.vmap(lambda cache, point: lajax.fit_local_poly(cache, point, Basis(2), 15), (None, 0))
    surrogate_errors, mean_errors = [], []
    for num_steps in 100, 6400:
        states, (positions, _) = run(kernel, state, num_steps, keys)
        fitted = fit(caches.common_cache(states.cache), exact_draws).value
        surrogate_errors.append(np.median(np.abs(fitted - banana.logdensity(exact_draws))))
        mean_errors.append(abs(positions[..., 1].mean() - 2.5))
    # The threshold falls eightfold. A median of 200 errors is good to about a tenth.
    assert surrogate_errors[1] < surrogate_errors[0] / 2
    assert mean_errors[1] < mean_errors[0] / 2


def test_the_shared_metric_follows_the_adapted_proposals():
    kernel = lajax.la_mcmc(
        lambda x: -0.5 * (x / 10) ** 2,
        lajax.AdaptiveMetropolis(3.0),
        log_lyapunov_fn=lambda x: jnp.inf,  # The fit is exact, so nothing need fall due.
        safeguards=False,
    )
    states, _ = run(kernel, kernel.init(0.0), 128)
    move = np.sqrt(np.mean(np.exp(2 * states.tuning.log_step) * states.tuning.covariance[:, 0, 0]))
    assert move > 10
    assert states.cache.whitening[0, 0, 0] == pytest.approx(1 / move, rel=1e-4)
    farthest = np.abs(stored(states) - states.position[:, None]).max(axis=1)
    np.testing.assert_allclose(states.radius, farthest / move, rtol=1e-4)


def test_every_part_lowers_for_cuda_with_a_traceable_model():
    kernel = lajax.la_mcmc(lambda x: -jnp.cosh(x).sum(), 1.0, traceable=True)
    state = jax.eval_shape(kernel.init, jnp.zeros(3), KEY)

    def whole_step(state):
        algorithm, cache, devices = kernel.algorithm(state), state.cache, Devices()
        model, algorithm = algorithm.model, dataclasses.replace(algorithm, model=None)
        chains = jax.vmap(lambda key: caches.without_cache(state)._replace(rng_key=key))(KEYS)
        draw = blank_draw(chains)._replace(logdensity=chains.logdensity)
        buffer = jax.tree.map(lambda leaf: leaf[:, None], draw)
        (chains, buffer), _ = lockstep.walk(chains, buffer, cache, algorithm, devices, 0, 1, 1)
        pending = lockstep.begin(chains, cache, algorithm, devices)
        chosen = lockstep.choose(pending, cache, algorithm)
        cache, _ = lockstep.evaluate(chosen, cache, model, True)
        pending = lockstep.reassess(pending, cache, algorithm, devices)
        return lockstep.finish(pending, buffer, algorithm, devices, 0, 1)

    text = jax.jit(whole_step).trace(state).lower(lowering_platforms=("cuda",)).as_text()
    assert "cosh" in text
    assert "callback" not in text


SHARDED = """
import jax, numpy as np, lajax
from jax.sharding import NamedSharding, PartitionSpec

calls = []
kernel = lajax.la_mcmc(lambda x: calls.append(x) or -np.cosh(x), 2.0, gamma0=0.01, capacity=512)
sharding = NamedSharding(jax.make_mesh((3,), ("chains",)), PartitionSpec("chains"))
keys = jax.device_put(jax.random.split(jax.random.key(0), 6), sharding)
states, (positions, infos) = lajax.run(keys, kernel, kernel.init(0.0), 50, share_cache=True)
states, _ = lajax.run(jax.random.key(1), kernel, states, 50, share_cache=True)
assert states.position.sharding.shard_shape((6,)) == (2,)
assert np.array_equal(states.cache.points[5, : len(calls), 0], calls)
assert len(np.unique(calls)) == len(calls) == states.cache.size[0]
assert np.asarray(infos.is_refined).any(axis=1).all() and len(np.unique(positions[:, -1])) == 6
"""


def test_shared_chains_shard_over_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True, timeout=600)


def test_bad_arguments(model, kernel, state):
    with pytest.raises(TypeError, match="share_cache must be"):
        lajax.run(KEY, kernel, state, 10, share_cache="yes")
    with pytest.raises(ValueError, match="pass share_cache=True"):
        lajax.run(KEYS, kernel, state, 10)
    with pytest.raises(ValueError, match="one for each chain"):
        run(kernel, caches.replicate(state, KEYS), 10, KEYS[:3])
    assert len(model.calls) == 6
