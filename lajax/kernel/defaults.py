"""What `la_mcmc` chooses when the user does not: the capacity, γ₀ and the Lyapunov function."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from lajax.kernel.proposals import OPTIMAL_STEP
from lajax.surrogate.local.basis import Basis

# Room for most runs in a user's own scan. Spare rows cost memory, and next to no time.
CAPACITY = 4096
# With safeguards, new points lie within this share of Δ. The Lagrange norm peaks on the ball's
# rim, where a point does not shrink Δ; a smaller share does, but leaves the points less spread.
BALL_FRACTION = 0.25
# The default γ₀ aims at this many neighbourhoods of k points by level REFERENCE_LEVEL, which is
# step 10⁴. More is more accurate, and costs calls in proportion.
NUM_NEIGHBORHOODS = 15
REFERENCE_LEVEL = 100
# Nearly all of a d-dimensional standard Gaussian lies within √d plus this.
GAUSSIAN_MARGIN = 1.5
# The default V rises from 1 to this. Higher spends less in the tails, and is less accurate there.
MAX_LYAPUNOV = 4.0


def default_gamma0(basis: Basis, position_size: int) -> float:
    """γ₀ for distances in units of sigma, taking the proposal to be tuned to a Gaussian."""
    radius = (basis.dim**0.5 + GAUSSIAN_MARGIN) * NUM_NEIGHBORHOODS ** (-1 / basis.dim)
    return REFERENCE_LEVEL * (radius * position_size**0.5 / OPTIMAL_STEP) ** (basis.degree + 1)


def bounded_log_lyapunov(
    inputs_fn: Callable[[Array], Array],
    start: Array,
    whitening: Array | None,
    length: Array,
    position: Array,
) -> Float[Array, ""]:
    """log V for a V that grows over `length` away from the chain's start, then levels off.

    The paper's exponential V outgrows Δ^(p+1), so a chain that strays is never refined again.
    """
    offset = inputs_fn(position) - start
    distance = jnp.linalg.norm(offset if whitening is None else whitening @ offset)
    return jnp.log1p((MAX_LYAPUNOV - 1) * distance / (distance + length))
