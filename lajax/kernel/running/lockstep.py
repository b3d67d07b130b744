"""The compiled parts of a run on a shared cache. Each is a piece of `la_step`, for all chains.

The chains `walk` in step until one needs an evaluation. That step is taken in parts: `begin`, then
rounds of `choose`, `evaluate` and `reassess` until each chain has had its one call or needs none,
and `finish`.

The pieces compile separately, so a run in which nothing falls due pays only for `walk`. Only
`evaluate` sees the model, so kernels whose algorithms have one structure share the others.
`chains` is always a batch of states without their cache.
"""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select
from lajax.kernel.refinement import (
    Check,
    Need,
    barred_if_uncertain,
    find_need,
    point_to_evaluate,
    refit,
)
from lajax.kernel.running.caches import without_cache
from lajax.kernel.running.devices import Devices
from lajax.kernel.running.draws import Draws, blank_draw, write
from lajax.kernel.state import LAInfo, LAState
from lajax.kernel.step import Trial, accept_or_reject, propose
from lajax.surrogate.local.cache import Cache, add, whiten

# A chain waits for the next round if another is being refined within this share of its Δ, since
# that may meet its need too. Higher saves calls, and leaves fewer to run side by side.
CROWDING = 0.5
# The most calls in one round. More keeps more workers busy; fewer looks sooner at who still needs
# one. It is fixed, so that the draws do not depend on the workers.
MAX_ROUND_SIZE = 64


class Pending(NamedTuple):
    """A step that every chain has proposed, and none has decided.

    need
        What each chain needs, with the Δ^(p+1) and γ that it began the step with.
    is_refined
        Whether it has had its call.
    """

    chains: LAState
    trial: Trial
    need: Need
    is_refined: Bool[Array, " chain"]


class Round(NamedTuple):
    """Points to evaluate side by side, and whose they are. Rows from `size` on are padding."""

    points: Float[Array, "round inputs"]
    owners: Int[Array, " round"]
    size: Int[Array, ""]


class _Walk(NamedTuple):
    chains: LAState
    info: LAInfo
    step: Int[Array, ""]
    is_blocked: Bool[Array, ""]

    def can_go_to(self, stop: Array) -> Bool[Array, ""]:
        return (self.step < stop) & ~self.is_blocked


@functools.partial(jax.jit, donate_argnames="buffer")
def walk(
    chains: LAState,
    buffer: Draws,
    cache: Cache,
    algorithm: Algorithm,
    devices: Devices,
    start: int,
    stop: int,
    thin: int,
) -> tuple[tuple[LAState, Draws], Int[Array, ""]]:
    """Take the steps from `start` to `stop`, but none in which a chain needs the model.

    Also returns the number of the first step not taken.
    """

    def on_device(own: tuple[LAState, Draws], common: tuple) -> tuple[tuple, Array]:
        (chains, buffer), (cache, algorithm, start, stop, thin) = own, common

        def take_step(walk: _Walk) -> _Walk:
            pending = jax.vmap(_begin, (0, None, None))(walk.chains, cache, algorithm)
            is_blocked = devices.any(pending.need.is_due)
            moved, info = _decide(pending, algorithm)
            chains = select(is_blocked, walk.chains, moved)
            return _Walk(chains, info, walk.step + ~is_blocked, is_blocked)

        # The inner loop carries neither the buffer nor the pending step. Each array more in it
        # makes XLA likelier to spread a step over threads, which costs more than the step.
        def take_draw(carry: tuple[_Walk, Draws]) -> tuple[_Walk, Draws]:
            first, buffer = carry
            end = jnp.minimum(stop, (first.step // thin + 1) * thin)
            last = jax.lax.while_loop(lambda walk: walk.can_go_to(end), take_step, first)
            return last, write(buffer, _draw(last.chains, last.info), first.step, thin)

        first = _Walk(chains, blank_draw(chains).info, jnp.int32(start), jnp.array(False))
        last, buffer = jax.lax.while_loop(
            lambda carry: carry[0].can_go_to(stop), take_draw, (first, buffer)
        )
        return (last.chains, buffer), last.step

    return devices.map(on_device)((chains, buffer), (cache, algorithm, start, stop, thin))


@jax.jit
def begin(chains: LAState, cache: Cache, algorithm: Algorithm, devices: Devices) -> Pending:
    """Propose the step that `walk` stopped short of, from the same keys."""
    return _for_each_chain(_begin, devices, chains, cache, algorithm)


@jax.jit
def choose(pending: Pending, cache: Cache, algorithm: Algorithm) -> Round:
    """A point for each chain that is due, but only one where they crowd."""
    sites = pending.need.site
    centers = jax.vmap(algorithm.inputs_fn)(sites.position)
    length = min(len(centers), MAX_ROUND_SIZE)

    def choose_next(carry: tuple[Round, Array]) -> tuple[Round, Array]:
        (points, owners, size), is_waiting = carry
        owner = jnp.argmax(is_waiting).astype(jnp.int32)
        state, need = jax.tree.map(itemgetter(owner), (pending.chains, pending.need))
        point = point_to_evaluate(state._replace(cache=cache), need, algorithm)
        gaps = jnp.linalg.norm(whiten(cache.whitening, centers - centers[owner]), axis=1)
        chosen = Round(points.at[size].set(point), owners.at[size].set(owner), size + 1)
        return chosen, is_waiting & (gaps > CROWDING * sites.radius)

    empty = Round(centers[:length], jnp.zeros(length, jnp.int32), jnp.int32(0))
    return jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[0].size < length),
        choose_next,
        (empty, pending.need.is_due),
    )[0]


