"""Proposals: a Gaussian random walk, adaptive Metropolis, MALA, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lajax.kernel.state import Site
from lajax.target.layout import Layout

# On a Gaussian, the best random walk has OPTIMAL_STEP / √d times its standard deviations, and
# accepts about this share of its proposals.
OPTIMAL_STEP = 2.38
TARGET_ACCEPTANCE = 0.234
# Adaptive Metropolis counts its first sigma as this many draws a dimension. More is steadier at
# the start, and slower to forget a poor guess.
PRIOR_DRAWS_PER_DIM = 10
# It weights draw t by t ** (FORGETTING - 1). Higher sheds the burn-in sooner, and is noisier.
FORGETTING = 3
# Its step size adapts at the rate t ** -ADAPTATION_DECAY. Nearer 1 settles sooner, if less well.
ADAPTATION_DECAY = 0.7
# MALA's drift is cut to this many typical lengths of its noise. Lower is safer where the gradient
# is steep or wrong, and slower to come in from the tails.
MAX_DRIFT = 2.0


class Proposal:
    """What `la_step` asks of a proposal. Subclasses are pytrees, and work on flat positions."""

    needs_gradient: ClassVar[bool] = False

    def init(self, position: Float[Array, " d"]) -> PyTree:
        """The first value of whatever the proposal adapts."""
        return ()

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Float[Array, " d"]:
        """Draw x' from q(· | x)."""
        raise NotImplementedError

    def log_ratio(self, current: Site, proposed: Site, tuning: PyTree) -> Float[Array, ""]:
        """log q(x | x') - log q(x' | x), which is zero for a symmetric proposal."""
        return jnp.zeros_like(current.logdensity)

    def adapt(
        self, tuning: PyTree, position: Array, acceptance_rate: Array, num_steps: Array
    ) -> PyTree:
        """Update `tuning` after step number `num_steps` has ended at `position`."""
        return tuning


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomWalk(Proposal):
    """x' = x + σz, where `sigma` is a number, a vector, or a square root of the covariance."""

    sigma: Any

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Array:
        return current.position + _times(self.sigma, _noise(rng_key, current))


class _Moments(NamedTuple):
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    log_step: Float[Array, ""]

    @property
    def sigma(self) -> Float[Array, "d d"]:
        """A square root of the covariance of the next move."""
        return jnp.exp(self.log_step) * covariance_root(self.covariance)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveMetropolis(Proposal):
    """A random walk that learns the chain's covariance (Haario, Saksman and Tamminen, 2001).

    Later draws count for more, and its overall size adapts towards an acceptance rate of 0.234.
    Both adaptations fade as the chain goes on.

    Parameters
    ----------
    sigma
        The first steps' standard deviation: a number, a vector, or a square root of their
        covariance.
    """

    sigma: Any

    def init(self, position: Array) -> _Moments:
        root = as_matrix(self.sigma, position)
        log_step = jnp.log(jnp.asarray(OPTIMAL_STEP / position.size**0.5, position.dtype))
        return _Moments(position, root @ root.T / jnp.exp(2 * log_step), log_step)

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: _Moments) -> Array:
        return current.position + tuning.sigma @ _noise(rng_key, current)

    def adapt(
        self, tuning: _Moments, position: Array, acceptance_rate: Array, num_steps: Array
    ) -> _Moments:
        rate = 1 / (
            num_steps.astype(position.dtype) / FORGETTING + PRIOR_DRAWS_PER_DIM * position.size
        )
        offset = position - tuning.mean
        return _Moments(
            tuning.mean + rate * offset,
            (1 - rate) * (tuning.covariance + rate * jnp.outer(offset, offset)),
            tuning.log_step + rate**ADAPTATION_DECAY * (acceptance_rate - TARGET_ACCEPTANCE),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MALA(Proposal):
    """Langevin proposals, x' = x + σσᵀ∇L̂(x)/2 + σz, on the local polynomial's gradient.

    The gradient costs no model calls. A very long drift is shortened, which the acceptance
    probability allows for.

    Parameters
    ----------
    sigma
        The noise's standard deviation: a number, a vector, or a square root of its covariance.
        BlackJAX's ``step_size`` is σ²/2.
    """

    sigma: Any
    needs_gradient: ClassVar[bool] = True

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Array:
        return current.position + _times(
            self.sigma, self._drift(current) + _noise(rng_key, current)
        )

    def log_ratio(self, current: Site, proposed: Site, tuning: PyTree) -> Array:
        sigma, move = jnp.asarray(self.sigma), proposed.position - current.position
        move = jnp.linalg.solve(sigma, move) if sigma.ndim == 2 else move / sigma
        forward, backward = move - self._drift(current), move + self._drift(proposed)
        return (forward @ forward - backward @ backward) / 2

    def _drift(self, site: Site) -> Array:
        """The mean of the move from `site`, in units of sigma."""
        drift = _times(jnp.asarray(self.sigma).T, site.gradient) / 2
        return drift / jnp.maximum(1, jnp.linalg.norm(drift) / (MAX_DRIFT * drift.size**0.5))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CustomProposal(Proposal):
    """Any proposal, symmetric or not. Both functions must be traceable by JAX.

    Parameters
    ----------
    propose_fn
        ``(rng_key, position) -> new_position``, in the position's own structure.
    logdensity_fn
        ``(new_position, position) -> log q(new_position | position)``, up to a constant. None
        declares the proposal symmetric.
    sigma
        The rough size of a move. It spaces the first evaluations and sets default thresholds.
    """

    propose_fn: Callable[[PRNGKeyArray, PyTree], PyTree] = field(metadata={"static": True})
    logdensity_fn: Callable[[PyTree, PyTree], Array] | None = field(metadata={"static": True})
    sigma: Any = 1.0
    _layout: Layout | None = field(default=None, repr=False, metadata={"static": True})

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Array:
        return ravel_pytree(self.propose_fn(rng_key, self._structured(current)))[0]

    def log_ratio(self, current: Site, proposed: Site, tuning: PyTree) -> Array:
        if self.logdensity_fn is None:
            return super().log_ratio(current, proposed, tuning)
        here, there = self._structured(current), self._structured(proposed)
        return jnp.sum(self.logdensity_fn(here, there) - self.logdensity_fn(there, here))

    def _structured(self, site: Site) -> PyTree:
        return site.position if self._layout is None else self._layout.unflatten(site.position)


def as_matrix(sigma: Any, position: Float[Array, " d"]) -> Float[Array, "d d"]:
    """`sigma` as a square root of the covariance."""
    sigma = jnp.asarray(sigma, position.dtype)
    return sigma if sigma.ndim == 2 else sigma * jnp.eye(position.size, dtype=position.dtype)


def covariance_root(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A Cholesky factor that survives rounding in a nearly singular covariance."""
    jitter = 4 * len(covariance) * jnp.finfo(covariance.dtype).eps
    return jnp.linalg.cholesky(covariance + jitter * jnp.diag(jnp.diagonal(covariance)))


def _noise(rng_key: PRNGKeyArray, site: Site) -> Array:
    return jax.random.normal(rng_key, site.position.shape, site.position.dtype)


def _times(sigma: Any, vector: Array) -> Array:
    sigma = jnp.asarray(sigma, vector.dtype)
    return sigma @ vector if sigma.ndim == 2 else sigma * vector
