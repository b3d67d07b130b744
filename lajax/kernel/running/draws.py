"""Collect draws in stretches: compiled code fills a small buffer, which the host then empties."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from lajax.kernel.state import LAInfo, LAState
from lajax.models.callback import ModelCallback

# Draws that one stretch can hold, for a chain and for all chains together. More means fewer
# returns to Python, and a larger buffer.
DRAWS_PER_CHAIN = 4096
DRAWS_PER_BATCH = 2**16
# A stretch aims to last this long. Shorter answers Ctrl-C sooner; longer copies the cache less.
STRETCH_SECONDS = 0.5
FIRST_STRETCH_STEPS = 16


class Draws(NamedTuple):
    """What is kept of a step, or of many along an axis that follows any axis of chains."""

    position: PyTree
    info: LAInfo
    logdensity: Float[Array, "..."] | None = None


def blank_draw(state: LAState) -> Draws:
    """Arrays with the shapes and types of one step's position and info."""
    number, flag = state.logdensity, state.cache_full
    return Draws(state.position, LAInfo(number, flag, flag, number, number, flag, flag))


def collect(
    stretch: Callable[[Draws, int, int], Draws],
    like: Draws,
    num_steps: int,
    thin: int,
    callback: ModelCallback,
) -> Draws:
    """Gather `num_steps` // `thin` draws, each `like` the one given, unless the model fails first.

    ``stretch(buffer, start, stop)`` takes the steps with those numbers, and `write`s each.
    """
    batch = like.info.is_accepted.shape
    room = int(np.clip(DRAWS_PER_BATCH // like.info.is_accepted.size, 1, DRAWS_PER_CHAIN))
    draws = _zeros(like, batch, num_steps // thin)
    done, length = 0, FIRST_STRETCH_STEPS
    while done < num_steps and callback.error is None:
        started, phase = time.perf_counter(), done % thin
        length = min(length, num_steps - done, room * thin - phase)
        buffer = stretch(_zeros(like, batch, room), phase, phase + length)
        _copy(buffer, draws, done // thin, (done + length) // thin, len(batch))
        done += length
        seconds = max(time.perf_counter() - started, 1e-3)
        length = max(FIRST_STRETCH_STEPS, int(length * STRETCH_SECONDS / seconds))
    return draws


def write(buffer: Draws, draw: Draws, step: Int[Array, ""], thin: Int[Array, ""]) -> Draws:
    """Put a step in its draw's slot. Every step does, so the last of each `thin` is what stays."""
    slot, axis = jax.lax.div(jnp.int32(step), jnp.int32(thin)), draw.info.is_accepted.ndim
    return jax.tree.map(
        lambda kept, new: jax.lax.dynamic_update_index_in_dim(
            kept, new, slot, axis, allow_negative_indices=False
        ),
        buffer,
        draw,
    )


def _zeros(like: Draws, batch: tuple[int, ...], num_draws: int) -> Draws:
    return jax.tree.map(
        lambda leaf: np.zeros((*batch, num_draws, *leaf.shape[len(batch) :]), leaf.dtype), like
    )


def _copy(buffer: Draws, draws: Draws, start: int, stop: int, axis: int) -> None:
    chains = (slice(None),) * axis
    for new, kept in zip(jax.tree.leaves(buffer), jax.tree.leaves(draws), strict=True):
        kept[(*chains, slice(start, stop))] = np.asarray(new)[(*chains, slice(stop - start))]
