"""The proposal of `sample`: mostly independent draws from a mixture fitted to the posterior."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lajax.kernel.proposals import OPTIMAL_STEP, Proposal
from lajax.kernel.state import Site
from lajax.sampler.mixture import Mixture

WALK_SHARE = 0.25
"""The share of random-walk steps. They are slow, but go where the mixture has missed."""
WALK_LENGTHS = (0.1, 0.35, 1.0)
"""Relative to the best step on a Gaussian. The short ones follow thin, curved ridges."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureProposal(Proposal):
    """Jump to a draw from `mixture`, or take a random-walk step. Positions are whitened."""

    mixture: Mixture

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Float[Array, " d"]:
        mixture, dim = self.mixture, current.position.size
        # One call to the generator is cheaper than four, so all choices are made from normals.
        noise, choices, spread = jnp.split(
            jax.random.normal(rng_key, (dim + 2 + mixture.freedom,)), [dim, dim + 2]
        )
        kind, which = jax.scipy.special.ndtr(choices)
        chosen = jnp.sum(jnp.cumsum(jnp.exp(mixture.log_weights))[:-1] < which)
        jump = mixture.means[chosen] + mixture.factors[chosen] @ noise / jnp.mean(spread**2) ** 0.5
        length = _lengths(dim)[(which * len(WALK_LENGTHS)).astype(int)]
        return jnp.where(kind < WALK_SHARE, current.position + length * noise, jump)

    def log_ratio(self, current: Site, proposed: Site, tuning: PyTree) -> Float[Array, ""]:
        dim = current.position.size
        lengths, distance = _lengths(dim), jnp.sum((proposed.position - current.position) ** 2)
        walks = -distance / (2 * lengths**2) - dim / 2 * jnp.log(2 * jnp.pi * lengths**2)
        walk = jax.nn.logsumexp(walks) + jnp.log(WALK_SHARE / len(WALK_LENGTHS))
        jumps = self.mixture.logpdf(jnp.stack([current.position, proposed.position]))
        backward, forward = jnp.logaddexp(walk, jumps + jnp.log1p(-WALK_SHARE))
        return backward - forward


def _lengths(dim: int) -> Float[Array, " lengths"]:
    return jnp.array(WALK_LENGTHS) * OPTIMAL_STEP / dim**0.5
