"""`tune`: the search and learning of `sample`, as a BlackJAX kernel and its states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import check_count
from lajax.kernel.base import LAMCMC
from lajax.kernel.state import LAState
from lajax.results.thresholds import SLACK
from lajax.sampler import verdict
from lajax.sampler.chains.chains import start_chains
from lajax.sampler.options import Options, takes_options
from lajax.sampler.session import open_session
from lajax.sampler.warmup import WarmUp, warm_up
from lajax.target.forward import ForwardModel

MIN_RESOLUTION = 20
"""A position's rounding error must fit this many times into the posterior's narrowest width."""


@takes_options()
def tune(
    rng_key: PRNGKeyArray | int,
    model: Callable[[Any], Any] | ForwardModel,
    initial_position: PyTree = None,
    *,
    num_chains: int | None = 4,
    **options: Any,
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
    given = Options(**options)
    with open_session(rng_key, model, initial_position, given, is_checked=False) as session:
        aim = session.settings.aim
        warmup = session.driver.run(lambda: warm_up(session.posterior, session.settings, aim))
        _check_precision(warmup)
        session.progress.stage("Tuning the chains")
        chains = start_chains(
            warmup.learner.rng,
            warmup.components,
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
    for component in warmup.components.pruned().members:
        positions = component.state.posterior.to_user(component.state.bulk.positions)
        exact, rounded = (
            component.basin.whiten(x)[0]
            for x in (positions, positions.astype(np.float32).astype(float))
        )
        if np.median(np.abs(rounded - exact).max(axis=1)) > 1 / MIN_RESOLUTION:
            raise ValueError(
                "This posterior is too narrow for float32 at its position. Before tuning, call "
                'jax.config.update("jax_enable_x64", True).'
            )
