"""The local polynomial approximation: weighted least squares on the k nearest evaluations."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, Neighbors, find_neighbors, use_neighbors
from lajax.surrogate.local.least_squares import MAX_UNROLLED_TERMS, least_squares


class LocalFit(NamedTuple):
    """The local polynomial at a point x. Under `jit`, fields that go unused cost nothing.

    value
        The approximation ĝ(x), shaped like one of the cache's values. Always finite.
    gradient
        The polynomial's gradient at x, along a last axis.
    amplification
        ‖λ(x)‖, the factor by which the fit magnifies errors. Well above 1, it is extrapolating.
    error
        An estimate of the error in `value`: the neighbours' scatter about the fit, amplified.
        Only the relative signs of its entries have meaning.
    radius
        Δ(x), the distance to the farthest of the neighbours.
    nearest_distance, nearest_value
        The distance to the nearest evaluation, and its value. If that is not finite, x is
        presumed to have zero density.
    lowest, highest
        The range of the values that were fitted.
    """

    value: Float[Array, "..."]
    gradient: Float[Array, "... d"]
    amplification: Float[Array, ""]
    error: Float[Array, "..."]
    radius: Float[Array, ""]
    nearest_distance: Float[Array, ""]
    nearest_value: Float[Array, "..."]
    lowest: Float[Array, "..."]
    highest: Float[Array, "..."]


@functools.partial(jax.jit, static_argnames=("basis", "num_neighbors"))
def fit_local_poly(
    cache: Cache, point: Float[Array, " d"], basis: Basis, num_neighbors: int
) -> LocalFit:
    """Fit a polynomial to the evaluations nearest to `point`.

    It minimises Σ wᵢ (m(xᵢ) - g(xᵢ))² by QR, centred on `point` and scaled by Δ. All outputs share
    one factorisation. Neighbours whose value is not finite get no weight, and terms that the
    neighbours cannot determine are left out, highest degree first.

    Parameters
    ----------
    cache
        The evaluations.
    point
        Where to approximate, as a flat vector.
    basis
        The polynomial space.
    num_neighbors
        k, at least the size of the basis.
    """
    chex.assert_shape(
        [point, cache.origin],
        (basis.dim,),
        custom_message=f"point and one chain's cache must have the basis's dimension, {basis.dim}",
        exception_type=ValueError,
    )
    if basis.size <= MAX_UNROLLED_TERMS:  # Fused loops gain from solving for all chains at once.
        fit = _fit(basis, find_neighbors(cache, point, num_neighbors))
    else:
        fit = use_neighbors(functools.partial(_fit, basis), cache, point, num_neighbors)
    if cache.whitening is None:
        return fit
    return fit._replace(gradient=fit.gradient @ cache.whitening)


def _fit(basis: Basis, neighbors: Neighbors) -> LocalFit:
    """The fit, with its gradient in whitened coordinates."""
    _, exists, offsets, values, weights = neighbors
    num_neighbors, *shape = values.shape
    distances = jnp.linalg.norm(offsets, axis=0)
    radius = distances.max()
    unit = jnp.where(radius > 0, radius, 1)

    values = values.reshape(num_neighbors, -1)
    is_used = exists & (weights > 0) & jnp.isfinite(values).all(axis=1)
    root_weights = jnp.where(is_used, jnp.sqrt(weights), 0)
    lowest = jnp.where(is_used[:, None], values, jnp.inf).min(axis=0)
    highest = jnp.where(is_used[:, None], values, -jnp.inf).max(axis=0)
    # Fitting differences keeps a large constant in the values from costing precision.
    baseline = jnp.where(jnp.isfinite(highest), highest, 0)
    targets = jnp.where(is_used[:, None], values - baseline, 0) * root_weights[:, None]
    solution = least_squares(basis(offsets / unit) * root_weights, targets, basis.dim)

    # With no neighbour to spare the residual is zero whatever the error, so assume the worst.
    spare = is_used.sum(dtype=values.dtype) - basis.size
    scatter = jnp.where(
        (spare > 0) & solution.is_full_rank,
        solution.residual_norm / jnp.sqrt(jnp.maximum(spare, 1)),
        jnp.maximum(highest - lowest, 0),
    )
    return LocalFit(
        value=(baseline + solution.constant).reshape(shape),
        gradient=(solution.slopes.T / unit).reshape(*shape, basis.dim),
        amplification=solution.amplification,
        error=(scatter * solution.amplification).reshape(shape),
        radius=radius,
        nearest_distance=distances[0],
        nearest_value=values[0].reshape(shape),
        lowest=lowest.reshape(shape),
        highest=highest.reshape(shape),
    )
