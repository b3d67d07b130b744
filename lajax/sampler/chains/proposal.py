"""The tuned proposal: mostly independent draws from a mixture fitted to the posterior.

    q(x' | x) = (1 - w) Σₖ πₖ basinₖ(x') + w walk(x' | x)

The walk is Gaussian in the whitened coordinates of the component that owns x, so it follows a ridge
that those have straightened.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lajax.kernel.proposals import OPTIMAL_STEP, Proposal
from lajax.kernel.state import Site
from lajax.surrogate import hamiltonian
from lajax.surrogate.component import Component
from lajax.surrogate.frozen import Frozen
from lajax.surrogate.precision import in_float64

WALK_SHARE = 0.25
"""The share of random-walk steps. They are slow, but go where the mixture has missed."""
WALK_LENGTHS = (0.1, 0.35, 1.0)
"""Relative to the best step on a Gaussian. The short ones follow thin, curved ridges."""
NUM_CHOICES = 3
"""Of a proposal: walk or jump, which component, and which length or component."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureProposal(Proposal):
    """Jump to a draw from some component's basin, or take a random-walk step."""

    move: Callable[[Array, Array], Array]
    ratio: Callable[[Array, Array], Array]

    @classmethod
    def of(cls, frozen: Frozen) -> "MixtureProposal":
        return cls(in_float64(_move, frozen), in_float64(_log_ratio, frozen))

    def propose(self, rng_key: PRNGKeyArray, current: Site, tuning: PyTree) -> Float[Array, " d"]:
        # One call to the generator is cheaper than several, so all choices are made from normals:
        # a step, the choices, and the 4 + 2d of a Student-t's χ².
        count = current.position.size + NUM_CHOICES + 4 + 2 * current.position.size
        return self.move(
            current.position, jax.random.normal(rng_key, (count,), current.position.dtype)
        )

    def log_ratio(self, current: Site, proposed: Site, tuning: PyTree) -> Float[Array, ""]:
        is_void = jnp.all(current.position == proposed.position)
        return jnp.where(is_void, -jnp.inf, self.ratio(current.position, proposed.position))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HamiltonianProposal(MixtureProposal):
    """A move that is reversible for the trend's density p̃: q(x|x') / q(x'|x) = p̃(x) / p̃(x')."""

    @classmethod
    def with_step(cls, frozen: Frozen, step_size: float) -> "HamiltonianProposal":
        return cls(
            in_float64(_glide, frozen, np.asarray(step_size)), in_float64(_trend_ratio, frozen)
        )


def _glide(frozen: Frozen, step_size: Array, position: Array, normals: Array) -> Array:
    basin = frozen.first.basin
    start = basin.whiten(position)[0]
    end, _ = hamiltonian.transition(frozen, start, normals, step_size)
    moved = basin.coordinates.box.clip(basin.coordinates.to_user(basin.whitening.restore(end)))
    return jnp.where(jnp.all(end == start), position, moved)


def _trend_ratio(frozen: Frozen, position: Array, proposed: Array) -> Array:
    here, there = jax.vmap(frozen.smooth)(jnp.stack([position, proposed]))
    return here - there


def _move(frozen: Frozen, position: Array, normals: Array) -> Array:
    """The proposal; or `position` itself, to be rejected, if that falls outside the box."""
    dim, freedom = (
        frozen.first.basin.mixture.means.shape[1],
        frozen.first.basin.mixture.freedom,
    )
    step, choices, spread = jnp.split(
        normals[: dim + NUM_CHOICES + freedom], [dim, dim + NUM_CHOICES]
    )
    kind, level, which = jax.scipy.special.ndtr(choices)
    is_walk = kind < WALK_SHARE

    def within(component: Component) -> Array:
        coordinates, whitening, _, mixture = component.basin
        term = _choose(mixture.log_weights, which)
        jump = mixture.means[term] + mixture.factors[term] @ step / jnp.mean(spread**2) ** 0.5
        length = _lengths(dim)[(which * len(WALK_LENGTHS)).astype(jnp.int32)]
        walk = component.basin.whiten(position)[0] + length * step
        u = whitening.restore(jnp.where(is_walk, walk, jump))
        moved = coordinates.box.clip(coordinates.to_user(u))
        return jnp.where(coordinates.contains(u) & jnp.isfinite(moved).all(), moved, position)

    index = jnp.where(is_walk, frozen.owner(position), _choose(frozen.components.log_weight, level))
    return frozen.of(index, within)


def _log_ratio(frozen: Frozen, position: Array, proposed: Array) -> Array:
    """log q(x | x') - log q(x' | x)."""
    ends = jnp.stack([position, proposed])

    def densities(component: Component) -> tuple[Array, Array]:
        """Of arriving at each end, by a jump to this component and by a walk on it."""
        points, log_jacobians = component.basin.whiten(ends)
        lengths, square = _lengths(points.shape[1]), jnp.sum((points[1] - points[0]) ** 2)
        walks = -square / (2 * lengths**2) - points.shape[1] / 2 * jnp.log(2 * jnp.pi * lengths**2)
        walk = jax.nn.logsumexp(walks) + jnp.log(WALK_SHARE / len(WALK_LENGTHS))
        jumps = (
            component.basin.mixture.logpdf(points) + component.log_weight + jnp.log1p(-WALK_SHARE)
        )
        return jumps - log_jacobians, walk - log_jacobians

    jumps, walks = jax.tree.map(lambda x: jnp.nan_to_num(x, nan=-jnp.inf), frozen.each(densities))
    jumps = jax.nn.logsumexp(jumps, axis=0)
    backward = jnp.logaddexp(jumps[0], walks[frozen.owner(proposed), 0])
    return backward - jnp.logaddexp(jumps[1], walks[frozen.owner(position), 1])


def _choose(log_weights: Array, level: Array) -> Array:
    return jnp.sum(jnp.cumsum(jnp.exp(log_weights))[:-1] < level, dtype=jnp.int32)


def _lengths(dim: int) -> Float[Array, " lengths"]:
    return jnp.array(WALK_LENGTHS) * OPTIMAL_STEP / dim**0.5
