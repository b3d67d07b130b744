"""Derived quantities are right or are named, whichever evaluations a run happened to make."""

import warnings

import numpy as np
import pytest
from scipy import stats

from lajax.sampler.derived import at_draws

CUT = stats.norm.isf(0.09)


def normal(dim):
    return lambda rng, count, width=1: width * rng.normal(size=(count, dim))


def banana(rng, count, width=1):
    x, y = width * rng.normal(size=(2, count))
    return np.c_[x, x**2 + 0.1 * y]


def decades(rng, count, width=1):
    return 10 ** rng.uniform(-3, 3, (count, 2))


def two_modes(rng, count, width=1):
    return width * rng.normal(size=(count, 2)) + rng.choice([-20, 20], (count, 1))


def approximated(function, posterior, count, seed=0, num_missing=0):
    """The approximation at 2,000 draws, the truth there, and whether the quantity is named."""
    rng = np.random.default_rng(seed)
    draws = posterior(rng, 2000)
    inputs = np.r_[posterior(rng, count, 1.5), draws[:12]]
    with np.errstate(invalid="ignore"):
        values, truth = (np.asarray(function(x.T), float).T for x in (inputs, draws))
    values[:num_missing] = np.nan
    modes = (draws[:, 0] > 0) * (posterior is two_modes)
    known = inputs, np.zeros(len(inputs)), draws[None], modes, np.arange(12), num_missing
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = at_draws({"q": values}, *known)
    is_warned = any("'q' was the same at all" in str(each.message) for each in caught)
    return found.draws["q"][0], truth, "q" in found.poor or is_warned


@pytest.mark.parametrize("dim, count", [(1, 15), (1, 150), (2, 60), (5, 150)])
@pytest.mark.parametrize(
    "event", [lambda x: x[0] > CUT, lambda x: abs(x[0]) > 1.5, lambda x: abs(x[0] - 0.5) < 0.13]
)
def test_an_indicator_has_the_right_mean_or_is_named_for_every_seed(event, dim, count):
    for seed in range(10):
        found, truth, is_named = approximated(event, normal(dim), count, seed)
        assert set(np.unique(found)) <= {0, 1}
        assert is_named or abs(found.mean() - truth.mean()) < 0.015


@pytest.mark.parametrize("dim, count", [(1, 20), (3, 80)])
def test_a_jump_between_smooth_pieces_is_right_or_named(dim, count):
    for seed in range(10):
        found, truth, is_named = approximated(
            lambda x: x[0] + 5 * (x[-1] > CUT), normal(dim), count, seed
        )
        assert is_named or np.std(found - truth) < 0.3 * truth.std()


def test_a_quantity_is_not_invented_where_it_is_nan():
    for seed in range(6):
        found, truth, is_named = approximated(lambda x: np.sqrt(CUT - x[0]), normal(1), 40, seed)
        assert np.isnan(found).any()
        assert is_named or np.mean(np.isnan(found) != np.isnan(truth)) < 0.015


@pytest.mark.parametrize(
    "function, posterior, count",
    [
        (lambda x: x[0] > CUT, normal(1), 500),
        (lambda x: x[0] > 3.5, normal(1), 500),
        (lambda x: x[0] > 0, two_modes, 40),
        (lambda x: np.where(x[0] > 0, x[1], np.nan), two_modes, 60),
        (lambda x: np.maximum(x[0] + x[1], 0), normal(2), 60),
        (lambda x: np.round(20 * x[0]), normal(2), 40),
        (lambda x: [x[0], 0 * x[0], np.nan * x[0], np.inf + x[0]], normal(2), 30),
        (lambda x: np.sin(3 * x[0]) + x[1], normal(2), 80),
        (lambda x: x[1] - x[0] ** 2, banana, 60),
        (lambda x: x[0] / x[1], decades, 40),
        (lambda x: x[0] + x[1], decades, 40),
        (lambda x: np.exp(x).sum(axis=0), normal(6), 150),
    ],
)
def test_what_the_evaluations_settle_is_right_and_not_named(function, posterior, count):
    found, truth, is_named = approximated(function, posterior, count)
    assert not is_named
    is_finite = np.isfinite(truth)
    np.testing.assert_array_equal(found[~is_finite], truth[~is_finite])
    assert np.mean((found[is_finite] - truth[is_finite]) ** 2) <= 0.2**2 * truth[is_finite].var()


def test_a_clipped_quantity_keeps_its_limits_and_a_count_stays_whole():
    found, truth, _ = approximated(lambda x: np.clip(x[0], -1, 1), normal(2), 60)
    assert (found.min(), found.max()) == (-1, 1)
    assert np.mean(found == 1) == pytest.approx(np.mean(truth == 1), abs=0.05)
    found, *_ = approximated(lambda x: np.floor(3 * x[0]), normal(2), 60)
    np.testing.assert_array_equal(found, np.round(found))


def test_rows_from_before_the_model_returned_a_quantity_are_not_taken_for_nan():
    found, truth, is_named = approximated(lambda x: x[0] * x[1], normal(2), 60, num_missing=30)
    assert not is_named
    np.testing.assert_allclose(found, truth, atol=0.1)


def test_a_quantity_that_is_always_nan_is_named():
    found, _, is_named = approximated(lambda x: np.nan * x[0], normal(2), 20)
    assert is_named and np.isnan(found).all()


def test_a_smooth_quantity_that_repeats_on_a_stencil_is_not_taken_for_a_discrete_one():
    def with_stencil(rng, count, width=1):
        points = width * rng.normal(size=(count, 3))
        return points if width == 1 else np.r_[np.eye(3), -np.eye(3), points]

    found, truth, is_named = approximated(lambda x: (x**2).sum(axis=0), with_stencil, 30)
    assert not is_named
    np.testing.assert_allclose(found, truth, atol=0.1)
