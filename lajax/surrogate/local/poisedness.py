"""Where to evaluate the model next, so that the neighbours stay well spread (Λ-poised)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, find_neighbors, unwhiten

# The search climbs from the best few of many random points. More of each finds the highest of
# several peaks more surely, and makes a refinement dearer.
NUM_CANDIDATES = 64
NUM_STARTS = 6
NUM_ASCENT_STEPS = 24
LEARNING_RATE = 0.5
# A point this close to an old one, as a share of the ball searched, counts as a repeat. Much lower,
# and points pile up on the ball's rim and spoil the fits beside them. Higher makes more be random.
DUPLICATE_DISTANCE = 0.1
# Candidates for each point of the first design. More spread it better, at a quadratic cost.
DESIGN_OVERSAMPLING = 8
# A point outside the support is reflected and halved towards the centre, at most this many times.
MAX_HALVINGS = 16

SupportFn = Callable[[Array], Array]


class Peak(NamedTuple):
    """The largest Lagrange norm in a ball of radius `reach`. Over the whole ball it is Λ₂(x).

    `point` is x_λ, which attains it, and `random_point` is a uniform draw from the same ball.
    """

    norm: Float[Array, ""]
    point: Float[Array, " d"]
    random_point: Float[Array, " d"]
    reach: Float[Array, ""]


@functools.partial(jax.jit, static_argnames=("basis", "num_neighbors"))
def maximize_poisedness(
    rng_key: PRNGKeyArray,
    cache: Cache,
    point: Float[Array, " d"],
    basis: Basis,
    num_neighbors: int,
    fraction: Array | float = 1.0,
) -> Peak:
    """Maximise the norm of the Lagrange polynomials, ‖λ(x')‖₂, within `fraction`·Δ of `point`."""
    _, exists, offsets, _, _ = find_neighbors(cache, point, num_neighbors)
    radius = jnp.linalg.norm(offsets, axis=0).max()
    design = basis(offsets / jnp.where(radius > 0, radius, 1)) * exists
    # ‖λ(u)‖ = ‖R⁻ᵀφ(u)‖. The ridge makes that large, not infinite, on degenerate neighbours.
    identity = jnp.eye(basis.size, dtype=design.dtype)
    ridge = 10 * jnp.finfo(design.dtype).eps * identity
    factor = jnp.linalg.qr(jnp.concatenate([design.T, ridge]), mode="r")
    inverse = solve_triangular(factor, identity, trans="T")

    def log_norm(unit_offset: Array) -> Array:
        return jnp.log(jnp.sum((inverse @ basis(fraction * unit_offset)) ** 2)) / 2

    random = _uniform_in_ball(rng_key, NUM_CANDIDATES, point)
    # The peaks are mostly on the rim, so half of the candidates start there.
    is_on_rim = np.arange(NUM_CANDIDATES)[:, None] % 2 == 1
    candidates = random / jnp.where(is_on_rim, jnp.linalg.norm(random, axis=1, keepdims=True), 1)
    _, best = jax.lax.top_k(jax.vmap(log_norm)(candidates).astype(jnp.float32), NUM_STARTS)
    peaks = jax.vmap(functools.partial(_ascend, log_norm))(candidates[best])
    heights = jax.vmap(log_norm)(peaks)
    reach = fraction * radius
    moves = reach * jnp.stack([peaks[jnp.argmax(heights)], random[0]])
    points = point + unwhiten(cache.whitening, moves)
    return Peak(jnp.exp(heights.max()), points[0], points[1], reach)


def refinement_point(
    rng_key: PRNGKeyArray,
    cache: Cache,
    point: Float[Array, " d"],
    basis: Basis,
    num_neighbors: int,
    fraction: Array | float = 1.0,
    in_support: SupportFn | None = None,
) -> Float[Array, " d"]:
    """The point to add near `point`: x_λ, or a random point of the ball if x_λ is by an old one.

    It lies within `fraction`·Δ of `point` and, if possible, where `in_support` holds.
    """
    found = maximize_poisedness(rng_key, cache, point, basis, num_neighbors, fraction)
    peak, fallback = _pull_inside(jnp.stack([found.point, found.random_point]), point, in_support)
    gap = jnp.linalg.norm(find_neighbors(cache, peak, 1).offsets)
    return jnp.where(gap <= DUPLICATE_DISTANCE * found.reach, fallback, peak)


def initial_design(
    rng_key: PRNGKeyArray,
    center: Float[Array, " d"],
    axes: Float[Array, "d d"],
    count: int,
    in_support: SupportFn | None = None,
) -> Float[Array, "count d"]:
    """Spread `count` points, besides `center`, over the ellipsoid ``center + axes @ ball``.

    Each is the candidate farthest from the centre and from those chosen before it.
    """
    pool = _uniform_in_ball(rng_key, DESIGN_OVERSAMPLING * (count + 1), center)
    points = _pull_inside(center + pool @ axes.T, center, in_support)
    pool = jnp.linalg.solve(axes, (points - center).T).T

    def choose(gaps: Array, _: None) -> tuple[Array, Array]:
        farthest = jnp.argmax(gaps)
        return jnp.minimum(gaps, jnp.sum((pool - pool[farthest]) ** 2, axis=1)), farthest

    return points[jax.lax.scan(choose, jnp.sum(pool**2, axis=1), length=count)[1]]


def _ascend(objective: Callable[[Array], Array], start: Array) -> Array:
    """Projected gradient ascent in the unit ball."""
    # Steps of a set length: the gradient's size varies over many orders, its direction does not.
    optimizer = optax.chain(
        optax.normalize_by_update_norm(eps=1e-12),
        optax.scale_by_schedule(optax.exponential_decay(LEARNING_RATE, NUM_ASCENT_STEPS, 0.03)),
    )

    def climb(carry: tuple[Array, optax.OptState], _: None) -> tuple[tuple, None]:
        offset, optimizer_state = carry
        update, optimizer_state = optimizer.update(jax.grad(objective)(offset), optimizer_state)
        offset = optax.projections.projection_l2_ball(optax.apply_updates(offset, update))
        return (offset, optimizer_state), None

    (peak, _), _ = jax.lax.scan(climb, (start, optimizer.init(start)), length=NUM_ASCENT_STEPS)
    return peak


def _uniform_in_ball(rng_key: PRNGKeyArray, count: int, like: Array) -> Float[Array, "count d"]:
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
    normal = jax.random.normal(rng_key, (count, like.size + 2), like.dtype)
    return (normal / jnp.linalg.norm(normal, axis=1, keepdims=True))[:, 2:]


def _pull_inside(
    points: Float[Array, "n d"], center: Float[Array, " d"], in_support: SupportFn | None
) -> Float[Array, "n d"]:
    """Move each point along its line through `center` into the support, if that can be done."""
    if in_support is None:
        return points
    factors = [sign * 0.5**halvings for halvings in range(MAX_HALVINGS) for sign in (1, -1)]

    def pull(point: Array) -> Array:
        options = center + jnp.array(factors, point.dtype)[:, None] * (point - center)
        return options[jnp.argmax(jax.vmap(in_support)(options))]

    return jax.vmap(pull)(points)
