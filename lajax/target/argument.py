"""What the model is given, on the host, for a flat position."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lajax.target.constants import is_text
from lajax.target.labels import Labelled
from lajax.target.layout import Layout, ordered_map


def model_argument(
    layout: Layout, inputs_fn: Callable[[Any], Any] | None, position: Float[np.ndarray, " d"]
) -> PyTree:
    """Writable float64 copies, with scalars that are Python floats; and constants as written."""
    argument = next(layout.each(position[None]))
    if inputs_fn is None:
        return argument
    with jax.enable_x64(True):
        return ordered_map(_own_copy, inputs_fn(argument))


def argument_key(
    layout: Layout, inputs_fn: Callable[[Any], Any] | None, position: Float[np.ndarray, " d"]
) -> bytes:
    """Equal for two positions exactly when the model is given the same numbers at both."""
    given = position if inputs_fn is None else model_argument(layout, inputs_fn, position)
    # Adding zero turns -0.0 into 0.0.
    return b"".join(
        repr(leaf).encode() if is_text(leaf) else (np.asarray(leaf, np.float64) + 0.0).tobytes()
        for leaf in jax.tree.leaves(given)
    )


def numbers_in(tree: PyTree) -> list[Any]:
    """The leaves of a simulator's inputs, but for strings, which cannot vary."""
    return [leaf for leaf in jax.tree.leaves(tree) if not is_text(leaf)]


def _own_copy(leaf: Any) -> Any:
    if isinstance(leaf, str | int | np.integer | np.bool_):
        return leaf
    if isinstance(leaf, Labelled) and leaf.axes:
        return Labelled.of(np.array(leaf), leaf.labels, leaf.axes)
    array = np.array(leaf)
    if array.dtype.kind in "biuU":
        return array[()]
    array = array.astype(np.float64)
    return array if array.ndim else np.float64(array)
