import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from lajax.target.layout import Layout

leaves = array_shapes(min_dims=0, max_dims=2, max_side=3).map(np.zeros)
positions = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
    ),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(positions)
def test_flattening_undoes_unflattening_and_names_each_coordinate_once(position):
    layout = Layout.of(position)
    flat = np.arange(2.0 * layout.size).reshape(2, -1)
    batch = layout.unflatten(flat)
    assert jax.tree.structure(batch) == jax.tree.structure(position)
    np.testing.assert_array_equal(layout.flatten(batch, "batch", batch_axes=1), flat)
    assert len(set(layout.names)) == layout.size


def test_lists_of_numbers_are_arrays_and_one_number_may_stand_for_one():
    layout = Layout.of({"rate": 0, "w": [1, 2]})
    assert layout.names == ["rate", "w[0]", "w[1]"]
    assert layout.broadcast({"rate": 1, "w": 2}, "scale").tolist() == [1, 2, 2]
    with pytest.raises(ValueError, match="scale must have the structure"):
        layout.broadcast({"rate": 1}, "scale")
