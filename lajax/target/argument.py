"""What the model is given, on the host, for a flat position."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lajax.target.labels import Labelled
from lajax.target.layout import Layout, ordered_map


def model_argument(
    layout: Layout, inputs_fn: Callable[[Any], Any] | None, position: Float[np.ndarray, " d"]
) -> PyTree:
    """Writable float64 arrays of the model's own, and scalars that are Python floats."""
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
    return b"".join((leaf + 0.0).tobytes() for leaf in jax.tree.leaves(given))


def _own_copy(leaf: Any) -> np.ndarray | np.float64:
    if isinstance(leaf, Labelled) and leaf.axes:
        return Labelled.of(np.array(leaf), leaf.labels, leaf.axes)
    array = np.array(leaf, dtype=np.float64)
    return array if array.ndim else np.float64(array)
