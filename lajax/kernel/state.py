"""What an LA-MCMC chain carries from step to step, and what it reports."""

from typing import NamedTuple

import chex
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from lajax.surrogate.local.cache import Cache
from lajax.target.structure import Structure


class Site(NamedTuple):
    """A flat position, and what the surrogate says about it.

    logdensity
        The approximate log-density, L̂(x).
    gradient
        Its gradient by the local polynomial, if the proposal needs it; otherwise zeros.
    radius
        Δ(x), the radius of the ball that holds the k nearest evaluations.
    doubt
        The estimated error of `logdensity`, if the algorithm has an `error_fn`; otherwise zero.
    """

    position: Float[Array, " d"]
    logdensity: Float[Array, ""]
    gradient: Float[Array, " d"]
    radius: Float[Array, ""]
    doubt: Float[Array, ""]


class LAState(NamedTuple):
    """The state of an LA-MCMC chain: a pytree of arrays and one key.

    position
        The current position, in the user's structure.
    logdensity, gradient, radius, doubt
        The surrogate there, as in `Site`. It is carried so that a step needs one fit, not two.
    num_steps
        The steps taken so far, t.
    level
        The level ℓ(t), which sets the error threshold.
    rng_key
        The key that `la_step` draws from.
    cache
        Every evaluation of the model so far.
    tuning
        Whatever the proposal adapts.
    cache_full
        Whether a refinement has been skipped for lack of room. `grow` clears it.
    model_failed
        Whether the model has raised, which stops the chain. `run` clears it.
    structure
        How to read the cache's values, if a simulator's output is more than a plain array.
    """

    position: PyTree
    logdensity: Float[Array, ""]
    gradient: Float[Array, " d"]
    radius: Float[Array, ""]
    doubt: Float[Array, ""]
    num_steps: Int[Array, ""]
    level: Int[Array, ""]
    rng_key: PRNGKeyArray
    cache: Cache
    tuning: PyTree
    cache_full: Bool[Array, ""]
    model_failed: Bool[Array, ""]
    structure: Structure | None = None

    @property
    def site(self) -> Site:
        flat, _ = ravel_pytree(self.position)
        return Site(flat, self.logdensity, self.gradient, self.radius, self.doubt)

    def moved_to(self, site: Site) -> "LAState":
        _, unravel = ravel_pytree(self.position)
        return self._replace(**site._replace(position=unravel(site.position))._asdict())


def check_one_chain(state: LAState) -> None:
    """Refuse a batch, which the pure functions take only through `jax.vmap`."""
    chex.assert_rank(
        [state.logdensity, state.cache.size],
        0,
        custom_message="state must be one chain. For a batch, use jax.vmap",
        exception_type=ValueError,
    )


class LAInfo(NamedTuple):
    """What happened in one step.

    acceptance_rate
        The probability α with which the proposal was accepted.
    is_accepted
        Whether it was.
    is_refined
        Whether the model was called. A step calls it at most once.
    error_indicator, threshold
        Δ(x)^(p+1) and γ(x) at the position the step started from, before any refinement.
    cache_full, model_failed
        As in `LAState`.
    """

    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]
    is_refined: Bool[Array, ""]
    error_indicator: Float[Array, ""]
    threshold: Float[Array, ""]
    cache_full: Bool[Array, ""]
    model_failed: Bool[Array, ""]
