"""The posterior predictive check, on exact draws from conjugate models."""

import numpy as np
import pytest
from scipy import stats

from lajax import Observations
from lajax.results.analysis.fit import goodness_of_fit
from lajax.results.analysis.observed import Observed
from lajax.target.layout import Layout
from lajax.target.observations import data_sets
from lajax.target.structure import Structure

NUM_DRAWS = 100
X = np.linspace(-1, 1, 30)


def checked(observations, outputs, noise=1.0):
    structure = Structure.plain(outputs.shape[1:])
    observed = Observed.all_of(data_sets(observations), structure, Layout.of({"noise": 0.0}))
    draws = np.broadcast_to(noise, len(outputs))[:, None]
    return goodness_of_fit(observed, draws, outputs.reshape(len(outputs), -1))


def line_fitted(rng, y, sd, x=X, **options):
    """A straight line, with flat priors on its two coefficients and on the log of any noise."""
    basis, size = np.linalg.qr(np.c_[np.ones(len(x)), x])[0], len(x)
    best = basis @ basis.T @ y
    noise = np.sqrt(np.sum((y - best) ** 2) / rng.chisquare(size - 2, NUM_DRAWS))
    noise = noise if sd == "noise" else np.full(NUM_DRAWS, sd)
    outputs = best + noise[:, None] * rng.normal(size=(NUM_DRAWS, 2)) @ basis.T
    return checked(Observations(y, sd, **options), outputs, noise)


def rate_fitted(rng, counts):
    rates = rng.gamma(1 + counts.sum(), 1 / len(counts), (NUM_DRAWS, 1))
    return checked(Observations(counts, errors="poisson"), rates * np.ones(len(counts)))


@pytest.mark.parametrize(
    "run",
    [
        lambda rng: line_fitted(rng, X + 0.1 * rng.normal(size=30), 0.1),
        lambda rng: line_fitted(rng, X + 0.1 * rng.normal(size=30), "noise"),
        lambda rng: rate_fitted(rng, rng.poisson(1.5, 30)),
    ],
    ids=["known noise", "fitted noise", "counts"],
)
def test_a_right_model_is_seldom_doubted(run):
    rng = np.random.default_rng(0)
    p_values = np.array([run(rng).p_value for _ in range(200)])
    assert np.sum(p_values < 0.05) <= stats.binom.ppf(0.99, 200, 0.05)
    assert np.sum(p_values < 0.5) >= 20


@pytest.mark.parametrize(
    ("feature", "sd", "fault"),
    [
        (X**2, "noise", "pattern"),
        (0.5 * np.sin(25 * X), "noise", "pattern"),
        (np.exp(-30 * X**2), "noise", "pattern"),
        (0.7 * (X > 0), 0.1, "larger"),
        (0.8 * (np.arange(30) == 7), 0.1, "outlier"),
        (1.5 * (np.arange(30) == 7), "noise", "outlier"),
    ],
)
def test_a_feature_that_the_model_lacks_is_found(feature, sd, fault):
    rng = np.random.default_rng(0)
    fit = line_fitted(rng, X + feature + 0.1 * rng.normal(size=30), sd)
    assert fit.p_value < 0.01 and fault in fit.fault and str(fit).startswith("Poor fit")


def test_a_pattern_is_found_in_data_that_come_in_no_order():
    rng = np.random.default_rng(0)
    x = rng.permutation(X)
    assert line_fitted(rng, x + x**2 + 0.1 * rng.normal(size=30), "noise", x).p_value < 0.01


def test_counts_that_scatter_too_much_are_found():
    rng = np.random.default_rng(0)
    assert rate_fitted(rng, rng.negative_binomial(2, 0.1, 30)).p_value < 0.01


def test_the_worst_residuals_are_named_by_label():
    data = np.array([[1.0, np.nan], [1.0, 4.0], [-1.0, 1.0]])
    fit = checked(Observations(data, 0.5, labels=["a", "b", "c"]), np.ones((10, 3, 2)))
    assert fit.worst[:2] == (("y[b, 1]", 4, 1, 6), ("y[c, 0]", -1, 1, -4))
