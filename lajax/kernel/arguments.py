"""Check `la_mcmc`'s arguments, so that a mistake is named before it costs a model call."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.checks import check_count, check_function, is_traced, traced_call
from lajax.kernel.proposals import MALA, AdaptiveMetropolis, CustomProposal, Proposal, RandomWalk
from lajax.kernel.state import LAState
from lajax.target.layout import Layout

PublicProposal = RandomWalk | AdaptiveMetropolis | MALA | CustomProposal


def as_state(state: Any) -> LAState:
    if not isinstance(state, LAState):
        raise TypeError(f"state must come from kernel.init; got a {type(state).__name__}.")
    return state


def as_shape(output_shape: Any) -> tuple[int, ...] | None:
    if output_shape is None:
        return None
    lengths = output_shape if isinstance(output_shape, tuple | list) else [output_shape]
    for length in lengths:
        check_count("Each length in output_shape", length)
    return tuple(map(int, lengths))


def flatten_position(position: PyTree) -> tuple[Layout, Float[Array, " d"]]:
    """Flatten a possibly traced position. Its floats set the precision, float32 at least."""
    layout = Layout.of(position)
    if layout.size == 0:
        raise ValueError(f"position must hold at least one number; got {position!r}.")
    if not is_traced(position) and not np.isfinite(layout.flatten(position, "position")).all():
        raise ValueError(f"position must be finite; got {position!r}.")
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in layout.treedef.flatten_up_to(position)]
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
    return layout, jnp.concatenate([leaf.astype(dtype) for leaf in leaves])


def structure_of(position: PyTree) -> Hashable:
    """The containers and shapes of a position, whatever the order of a dict's keys."""
    leaves, treedef = jax.tree.flatten(position)
    return treedef, tuple(map(np.shape, leaves))


def as_proposal(proposal: Any) -> PublicProposal:
    """A proposal object, from one or from a bare sigma, whose values are checked."""
    if not isinstance(proposal, PublicProposal):
        if callable(proposal) or isinstance(proposal, Proposal) or proposal is None:
            raise TypeError(
                "proposal must be a standard deviation, or lajax.AdaptiveMetropolis, lajax.MALA "
                f"or lajax.CustomProposal; got {proposal!r}."
            )
        proposal = RandomWalk(proposal)
    if isinstance(proposal, CustomProposal):
        check_function("The proposal's propose_fn", proposal.propose_fn)
        check_function("The proposal's logdensity_fn", proposal.logdensity_fn)
    if not is_traced(proposal.sigma):
        _check_sigma(proposal.sigma)
    return proposal


def fit_proposal(proposal: PublicProposal, layout: Layout, dtype: Any) -> PublicProposal:
    """Make `proposal` work on flat positions of this layout."""
    sigma, dim = proposal.sigma, layout.size
    if not _is_one_array(sigma):
        sigma = layout.broadcast(sigma, "The proposal's sigma")
    sigma = jnp.asarray(sigma, dtype)
    if sigma.shape not in [(), (1,), (dim,), (dim, dim)]:
        raise ValueError(
            f"The proposal's sigma has shape {sigma.shape}, but a position of {dim} numbers needs "
            f"a scalar, shape ({dim},) or shape ({dim}, {dim})."
        )
    if not isinstance(proposal, CustomProposal):
        return dataclasses.replace(proposal, sigma=sigma)
    flat = jax.ShapeDtypeStruct((dim,), dtype)
    position = jax.eval_shape(layout.unflatten, flat)
    proposed = traced_call(
        "The proposal's propose_fn",
        jax.eval_shape,
        lambda key, flat: proposal.propose_fn(key, layout.unflatten(flat)),
        jax.random.key(0),
        flat,
    )
    if structure_of(proposed) != structure_of(position):
        raise ValueError(
            f"The proposal's propose_fn must return a position like {position}; got {proposed}."
        )
    return dataclasses.replace(proposal, sigma=sigma, _layout=layout)


def _check_sigma(sigma: Any) -> None:
    values = Layout.of(sigma).flatten(sigma, "The proposal's sigma")
    if _is_one_array(sigma) and np.ndim(sigma) == 2:
        matrix = values.reshape(np.shape(sigma))
        is_square = len(matrix) == len(matrix.T)
        if not (is_square and np.isfinite(matrix).all() and np.linalg.slogdet(matrix)[0]):
            raise ValueError(
                "A matrix as the proposal's sigma must be a square root of the covariance: "
                f"square, finite and not singular; got {sigma!r}."
            )
    elif not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"The proposal's sigma must be positive and finite; got {sigma!r}.")


def _is_one_array(tree: PyTree) -> bool:
    return jax.tree_util.treedef_is_leaf(Layout.of(tree).treedef)
