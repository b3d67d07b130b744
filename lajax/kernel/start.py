"""A chain's first state: the model at the start, and at k - 1 well-spread points around it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lajax.kernel.metric import step_axes
from lajax.kernel.options import Options
from lajax.kernel.state import LAState
from lajax.kernel.step import make_state
from lajax.kernel.target import Target
from lajax.models.callback import EVALUATE, SKIP, START_CHAIN
from lajax.surrogate.local.arrays import any_chain
from lajax.surrogate.local.cache import Cache, add, empty_cache
from lajax.surrogate.local.poisedness import initial_design


def first_state(
    options: Options,
    target: Target,
    value_shape: tuple[int, ...],
    position: Float[Array, " d"],
    point: Float[Array, " inputs"],
    rng_key: PRNGKeyArray,
) -> LAState:
    """Start a chain at `position`, where the model reads `point`.

    If the model raises or any chain starts at zero density, the state has `model_failed` set.
    """
    _, num_neighbors, capacity = options.sizes(point.size)
    design_key, chain_key = jax.random.split(rng_key)
    axes = step_axes(target, options.sigma(target, position.dtype), position)
    one_move = point.size**0.5 * axes
    design = initial_design(design_key, point, one_move, num_neighbors - 1, target.support_test)
    points = jnp.concatenate([point[None], design])
    values, are_made, is_good_start = _evaluate_design(target, position, points, value_shape)

    def store(cache: Cache, evaluation: tuple[Array, Array, Array]) -> tuple[Cache, None]:
        point, value, is_made = evaluation
        return add(cache, point, value, where=is_made), None

    cache = empty_cache(point, axes, value_shape, capacity, options.whitening(target, axes))
    cache, _ = jax.lax.scan(store, cache, (points, values, are_made))
    state = make_state(position, cache, chain_key, options.algorithm(target, cache))
    return state._replace(
        position=target.layout.unflatten(position),
        model_failed=~(is_good_start & are_made.all()),
        structure=target.density.structure,
    )


def _evaluate_design(
    target: Target, position: Array, points: Float[Array, "k inputs"], shape: tuple[int, ...]
) -> tuple[Float[Array, "k ..."], Bool[Array, " k"], Bool[Array, ""]]:
    """The values, which of them were made, and whether the start was good."""
    # The start goes first and alone, so that a bad one costs at most a single call.
    is_allowed = ~any_chain(~target.in_support(position))
    first, is_ok = target.evaluate(
        points[:1], jnp.where(is_allowed, START_CHAIN, SKIP)[None], shape
    )
    is_made = is_ok & is_allowed
    has_density = jnp.isfinite(first).all() & jnp.isfinite(
        target.density.logdensity(position, first[0])
    )
    is_good = ~any_chain(~(is_made[0] & has_density))

    requests = jnp.full(len(points) - 1, jnp.where(is_good, EVALUATE, SKIP))
    rest, are_ok = target.evaluate(points[1:], requests, shape)
    return jnp.concatenate([first, rest]), jnp.concatenate([is_made, are_ok & is_good]), is_good
