"""Random keys of every implementation."""

import jax
import numpy as np
import pytest
from scipy.stats import kstest

import lajax
from lajax.kernel.keys import with_step_count
from lajax.kernel.proposals import RandomWalk
from lajax.kernel.step import _draw

# The short one where JAX has it.
OTHER = "philox2x32" if jax.__version_info__ >= (0, 12) else "rbg"


def test_init_step_and_run_take_another_kind_of_key(model, kernel, state):
    key = jax.random.key(0, impl=OTHER)
    # A scan's carry may not change type, although `state` was started with a default key.
    last, accepted = jax.lax.scan(
        lambda state, key: (new := kernel.step(key, state))[:1] + (new[1].is_accepted,),
        lajax.grow(lajax.grow(lajax.grow(state))),
        jax.random.split(key, 50),
    )
    assert 0 < accepted.sum() < last.num_steps == 50
    _, (positions, _) = lajax.run(key, kernel, kernel.init(0.0, key), 50)
    assert len(np.unique(positions)) > 5


@pytest.mark.parametrize("impl", ["threefry2x32", OTHER])
def test_a_chains_uniform_numbers_are_uniform_and_have_no_cycle(state, impl):
    def step(key, number):
        _, log_uniform, key = _draw(with_step_count(key, number), RandomWalk(1.0), state.site, ())
        return key, (log_uniform, jax.random.key_data(key))

    _, (logs, keys) = jax.lax.scan(step, jax.random.key(0, impl=impl), np.arange(300_000))
    assert kstest(np.exp(logs), "uniform").pvalue > 1e-4
    assert len(np.unique(keys[:, 0])) > 299_900  # Chance repeats ten of so many 32-bit words.
