"""Run chains for any number of steps: `run` and `grow`, and the checks of their arguments."""

import os
from concurrent.futures import Executor

import jax
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import as_key, check_count, is_traced
from lajax.kernel.arguments import as_state
from lajax.kernel.base import kernel_of
from lajax.kernel.batching import is_eager
from lajax.kernel.keys import convert_key
from lajax.kernel.running.caches import one_position, replicate, with_capacity
from lajax.kernel.running.separate import run_separate
from lajax.kernel.running.shared import run_shared
from lajax.kernel.state import LAInfo, LAState
from lajax.target.host import raise_kept_error


def grow(state: LAState) -> LAState:
    """Double the cache's capacity, for one chain or a batch. Call it outside `jit` and `vmap`."""
    _check_state(state, "grow")
    return with_capacity(state, 2 * state.cache.capacity)


def run(
    rng_key: PRNGKeyArray,
    kernel: SamplingAlgorithm,
    state: LAState,
    num_steps: int,
    *,
    thin: int = 1,
    share_cache: bool = False,
    store: str | os.PathLike | None = None,
    executor: Executor | int | None = None,
    verify_store: bool = True,
) -> tuple[LAState, tuple[PyTree, LAInfo]]:
    """Take `num_steps` steps, doubling the cache whenever it fills.

    The draws depend on `rng_key`, and not on the capacity, `thin`, `store` or `executor`.

    Parameters
    ----------
    rng_key
        One key, or for a batch one key a chain.
    kernel
        A lajax kernel, such as `la_mcmc` returns.
    state
        One chain from ``kernel.init``, or a batch from ``jax.vmap(kernel.init)``. A batch that is
        sharded along its first axis, or whose keys are, runs on those devices.
    num_steps
        Steps for each chain.
    thin
        Keep only every `thin`-th step.
    share_cache
        Merge the chains' caches into one, which all of them read and refine. One chain's state
        with a vector of keys then starts a chain for each key.
    store
        The path of a file that keeps each call as it finishes. The same run, started again, takes
        them from there.
    executor
        A number of local processes, or a `concurrent.futures.Executor`, on which calls that are
        due together run side by side.
    verify_store
        Call the model at one stored point, to refuse a store from a changed model.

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
    num_steps, thin = check_count("num_steps", num_steps, minimum=0), check_count("thin", thin)
    if not isinstance(share_cache, bool):
        raise TypeError(f"share_cache must be True or False; got {share_cache!r}.")
    owner.meet(state)
    state = _with_keys(owner.resume(state), convert_key(as_key(rng_key)), share_cache)

    evaluator = None
    if store is not None or executor is not None:
        if owner.is_traceable:
            raise ValueError(
                "store and executor need a model that is called from Python, but this one runs on "
                "the device. Build the kernel with traceable=False."
            )
        layout = owner.input_layout(one_position(state))
        evaluator = owner.callback.evaluator(
            layout, store=store, executor=executor, verify_store=verify_store
        )

    loop = run_shared if share_cache and state.level.ndim else run_separate
    state, draws = owner.callback.attend(
        lambda: loop(owner, state, num_steps, thin), lambda result: result[0], evaluator
    )
    raise_kept_error()
    return state, jax.device_put((draws.position, draws.info))


def _with_keys(state: LAState, rng_key: PRNGKeyArray, share_cache: bool) -> LAState:
    """Give each chain its key."""
    batch = state.level.shape
    if share_cache and not batch and rng_key.ndim == 1 and rng_key.size:
        return replicate(state, rng_key)
    if rng_key.shape not in [(), batch]:
        raise ValueError(
            f"rng_key must be one key or one for each chain, shape {batch}; got {rng_key.shape}."
            + ("" if batch else " To start many chains from one state, pass share_cache=True.")
        )
    return state._replace(
        rng_key=rng_key if rng_key.shape == batch else jax.random.split(rng_key, batch)
    )


def _check_state(state: LAState, caller: str) -> None:
    as_state(state)
    if not is_eager() or is_traced(state):
        raise TypeError(
            f"lajax.{caller} changes the cache's shape, so it cannot be used under jit, scan or "
            "vmap. For several chains, pass it the whole batch of states."
        )
    if state.level.ndim > 1 or state.level.size == 0:
        raise ValueError(
            f"state may have one axis, of one or more chains; got shape {state.level.shape}."
        )
