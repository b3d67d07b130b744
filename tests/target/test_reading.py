"""Positions, bounds and priors are read as their writer meant, or refused."""

import types
from collections import OrderedDict, namedtuple

import jax
import numpy as np
import pandas
import pytest
import xarray
from scipy.optimize import Bounds

import lajax
from lajax.sampler.region import Region
from lajax.target.argument import model_argument
from lajax.target.layout import Layout

INF = np.inf
START = {"slope": 2.0, "intercept": 5.0}
Line = namedtuple("Line", "slope intercept")
CARRIERS = {
    "dict": dict,
    "OrderedDict": OrderedDict,
    "mapping": types.MappingProxyType,
    "namedtuple": lambda x: namedtuple("Line", x)(**x),
    "Series": pandas.Series,
    "DataArray": lambda x: xarray.DataArray(list(x.values()), {"name": list(x)}),
    "record": lambda x: np.array([tuple(x.values())], [(name, float) for name in x])[0],
}


def region(start, scale=None, bounds=None, prior=None, extra_starts=()):
    return Region.of(start, extra_starts, scale, bounds, prior)


def limits(start, bounds):
    found = region(start, bounds=bounds)
    return np.array(found.box[:2]).T[found.layout.order].tolist()


def test_the_model_gets_keys_in_the_users_order_and_the_store_in_sorted_order():
    layout = Layout.of({"z": START, "a": [0, 0]})
    flat = layout.flatten({"a": [7, 8], "z": START}, "start")
    given = model_argument(layout, None, flat)
    assert list(given) == ["z", "a"] and list(given["z"].values()) == [2, 5]
    assert list(model_argument(layout, lambda p: p["z"], flat).values()) == [2, 5]
    assert flat.tolist() == [7, 8, 5, 2] and layout.leaf_names == ["a", "z.intercept", "z.slope"]


def test_the_kernel_keeps_that_order_too():
    seen = set()

    def model(p):
        seen.add(tuple(p))
        slope, intercept = p.values()
        return -((slope - 2) ** 2) - (intercept - 5) ** 2

    kernel = lajax.la_mcmc(model, 1.0)
    lajax.run(jax.random.key(0), kernel, kernel.init(START), 200)
    assert seen == {("slope", "intercept")}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", CARRIERS)
@pytest.mark.parametrize("second", CARRIERS)
def test_labels_are_matched_whatever_carries_them(first, second):
    start, swapped = CARRIERS[first](START), CARRIERS[second]({"intercept": 50.0, "slope": 20.0})
    found = region(start, scale=swapped, extra_starts=[swapped], bounds=(0, swapped))
    order = found.layout.order
    assert [found.layout.names[i] for i in order] == ["slope", "intercept"]
    assert found.starts[:, order].tolist() == [[2, 5], [20, 50]]
    assert found.scale[order].tolist() == found.box.upper[order].tolist() == [20, 50]


def test_a_series_reaches_the_model_as_an_array_that_knows_its_labels():
    layout = Layout.of(pandas.Series(START))
    given = model_argument(layout, None, np.array([2.0, 5.0]))
    assert (given[0], given["intercept"], given @ given, type(given + 1)) == (2, 5, 29, np.ndarray)
    table = pandas.DataFrame({"intercept": [5, 6], "slope": [2, 3]})
    assert layout.flatten(table, "evaluations", batch_axes=1).tolist() == [[2, 5], [3, 6]]


def test_labels_that_cannot_be_matched_are_not_passed_over():
    with pytest.raises(ValueError, match="labels"):
        region(pandas.Series(START), scale=pandas.Series({"slope": 1, "offset": 1}))
    with pytest.warns(match="has none to match"):
        region([1.0, 2.0], scale=pandas.Series(START))
    with pytest.raises(ValueError, match="structure"):
        region(START, bounds={"slop": (0, 3)})
    with pytest.raises(ValueError, match="bounds"):
        region(START, bounds=[(0, 3), (0, 9)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "bounds", "expected"),
    [
        ([0.5, 3], [(0, 1), (0, 5)], [[0, 1], [0, 5]]),
        ([0.5, 0.5], [(0, 1), (0, 1)], [[0, 1], [0, 1]]),
        ([0.5, 7], [(0, 1), (2, None)], None),
        ([1.5, 3], ([0, 1], [2, 5]), [[0, 2], [1, 5]]),
        ([1, 1], ([0, 0], [4, 4]), [[0, 4], [0, 4]]),
        ([1, 1, 1], [(0, 2), (None, 3), (1, 1)], [[0, 2], [-INF, 3], [1, 1]]),
        ([1, 1, 1], np.array([[0, 2], [0, 3], [0, 4]]), [[0, 2], [0, 3], [0, 4]]),
        ([1], [(0, 2)], [[0, 2]]),
        ([0.5, 3], Bounds([0, 2], [1, 5]), [[0, 1], [2, 5]]),
        ([0.5, 3], Bounds(0, INF), [[0, INF], [0, INF]]),
        ([1, 1, 1], ([0, None, 0], None), [[0, INF], [-INF, INF], [0, INF]]),
        (START, {"intercept": (0, None)}, [[-INF, INF], [0, INF]]),
        (START, {"intercept": [5, 5], "slope": (0, 3)}, [[0, 3], [5, 5]]),
        (START, ({"slope": 0, "intercept": 1}, 9), [[0, 9], [1, 9]]),
        ({"w": [1, 1, 1]}, {"w": (0, 2)}, [[0, 2]] * 3),
        (pandas.Series(START), {"intercept": (0, 9)}, [[-INF, INF], [0, 9]]),
    ],
)
def test_bounds_in_every_spelling(start, bounds, expected):
    if expected is None:
        with pytest.warns(match="two ways"):
            limits(start, bounds)
    else:
        assert limits(start, bounds) == expected


def test_bounds_that_read_two_ways_keep_the_released_reading_and_warn():
    with pytest.warns(
        match=r"x\[0\] in \(0, 2\).*x\[0\] in \(0, 1\).*Bounds\(\[0.0, 2.0\], \[1.0, 5.0\]\)"
    ):
        assert limits([0.5, 3], [(0, 1), (2, 5)]) == [[0, 2], [1, 5]]
