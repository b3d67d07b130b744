"""Stated noise, derived quantities and repeats."""

import copy
import itertools
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from lajax import ForwardModel
from lajax.models.evaluations import Evaluations
from lajax.models.evaluator import ReplayEnded
from lajax.models.outputs import Estimate, as_logdensity, as_output, describe_failure

assert_equal = np.testing.assert_equal


def simulator(simulate, inputs=None):
    return ForwardModel(simulate, lambda position, output: 0.0, inputs)


def counter(start=0):
    """A model as noisy as can be, whose values say which call gave them."""
    count = itertools.count(start)
    return lambda x: next(count)


@pytest.mark.parametrize("executor", [None, 1])
def test_sds_and_derived_quantities_are_kept_and_stored(evaluate, points, tmp_path, executor):
    buffer = np.empty(2)

    def model(x):
        buffer[:] = x
        if x[0] == 0:
            return -np.inf
        return Estimate(x[1], 0.5) if x[0] == 1 else x[1], {"z": buffer, "a": x[0]}

    with evaluate(model, store=tmp_path / "run.db", executor=executor) as first:
        first(points[:3])
    with evaluate(model, store=tmp_path / "run.db") as second:
        second(points[:3])
    assert second.num_evaluations == 1
    derived = {"z": [[np.nan] * 2, *points[1:3]], "a": [np.nan, 1, 2]}
    for it in (first, second, second.evaluations()):
        assert_equal(it.values, [-np.inf, *points[1:3, 1]])
        assert_equal(it.sds, [np.nan, 0.5, np.nan])
        assert_equal(it.derived, derived)
        assert list(it.derived) == ["z", "a"]


def test_a_simulators_sd_broadcasts(evaluate, points):
    model = simulator(lambda x: (Estimate(np.ones((3, 2)), [1, 2]), {"first": x[0]}))
    with evaluate(model) as evaluator:
        evaluator(points[:1])
    assert evaluator.sds.tolist() == [[[1, 2]] * 3]


def test_plain_tuples_are_still_values(evaluate, points):
    with evaluate(simulator(tuple)) as evaluator:
        assert_equal(evaluator(points), points)
    assert evaluator.evaluations().sds is None and evaluator.derived == {}
    assert as_logdensity((2,)) == as_logdensity((Estimate(2, 1), {"a": 0})) == 2
    assert as_output((Estimate((1, 2), 1), {"a": 0}), (2,)).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((Estimate(0, -1), {"a": 0}), "not negative"),
        ((Estimate(0, np.nan), {"a": 0}), "finite"),
        ((Estimate(0, None), {"a": 0}), "sd must be real"),
        ((Estimate(0, [1, 1]), {"a": 0}), "does not broadcast"),
        ((0, {"b": 0}), r"\['b'\], but earlier \['a'\]"),
        (0, r"\[\], but earlier \['a'\]"),
        ((0, {"a": [0, 0]}), r"'a' has shape \(2,\)"),
        ((0, {"a": "high"}), "'a' must be real"),
        ((0, {1: 0}), "must be strings"),
    ],
)
def test_bad_extras_are_named(evaluate, points, second, message):
    model = evaluate(lambda x: second if x[0] else (0, {"a": 7}), zero_density_errors=Exception)
    with pytest.raises((TypeError, ValueError), match=message) as caught, model:
        model(points)
    assert_equal(caught.value.evaluations.derived, {"a": [7]})
    assert "zero_density_errors" not in str(caught.value.__notes__)


def test_the_models_own_error_mentions_zero_density_errors(evaluate, points):
    with pytest.raises(KeyError, match="zero_density_errors=KeyError"):
        evaluate(lambda x: {}[0])(points)


def test_a_failure_is_described_by_its_bad_entries():
    output = np.zeros((50, 40))
    output[20, 30] = np.nan
    assert describe_failure(output) == "output[20, 30] = nan (not finite: 1 of 2000 outputs)"
    assert describe_failure(np.full(9, np.nan)) == "nan for all 9 outputs"
    assert describe_failure(-np.inf) == "-inf"


