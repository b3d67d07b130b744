"""When to call the model, and where: CheckAndRefine and RefineSurrogate of Algorithm 1."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lajax.kernel.algorithm import Algorithm, assess
from lajax.kernel.batching import select, when_any
from lajax.kernel.schedule import error_threshold
from lajax.kernel.state import LAState, Site, check_one_chain
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, add
from lajax.surrogate.local.poisedness import maximize_poisedness, refinement_point

# An estimated error in the log-density above this is too large to move on. Lower is more accurate
# early in a run, and costs more calls.
MAX_ERROR = 0.5
# A proposal is dismissed unseen only if it loses by this many times its estimated error. Higher
# misses fewer good moves, and spends more calls far out in the tails.
ERROR_MARGIN = 2.0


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


class Need(NamedTuple):
    """Whether a chain needs an evaluation, and why.

    error_indicator, threshold
        Δ(x)^(p+1) and γ(x).
    is_due
        Whether it needs one, for any reason.
    is_ill_poised
        Whether Λ₂(x) > Λ̄.
    is_uncertain
        Whether the estimated error at `site` is too large to decide the move.
    site
        Where the surrogate falls short: the proposal if that is uncertain, or else the chain.
    """

    error_indicator: Float[Array, ""]
    threshold: Float[Array, ""]
    is_due: Bool[Array, ""]
    is_ill_poised: Bool[Array, ""]
    is_uncertain: Bool[Array, ""]
    site: Site


@jax.jit
def check_and_refine(
    state: LAState, algorithm: Algorithm, move: Move | None = None
) -> tuple[LAState, Check]:
    """Add one evaluation near the chain if Δ(x)^(p+1) > γ(x), or if Λ₂(x) > Λ̄.

    With an `error_fn`, the model is instead run at an end of `move` if the surrogate there is too
    uncertain to decide it. A chain then only moves to ground that is evaluated or well
    approximated, and cannot follow a bad extrapolation away.

    The model is not called otherwise, under `vmap` too. Randomness comes from ``state.rng_key``.
    """
    check_one_chain(state)
    move = move or Move(state.site, jnp.zeros_like(state.logdensity))
    chex.assert_equal_shape(
        [move.proposed.position, state.site.position],
        custom_message="move must propose a flat position of the chain's size",
        exception_type=ValueError,
    )
    need = find_need(state, algorithm, move)
    if algorithm.model is None:
        return state, Check(need.error_indicator, need.threshold, jnp.array(False), move.proposed)

    def refine(carry: tuple[LAState, Site]) -> tuple[LAState, Site]:
        state, proposed = carry
        point = point_to_evaluate(state, need, algorithm)
        return _refine_surrogate(point, need.is_due, state, proposed, algorithm)

    refined, proposed = when_any(need.is_due, refine, (state, move.proposed))
    is_refined = refined.cache.size > state.cache.size
    return refined, Check(
        need.error_indicator, need.threshold, is_refined, barred_if_uncertain(proposed)
    )


def find_need(state: LAState, algorithm: Algorithm, move: Move) -> Need:
    """Apply the rule of `check_and_refine`, and call no model."""
    proposed, hurdle = move
    error_indicator = state.radius ** (algorithm.basis.degree + 1)
    threshold = error_threshold(state.site.position, state.level, algorithm)
    could_win = proposed.logdensity + ERROR_MARGIN * proposed.doubt > state.logdensity + hurdle
    is_proposal_uncertain = could_win & (proposed.doubt > MAX_ERROR)
    is_uncertain = is_proposal_uncertain | (state.doubt > MAX_ERROR)
    is_ill_poised = _is_ill_poised(state, algorithm)
    is_due = (error_indicator > threshold) | is_ill_poised | is_uncertain
    is_due &= ~state.cache_full & ~state.model_failed
    site = select(is_proposal_uncertain, proposed, state.site)
    return Need(error_indicator, threshold, is_due, is_ill_poised, is_uncertain, site)


def point_to_evaluate(state: LAState, need: Need, algorithm: Algorithm) -> Float[Array, " inputs"]:
    """The uncertain site itself, or else the point that best spreads the chain's neighbours."""
    poised = _poised_point(state, need.is_ill_poised, algorithm)
    return select(need.is_uncertain, algorithm.inputs_fn(need.site.position), poised)


def refit(sites: tuple[Site, ...], cache: Cache, algorithm: Algorithm) -> tuple[Site, ...]:
    """Assess `sites` again, on a cache that has changed. The fit is compiled once for all."""
    positions = jnp.stack([site.position for site in sites])
    stacked = jax.lax.map(lambda position: assess(position, cache, algorithm), positions)
    return tuple(Site(*fields) for fields in zip(*stacked, strict=True))


def barred_if_uncertain(proposed: Site) -> Site:
    """A proposal that is still uncertain could not be checked, and must not be moved to."""
    logdensity = jnp.where(proposed.doubt > MAX_ERROR, -jnp.inf, proposed.logdensity)
    return proposed._replace(logdensity=logdensity)


def _refine_surrogate(
    point: Array, is_due: Array, state: LAState, proposed: Site, algorithm: Algorithm
) -> tuple[LAState, Site]:
    """Run the model at `point`, store the result, and bring both sites up to date."""
    assert algorithm.model is not None
    has_room = state.cache.size < state.cache.capacity
    value, is_ok = algorithm.model(state.cache, point, is_due)
    is_added = is_due & has_room & is_ok
    cache = add(state.cache, point, value, where=is_added)

    sites = state.site, proposed
    current, proposed = select(is_added, refit(sites, cache, algorithm), sites)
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
