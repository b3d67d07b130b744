"""Run chains for any number of steps, doubling the cache between compiled stretches."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from lajax.checks import as_key, check_count, is_traced
from lajax.kernel.arguments import as_state
from lajax.kernel.batching import is_eager
from lajax.kernel.la_mcmc import Kernel, kernel_of
from lajax.kernel.state import LAInfo, LAState
from lajax.surrogate.local.cache import resize

# Each capacity compiles anew, so a small cache is padded to this many rows while it runs.
MIN_WORKING_CAPACITY = 1024
# Draws that one stretch can hold. More means fewer returns to Python, and a larger buffer.
DRAWS_PER_STRETCH = 4096
# A stretch aims to last this long. Shorter answers Ctrl-C sooner; longer copies the cache less.
STRETCH_SECONDS = 0.5
FIRST_STRETCH_STEPS = 16

History = tuple[PyTree, LAInfo]


def grow(state: LAState) -> LAState:
    """Double the cache's capacity, for one chain or a batch. Call it outside `jit` and `vmap`."""
    _check_state(state, "grow")
    return _with_capacity(state, 2 * state.cache.capacity)


def run(
    rng_key: PRNGKeyArray,
    kernel: SamplingAlgorithm,
    state: LAState,
    num_steps: int,
    *,
    thin: int = 1,
) -> tuple[LAState, History]:
    """Take `num_steps` steps, doubling the cache whenever it fills.

    The draws depend on `rng_key`, and not on the capacity or on `thin`.

    Parameters
    ----------
    rng_key
        One key, or for a batch one key a chain.
    kernel
        From `la_mcmc`.
    state
        One chain from ``kernel.init``, or a batch from ``jax.vmap(kernel.init)``. A batch that is
        sharded along its first axis runs on those devices.
    num_steps
        Steps for each chain.
    thin
        Keep only every `thin`-th step.

    Returns
    -------
    The last state, and ``(positions, infos)`` with a leading axis of ``num_steps // thin`` draws,
    or leading axes (chain, draw) for a batch.

    Raises
    ------
    BaseException
        Whatever the model raised, or KeyboardInterrupt. Its ``lajax_state`` attribute holds every
        evaluation so far, and `run` can continue from it.
    """
    owner = kernel_of(kernel)
    _check_state(state, "run")
    check_count("num_steps", num_steps, minimum=0)
    check_count("thin", thin)
    state = owner.resume(state)._replace(rng_key=_chain_keys(rng_key, state.level.shape))
    state, history = owner.callback.attend(
        lambda: _run_stretches(owner, state, num_steps, thin), state_of=lambda result: result[0]
    )
    return state, jax.device_put(history)


