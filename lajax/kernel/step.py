"""One transition of local approximation MCMC: Algorithm 1 of Davis, Marzouk, Smith and Pillai."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select
from lajax.kernel.keys import convert_key, with_step_count
from lajax.kernel.proposals import Proposal
from lajax.kernel.refinement import Check, Move, check_and_refine
from lajax.kernel.schedule import level_at, next_level, tail_correction
from lajax.kernel.state import LAInfo, LAState, Site, check_one_chain
from lajax.surrogate.local.arrays import as_one_task
from lajax.surrogate.local.cache import Cache


class Trial(NamedTuple):
    """A step that has been proposed, and not yet accepted or rejected.

    correction
        All of the log acceptance ratio that does not depend on the surrogate's value.
    log_uniform
        The log of the uniform number that the ratio must exceed.
    """

    proposed: Site
    correction: Float[Array, ""]
    log_uniform: Float[Array, ""]
    next_key: PRNGKeyArray

    @property
    def move(self) -> Move:
        return Move(self.proposed, self.log_uniform - self.correction)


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
    check_one_chain(state)
    state, trial = propose(state, algorithm)
    state, check = check_and_refine(state, algorithm, trial.move)
    return accept_or_reject(state, trial, check, algorithm)


def propose(state: LAState, algorithm: Algorithm) -> tuple[LAState, Trial]:
    """Begin a step: count it, draw a proposal, and fit the surrogate there."""
    proposal, current = algorithm.proposal, state.site
    num_steps = state.num_steps + 1
    level = next_level(state.level, num_steps, algorithm)
    rng_key = with_step_count(state.rng_key, num_steps)
    position, log_uniform, next_key = as_one_task(_draw, rng_key, proposal, current, state.tuning)
    proposed = as_one_task(assess, position, state.cache, algorithm)
    correction = tail_correction(current.position, position, level, algorithm)
    correction += proposal.log_ratio(current, proposed, state.tuning).astype(position.dtype)
    trial = Trial(proposed, correction, log_uniform, next_key)
    return state._replace(num_steps=num_steps, level=level), trial


def accept_or_reject(
    state: LAState, trial: Trial, check: Check, algorithm: Algorithm
) -> tuple[LAState, LAInfo]:
    """End a step, on the refined surrogate. A chain whose model has failed stays where it is."""
    log_ratio = check.proposed.logdensity - state.logdensity + trial.correction
    log_ratio = jnp.where(jnp.isnan(log_ratio) | state.model_failed, -jnp.inf, log_ratio)
    acceptance_rate = jnp.exp(jnp.minimum(log_ratio, 0))
    is_accepted = trial.log_uniform < log_ratio
    site = select(is_accepted, check.proposed, state.site)

    tuning = algorithm.proposal.adapt(state.tuning, site.position, acceptance_rate, state.num_steps)
    info = LAInfo(
        acceptance_rate=acceptance_rate,
        is_accepted=is_accepted,
        is_refined=check.is_refined,
        error_indicator=check.error_indicator,
        threshold=check.threshold,
        cache_full=state.cache_full,
        model_failed=state.model_failed,
    )
    return state.moved_to(site)._replace(rng_key=trial.next_key, tuning=tuning), info


def _draw(
    rng_key: PRNGKeyArray, proposal: Proposal, current: Site, tuning: PyTree
) -> tuple[Float[Array, " d"], Float[Array, ""], PRNGKeyArray]:
    """A step's randomness: the proposed position, the log of a uniform number, and the next key."""
    dtype = current.position.dtype
    next_key, proposal_key, accept_key = jax.random.split(rng_key, 3)
    # A Threefry key just split off is already 64 random bits, so hashing it again would be wasted.
    high, low = jax.random.key_data(convert_key(accept_key)).astype(dtype)
    uniform = (high + (low + 1) / 2.0**32) / 2.0**32
    return proposal.propose(proposal_key, current, tuning).astype(dtype), jnp.log(uniform), next_key
