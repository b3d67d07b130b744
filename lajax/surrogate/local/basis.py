"""Monomial bases for the local polynomial, full or sparse, and the limits on their size."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# A fit factorises a (neighbours x terms) matrix at every step. At these limits that is 128 MB and
# seconds a step, far past the sizes at which local approximation saves any model calls.
MAX_DIM = 100
MAX_DEGREE = 10
MAX_TERMS = 2000
MAX_NEIGHBORS = 8000


@dataclass(frozen=True)
class Basis:
    """The monomials x^α in `dim` variables with ‖α‖_ν ≤ p, lowest degree first.

    Parameters
    ----------
    dim
        The number of variables, d.
    degree
        The highest degree, p.
    sparsity
        ν, from 1 (every monomial of total degree up to p) down to 0 (no mixed terms).

    Raises
    ------
    ValueError
        At once, if the basis is past the size limits.
    """

    dim: int
    degree: int = 2
    sparsity: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.degree, Integral) or not 0 <= self.degree <= MAX_DEGREE:
            raise ValueError(
                f"degree must be an integer from 0 to {MAX_DEGREE}; got {self.degree!r}."
            )
        if not isinstance(self.sparsity, Real) or not 0 <= self.sparsity <= 1:
            raise ValueError(f"sparsity must be a number from 0 to 1; got {self.sparsity!r}.")
        if not 1 <= self.dim <= MAX_DIM:
            raise ValueError(
                f"The position gives the model dimension {self.dim}, and the limit is 1 to "
                f"{MAX_DIM}. If the model reads only part of it, see ForwardModel's inputs."
            )
        if self.size > MAX_TERMS:
            raise ValueError(
                f"A basis of degree {self.degree} in dimension {self.dim} is past the limit of "
                f"{MAX_TERMS} terms. Lower degree or sparsity."
            )

    @property
    def size(self) -> int:
        """The number of terms, q."""
        return len(_factor_table(self.dim, self.degree, self.sparsity))

    def __call__(self, coordinates: Float[Array, "d ..."]) -> Float[Array, "q ..."]:
        """Evaluate every term. The constant is first, then the linear terms in order."""
        padded = jnp.concatenate([jnp.ones_like(coordinates[:1]), coordinates])
        table = _factor_table(self.dim, self.degree, self.sparsity)
        factors = (padded.at[column].get(mode="promise_in_bounds") for column in table.T)
        return functools.reduce(jnp.multiply, factors)


def choose_num_neighbors(basis: Basis, num_neighbors: int | None = None) -> int:
    """Return k, by default 2q, or refuse one that is too small to fit or too large to hold."""
    if num_neighbors is None:
        return 2 * basis.size
    if not isinstance(num_neighbors, Integral):
        raise TypeError(f"num_neighbors must be an integer; got {num_neighbors!r}.")
    if num_neighbors < basis.size:
        raise ValueError(
            f"num_neighbors must be at least {basis.size}, the number of terms in a basis of "
            f"degree {basis.degree} in dimension {basis.dim}; got {num_neighbors}."
        )
    if num_neighbors > MAX_NEIGHBORS:
        raise ValueError(f"num_neighbors={num_neighbors} is past the limit of {MAX_NEIGHBORS}.")
    return int(num_neighbors)


@functools.cache
def _factor_table(dim: int, degree: int, sparsity: float) -> Int[np.ndarray, "q p"]:
    """Each term as a row of variable numbers to multiply, where variable 0 is the constant 1."""
    # Stopping one term past the limit is what makes a refusal quick.
    terms = list(itertools.islice(_terms((), dim, degree, sparsity), MAX_TERMS + 1))
    terms.sort(key=len)
    return np.array([term + (0,) * (max(degree, 1) - len(term)) for term in terms], np.int32)


def _terms(
    term: tuple[int, ...], dim: int, degree: int, sparsity: float
) -> Iterator[tuple[int, ...]]:
    """Yield `term` and its multiples by later variables, as far as they are in the basis."""
    norm = sum(term.count(variable) ** sparsity for variable in set(term))
    if len(term) > degree or norm > degree**sparsity + 1e-9:
        return
    yield term
    for variable in range(max(term, default=1), dim + 1):
        yield from _terms((*term, variable), dim, degree, sparsity)
