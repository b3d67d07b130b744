"""Random keys of any implementation.

A chain derives each step's key from the last. With a 32-bit key, such as philox2x32's, that
sequence would fall into a cycle after about 2¹⁶ steps, and separate chains would fall into step.
So `run` works with Threefry's 64 bits, whatever it is given.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

THREEFRY = "threefry2x32"


def convert_key(rng_key: PRNGKeyArray, impl: Any = THREEFRY) -> PRNGKeyArray:
    """Keys of the implementation `impl`: these if they already are, or else drawn from these."""
    if jax.random.key_impl(rng_key) == impl:
        return rng_key
    if rng_key.ndim:
        return jax.vmap(lambda key: convert_key(key, impl))(rng_key)
    words = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=impl)))
    return jax.random.wrap_key_data(jax.random.bits(rng_key, words.shape, jnp.uint32), impl=impl)


def with_step_count(rng_key: PRNGKeyArray, num_steps: Int[Array, ""]) -> PRNGKeyArray:
    """Mix the step's number into a key that may be short, so that its sequence has no cycle."""
    is_long = jax.random.key_impl(rng_key) == THREEFRY
    return rng_key if is_long else jax.random.fold_in(rng_key, num_steps)
