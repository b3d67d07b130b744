"""One transition of local approximation MCMC: Algorithm 1 of Davis, Marzouk, Smith and Pillai."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select
from lajax.kernel.proposals import Proposal
from lajax.kernel.refinement import Move, check_and_refine
from lajax.kernel.schedule import level_at, next_level, tail_correction
from lajax.kernel.state import LAInfo, LAState, Site
from lajax.surrogate.local.arrays import as_one_task
from lajax.surrogate.local.cache import Cache


@jax.jit
def make_state(
    position: Float[Array, " d"],
    cache: Cache,
    rng_key: PRNGKeyArray,
    algorithm: Algorithm,
    num_steps: ArrayLike = 0,
) -> LAState:
    """Start a chain on an existing cache, as if it had taken `num_steps`. No model is called."""
    return LAState(
        *assess(position, cache, algorithm),
        num_steps=jnp.asarray(num_steps, jnp.int32),
        level=level_at(num_steps, algorithm),
        rng_key=rng_key,
        cache=cache,
        tuning=algorithm.proposal.init(position),
        cache_full=jnp.array(False),
        model_failed=jnp.array(False),
    )


@jax.jit
def la_step(state: LAState, algorithm: Algorithm) -> tuple[LAState, LAInfo]:
    """Take one step of Algorithm 1, drawing from ``state.rng_key``."""
    proposal, current = algorithm.proposal, state.site
    num_steps = state.num_steps + 1
    level = next_level(state.level, num_steps, algorithm)
    state = state._replace(num_steps=num_steps, level=level)

    # Propose, and find all of the acceptance ratio that does not depend on the surrogate's value.
    position, log_uniform, next_key = as_one_task(
        _draw, state.rng_key, proposal, current, state.tuning
    )
    proposed = as_one_task(assess, position, state.cache, algorithm)
    correction = tail_correction(current.position, position, level, algorithm)
    correction += proposal.log_ratio(current, proposed, state.tuning).astype(position.dtype)

    # Possibly refine.
    state, check = check_and_refine(state, algorithm, Move(proposed, log_uniform - correction))

    # Accept or reject. A chain whose model has failed stays where it is.
    log_ratio = check.proposed.logdensity - state.logdensity + correction
    log_ratio = jnp.where(jnp.isnan(log_ratio) | state.model_failed, -jnp.inf, log_ratio)
    acceptance_rate = jnp.exp(jnp.minimum(log_ratio, 0))
    is_accepted = log_uniform < log_ratio
    site = select(is_accepted, check.proposed, state.site)

    tuning = proposal.adapt(state.tuning, site.position, acceptance_rate, num_steps)
    info = LAInfo(
        acceptance_rate=acceptance_rate,
        is_accepted=is_accepted,
        is_refined=check.is_refined,
        error_indicator=check.error_indicator,
        threshold=check.threshold,
        cache_full=state.cache_full,
        model_failed=state.model_failed,
    )
    return state.moved_to(site)._replace(rng_key=next_key, tuning=tuning), info


def _draw(
    rng_key: PRNGKeyArray, proposal: Proposal, current: Site, tuning: PyTree
) -> tuple[Float[Array, " d"], Float[Array, ""], PRNGKeyArray]:
    """A step's randomness: the proposed position, the log of a uniform number, and the next key."""
    dtype = current.position.dtype
    next_key, proposal_key, accept_key = jax.random.split(rng_key, 3)
    # A key just split off is already random bits, so hashing it again would be wasted.
    high, low = jax.random.key_data(accept_key)[:2].astype(dtype)
    uniform = (high + (low + 1) / 2.0**32) / 2.0**32
    return proposal.propose(proposal_key, current, tuning).astype(dtype), jnp.log(uniform), next_key
