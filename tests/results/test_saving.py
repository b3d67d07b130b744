import json
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
import pytest

import lajax
from lajax.results.problems import Kind, Problem
from lajax.results.result import RECORDS

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Pair(NamedTuple):
    z: Any
    a: Any


@jax.tree_util.register_dataclass
@dataclass
class Soil:
    depth: Any


def bowl(position):
    return -0.5 * (position["a"] ** 2 + position["b"] ** 2)


@pytest.fixture(scope="module")
def kernel():
    return lajax.la_mcmc(bowl, lajax.AdaptiveMetropolis(1.0), capacity=64)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


@pytest.mark.parametrize(
    "position", [0.0, {"rate": 0, "w": np.zeros((2, 1))}, {1: (0, None), 2: [np.zeros(1)]}]
)
def test_a_result_comes_back_exactly(make_result, path, position):
    result = make_result(
        position, mean=2455000.1234, sd=1e-4, problems=(Problem("Too few.", Kind.MIXING),)
    )
    result.save(path)
    loaded = lajax.load(str(path))
    np.testing.assert_equal(vars(loaded), vars(result))
    assert jax.tree.structure(vars(loaded)) == jax.tree.structure(vars(result))
    assert repr(loaded) == repr(result) and list(path.parent.iterdir()) == [path]


def test_the_users_own_classes_come_back_given_an_example(make_result, path):
    position = {"site": Pair(z=0, a=Soil([0, 0]))}
    result = make_result(position)
    result.save(path)
    chex.assert_trees_all_equal(lajax.load(path, like=position).draws, result.draws)
    with pytest.warns(match="loaded as a dict"):
        plain = lajax.load(path)
    np.testing.assert_array_equal(plain.draws["site"]["a"]["depth"], result.draws["site"].a.depth)


def test_a_loaded_state_continues_as_the_original_would(kernel, path):
    key = jax.random.key(0)
    state, _ = lajax.run(key, kernel, kernel.init({"a": 0.0, "b": 1.0}, key), 50)
    lajax.save(path, state)
    loaded = lajax.load(path)
    assert loaded.rng_key == state.rng_key
    runs = [lajax.run(key, kernel, start, 50)[1] for start in (state, loaded)]
    # The rebuilt index may list equally near neighbours in another order, which changes rounding.
    chex.assert_trees_all_close(*runs, rtol=1e-4, atol=1e-4)

    batch = jax.tree.map(lambda leaf: jax.numpy.stack([leaf, leaf]), state)
    lajax.save(path, batch)
    assert jax.tree.all(jax.tree.map(lambda a, b: (a == b).all(), lajax.load(path), loaded))
    chex.assert_trees_all_equal_shapes_and_dtypes(lajax.load(path).cache, batch.cache)


def test_a_state_never_loses_digits_silently(path):
    state = lajax.load(FIXTURES / "state-v1.npz")
    points = np.asarray(state.cache.points, np.float64)
    lajax.save(path, state._replace(cache=state.cache._replace(points=points)))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        lajax.load(path)
    with jax.enable_x64(True):
        assert lajax.load(path).cache.points.dtype == np.float64


def test_version_1_files_still_load(kernel):
    result = lajax.load(FIXTURES / "result-v1.npz")
    assert result.draws["w"].shape == (2, 10, 2) and result.num_evaluations == 30
    assert result.draws["rate"].mean() == pytest.approx(2455000.1234, abs=1e-4)
    assert "- Too few draws." in result.summary()
    assert np.isnan([result.log_evidence, result.log_evidence_error]).all()
    assert (result.modes, result.derived, result.surrogate) == ((), {}, None)
    assert result.diagnostics.problems[0].kind == "other"

    state = lajax.load(FIXTURES / "state-v1.npz")
    state, _ = lajax.run(jax.random.key(0), kernel, state, 5)
    points, values = state.cache.points[: state.cache.size], state.cache.values[: state.cache.size]
    assert state.num_steps == 25
    np.testing.assert_allclose(values, -0.5 * (points**2).sum(axis=1), rtol=1e-5)


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").item())
    change(header, arrays)
    with path.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "not written by lajax.save"),
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "damaged"),
        (lambda path: path.write_bytes((FIXTURES / "store-v1.db").read_bytes()), "A store"),
        (lambda path: rewrite(path, lambda h, a: h.update(version=4)), "version 4.*Upgrade"),
        (lambda path: rewrite(path, lambda h, a: h["content"].update(type="Path")), "damaged"),
        (lambda path: rewrite(path, lambda h, a: h["content"]["items"].append([1])), "damaged"),
        (lambda path: rewrite(path, lambda h, a: h.update(content=7)), "damaged"),
        (lambda path: flip(path, path.read_bytes().rindex(b"PK\x01\x02") + 10), "damaged"),
        (lambda path: flip(path, path.read_bytes().rindex(b"PK\x01\x02") + 8), "damaged"),
        (lambda path: rewrite(path, lambda h, a: a.update(array0=np.array([{}]))), "damaged"),
    ],
)
def test_a_bad_file_is_refused(make_result, path, spoil, message):
    make_result().save(path)
    spoil(path)
    with pytest.raises(ValueError, match=message):
        lajax.load(path)


def test_a_failed_save_leaves_the_earlier_file(make_result, path):
    result = make_result()
    result.save(path)
    with pytest.raises(TypeError, match="Cannot save"):
        replace(result, draws=object()).save(path)
    with pytest.raises(TypeError, match=r"save\(path, value\)"):
        lajax.save(result, path)
    assert repr(lajax.load(path)) == repr(result)


def test_saving_writes_through_a_link_and_keeps_the_mode(make_result, path):
    path.touch(mode=0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    make_result().save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert lajax.load(path).num_evaluations == 30


def test_a_version_2_result_still_loads():
    """Made from two hills at ±2 in `a`, with a derived sum and outputs (a², b)."""
    result = lajax.load(FIXTURES / "result-v2.npz")
    assert list(result.draws) == ["b", "a"] and result.diagnostics.problems[0].kind == "mixing"
    assert sorted(round(float(mode.position["a"])) for mode in result.modes) == [-2, 2]
    np.testing.assert_allclose(
        result.derived["sum"], result.draws["a"] + result.draws["b"], atol=0.01
    )
    np.testing.assert_allclose(result.surrogate.predict({"a": -2.0, "b": 0.5}), [4, 0.5], atol=0.01)


def test_a_version_3_result_still_loads():
    """Made from a dict of outputs, (exp(a), exp(a + b)), with their Jacobian."""
    result = lajax.load(FIXTURES / "result-v3.npz")
    predicted = result.surrogate.predict({"a": 0.1, "b": 0.2})
    assert predicted == pytest.approx({"one": np.exp(0.1), "both": np.exp(0.3)}, abs=0.01)
    assert result.evaluations.gradients is not None and result.diagnostics.calls_by_stage
    assert 0 < result.goodness_of_fit.p_value <= 1


def test_the_format_names_every_field_of_its_records():
    for name, record in RECORDS.items():
        own = getattr(record.kind, "_fields", None) or [
            f.name for f in fields(record.kind) if f.compare
        ]
        assert set(own) <= set(record.attributes.values()), name
