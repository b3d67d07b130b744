"""`tune`: the search and learning of `sample`, as a BlackJAX kernel and its states."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import check_count
from lajax.kernel.base import LAMCMC
from lajax.kernel.state import LAState
from lajax.sampler import verdict
from lajax.sampler.chains.chains import start_chains
from lajax.sampler.pipeline import SLACK
from lajax.sampler.region import Region
from lajax.sampler.session import open_session
from lajax.sampler.warmup import WarmUp, begin
from lajax.target.forward import ForwardModel

MIN_RESOLUTION = 20
"""A position's rounding error must fit this many times into the posterior's narrowest width."""


def tune(
    rng_key: PRNGKeyArray | int,
    model: Callable[[Any], Any] | ForwardModel,
    initial_position: PyTree = None,
    *,
    prior: Any = None,
    scale: PyTree = None,
    bounds: Any = None,
    logprior_fn: Callable[[Any], Any] | None = None,
    num_chains: int | None = 4,
    max_evaluations: int | None = None,
    evaluations: tuple[PyTree, Any] | None = None,
    store: str | os.PathLike | None = None,
    executor: Executor | int | None = None,
    timeout: float | None = None,
    progress: bool = True,
    tolerance: float | None = None,
    explore: bool | int = True,
    extra_starts: Sequence[PyTree] = (),
    batch_size: int | None = None,
    zero_density_errors: type[Exception] | Sequence[type[Exception]] = (),
    verify_store: bool = True,
    retry_failed: bool = False,
) -> tuple[LAMCMC, LAState]:
    """Find and learn the posterior as `sample` does, and return a kernel that goes on refining it.

    The arguments are those of `sample`. The budget, the store, the workers and the timeout are for
    the tuning alone: give `run` a store and workers of its own. If the posterior could not be
    learned, a `ConvergenceWarning` says why.

    Returns
    -------
    kernel
        A BlackJAX ``SamplingAlgorithm``, in JAX's present precision.
    states
        A batch of `num_chains` states, already spread over the posterior and sharing one cache.
        With ``num_chains=None``, one state with no batch axis.

    Examples
    --------
    >>> kernel, states = tune(0, lambda x: -0.5 * x @ x, [1.0, 2.0], num_chains=64)
    >>> states, (positions, infos) = lajax.run(1, kernel, states, 1000, share_cache=True)
    """
    count = 1 if num_chains is None else check_count("num_chains", num_chains)
    with open_session(
        rng_key,
        model,
        Region.of(initial_position, extra_starts, scale, bounds, prior),
        logprior_fn=logprior_fn,
        evaluations=evaluations,
        progress=progress,
        tolerance=tolerance,
        batch_size=batch_size,
        explore=explore,
        is_checked=False,
        zero_density_errors=zero_density_errors,
        max_evaluations=max_evaluations,
        store=store,
        executor=executor,
        timeout=timeout,
        verify_store=verify_store,
        retry_failed=retry_failed,
    ) as session:
        aim = session.settings.aim
        warmup = begin(*session[:3]).learned(aim)
        if warmup.has_more_to_explore:
            warmup = warmup.explored().learned(aim)
        _check_precision(warmup)
        session.progress.stage("Tuning the chains")
        chains = start_chains(
            warmup.learner.rng,
            warmup.atlas,
            session.callback_for,
            count,
            warmup.relative_error(aim),
        )
    verdict.warn(verdict.warmup_problems(warmup.account(aim.scaled(SLACK))), "This kernel")
    states = chains.states
    if num_chains is None:
        states = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), states)
    return chains.kernel.as_sampling_algorithm(), states


def _check_precision(warmup: WarmUp) -> None:
    """Chains move in the user's units, where float32 may not resolve the posterior."""
    if jax.enable_x64.value:
        return
    for hill in warmup.atlas.pruned().hills:
        positions = hill.state.posterior.to_user(hill.state.bulk.positions)
        exact, rounded = (
            hill.territory.whiten(x)[0]
            for x in (positions, positions.astype(np.float32).astype(float))
        )
        if np.median(np.abs(rounded - exact).max(axis=1)) > 1 / MIN_RESOLUTION:
            raise ValueError(
                "This posterior is too narrow for float32 at its position. Before tuning, call "
                'jax.config.update("jax_enable_x64", True).'
            )
