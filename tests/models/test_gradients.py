"""Derivatives, from the model's own shapes to one matrix, and through the store."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lajax import ForwardModel
from lajax.models.outputs import Estimate, WithGradient

POSITION = {"w": [0.0, 0.0], "a": 0.0}  # Flat, it is a, w[0], w[1].
POINTS = np.random.default_rng(0).normal(size=(5, 3))
MATRIX = np.arange(1.0, 13.0).reshape(4, 3)
WELLS = list("pqrs")


def bowl(p):
    return WithGradient(-(p["a"] ** 2 + p["w"] @ p["w"]) / 2, {"w": -p["w"], "a": -p["a"]})


def linear(p):
    return MATRIX[:, 0] * p["a"] + MATRIX[:, 1:] @ p["w"]


JACOBIAN = {"a": MATRIX[:, 0], "w": MATRIX[:, 1:]}


def simulator(simulate, inputs=None):
    return ForwardModel(simulate, lambda position, output: 0.0, inputs)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda v, g: (WithGradient(Estimate(v, 0.5), g), {"twice": 2 * v}),
        lambda v, g: (Estimate(WithGradient(v, g), 0.5), {"twice": 2 * v}),
        lambda v, g: WithGradient((Estimate(v, 0.5), {"twice": 2 * v}), g),  # As from has_aux.
    ],
)
def test_a_gradient_goes_with_noise_and_derived_quantities(evaluate, wrap):
    with evaluate(lambda p: wrap(*bowl(p)), POSITION) as evaluator:
        assert evaluator.gradients is None
        values = evaluator(POINTS)
    np.testing.assert_allclose(values, -0.5 * np.sum(POINTS**2, axis=1))
    np.testing.assert_array_equal(evaluator.gradients, -POINTS[:, None])
    np.testing.assert_array_equal(evaluator.derived["twice"], 2 * values)
    assert evaluator.sds.tolist() == [0.5] * 5


@pytest.mark.parametrize(
    "shape",
    [
        lambda y: y,
        lambda y: y.reshape(2, 2),
        lambda y: {"z": y[:1], "b": (y[1], y[2:])},
        lambda y: tuple(y),
        lambda y: list(y),
    ],
)
def test_a_jacobian_is_read_as_jax_shapes_it(evaluate, shape):
    def simulate(p):
        return shape(jnp.asarray(linear(p)))

    model = simulator(lambda p: WithGradient(simulate(p), jax.jacfwd(simulate)(p)))
    with evaluate(model, POSITION) as evaluator:
        evaluator(POINTS[:1])
    np.testing.assert_array_equal(evaluator.gradients[0], MATRIX)


def test_a_jacobian_is_by_the_inputs(evaluate):
    def simulate(inputs):
        assert inputs["solver"] == "fast"
        return WithGradient(MATRIX[:, 1:] @ inputs["k"], {"k": MATRIX[:, 1:]})

    model = simulator(simulate, lambda p: {"k": 2 * p["w"], "solver": "fast"})
    with evaluate(model, POSITION) as evaluator:
        evaluator(POINTS)
    np.testing.assert_array_equal(evaluator.gradients[-1], MATRIX[:, 1:])


def as_series(p):
    order = np.roll(range(4), int(p["a"] > 0))  # The Jacobian's rows are in yet another order.
    jacobian = {"a": pd.Series(MATRIX[:, 0], WELLS), "w": pd.DataFrame(MATRIX[:, 1:], WELLS)}
    output = pd.Series(linear(p), WELLS).iloc[order]
    return WithGradient(output, {name: table[::-1] for name, table in jacobian.items()})


def as_cube(p):
    w = xr.DataArray(MATRIX[:, 1:], {"well": WELLS}, ["well", "k"])[::-1].T
    return WithGradient(xr.DataArray(linear(p), {"well": WELLS}), {"a": MATRIX[:, 0], "w": w})


@pytest.mark.parametrize("simulate", [as_series, as_cube])
def test_a_jacobian_follows_the_labels(evaluate, simulate):
    with evaluate(simulator(simulate), POSITION) as evaluator:
        values = evaluator(POINTS)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", evaluator.gradients, POINTS), values)


def test_a_table_names_both_outputs_and_parameters(evaluate):
    table = pd.DataFrame(MATRIX, WELLS, list("abc")).iloc[::-1, ::-1]
    model = simulator(lambda p: WithGradient(pd.Series(1.0, WELLS), table))
    for position in (dict.fromkeys("bca", 0.0), pd.Series(0.0, list("abc"))):
        with evaluate(model, position) as evaluator:
            evaluator(POINTS[:1])
        np.testing.assert_array_equal(evaluator.gradients[0], MATRIX)


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (
            JACOBIAN | {"w": MATRIX[:, 1:].T},
            r"for w has shape \(2, 4\), not \(4, 2\). It is transp",
        ),
        (JACOBIAN | {"a": 1.0}, r"for a has shape \(\), not \(4,\)"),
        ({"w": MATRIX[:, 1:]}, "for a is missing"),
        (JACOBIAN | {"b": MATRIX[:, 0]}, r"entries \['a', 'w'\]"),
        (MATRIX, "structure of the model's argument"),
        (JACOBIAN | {"a": "none"}, "for a must be real numbers"),
    ],
)
def test_a_wrong_jacobian_is_refused_by_name_and_its_value_kept(evaluate, jacobian, message):
    evaluator = evaluate(simulator(lambda p: WithGradient(linear(p), jacobian)), POSITION)
    with pytest.raises((ValueError, TypeError), match=message) as raised, evaluator:
        evaluator(POINTS)
    np.testing.assert_allclose(raised.value.evaluations.values, POINTS[:1] @ MATRIX.T)


@pytest.mark.parametrize(
    ("gradient", "expected"),
    [
        (None, [np.nan] * 3),
        (np.nan, [np.nan] * 3),
        ({"a": np.inf, "w": [1, np.nan]}, [np.nan, 1, np.nan]),
        ({"a": 3, "w": None}, [3, np.nan, np.nan]),
        ({"w": [1, 2]}, [np.nan, 1, 2]),  # It is fixed.
    ],
)
def test_an_unknown_gradient_costs_only_the_gradient(evaluate, gradient, expected):
    def model(p):
        return bowl(p)._replace(gradient=gradient) if p["a"] == POINTS[1, 0] else bowl(p)

    with evaluate(model, POSITION, fixed_inputs=np.array([True, False, False])) as evaluator:
        assert np.isfinite(evaluator(POINTS)).all()
    np.testing.assert_array_equal(evaluator.gradients[:2, 0], [-POINTS[0], expected])


def test_missing_outputs_lose_their_rows(evaluate):
    model = simulator(lambda p: WithGradient(linear(p) + [0, np.nan, 0, 0], JACOBIAN))
    with evaluate(model, POSITION) as evaluator:
        evaluator(POINTS)
        evaluator.use(evaluator.structure(missing=True))
    np.testing.assert_array_equal(evaluator.gradients[0], MATRIX[[0, 2, 3]])


def test_gradients_survive_workers_the_store_and_evaluations(evaluate, tmp_path):
    with evaluate(lambda p: bowl(p).value, POSITION, store=tmp_path / "s") as without:
        without(POINTS[:2])
    with evaluate(bowl, POSITION, store=tmp_path / "s", executor=1) as first:
        first(POINTS)
    expected = np.where(np.arange(5)[:, None, None] < 2, np.nan, -POINTS[:, None])
    with evaluate(bowl, POSITION, store=tmp_path / "s") as second:
        paid = second.evaluations()
    with evaluate(bowl, POSITION) as third:
        third.add(POINTS, paid.values, gradients=paid.gradients)
    with evaluate(bowl, POSITION) as fourth:
        fourth.add(POINTS, [bowl({"a": x[0], "w": x[1:]}) for x in POINTS])
    assert [each.num_evaluations for each in (first, second, third, fourth)] == [1 + 3, 1, 1, 1]
    np.testing.assert_array_equal(third.gradients, expected)
    np.testing.assert_array_equal(fourth.gradients, -POINTS[:, None])


def test_mending_a_gradient_keeps_the_stored_values_only(evaluate, tmp_path):
    def wrong(p):
        return bowl(p)._replace(gradient=p)

    with evaluate(wrong, POSITION, store=tmp_path / "s") as first:
        first(POINTS[:3])
    mended = evaluate(bowl, POSITION, store=tmp_path / "s")
    with pytest.warns(UserWarning, match="other derivatives"), mended:
        mended(POINTS)
    with evaluate(bowl, POSITION, store=tmp_path / "s") as later:
        later(POINTS)
    assert later.num_evaluations == 1 and np.isnan(later.gradients[:3]).all()
    np.testing.assert_array_equal(later.gradients[3:, 0], -POINTS[3:])
