import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lajax

KEY = jax.random.key(1)


def test_the_papers_one_dimensional_example(model, kernel, state):
    state, (positions, infos) = lajax.run(KEY, kernel, state, 10**6)
    assert np.var(np.asarray(positions, float)) == pytest.approx(1, abs=0.02)
    assert 250 <= len(model.calls) <= 700
    assert len(model.calls) == state.cache.size == 6 + infos.is_refined.sum()
    np.testing.assert_array_equal(state.cache.points[: len(model.calls), 0], model.calls)
    assert state.cache.capacity // 2 < state.cache.size <= state.cache.capacity
    assert state.level == 1000
    assert not infos.cache_full.any()
    assert infos.is_refined[infos.error_indicator > infos.threshold].all()


def test_the_key_decides_the_draws(kernel, state):
    first, again, other = (
        lajax.run(key, kernel, state, 500)[1][0]
        for key in (KEY, jax.random.key_data(KEY), jax.random.key(2))
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_draws_do_not_depend_on_the_starting_capacity():
    kernel = lajax.la_mcmc(lambda x: -np.cosh(x).sum(), 1.0, gamma0=0.05, capacity=16)
    cramped = roomy = kernel.init(jnp.zeros(2), KEY)
    while roomy.cache.capacity < 2048:
        roomy = lajax.grow(roomy)
    small, history = lajax.run(KEY, kernel, cramped, 1500)
    large, same_history = lajax.run(KEY, kernel, roomy, 1500)
    assert small.cache.size > 1024  # So it has doubled in the middle of the run.
    chex.assert_trees_all_equal(history, same_history)
    chex.assert_trees_all_equal(small.cache, large.cache)


@pytest.mark.parametrize("thin", [1, 7, 5000, 20_000])
def test_thinning_keeps_every_nth_step(kernel, state, thin):
    _, everything = lajax.run(KEY, kernel, state, 10_003)
    last, thinned = lajax.run(KEY, kernel, state, 10_003, thin=thin)
    chex.assert_trees_all_equal(thinned, jax.tree.map(lambda x: x[thin - 1 :: thin], everything))
    assert last.num_steps == 10_003


def test_vmapped_chains_call_the_model_only_for_points_they_store(model, kernel):
    states = jax.vmap(kernel.init)(jnp.linspace(-1, 1, 8), jax.random.split(KEY, 8))
    assert len(model.calls) == 8 * 6
    assert lajax.grow(states).cache.points.shape == (8, 32, 1)
    states, (positions, infos) = lajax.run(KEY, kernel, states, 2000, thin=2)
    assert positions.shape == infos.is_accepted.shape == (8, 1000)
    assert len(np.unique(positions[:, -1])) == 8
    stored = [
        points[:size, 0]
        for points, size in zip(states.cache.points, states.cache.size, strict=True)
    ]
    assert min(map(len, stored)) > 16
    np.testing.assert_array_equal(np.sort(np.concatenate(stored)), np.sort(model.calls))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, lajax
from jax.sharding import NamedSharding, PartitionSpec

calls = []
kernel = lajax.la_mcmc(lambda x: calls.append(x) or -np.cosh(x), 2.0, gamma0=1e-9, capacity=8)
states = jax.vmap(kernel.init)(jnp.zeros(6), jax.random.split(jax.random.key(0), 6))
sharding = NamedSharding(jax.make_mesh((3,), ("chains",)), PartitionSpec("chains"))
states = lajax.grow(jax.device_put(states, sharding))
states, (positions, _) = lajax.run(jax.random.key(1), kernel, states, 100)
assert len(states.cache.points.sharding.device_set) == 3
assert states.cache.points.sharding.shard_shape(states.cache.points.shape)[0] == 2
assert len(calls) == np.sum(np.asarray(states.cache.size)) == 6 * 106
assert np.array_equal(positions[:, -1], states.position) and len(np.unique(positions[:, -1])) == 6
"""

# With a user's own vmap, it is XLA that spreads the chains.
SHARDED_BY_XLA = """
import re, jax, jax.numpy as jnp, numpy as np, lajax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
kernel = lajax.la_mcmc(lambda x: -jnp.cosh(x).sum(), 0.5, traceable=True)
keys = jax.random.split(jax.random.key(0), 6)
states = jax.vmap(kernel.init)(jnp.zeros((6, 3)), keys)
sharding = NamedSharding(Mesh(jax.devices(), ("chains",)), PartitionSpec("chains"))
spread = jax.device_put((keys, states), sharding)
step = jax.jit(jax.vmap(kernel.step))
_, info = step(*spread)
np.testing.assert_allclose(info.acceptance_rate, step(keys, states)[1].acceptance_rate, rtol=1e-9)
assert info.acceptance_rate.sharding.shard_shape((6,)) == (2,)

fit = jax.jit(jax.vmap(lambda state: lajax.fit_local_poly(
    state.cache, state.position, kernel.algorithm(state).basis, 20
).value))
# XLA shares the float32 distances for top_k, but no device may be sent another's cache.
assert not re.search(r"= f64.* all-gather", fit.lower(spread[1]).compile().as_text())
"""


@pytest.mark.parametrize("program", [SHARDED, SHARDED_BY_XLA], ids=["run", "vmap"])
def test_chains_shard_over_devices(program):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=600)


def test_bad_arguments(model, kernel, state):
    for call, message in [
        (lambda: lajax.run(KEY, kernel, state, -1), "num_steps"),
        (lambda: lajax.run(KEY, kernel, state, 1e3), "num_steps"),
        (lambda: lajax.run(KEY, kernel, state, 10, thin=0), "thin"),
        (lambda: lajax.run(0.5, kernel, state, 10), "rng_key"),
        (lambda: lajax.run(jax.random.split(KEY), kernel, state, 10), "rng_key"),
        (lambda: lajax.run(KEY, state, kernel, 10), "kernel"),
        (lambda: lajax.run(KEY, kernel, 0.0, 10), "state"),
        (lambda: jax.jit(lajax.grow)(state), "under jit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert len(model.calls) == 6
