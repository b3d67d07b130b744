"""Small dense least-squares problems by QR, for any number of outputs and any rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# A term is left out when the points determine it to less than eps ** RANK_EXPONENT. Higher keeps
# more terms on thin clouds of points, and lets more rounding error through.
RANK_EXPONENT = 2 / 3
# Up to this many terms, a few fused loops beat calling LAPACK once a chain. More compile slowly.
MAX_UNROLLED_TERMS = 6


class Solution(NamedTuple):
    """The first 1 + d coefficients for each of m outputs, and how well they are determined.

    `amplification` is the norm of the linear map from the targets to the constant.
    """

    constant: Float[Array, " m"]
    slopes: Float[Array, "d m"]
    residual_norm: Float[Array, " m"]
    amplification: Float[Array, ""]
    is_full_rank: Bool[Array, ""]


def least_squares(design: Float[Array, "q k"], targets: Float[Array, "k m"], dim: int) -> Solution:
    """Minimise ‖designᵀ·a - targets‖, with a = 0 for terms that depend on earlier ones."""
    if len(design) <= MAX_UNROLLED_TERMS and targets.shape[1] == 1:
        return _gram_schmidt(design, targets, dim)
    return _householder(design, targets, dim)


def _gram_schmidt(design: Array, target: Array, dim: int) -> Solution:
    """Modified Gram-Schmidt. Each vector carries along its coefficients in the original terms."""
    terms, count = design.shape
    coefficients = np.eye(terms + 1, 1 + dim, dtype=design.dtype)
    coefficients[terms] = 0
    vectors = jnp.concatenate([jnp.concatenate([design, target.T]), coefficients], axis=1)
    variance, is_full_rank = jnp.zeros((), design.dtype), jnp.array(True)
    for term in range(terms):
        pivot = vectors[0]
        products = jnp.sum(vectors[:, :count] * pivot[:count], axis=1)
        if term == 0:
            smallest = _tolerance(design) ** 2 * products[0]
        is_kept = products[0] > smallest
        inverse = jnp.where(is_kept, 1 / products[0], 0)
        vectors = vectors[1:] - inverse * products[1:, None] * pivot
        variance += inverse * pivot[count] ** 2
        is_full_rank &= is_kept
    residual, solution = vectors[:, :count], -vectors[0, count:, None]
    return Solution(
        solution[0], solution[1:], jnp.linalg.norm(residual, axis=1), variance**0.5, is_full_rank
    )


def _householder(design: Array, targets: Array, dim: int) -> Solution:
    terms, count = design.shape
    # One more column gives Qᵀ·target and the residual without forming Q. For many outputs it
    # gives one direction of the residual, which is enough to estimate errors by.
    augmented = jnp.concatenate([design, targets.sum(axis=1)[None]]).T
    augmented = jnp.pad(augmented, ((0, int(count == terms)), (0, 0)))
    if targets.shape[1] == 1:
        factor = jnp.linalg.qr(augmented, mode="raw")[0].T

        def combine(weights: Array) -> Array:
            return jnp.sum(weights * factor[: terms + 1, terms], axis=1, keepdims=True)

    else:
        orthogonal, factor = jnp.linalg.qr(augmented)

        def combine(weights: Array) -> Array:
            return jnp.linalg.multi_dot(
                [weights, orthogonal[:count].T, targets], precision="highest"
            )

    pivots = jnp.abs(factor[np.arange(terms), np.arange(terms)])
    is_kept = pivots > _tolerance(design) * pivots[0]
    triangle = jnp.where(
        is_kept[:, None], factor[:terms, :terms], np.eye(terms, dtype=design.dtype)
    )

    def inverse_rows(first: int, number: int) -> Array:
        """Rows of R⁻¹, with a zero for the residual's direction."""
        wanted = np.eye(number, terms, first, dtype=design.dtype)
        return jnp.pad(
            jax.lax.linalg.triangular_solve(triangle, wanted) * is_kept, ((0, 0), (0, 1))
        )

    lagrange = inverse_rows(0, 1)
    return Solution(
        constant=combine(lagrange)[0],
        slopes=combine(inverse_rows(1, dim)),
        residual_norm=combine(jnp.eye(1, terms + 1, terms, dtype=design.dtype))[0],
        amplification=jnp.linalg.norm(lagrange),
        is_full_rank=is_kept.all(),
    )


def _tolerance(design: Array) -> float:
    return float(jnp.finfo(design.dtype).eps) ** RANK_EXPONENT
