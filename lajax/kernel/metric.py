"""The yardstick for distances between evaluations: one move of the proposal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select, when_any
from lajax.kernel.proposals import as_matrix, covariance_root
from lajax.kernel.state import LAState
from lajax.kernel.target import Target
from lajax.surrogate.local.cache import Cache, rewhiten

# An adaptive proposal first resets the metric at this step, then at each doubling of it. Sooner
# mends a poor first sigma sooner, from a noisier estimate.
FIRST_RESET = 64


def step_axes(target: Target, sigma: Array, position: Float[Array, " d"]) -> Float[Array, "n n"]:
    """A square root of the covariance of one move, in the space of the model's inputs."""
    root = as_matrix(sigma, position)
    if target.reads_everything:
        return root
    moves = jnp.nan_to_num(jax.jacfwd(target.inputs)(position) @ root, posinf=0, neginf=0)
    covariance = moves @ moves.T
    variances = jnp.diagonal(covariance)
    if len(moves) > position.size:  # More inputs than parameters: the covariance is singular.
        covariance = jnp.diag(variances)
    return covariance_root(covariance + jnp.diag(variances == 0))


def follow_proposal(
    state: LAState, target: Target, algorithm_for: Callable[[Cache], Algorithm]
) -> LAState:
    """Now and then, measure distances by what adaptive Metropolis has learnt."""
    steps = state.num_steps
    is_due = (steps >= FIRST_RESET) & (steps & (steps - 1) == 0)

    def reset(state: LAState) -> LAState:
        position = state.site.position
        whitening = jnp.linalg.inv(step_axes(target, state.tuning.sigma, position))
        cache = rewhiten(state.cache, whitening, target.inputs(state.tuning.mean))
        cache = select(is_due & jnp.isfinite(whitening).all(), cache, state.cache)
        site = select(is_due, assess(position, cache, algorithm_for(cache)), state.site)
        return state.moved_to(site)._replace(cache=cache)

    return when_any(is_due, reset, state)


def next_reset(num_steps: int) -> int:
    """The first step after `num_steps` at which `follow_proposal` resets the metric."""
    return max(FIRST_RESET, 1 << num_steps.bit_length())


def follow_proposals(target: Target, chains: LAState, cache: Cache) -> Cache:
    """Measure distances in a shared cache by the mean covariance of the chains' moves."""

    def measure(chain: LAState) -> tuple[Array, Array]:
        axes = step_axes(target, chain.tuning.sigma, chain.site.position)
        return axes @ axes.T, target.inputs(chain.tuning.mean)

    covariance, center = (part.mean(axis=0) for part in jax.vmap(measure)(chains))
    whitening = jnp.linalg.inv(covariance_root(covariance))
    return select(jnp.isfinite(whitening).all(), rewhiten(cache, whitening, center), cache)
