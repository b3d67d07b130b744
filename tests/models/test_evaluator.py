import math
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax.target.forward import ForwardModel


def bowl(x):
    return -0.5 * np.sum(x**2, axis=-1)


def simulator(simulate, inputs=None):
    return ForwardModel(simulate, lambda position, output: 0.0, inputs)


def test_no_point_is_paid_for_twice(evaluate, points, log):
    counts = []
    with evaluate(log.wrap(bowl), on_call=counts.append) as evaluator:
        evaluator.add(points[[7, 7]], bowl(points[[7, 7]]))
        for asked in ([0, 1, 0], [], [1, 7, 2]):
            np.testing.assert_array_equal(evaluator(points[asked]), bowl(points[asked]))
        evaluator(points[:1] * [-1, 1])  # -0.0 is 0.0
    assert evaluator.num_evaluations == len(log.lines) == 3
    assert counts == [1, 2, 3]
    np.testing.assert_array_equal(evaluator.positions, points[[7, 0, 1, 2]])
    np.testing.assert_array_equal(evaluator.values, bowl(evaluator.positions))


@pytest.mark.parametrize("threads", [0, 4])
def test_the_budget_buys_the_longest_prefix(evaluate, points, log, threads):
    executor = ThreadPoolExecutor(threads) if threads else None
    with evaluate(log.wrap(bowl), max_evaluations=3, executor=executor) as evaluator:
        asked = points[[0, 1, 1, 2, 0, 3, 1]]
        np.testing.assert_array_equal(evaluator(asked), bowl(asked[:5]))
        assert evaluator(points[4:]).shape == (0,)
    assert (evaluator.remaining, len(log.lines)) == (0, 3)
    assert evaluate(bowl).remaining == math.inf


def test_parameters_the_simulator_does_not_read_cost_no_calls(evaluate, log):
    model = simulator(log.wrap(lambda rate: rate * np.ones(3)), lambda p: jnp.exp(p["rate"]))
    with evaluate(model, {"noise": 0, "rate": 0}) as evaluator:
        values = evaluator(np.array([[1.0, 0.1], [2.0, 0.1], [1.0, 0.1 + 1e-12]]))
    assert len(log.lines) == 2
    np.testing.assert_allclose(values, np.full((3, 3), np.exp(0.1)), rtol=1e-11)


def test_the_model_may_change_its_argument_and_reuse_its_buffer(evaluate, points):
    buffer = np.empty(2)

    def simulate(x):
        buffer[:] = x
        x[:] = np.nan
        return buffer

    with evaluate(simulator(simulate)) as evaluator:
        np.testing.assert_array_equal(evaluator(points), points)
    np.testing.assert_array_equal(evaluator.positions, points)


def test_the_model_gets_float64_in_the_users_structure(evaluate):
    seen = []
    with evaluate(lambda p: seen.append(p) or 0, {"rate": 0, "w": [0, 0]}) as evaluator:
        evaluator(np.array([[2455000.1234, 2, 3]]))
    assert isinstance(seen[0]["rate"], float) and seen[0]["rate"] == 2455000.1234
    assert seen[0]["w"].dtype == np.float64 and seen[0]["w"].tolist() == [2, 3]


@pytest.mark.parametrize(
    "make",
    [int, float, Fraction, np.float16, np.longdouble, np.array, jnp.float32, jnp.bfloat16]
    + [lambda value: [value], lambda value: np.full((1, 1), value, np.float32)],
)
def test_any_real_scalar_is_a_log_density(evaluate, points, make):
    with evaluate(lambda x: make(-3)) as evaluator:
        values = evaluator(points[:2])
    assert values.dtype == np.float64 and values.tolist() == [-3, -3]


@pytest.mark.parametrize(
    ("returned", "kind", "message"),
    [
        (None, TypeError, "`return` missing"),
        ("1.5", TypeError, "real numbers"),
        (1j, TypeError, "real numbers"),
        ((1.0, 2.0), ValueError, r"tuple \(1.0, 2.0\).*Estimate.*name"),
        ((1.0, [2.0, 3.0]), TypeError, "tuple"),
        (np.inf, ValueError, r"\+inf"),
        (np.zeros(3), ValueError, "ForwardModel"),
    ],
)
def test_a_bad_output_is_an_error_and_never_zero_density(evaluate, points, returned, kind, message):
    model = evaluate(lambda x: returned, zero_density_errors=Exception)
    with pytest.raises(kind, match=message), model as evaluator:
        evaluator(points)
    assert evaluator.num_evaluations == 1


