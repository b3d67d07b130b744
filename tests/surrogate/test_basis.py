import math

import jax.numpy as jnp
import pytest

from lajax.surrogate.local.basis import Basis, choose_num_neighbors


@pytest.mark.parametrize(
    ("dim", "degree", "sparsity", "size"),
    [
        (9, 0, 1.0, 1),
        (9, 1, 1.0, 10),
        (9, 2, 1.0, 55),
        (9, 3, 0.75, 64),
        (4, 5, 1.0, math.comb(9, 4)),
        (9, 3, 0.0, 28),
        (2, 4, 0.5, 10),  # x·y lies exactly on the boundary: (1 + 1)² = 4.
        (3, 0, 0.0, 1),
    ],
)
def test_size(dim, degree, sparsity, size):
    assert Basis(dim, degree, sparsity).size == size


def test_terms_are_the_monomials_lowest_degree_first():
    assert Basis(2, 2)(jnp.array([2.0, 3.0])).tolist() == [1, 2, 3, 4, 6, 9]
    assert Basis(2, 2, 0.0)(jnp.array([2.0, 3.0])).tolist() == [1, 2, 3, 4, 9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((101, 1), "dimension 101"),
        ((100, 10), "limit of 2000 terms"),  # Listing all 4.7e13 would never end.
        ((2, -1), "degree"),
        ((2, 1.5), "degree"),
        ((2, 2, 1.5), "sparsity"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        Basis(*arguments)


def test_number_of_neighbors():
    assert choose_num_neighbors(Basis(2)) == 12
    assert choose_num_neighbors(Basis(2), 6) == 6
    with pytest.raises(ValueError, match="num_neighbors must be at least 6"):
        choose_num_neighbors(Basis(2), 5)
    with pytest.raises(ValueError, match="num_neighbors.*limit"):
        choose_num_neighbors(Basis(2), 10**6)