def test_repeats_are_rows_of_their_own(evaluate, points):
    with evaluate(counter(), max_evaluations=5) as evaluator:
        assert evaluator(points[[0, 0]]).tolist() == [0, 0]
        assert evaluator(points[[0, 1, 0]], repeat=True).tolist() == [1, 2, 3]
        assert evaluator(points[[1, 0]]).tolist() == [2, 0]
        assert evaluator(points[[1, 1]], repeat=True).tolist() == [4]
    assert_equal(evaluator.positions, points[[0, 0, 1, 0, 1]])
    assert evaluator.values.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("paid", range(8))
def test_repeats_replay_from_wherever_the_run_stopped(evaluate, points, tmp_path, paid):
    def run(model, **options):
        with evaluate(model, store=tmp_path / "run.db", verify_store=False, **options) as it:
            for rows, repeat in [([0, 1], False), ([0, 0, 1], True), ([0], False), ([0, 2], True)]:
                it(points[rows], repeat)
        return it

    run(counter(), max_evaluations=paid)
    resumed = run(counter(paid))
    assert resumed.values.tolist() == list(range(7)) and resumed.num_evaluations == 7 - paid
    assert run(counter()).num_evaluations == 0


def test_a_repeat_that_finished_out_of_turn_keeps_its_place(evaluate, points, tmp_path):
    def first_call_fails(x, count=counter()):  # noqa: B008
        if count(x) == 0:
            time.sleep(0.2)
            raise KeyError
        return 5

    options = {"store": tmp_path / "run.db", "verify_store": False}
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError):
        evaluate(first_call_fails, executor=pool, **options).__enter__()(points[[0, 0]], True)
    with evaluate(lambda x: 7, **options) as evaluator:
        assert sorted(evaluator(points[[0, 0]], repeat=True)) == [5, 7]
    assert evaluator.num_evaluations == 1


def test_runs_that_share_a_store_keep_each_others_noisy_values(evaluate, points, tmp_path):
    options = {"store": tmp_path / "run.db", "verify_store": False}
    with evaluate(counter(), **options) as one, evaluate(counter(10), **options) as other:
        one(points[[0, 0]], repeat=True), other(points[[0, 0]], repeat=True)
    with evaluate(counter(20), **options) as third:
        with pytest.raises(ReplayEnded):
            third(points[1:2])
        third(points[:1], repeat=True)
    with evaluate(counter(), **options) as last:
        assert sorted(last.evaluations().values) == [0, 1, 10, 11, 20]


def test_adding_keeps_repeats_drops_duplicates_and_is_idempotent(evaluate, points, tmp_path):
    given = points[[0, 0, 0, 1]], [1, 2, 1, np.nan], [0.1, np.nan, 0.1, 0], {"a": [5, 6, 5, 7]}
    for _ in range(2):
        with evaluate(counter(), store=tmp_path / "run.db", verify_store=False) as evaluator:
            evaluator.add(*given), evaluator.add(*given)
            assert evaluator(points[:1]) == 1 and evaluator(points[:1], repeat=True) == 0
        paid = evaluator.evaluations()
        assert_equal(paid.values, [1, 2, np.nan, 0])
        assert_equal(paid.sds, [0.1, np.nan, np.nan, np.nan])
        assert_equal(paid.derived, {"a": [5, 6, np.nan, np.nan]})


def test_evaluations_are_a_pair_with_attributes():
    assert Evaluations(1, 2) == (1, 2) and jax.tree.leaves(Evaluations(1, 2)) == [1, 2]
    assert (Evaluations(1, 2).sds, Evaluations(1, 2).derived) == (None, {})
    full = Evaluations(positions=1, values=2, sds=3, derived={"z": 4, "a": 5})
    copies = pickle.loads(pickle.dumps(full)), copy.deepcopy(full), full._replace(values=2)
    for it in (*copies, jax.tree.map(abs, full)):
        assert (*it, it.positions, it.sds, *it.derived.items()) == (1, 2, 1, 3, ("z", 4), ("a", 5))
    assert jax.tree.map(lambda x: -x, full).derived == {"z": -4, "a": -5}