def test_a_simulator_may_fail_before_its_shape_is_known(evaluate, points):
    def simulate(x):
        if x[0] == 0:
            raise FloatingPointError
        return {1: np.nan, 2: np.ma.masked_less([[1, 2, 3]], 2), 3: np.ones((1, 3)), 4: [1]}[x[0]]

    with evaluate(simulator(simulate), zero_density_errors=[FloatingPointError]) as evaluator:
        assert evaluator(points[:1]).tolist() == [-np.inf]
        expected = [[[-np.inf] * 3], [[np.nan] * 3], [[np.nan, 2, 3]], [[1, 1, 1]]]
        np.testing.assert_array_equal(evaluator(points[:4]), expected)
        with pytest.raises(ValueError, match=r"shape \(1,\).*earlier.*\(1, 3\)"):
            evaluator(points)


def test_results_and_errors_do_not_depend_on_who_finishes_first(evaluate, points):
    def last_is_fastest(x):
        time.sleep(0.02 * (8 - x[0]))
        if x[0] in (4, 6):
            raise KeyError(x[0])
        return bowl(x)

    with ThreadPoolExecutor(8) as pool:
        model = evaluate(last_is_fastest, executor=pool)
        with pytest.raises(KeyError) as caught, model as evaluator:
            np.testing.assert_array_equal(evaluator(points[:3]), bowl(points[:3]))
            evaluator(points)
    assert evaluator.num_workers == 8
    assert caught.value.args == (4,)
    np.testing.assert_array_equal(caught.value.evaluations.positions, points[[0, 1, 2, 3, 5, 7]])


@pytest.mark.parametrize("error", [ZeroDivisionError("no"), KeyboardInterrupt(), SystemExit(1)])
def test_evaluations_survive_an_exception(evaluate, points, error):
    def model(p):
        if p["a"] == 3:
            raise error
        return p["b"]

    notes = []
    for _ in range(2):
        with pytest.raises(type(error)) as caught, evaluate(model, {"a": 0, "b": 0}) as evaluator:
            evaluator(points)
        notes.append(list(caught.value.__notes__))
    assert caught.value is error and notes[0] == notes[1]
    positions, values = error.evaluations
    assert positions["a"].tolist() == [0, 1, 2] and values.tolist() == points[:3, 1].tolist()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("threads", [0, 1])
def test_the_model_runs_in_the_users_precision(evaluate, points, x64, threads):
    executor = ThreadPoolExecutor(threads) if threads else None
    with jax.enable_x64(x64):
        evaluator = evaluate(lambda x: jnp.asarray(x).dtype.itemsize, executor=executor)
    with evaluator, jax.enable_x64(True):
        assert evaluator(points[:1]) == (8 if x64 else 4)


@pytest.mark.parametrize(
    "options",
    [
        {"executor": 0},
        {"executor": True},
        {"executor": "dask"},
        {"timeout": 0},
        {"timeout": np.nan},
        {"timeout": "1"},
        {"max_evaluations": -1},
        {"max_evaluations": 2.5},
        {"store": 3},
        {"zero_density_errors": ValueError()},
        {"zero_density_errors": (KeyboardInterrupt,)},
    ],
)
def test_a_bad_option_is_named(evaluate, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        evaluate(bowl, **options)


@pytest.mark.parametrize(
    ("positions", "values"),
    [
        (np.zeros((2, 2)), [1.0]),
        (np.zeros((1, 3)), [1.0]),
        (np.full((1, 2), np.nan), [1.0]),
        (np.zeros((1, 2)), [np.inf]),
        (np.zeros((1, 2)), [None]),
        (np.zeros((1, 2)), [[1.0, 2.0]]),
    ],
)
def test_bad_evaluations_are_refused(evaluate, positions, values):
    with evaluate(bowl) as evaluator, pytest.raises((TypeError, ValueError), match="evaluations"):
        evaluator.add(positions, values)
