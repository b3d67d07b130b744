"""A parameter that is a table keeps the labels of each axis, and is matched by them."""

import pickle

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

from lajax.sampler.region import Region
from lajax.target.layout import Layout

TABLE = pandas.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["north", "south"], ["wet", "dry"])
ARRAY = xarray.DataArray(TABLE, dims=["site", "season"])
ROWS, COLUMNS = ("north", "south"), ("wet", "dry")


@pytest.mark.parametrize(
    ("given", "axes"),
    [
        (TABLE, (("", ROWS), ("", COLUMNS))),
        (TABLE.set_axis([0, 1], axis=1), (("", ROWS), ("", ()))),
        (TABLE.reset_index(drop=True), (("", ()), ("", COLUMNS))),
        (TABLE["wet"].rename_axis("site"), (("site", ROWS),)),
        (ARRAY, (("site", ROWS), ("season", COLUMNS))),
        (ARRAY.drop_vars("season"), (("site", ROWS), ("season", ()))),
        (xarray.DataArray(np.ones((2, 2))), ()),
        (np.ones((2, 2)), ()),
    ],
)
@pytest.mark.parametrize("prior", [None, {"flow": stats.norm(), "left_out": (0, 1)}])
def test_draws_know_the_labels_of_each_axis(given, axes, prior):
    layout = Region.of({"flow": given}, (), None, None, prior).layout
    flat = np.random.default_rng(0).normal(size=(4, 10, layout.size))
    draws = pickle.loads(pickle.dumps(layout.unflatten(flat)))
    assert Layout.of(draws, batch_axes=2).axes[0] == axes
    np.testing.assert_array_equal(layout.flatten(draws, "draws", batch_axes=2), flat)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "shuffled"),
    [
        (TABLE, TABLE.iloc[::-1, ::-1]),
        (TABLE.set_axis([0, 1], axis=1), TABLE.set_axis([0, 1], axis=1).iloc[::-1]),
        (TABLE["wet"], TABLE["wet"].iloc[::-1]),
        (ARRAY, ARRAY.T),
        (ARRAY, ARRAY[::-1].T),
        (ARRAY, TABLE.iloc[::-1]),
    ],
)
def test_other_arguments_are_matched_along_every_axis(start, shuffled):
    other = {"flow": shuffled}
    region = Region.of({"flow": start}, [other], other, {"flow": (0, shuffled)}, None)
    for flat in region.starts[1], region.scale, region.box.upper:
        np.testing.assert_array_equal(flat, np.ravel(start))


def test_rows_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="scale has the labels.*east"):
        Region.of(TABLE, (), TABLE.rename({"north": "east"}), None, None)
