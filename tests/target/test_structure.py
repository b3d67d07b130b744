"""A simulator's output keeps its structure and labels through arrays, JSON and another order."""

import datetime
import enum
import json
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lajax.models.outputs import Estimate, as_outcome
from lajax.target.structure import Structure

NUMBERS = np.arange(1.0, 7.0)
GRID = NUMBERS.reshape(2, 3)
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day")


class Flows(NamedTuple):
    upper: np.ndarray
    lower: float


class Gas(enum.Enum):
    ARGON, NEON, XENON = range(3)


def series(index):
    return pd.Series(NUMBERS[: len(index)], index, name="level")


def cube():
    coords = {"site": ["a", "b"], "day": DAYS.tz_localize(None), "depth": ("site", [0.5, 2.0])}
    array = xr.DataArray(GRID, dims=["site", "day"], coords=coords, attrs={"units": "m"})
    return array.assign_coords(run="wet").rename("head")


TIDY = pd.DataFrame({"site": list("aab"), "level": NUMBERS[:3], "day": DAYS, "flow": NUMBERS[3:]})
OUTPUTS = {
    "dict": {"late": GRID, "early": 7.0, 3: {("a", 1): NUMBERS}},
    "tuple": (NUMBERS, GRID),
    "even tuple": (NUMBERS, 2 * NUMBERS),
    "ragged list": [NUMBERS, GRID],
    "named tuple": Flows(NUMBERS, 2.0),
    "strings": series(["b", "a", "c"]),
    "integers": series([10, 2, 5]),
    "floats": series([0.1, np.nan, 1 / 3]),
    "repeats": series(["a", "b", "a"]),
    "times": series(DAYS),
    "dates": series([datetime.date(2024, 1, day) for day in (3, 1, 2)]),
    "durations": series(pd.to_timedelta([1, 2, 3], "h")),
    "periods": series(pd.period_range("2024-01", periods=3, freq="M")),
    "bins": series(pd.interval_range(0, 3)),
    "categories": series(pd.CategoricalIndex(list("bca"), list("cbad"), ordered=True)),
    "enum": series(list(Gas)),
    "levels": series(pd.MultiIndex.from_product([["a", "b"], DAYS], names=["site", "day"])),
    "frame": pd.DataFrame(GRID, ["north", "south"], ["x", "y", "z"]),
    "tidy frame": TIDY,
    "array": cube(),
    "stacked array": cube().stack(cell=["site", "day"]),
    "dataset": xr.Dataset({"head": cube(), "total": cube().sum("day")}),
    "mixture": {"wells": series(["b", "a"]), "field": (cube(), 1.0)},
}


def assert_same(got, expected):
    if isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(got, expected, check_exact=True)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(got, expected, check_exact=True)
    elif isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(got, expected)
    elif isinstance(expected, dict):
        assert list(got) == list(expected)
        assert_same(list(got.values()), list(expected.values()))
    elif isinstance(expected, tuple | list):
        assert type(got) is type(expected)
        for pair in zip(got, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize("output", OUTPUTS.values(), ids=OUTPUTS)
def test_an_output_is_built_again_from_its_numbers_and_json(output):
    structure, full = Structure.read(output)
    loaded = Structure.from_description(json.loads(json.dumps(structure.described())))
    assert loaded == structure == pickle.loads(pickle.dumps(structure))
    assert_same(loaded.build(full), output)
    assert len(loaded.names()) == full.size
    stacked = Structure.read(loaded.build(np.broadcast_to(full, (2, 4, *full.shape))))[1]
    assert stacked.sum() == pytest.approx(8 * full.sum())


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ({"a": NUMBERS, "b": GRID + 9}, {"b": GRID + 9, "a": NUMBERS}),
        *(
            (OUTPUTS[name], OUTPUTS[name].iloc[[2, 0, 1]])
            for name in ("strings", "floats", "times")
        ),
        (OUTPUTS["levels"], OUTPUTS["levels"].iloc[::-1]),
        (OUTPUTS["frame"], OUTPUTS["frame"].iloc[::-1, [1, 2, 0]]),
        (TIDY, TIDY.iloc[[2, 0, 1], ::-1].reset_index(drop=True)),
        (cube(), cube().isel(site=[1, 0], day=[2, 0, 1]).T),
        (OUTPUTS["dataset"], OUTPUTS["dataset"][["total", "head"]].isel(site=[1, 0])),
    ],
)
def test_labels_in_another_order_are_matched(first, later):
    expected = as_outcome(first, True)
    outcome = as_outcome(Estimate(later, first), True).matched_to(expected.structure)
    np.testing.assert_array_equal(outcome.value, expected.value)
    np.testing.assert_array_equal(outcome.sd, expected.value)


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (
            {"a": 1.0, "b": 2.0},
            {"a": 1.0, "c": 2.0},
            r"new labels \['c'\] and lacks the labels \['b'",
        ),
        ({"a": NUMBERS}, {"a": GRID}, r"output\['a'\] has shape \(2, 3\), not \(6,\)"),
        (series(["a", "b"]), series(["a", "a"]), "lacks the labels"),
        (series(["a", "b"]), {"a": 1.0, "b": 2.0}, "not Series"),
        (TIDY, TIDY.assign(site=list("abb")), "new labels"),
        (cube(), cube().assign_coords(depth=("site", [2.0, 0.5])), "coordinate 'depth'"),
    ],
)
def test_other_labels_are_refused_by_name(first, later, message):
    with pytest.raises(ValueError, match=message):
        as_outcome(later, True).matched_to(as_outcome(first, True).structure)


def test_draws_lead_the_labels():
    def stacked(name, *leading):
        structure, full = Structure.read(OUTPUTS[name])
        return structure.build(
            np.multiply.outer(np.arange(np.prod(leading)).reshape(leading), full)
        )

    assert stacked("strings", 4)["a"].tolist() == [0, 2, 4, 6]
    assert stacked("frame", 2, 2).loc[(1, 0, "south"), "y"] == 2 * 5
    assert stacked("tidy frame", 3).query("site == 'b'")["flow"].tolist() == [0, 6, 12]
    assert stacked("dataset", 2, 2)["total"].sel(chain=1, draw=1, site="a") == 3 * 6
    assert stacked("dict", 5)["late"].shape == (5, 2, 3)


def test_a_pair_with_a_dict_still_holds_derived_quantities():
    for output in (NUMBERS, {"level": NUMBERS}, (NUMBERS[:2], NUMBERS[2:])):
        outcome = as_outcome((output, {"mass": 2.0}), True)
        assert outcome.value.tolist() == NUMBERS.tolist() and outcome.derived == {"mass": 2.0}
    assert as_outcome((NUMBERS, OUTPUTS["dataset"]), True).derived == {}


@pytest.mark.parametrize("leaf", [None, "ok", 1j, pd.Series(["a", "b"])])
def test_what_is_no_number_is_named(leaf):
    with pytest.raises(TypeError, match=r"output\['status'\] must be real numbers"):
        as_outcome({"level": NUMBERS, "status": leaf}, True)
