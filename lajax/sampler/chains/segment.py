"""The compiled part of `sample`: a stretch of steps for every chain, with no model calls."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lajax.kernel.algorithm import Algorithm
from lajax.kernel.schedule import error_threshold
from lajax.kernel.state import LAState
from lajax.kernel.step import la_step, make_state
from lajax.surrogate.local.cache import Cache

SEGMENT = 250
"""Draws a chain makes between refinements. Fewer refine sooner, in smaller batches."""


class Trace(NamedTuple):
    """What is kept of each draw, with leading axes (chain, draw)."""

    position: Float[Any, "chain draw d"]
    lp: Float[Any, "chain draw"]
    acceptance_rate: Float[Any, "chain draw"]
    error_indicator: Float[Any, "chain draw"]
    threshold: Float[Any, "chain draw"]


# A run compiles for longer than it steps, and this level cuts a quarter off the compilation.
@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
def run_segment(
    rng_key: PRNGKeyArray,
    positions: Float[Array, "chain d"],
    cache: Cache,
    algorithm: Algorithm,
    num_steps: int,
    thin: int,
) -> Trace:
    """Make `SEGMENT` draws a chain, `thin` steps apart, as if `num_steps` had gone before."""

    def step(_: Array, carry: tuple[LAState, Array]) -> tuple[LAState, Array]:
        state, accepted = carry
        # The cache is closed over and not carried, so that all chains read one copy of it.
        state, info = la_step(state._replace(cache=cache), algorithm)
        return state._replace(cache=None), accepted + info.acceptance_rate

    def draw(state: LAState, _: None) -> tuple[LAState, Trace]:
        state, accepted = jax.lax.fori_loop(0, thin, step, (state, jnp.zeros(())))
        indicator = state.radius ** (algorithm.basis.degree + 1)
        threshold = error_threshold(state.position, state.level, algorithm)
        return state, Trace(state.position, state.logdensity, accepted / thin, indicator, threshold)

    def chain(key: PRNGKeyArray, position: Array) -> Trace:
        state = make_state(position, cache, key, algorithm, num_steps)
        return jax.lax.scan(draw, state._replace(cache=None), length=SEGMENT)[1]

    return jax.vmap(chain)(jax.random.split(rng_key, len(positions)), positions)
