"""Labels and missing values, through the evaluator, the store, workers and given evaluations."""

import contextlib
import sqlite3

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lajax import Estimate, ForwardModel
from lajax.target.structure import StructureChanged

WELLS = ["a", "b", "c"]


def levels(x):
    return x[..., :1] + x[..., 1:] * np.arange(1, 4)


def shuffled(x):
    """In an order that depends on the point."""
    return pd.Series(levels(x), WELLS).iloc[np.roll(range(3), int(x[0]))]


def gapped(x):
    return Estimate(np.where([False, True, False], np.nan, levels(x)), 0.1), {"first": x[0]}


def simulator(simulate, logdensity=lambda position, output: 0.0):
    return ForwardModel(simulate, logdensity)


def test_labels_come_back_from_a_worker_and_a_store(evaluate, points, tmp_path):
    with evaluate(simulator(shuffled), store=tmp_path / "s", executor=1) as first:
        np.testing.assert_array_equal(first(points), levels(points))
    with evaluate(simulator(shuffled), store=tmp_path / "s", verify_store=False) as second:
        table = second.evaluations().outputs
    pd.testing.assert_frame_equal(table, pd.DataFrame(levels(points), table.index, WELLS))
    with evaluate(simulator(shuffled), store=tmp_path / "s") as third:
        assert third.num_evaluations == 1


@pytest.mark.parametrize("is_locked", [False, True])
def test_runs_that_first_saw_other_orders_share_a_store(evaluate, points, tmp_path, is_locked):
    one, other = (evaluate(simulator(shuffled), store=tmp_path / "s") for _ in range(2))
    with one, other, contextlib.closing(sqlite3.connect(tmp_path / "s")) as reader:
        one(points[:1])
        reader.execute("BEGIN IMMEDIATE" if is_locked else "SELECT 1")
        other(points[1:])
    with evaluate(simulator(shuffled), store=tmp_path / "s") as both:
        positions, values = both.everything()
    assert len(values) == 8
    np.testing.assert_array_equal(values, levels(positions))


def test_a_store_with_other_labels_is_refused(evaluate, points, tmp_path):
    with evaluate(simulator(shuffled), store=tmp_path / "s") as evaluator:
        evaluator(points)
    renamed = simulator(lambda x: shuffled(x).rename({"c": "d"}))
    with pytest.raises(ValueError, match=r"has changed.*new labels \['d'\]"):
        evaluate(renamed, store=tmp_path / "s").__enter__()


def test_a_store_without_labels_takes_the_models(evaluate, points, tmp_path):
    with evaluate(simulator(levels), store=tmp_path / "s") as evaluator:
        evaluator(points[:4])
    model = simulator(lambda x: pd.Series(levels(x), WELLS))
    with evaluate(model, store=tmp_path / "s") as checked:
        assert list(checked.evaluations().outputs) == WELLS
    with evaluate(model, store=tmp_path / "s", verify_store=False) as unchecked:
        unchecked(points[:4])
        unchecked.use(unchecked.structure())
        with pytest.raises(StructureChanged):
            unchecked(points)
        assert unchecked.structure().names()[0] == "output['a']"


@pytest.mark.parametrize(
    ("simulate", "stack"),
    [
        (shuffled, lambda v: pd.DataFrame(v[:, ::-1], columns=WELLS[::-1])),
        (shuffled, lambda v: [pd.Series(row[::-1], WELLS[::-1]) for row in v]),
        (
            lambda x: {"a": levels(x)[0], "b": levels(x)[1:]},
            lambda v: {"b": v[:, 1:], "a": v[:, 0]},
        ),
        (lambda x: (levels(x)[0], levels(x)[1:]), lambda v: (v[:, 0], v[:, 1:])),
        (
            lambda x: xr.DataArray(levels(x), {"well": WELLS}),
            lambda v: xr.DataArray(v, {"well": WELLS}, ["run", "well"]),
        ),
        (levels, pd.DataFrame),
    ],
)
def test_given_values_may_have_the_structure(evaluate, points, simulate, stack):
    with evaluate(simulator(simulate)) as evaluator:
        evaluator.add(points[:5], stack(levels(points[:5])))
        values = evaluator(points)
    assert evaluator.num_evaluations == 1 + 3
    order = np.argsort(values[0]), np.argsort(levels(points)[0])
    np.testing.assert_array_equal(values[:, order[0]], levels(points)[:, order[1]])


@pytest.mark.parametrize("failure", [np.nan, {"a": np.nan}, np.full(7, -np.inf)])
def test_a_failure_need_not_have_the_structure(evaluate, points, failure):
    with evaluate(simulator(lambda x: failure if x[0] == 2 else {"a": levels(x)})) as evaluator:
        assert np.isfinite(evaluator(points)).all(axis=1).tolist() == list(points[:, 0] != 2)


def test_missing_outputs_are_left_out_and_lose_nothing_else(evaluate, points, tmp_path):
    for num_calls, options in ((8, {}), (1, {}), (1, {"retry_failed": True})):
        with evaluate(simulator(gapped), store=tmp_path / "s", **options) as evaluator:
            evaluator(points[:1])
            evaluator.use(evaluator.structure(missing=True))
            np.testing.assert_array_equal(evaluator(points), levels(points)[:, ::2])
        assert evaluator.num_evaluations == num_calls
        np.testing.assert_array_equal(evaluator.sds, np.full((8, 2), 0.1))
        np.testing.assert_array_equal(evaluator.derived["first"], points[:, 0])
        assert np.isnan(evaluator.evaluations().values[:, 1]).all()
    changed = simulator(lambda x: gapped(x + 5))
    with pytest.raises(ValueError, match="has changed"):
        evaluate(changed, store=tmp_path / "s").__enter__()


def test_a_number_where_none_was_shows_the_earlier_calls_failed(evaluate, points):
    with evaluate(simulator(lambda x: gapped(x)[0].value if x[0] < 2 else levels(x))) as evaluator:
        evaluator(points[:2])
        evaluator.use(evaluator.structure(missing=True))
        with pytest.raises(StructureChanged, match=r"output\[1\] was NaN"):
            evaluator(points)
        assert evaluator.structure(missing=True) is None
        assert np.isnan(evaluator(points)).any(axis=1).tolist() == [True] * 2 + [False] * 6
    assert evaluator.num_evaluations == 8