@functools.partial(jax.jit, static_argnames="is_traceable")
def evaluate(
    chosen: Round, cache: Cache, model: Callable, is_traceable: bool
) -> tuple[Cache, Bool[Array, " round"]]:
    """Run an algorithm's `model`, and store its values. Also returns which rows it was run for."""
    is_due = jnp.arange(len(chosen.points)) < chosen.size
    call = functools.partial(model, cache)

    def call_if_due(request: tuple[Array, Array]) -> Any:
        def skip(*request: Array) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(call, *request))

        return jax.lax.cond(request[1], call, skip, *request)

    if is_traceable:  # Under vmap, it would run for the padding too.
        values, is_ok = jax.lax.map(call_if_due, (chosen.points, is_due))
    else:  # One callback, so that the host sees the whole round at once.
        values, is_ok = jax.vmap(call)(chosen.points, is_due)

    def store(row: Array, cache: Cache) -> Cache:
        return add(cache, chosen.points[row], values[row], where=is_ok[row])

    return jax.lax.fori_loop(0, chosen.size, store, cache), is_due & is_ok


@jax.jit
def reassess(pending: Pending, cache: Cache, algorithm: Algorithm, devices: Devices) -> Pending:
    """Refit both ends of every move on the refined cache, and see who still needs a call."""

    def for_chain(pending: Pending, cache: Cache, algorithm: Algorithm) -> Pending:
        state, trial, before, is_refined = pending
        current, proposed = refit((state.site, trial.proposed), cache, algorithm)
        state, trial = state.moved_to(current), trial._replace(proposed=proposed)
        need = find_need(state._replace(cache=cache), algorithm, trial.move)
        need = need._replace(
            error_indicator=before.error_indicator, is_due=need.is_due & ~is_refined
        )
        return Pending(state, trial, need, is_refined)

    return _for_each_chain(for_chain, devices, pending, cache, algorithm)


@functools.partial(jax.jit, donate_argnames="buffer")
def finish(
    pending: Pending, buffer: Draws, algorithm: Algorithm, devices: Devices, step: int, thin: int
) -> tuple[LAState, Draws]:
    """Accept or reject the pending step, which has the number `step`."""

    def on_device(own: tuple[Pending, Draws], common: tuple) -> tuple[tuple, None]:
        (pending, buffer), (algorithm, step, thin) = own, common
        chains, info = _decide(pending, algorithm)
        return (chains, write(buffer, _draw(chains, info), step, thin)), None

    return devices.map(on_device)((pending, buffer), (algorithm, step, thin))[0]


@jax.jit
def refit_chains(chains: LAState, cache: Cache, algorithm: Algorithm, devices: Devices) -> LAState:
    """Bring chains up to date with a cache that changed between steps."""

    def for_chain(state: LAState, cache: Cache, algorithm: Algorithm) -> LAState:
        return state.moved_to(assess(state.site.position, cache, algorithm))

    return _for_each_chain(for_chain, devices, chains, cache, algorithm)


@jax.jit
def _begin(state: LAState, cache: Cache, algorithm: Algorithm) -> Pending:
    state, trial = propose(state._replace(cache=cache), algorithm)
    need = find_need(state, algorithm, trial.move)
    return Pending(without_cache(state), trial, need, jnp.array(False))


def _decide(pending: Pending, algorithm: Algorithm) -> tuple[LAState, LAInfo]:
    state, trial, need, is_refined = pending
    proposed = barred_if_uncertain(trial.proposed)
    check = Check(need.error_indicator, need.threshold, is_refined, proposed)
    return jax.vmap(accept_or_reject, (0, 0, 0, None))(state, trial, check, algorithm)


def _draw(chains: LAState, info: LAInfo) -> Draws:
    return Draws(chains.position, info, chains.logdensity)


def _for_each_chain(function: Callable, devices: Devices, batch: Any, *common: Any) -> Any:
    def on_device(batch: Any, common: tuple) -> tuple[Any, None]:
        return jax.vmap(lambda one: function(one, *common))(batch), None

    return devices.map(on_device)(batch, common)[0]
