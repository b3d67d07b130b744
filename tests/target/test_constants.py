"""Fixed integers, booleans and strings reach the user's functions as they were written."""

import numpy as np
import pytest
from scipy import stats

from lajax.models.evaluator import Evaluator
from lajax.sampler.region import Region
from lajax.target.argument import argument_key, model_argument

FIXED = {
    "method": "rk4",
    "n": 12,
    "is_stiff": True,
    "seed": 2**64 + 1,
    "cells": np.array([3, 4]),
    "species": ["hare", "lynx"],
    "mesh": {"kind": "tri", "level": np.int32(2), "size": 0.5},
    "files": {"table": "1.5"},
}
PRIOR = {"solver": "a", "x": (0, 10), **FIXED}


def region(prior=PRIOR, start=None):
    return Region.of(start, (), None, None, prior)


def written(p):
    return repr({name: p[name] for name in FIXED}).replace("np.float64(0.5)", "0.5")


@pytest.mark.parametrize("start", [None, {"x": 1.0}, PRIOR | {"x": 1.0}])
@pytest.mark.parametrize("inputs", [None, dict])
def test_the_model_gets_its_own_copy_of_each_in_the_order_written(start, inputs):
    found = region(start=start)
    for _ in range(2):
        given = model_argument(found.layout, inputs, found.starts[0])
        assert list(given) == list(PRIOR) and written(given) == repr(FIXED)
        given["species"].clear()
        given["cells"] += 1


def test_a_worker_gets_them_too():
    found, expected = region(), repr(FIXED)

    def model(p):
        return float(
            repr({name: p[name] for name in list(p)[2:]}).replace("np.float64(0.5)", "0.5")
            == expected
        )

    with Evaluator(model, found.layout, executor=1) as evaluator:
        assert evaluator(found.starts) == 1


def test_an_evaluation_with_another_integer_is_not_taken_for_one_of_this_run():
    old, new = (region({"x": (0, 1), "n": n}) for n in (10, 12))
    assert repr(model_argument(new.layout, None, old.starts[0])["n"]) == "10"
    assert len({argument_key(new.layout, dict, each.starts[0]) for each in (old, new)}) == 2


def test_a_string_cannot_be_contradicted_or_put_in_an_array():
    with pytest.raises(ValueError, match="'euler' for method, which the prior fixes at 'rk4'"):
        region(start={"method": "euler"})
    with pytest.raises(ValueError, match=r"x\[1\] is refused.*in a dict"):
        region([stats.norm(), "rk4"])
