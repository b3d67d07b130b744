"""When to call the model, and where: CheckAndRefine and RefineSurrogate of Algorithm 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select, when_any
from lajax.kernel.schedule import error_threshold
from lajax.kernel.state import LAState, Site
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, add
from lajax.surrogate.local.poisedness import maximize_poisedness, refinement_point

# An estimated error in the log-density above this is too large to move on. Lower is more accurate
# early in a run, and costs more calls.
MAX_DOUBT = 0.5
# A proposal is dismissed unseen only if it loses by this many times its estimated error. Higher
# misses fewer good moves, and spends more calls far out in the tails.
BENEFIT_OF_DOUBT = 2.0


class Move(NamedTuple):
    """A proposal, and the log-density it must exceed, less the current one, to be accepted."""

    proposed: Site
    hurdle: Float[Array, ""]


class Check(NamedTuple):
    """The outcome of `check_and_refine`.

    error_indicator, threshold
        Δ(x)^(p+1) and γ(x), before any refinement.
    is_refined
        Whether an evaluation was added.
    proposed
        The move's proposal, on the refined surrogate. Without a move, the current site.
    """

    error_indicator: Float[Array, ""]
    threshold: Float[Array, ""]
    is_refined: Bool[Array, ""]
    proposed: Site


@jax.jit
def check_and_refine(
    state: LAState, algorithm: Algorithm, move: Move | None = None
) -> tuple[LAState, Check]:
    """Add one evaluation near the chain if Δ(x)^(p+1) > γ(x), or if Λ₂(x) > Λ̄.

    With a `doubt_fn`, the model is instead run at an end of `move` if the surrogate there is too
    unsure to decide it. A chain then only moves to ground that is evaluated or well approximated,
    and cannot follow a bad extrapolation away.

    The model is not called otherwise, under `vmap` too. Randomness comes from ``state.rng_key``.
    """
    position = state.site.position
    proposed, hurdle = move or Move(state.site, jnp.zeros_like(state.logdensity))
    error_indicator = state.radius ** (algorithm.basis.degree + 1)
    threshold = error_threshold(position, state.level, algorithm)
    if algorithm.model is None:
        return state, Check(error_indicator, threshold, jnp.array(False), proposed)

    could_win = proposed.logdensity + BENEFIT_OF_DOUBT * proposed.doubt > state.logdensity + hurdle
    doubts_proposed = could_win & (proposed.doubt > MAX_DOUBT)
    is_in_doubt = doubts_proposed | (state.doubt > MAX_DOUBT)
    is_ill_poised = _is_ill_poised(state, algorithm)
    is_due = (error_indicator > threshold) | is_ill_poised | is_in_doubt
    is_due &= ~state.cache_full & ~state.model_failed

    def refine(carry: tuple[LAState, Site]) -> tuple[LAState, Site]:
        state, proposed = carry
        doubted = select(doubts_proposed, proposed.position, state.site.position)
        point = select(
            is_in_doubt,
            algorithm.inputs_fn(doubted),
            _poised_point(state, is_ill_poised, algorithm),
        )
        return _refine_surrogate(point, is_due, state, proposed, algorithm)

    refined, proposed = when_any(is_due, refine, (state, proposed))
    # A proposal that is still in doubt could not be checked, and must not be moved to.
    logdensity = jnp.where(proposed.doubt > MAX_DOUBT, -jnp.inf, proposed.logdensity)
    is_refined = refined.cache.size > state.cache.size
    return refined, Check(
        error_indicator, threshold, is_refined, proposed._replace(logdensity=logdensity)
    )


def _refine_surrogate(
    point: Array, is_due: Array, state: LAState, proposed: Site, algorithm: Algorithm
) -> tuple[LAState, Site]:
    """Run the model at `point`, store the result, and bring both sites up to date."""
    assert algorithm.model is not None
    has_room = state.cache.size < state.cache.capacity
    value, is_ok = algorithm.model(state.cache, point, is_due)
    is_added = is_due & has_room & is_ok
    cache = add(state.cache, point, value, where=is_added)

    positions = jnp.stack([state.site.position, proposed.position])
    sites = jax.lax.map(lambda position: assess(position, cache, algorithm), positions)
    refitted = tuple(Site(*fields) for fields in zip(*sites, strict=True))
    current, proposed = select(is_added, refitted, (state.site, proposed))
    state = state.moved_to(current)._replace(
        cache=cache,
        cache_full=state.cache_full | (is_due & ~has_room),
        model_failed=state.model_failed | (is_due & ~is_ok),
    )
    return state, proposed


def _is_ill_poised(state: LAState, algorithm: Algorithm) -> Bool[Array, ""]:
    if algorithm.max_poisedness is None:
        return jnp.array(False)
    return maximize_poisedness(*_search_arguments(state, algorithm)).norm > algorithm.max_poisedness


def _poised_point(state: LAState, is_ill_poised: Array, algorithm: Algorithm) -> Array:
    # Λ₂ is a maximum over the whole ball, so only a point from the whole ball can lower it.
    fraction = jnp.where(is_ill_poised, 1, algorithm.ball_fraction).astype(state.radius.dtype)
    return refinement_point(*_search_arguments(state, algorithm), fraction, algorithm.in_support_fn)


def _search_arguments(
    state: LAState, algorithm: Algorithm
) -> tuple[Array, Cache, Array, Basis, int]:
    # This key is apart from the step's own, and derived only here since most steps need none.
    key = jax.random.fold_in(state.rng_key, state.cache.size + 2**30)
    center = algorithm.inputs_fn(state.site.position)
    return key, state.cache, center, algorithm.basis, algorithm.num_neighbors
