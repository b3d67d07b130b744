import warnings

import numpy as np
import pytest

import lajax
from lajax.models.evaluator import Evaluator
from lajax.sampler import first_calls, gradient_check
from lajax.sampler.driver import Table
from lajax.sampler.posterior import Posterior
from lajax.sampler.stages import Running
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import Box, Coordinates
from lajax.target.density import Density
from lajax.target.layout import Layout

MODE, START, SD = np.array([2.0, 3.0, 0.5]), np.array([30.0, 20.0, 9.0]), 0.1
MATRIX = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0], [0.5, 0.0, 3.0]])


def logdensity(x):
    return -0.5 * np.sum(((x - MODE) / SD) ** 2) + np.sin(x).sum()


def gradient(x):
    return -(x - MODE) / SD**2 + np.cos(x)


def scalar(slope, value=logdensity):
    return lambda x: lajax.WithGradient(value(x), slope(x))


def simulator(mistake):
    return lajax.ForwardModel(
        lambda x: lajax.WithGradient(MATRIX @ x**2, mistake(2 * MATRIX * x, MATRIX @ x**2)),
        lambda x, outputs: -0.5 * ((outputs - MATRIX @ MODE**2) ** 2).sum(),
    )


def checked(model, near_mode=False, logprior_fn=None, upper=np.inf, budget=None):
    """The fault that is found, and the calls that it took."""
    layout, box = Layout.of(START), Box(np.zeros(3), np.full(3, upper), np.zeros(3, bool))
    cloud = MODE + SD * np.r_[np.zeros((1, 3)), np.random.default_rng(0).normal(size=(5, 3))]
    known = box.clip(cloud if near_mode else START[None])
    with Evaluator(model, layout, max_evaluations=budget) as evaluator:
        evaluator(known)
        density = Density.of(layout, model, logprior_fn).tried_at(START)
        posterior = first_calls.completed(
            Posterior(density, Coordinates.plain(box), Table(evaluator))
        )
        stage = gradient_check.at_start(posterior, posterior.data(), START / 4)
        if near_mode:
            whitening = Whitening.spanned(MODE, SD * np.eye(3))
            stage = gradient_check.in_posterior(posterior, posterior.data(), whitening, 0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            running = Running(stage)
            while running.request is not None:
                assert box.contains(running.request.positions).all()
                running.answer(evaluator(running.request.positions))
        found = running.result[0] if near_mode else running.result
        fault = found.irregularities.wrong_gradients
        assert [str(each.message) for each in caught] == [gradient_check.note(fault)] * bool(fault)
        assert not (fault and found.data().gradients.size)
        return fault, evaluator.num_evaluations - len(known)


@pytest.mark.parametrize("near_mode", [False, True])
@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (scalar(lambda x: -gradient(x)), "sign is reversed"),
        (scalar(lambda x: gradient(x) * x), "by the logarithms of the parameters"),
        (scalar(lambda x: gradient(x) * x * np.log(10)), "base-10"),
        (scalar(lambda x: 2 * gradient(x)), "2 times"),
        (scalar(lambda x: gradient(x) * [1, 0, 1]), "100% for x[1]"),
        (simulator(lambda jacobian, _: jacobian.T), "transposed"),
        (simulator(lambda jacobian, outputs: jacobian / outputs[:, None]), "of the outputs"),
    ],
)
def test_a_mistake_is_named(model, fault, near_mode):
    assert fault in checked(model, near_mode)[0]


@pytest.mark.parametrize(
    "model",
    [
        scalar(gradient),
        scalar(lambda x: gradient(x) * (1 + 0.01 * np.sin(1e6 * x))),
        simulator(lambda jacobian, _: 1.01 * jacobian),
    ],
)
def test_derivatives_that_are_nearly_right_pass_in_a_few_calls(model):
    assert checked(model) == ("", 1)
    assert checked(model, upper=3.0) == ("", 1)
    assert checked(model, near_mode=True) in [("", 2), ("", 3)]


def test_an_error_that_is_lost_in_the_slopes_at_the_start_is_found_at_the_mode():
    model, prior = scalar(lambda x: gradient(x) - x), lambda x: -0.5 * x @ x
    assert checked(model, logprior_fn=prior)[0] == ""
    assert "include the prior's" in checked(model, near_mode=True, logprior_fn=prior)[0]


def test_noise_in_the_values_is_not_blamed_on_the_derivatives():
    def noisy(sd):
        rng = np.random.default_rng(0)
        return scalar(gradient, lambda x: logdensity(x) + sd * rng.normal())

    assert checked(noisy(1e3))[0] == checked(noisy(0.005), near_mode=True)[0] == ""
    assert "too rough to confirm" in checked(noisy(1), near_mode=True)[0]


def test_no_call_is_spent_without_derivatives():
    for model in logdensity, scalar(lambda x: np.full(3, np.nan)):
        assert checked(model) == checked(model, near_mode=True) == ("", 0)


def test_a_budget_that_ends_before_the_mistake_is_named_still_leaves_the_derivatives_out():
    assert "disagree" in checked(scalar(lambda x: -gradient(x)), budget=5)[0]
