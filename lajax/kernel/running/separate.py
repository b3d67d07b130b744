"""Run one chain, or a batch with a cache each, doubling the caches between compiled stretches."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from lajax.kernel.base import Kernel
from lajax.kernel.running.caches import doubled, with_capacity
from lajax.kernel.running.devices import Devices
from lajax.kernel.running.draws import Draws, blank_draw, collect, write
from lajax.kernel.state import LAState

# Each capacity compiles anew, so a small cache is padded to this many rows while it runs.
MIN_WORKING_CAPACITY = 1024


class _Stretch(NamedTuple):
    """A stretch under way. Each device counts its own steps, as each stops when its caches fill."""

    state: LAState
    buffer: Draws
    steps: Int[Array, " devices"]


def run_separate(
    kernel: Kernel, state: LAState, num_steps: int, thin: int
) -> tuple[LAState, Draws]:
    """The last state and the draws. Call it within ``kernel.callback.attend``."""
    first_capacity, devices = state.cache.capacity, Devices.of(state)
    if devices not in kernel.stretches:
        kernel.stretches[devices] = jax.jit(devices.map(functools.partial(_advance, kernel)))

    def run_stretch(buffer: Draws, start: int, stop: int) -> Draws:
        nonlocal state
        steps = np.full(devices.num_shards(state.level.size), start, np.int32)
        while np.min(np.asarray(steps)) < stop and kernel.callback.error is None:
            capacity = max(state.cache.capacity, MIN_WORKING_CAPACITY)
            state = with_capacity(state, doubled(capacity, _largest_size(state) + 1))
            stretch = devices.split(_Stretch(state, buffer, steps))  # type: ignore[arg-type]
            (state, buffer, steps), _ = kernel.stretches[devices](stretch, (stop, thin))
        return buffer

    draws = collect(run_stretch, blank_draw(state), num_steps, thin, kernel.callback)
    return with_capacity(state, doubled(first_capacity, _largest_size(state))), draws


def _advance(
    kernel: Kernel, stretch: _Stretch, limits: tuple[Array, Array]
) -> tuple[_Stretch, None]:
    """Step until `stop`, or until a cache has no room or the model has failed."""
    stop, thin = limits
    step = jax.vmap(kernel.advance) if stretch.state.level.ndim else kernel.advance

    def can_go_on(stretch: _Stretch) -> Array:
        cache = stretch.state.cache
        is_blocked = (cache.size == cache.capacity) | stretch.state.model_failed
        return (stretch.steps[0] < stop) & ~is_blocked.any()

    def take_step(stretch: _Stretch) -> _Stretch:
        state, info = step(stretch.state)
        buffer = write(stretch.buffer, Draws(state.position, info), stretch.steps[0], thin)
        return _Stretch(state, buffer, stretch.steps + 1)

    return jax.lax.while_loop(can_go_on, take_step, stretch), None


def _largest_size(state: LAState) -> int:
    return int(np.max(np.asarray(state.cache.size)))
