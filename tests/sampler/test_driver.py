"""Stages only ask for points, and the driver alone answers them."""

import inspect

import numpy as np
import pytest

import lajax
from lajax.models.evaluator import Evaluator
from lajax.sampler.chains import chains
from lajax.sampler.driver import Driver, Table
from lajax.sampler.progress import Progress
from lajax.sampler.stages import Request, labelled, together
from lajax.target.layout import Layout


def asking(*batches, **options):
    answers = []
    for batch in batches:
        answers.append(list((yield Request(np.array(batch, float)[:, None], **options))))
    return answers


def driven(stage, **options):
    with Evaluator(lambda x: -x[0], Layout.of(np.zeros(1)), **options) as evaluator:
        driver = Driver(evaluator, Progress(False))
        return driver.run(lambda: stage), driver, evaluator


def test_every_call_of_a_run_goes_through_one_function(monkeypatch):
    """The searches, the learning, the chains' refinements and the check all take part."""
    evaluate, depth, outside = Driver._evaluate, [], []

    def noted(self, request):
        depth.append(request)
        try:
            return evaluate(self, request)
        finally:
            depth.pop()

    def model(x):
        outside.extend([inspect.stack()] * (not depth))
        return -0.5 * x @ x + 0.5 * np.sin(2 * x[0])

    monkeypatch.setattr(Driver, "_evaluate", noted)
    monkeypatch.setattr(chains, "HEAD_START", 50)
    result = lajax.sample(0, model, [1.0, 1.0], bounds=(-8, 8), progress=False)
    by_stage = result.diagnostics.calls_by_stage
    assert outside == [] and sum(by_stage.values()) == result.num_evaluations
    assert {*by_stage} == {
        "Finding the mode",
        "Exploring",
        "Learning the surrogate",
        "Sampling",
        "Checking",
    }


def test_a_stage_cannot_call_the_model_through_its_table():
    table = Table(Evaluator(lambda x: 0.0, Layout.of(np.zeros(1))))
    assert len(table.positions) == 0
    with pytest.raises(TypeError, match="not callable"):
        table(np.zeros((1, 1)))


def test_stages_side_by_side_share_rounds_and_get_their_own_values():
    stages = labelled(asking([1, 2], [3]), "long"), labelled(asking([4]), "short")
    answers, driver, evaluator = driven(together(*stages))
    assert answers == [[[-1, -2], [-3]], [[-4]]]
    assert evaluator.positions.ravel().tolist() == [1, 2, 4, 3]
    assert driver.calls_by_stage == {"long": 3, "short": 1}


def test_the_budget_pays_for_the_first_points_and_leaves_the_reserve():
    answers, _, evaluator = driven(asking([1, 2], [2, 1, 3, 4], reserve=2), max_evaluations=5)
    assert answers == [[-1, -2], [-2, -1, -3]] and evaluator.num_evaluations == 3
