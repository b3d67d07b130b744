"""The search, without the learning that would hide its faults."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import lajax
from lajax.sampler import faults
from lajax.sampler.options import Options
from lajax.sampler.search import opening
from lajax.sampler.search.newton import Expansion, maximise
from lajax.sampler.session import open_session
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.warp import Warp


def explored(model, start=None, **options):
    """The explorer when it has done, and the calls that it made."""

    def stage():
        explorer = yield from opening.begin(session.posterior, session.settings)
        yield from explorer.find_mode()
        yield from explorer.explore()
        return explorer

    with open_session(0, model, start, Options(progress=False, **options)) as session:
        return session.driver.run(stage), len(session.posterior.evaluator.positions)


def in_form(form, simulate, loglikelihood, num_inputs):
    if form == "simulator":
        return lajax.ForwardModel(simulate, loglikelihood, lambda x: x[:num_inputs])
    return lambda x: loglikelihood(x, simulate(x[:num_inputs]))


def test_newton_steps_solve_a_bounded_least_squares_problem():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(8, 4)) * [1, 10, 100, 1000], 30 * rng.normal(size=8)

    def function(x):
        return -0.5 * ((x @ matrix.T - target) ** 2).sum(axis=1)

    limits, region = np.outer([-1, 1], np.ones(4)), Whitening.spanned(np.zeros(4), 10 * np.eye(4))
    best, _ = maximise(function, Expansion.of(function, region, 1e-3, limits), 1e-3, region, limits)
    exact = lsq_linear(matrix, target, bounds=0.98 * limits).x
    assert np.isclose(np.abs(exact), 0.98).any()
    np.testing.assert_allclose(best, exact, atol=1e-3)


def test_only_outputs_that_span_decades_are_warped():
    normals = np.random.default_rng(0).normal(size=(60, 1))
    values = np.c_[normals, 100 + normals, 10 ** (5 * normals), 0 * normals]
    warp = Warp.fit(values)
    assert (warp.scales > 0).tolist() == [False, False, True, False]
    np.testing.assert_allclose(warp.undo(warp(values)), values, rtol=1e-9)


def test_a_simulator_that_overflows_in_most_of_its_prior_is_fitted():
    times, truth = np.linspace(1, 10, 12), np.array([-1.0, 0.1])

    def simulate(x):
        with np.errstate(over="ignore"):
            return 10 ** x[0] * np.exp(10 ** x[1] * times)

    def loglikelihood(x, y):
        return -0.5 * (((y - simulate(truth)) / 10 ** x[2]) ** 2).sum() - 12 * np.log(10) * x[2]

    model = in_form("simulator", simulate, loglikelihood, 2)
    explorer, calls = explored(model, prior=[(-6, 4), (-2, 3), (0, 3)])
    np.testing.assert_allclose(explorer.best.position[:2], truth, atol=0.01)
    assert calls < 300


@pytest.mark.parametrize("form", ["simulator", "scalar"])
def test_a_rate_that_is_active_in_a_sliver_of_its_prior_is_found(form):
    """Where the second process is too slow to see, every search ends on a plateau."""
    times, truth = np.geomspace(0.1, 30, 20), np.array([-1.0, 0.5])

    def simulate(x):
        return 2 * np.exp(-(10 ** x[0]) * times) + np.exp(-(10 ** x[1]) * times)

    def loglikelihood(x, y):
        return -0.5 * (((y - simulate(truth)) / 0.02) ** 2).sum()

    model = in_form(form, simulate, loglikelihood, 2)
    explorer, _ = explored(model, [-0.5, -9.0], prior=[(-12, 3)] * 2, explore=True)
    np.testing.assert_allclose(explorer.best.position, truth, atol=0.05)


def test_a_long_thin_mode_beside_a_compact_one_is_kept():
    def model(x):
        compact = -0.5 * np.sum(((x - [2, 2]) / 0.05) ** 2)
        return np.logaddexp(compact, -5 - 0.5 * ((x[0] + 1) / 0.05) ** 2 - np.exp(4 * x[1]))

    explorer, _ = explored(model, prior=[(-5, 5)] * 2)
    heaviest = explorer.optima[0]
    found = [o.position[0] for o in explorer.optima if o.may_matter(heaviest.log_mass, heaviest)]
    assert {2, -1} <= set(np.round(found))


@pytest.mark.parametrize(
    ("peak", "bounds", "is_hinted"),
    [(1, (0, np.inf), False), (1, (1e-3, 1e3), False), (9, (0, 5), True)],
)
def test_only_a_posterior_in_a_corner_suggests_the_wrong_sign(peak, bounds, is_hinted):
    explorer, _ = explored(
        lambda x: 500 - 10 * np.sum((x - peak) ** 2), [2.0, 2.0], bounds=bounds, explore=False
    )
    assert faults.is_in_a_corner(explorer.best) == is_hinted and not faults.is_cost(explorer.best)