def _run_stretches(
    kernel: Kernel, state: LAState, num_steps: int, thin: int
) -> tuple[LAState, History]:
    capacity, history = state.cache.capacity, _blank_history(state, num_steps // thin)
    done, length = 0, FIRST_STRETCH_STEPS
    while done < num_steps and kernel.callback.error is None:
        started, phase = time.perf_counter(), done % thin
        length = min(length, num_steps - done, DRAWS_PER_STRETCH * thin - phase)
        state, draws = _run_stretch(kernel, state, phase, phase + length, thin)
        _record(history, draws, done // thin, (done + length) // thin, state.level.ndim)
        done += length
        length = _next_length(length, time.perf_counter() - started)
    return _with_capacity(state, _doubled(capacity, _largest_size(state))), history


class _Stretch(NamedTuple):
    """A stretch under way. Each device counts its own steps, as each stops when its caches fill."""

    state: LAState
    draws: History
    steps: Int[Array, " devices"]


def _run_stretch(
    kernel: Kernel, state: LAState, start: int, stop: int, thin: int
) -> tuple[LAState, History]:
    """Take the steps numbered from `start` to `stop`, growing the cache as often as that takes."""
    sharding = _chain_sharding(state)
    if sharding not in kernel.stretches:
        kernel.stretches[sharding] = _compile(kernel, sharding)
    devices = (
        1 if sharding is None else state.level.size // sharding.shard_shape(state.level.shape)[0]
    )
    stretch = _Stretch(
        state,
        _blank_history(state, DRAWS_PER_STRETCH),
        jax.device_put(np.full(devices, start, np.int32)),
    )
    while np.min(np.asarray(stretch.steps)) < stop and kernel.callback.error is None:
        capacity = max(stretch.state.cache.capacity, MIN_WORKING_CAPACITY)
        capacity = _doubled(capacity, _largest_size(stretch.state) + 1)
        stretch = stretch._replace(state=_with_capacity(stretch.state, capacity))
        stretch = kernel.stretches[sharding](jax.device_put(stretch, sharding), stop, thin)
    return stretch.state, stretch.draws


def _compile(kernel: Kernel, sharding: NamedSharding | None) -> Callable:
    advance = functools.partial(_advance, kernel)
    if sharding is None:
        return jax.jit(advance)
    specs = (sharding.spec, PartitionSpec(), PartitionSpec())
    return jax.jit(
        jax.shard_map(
            advance, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
        )
    )


def _advance(kernel: Kernel, stretch: _Stretch, stop: Array, thin: Array) -> _Stretch:
    """Step until `stop`, or until a cache has no room or the model has failed."""
    axis = stretch.state.level.ndim
    step = jax.vmap(kernel.advance) if axis else kernel.advance

    def can_go_on(stretch: _Stretch) -> Array:
        cache = stretch.state.cache
        is_blocked = (cache.size == cache.capacity) | stretch.state.model_failed
        return (stretch.steps[0] < stop) & ~is_blocked.any()

    def take_step(stretch: _Stretch) -> _Stretch:
        state, info = step(stretch.state)
        # Every step writes its draw's slot, so the last of each `thin` is the one that stays.
        slot = jax.lax.div(stretch.steps[0], thin.astype(jnp.int32))
        draws = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(
                kept, new, slot, axis, allow_negative_indices=False
            ),
            stretch.draws,
            (state.position, info),
        )
        return _Stretch(state, draws, stretch.steps + 1)

    return jax.lax.while_loop(can_go_on, take_step, stretch)


def _next_length(length: int, seconds: float) -> int:
    return max(FIRST_STRETCH_STEPS, int(length * STRETCH_SECONDS / max(seconds, 1e-3)))


def _blank_history(state: LAState, num_draws: int) -> History:
    """Host arrays for `num_draws` positions and infos."""
    number, flag = state.logdensity, state.cache_full
    info = LAInfo(number, flag, flag, number, number, flag, flag)
    batch = state.level.shape
    return jax.tree.map(
        lambda leaf: np.zeros((*batch, num_draws, *leaf.shape[len(batch) :]), leaf.dtype),
        (state.position, info),
    )


def _record(history: History, draws: History, start: int, stop: int, axis: int) -> None:
    chains = (slice(None),) * axis
    for kept, new in zip(jax.tree.leaves(history), jax.tree.leaves(draws), strict=True):
        kept[(*chains, slice(start, stop))] = np.asarray(new)[(*chains, slice(stop - start))]


def _with_capacity(state: LAState, capacity: int) -> LAState:
    cache = state.cache if capacity == state.cache.capacity else resize(state.cache, capacity)
    return state._replace(cache=cache, cache_full=jnp.zeros_like(state.cache_full))


def _doubled(capacity: int, size: int) -> int:
    """`capacity`, doubled until it holds `size`."""
    return capacity * 2 ** max(0, math.ceil(math.log2(size / capacity)))


def _largest_size(state: LAState) -> int:
    return int(np.max(np.asarray(state.cache.size)))


def _chain_sharding(state: LAState) -> NamedSharding | None:
    """How the chains are spread over devices, if they are."""
    for leaf in jax.tree.leaves(state) if state.level.ndim else []:
        sharding = getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def _chain_keys(rng_key: PRNGKeyArray, batch: tuple[int, ...]) -> PRNGKeyArray:
    rng_key = as_key(rng_key)
    if rng_key.shape == batch:
        return rng_key
    if rng_key.shape:
        raise ValueError(
            f"rng_key must be one key or one for each chain, shape {batch}; got {rng_key.shape}."
        )
    return jax.random.split(rng_key, batch)


def _check_state(state: LAState, caller: str) -> None:
    as_state(state)
    if not is_eager() or is_traced(state):
        raise TypeError(
            f"lajax.{caller} changes the cache's shape, so it cannot be used under jit, scan or "
            "vmap. For several chains, pass it the whole batch of states."
        )
    if state.level.ndim > 1:
        raise ValueError(f"state may have one axis of chains; got shape {state.level.shape}.")
