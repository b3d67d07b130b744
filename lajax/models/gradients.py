"""Read a gradient or a Jacobian, shaped as JAX would shape it, into one matrix.

`jax.jacobian` gives the output's structure with the argument's structure in place of each array,
and in that an array with the output's axes followed by the argument's.
"""

import math
import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lajax.models.outputs import Outcome
from lajax.target.axes import encode_axis, find_labels, labels_along
from lajax.target.constants import is_text
from lajax.target.layout import ABSENT, Layout, ordered_map
from lajax.target.parts import DataArray, Part, Series, as_real_array, is_from, read_part
from lajax.target.structure import Structure, has_labels

CHANGED = 0.05
"""Two derivatives at one point that differ by this share of their usual size come from different
code. Lower notices a subtler change; higher forgives a looser adjoint solver."""


class Inputs(NamedTuple):
    """What a model's derivatives are taken with respect to."""

    layout: Layout
    fixed: Bool[np.ndarray, " inputs"]
    """Those that never vary, and so may be left out."""

    @classmethod
    def of(cls, argument: PyTree, fixed: np.ndarray | None) -> "Inputs":
        layout = Layout.of(ordered_map(lambda x: None if is_text(x) else x, argument, is_text))
        return cls(layout, np.zeros(layout.size, bool) if fixed is None else fixed)


def as_gradient(
    given: Any, outcome: Outcome, inputs: Inputs
) -> Float[np.ndarray, "outputs inputs"] | None:
    """With NaN for whatever is absent or not finite, or None if that is everything."""
    if _is_absent(given) or not np.isfinite(outcome.value).any():
        return None
    name = "The Jacobian" if outcome.value.ndim else "The gradient"
    output = (outcome.structure or Structure.plain(outcome.value.shape)).part
    try:
        blocks = [_block(*each, inputs) for each in output.beside(given, name)]
    except (TypeError, ValueError) as error:
        how = "jax.jacobian" if outcome.value.ndim else "jax.grad"
        raise type(error)(
            f"{str(error).rstrip('.')}. lajax.WithGradient takes it as {how} would shape it."
        ) from None
    matrix = np.concatenate(blocks)
    return np.where(np.isfinite(matrix), matrix, np.nan) if np.isfinite(matrix).any() else None


def has_changed(recorded: np.ndarray, returned: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    """Whether a model now gives other derivatives. `others` show the usual size of each column."""
    if recorded.shape != returned.shape:
        return True
    sizes = [np.sqrt(np.nansum(x**2, axis=0)) for x in others if x.shape == recorded.shape]
    usual = np.maximum(np.median(sizes, axis=0), np.sqrt(np.nansum(recorded**2, axis=0)))
    return bool(np.any(np.sqrt(np.nansum((returned - recorded) ** 2, axis=0)) > CHANGED * usual))


def _block(output: Part, given: Any, name: str, inputs: Inputs) -> np.ndarray:
    """The rows for one array of the output."""
    layout = inputs.layout
    block = np.full((output.size, layout.size), np.nan)
    if _is_absent(given):
        return block
    is_nested = not isinstance(layout.skeleton, int | list)
    if is_nested and isinstance(given, list) and output.shape[:1] == [len(given)]:
        row = Part(output.shape[1:])  # The output was written as a list, and JAX kept that.
        return np.concatenate([_block(row, x, f"{name}[{i}]", inputs) for i, x in enumerate(given)])
    given = _in_order_of(output, given, name)
    try:
        parts = layout.parts(given, name, is_partial=True)
    except ValueError:
        raise ValueError(
            f"{name} must have the structure of the model's argument, with the entries "
            f"{layout.leaf_names}; got {reprlib.repr(given)}"
        ) from None
    for leaf, (part, span) in enumerate(zip(parts, layout.slices, strict=True)):
        where = f"{name} for {layout.leaf_names[leaf]}"
        if part is ABSENT and not inputs.fixed[span].all():
            raise ValueError(f"{where} is missing. Give None if it is not known")
        if part is not ABSENT and not _is_absent(part):
            array = _as_array(_in_order_of(output, part, where), leaf, layout, where)
            _check_shape(array.shape, tuple(output.shape), layout.shapes[leaf], where)
            block[:, span] = array.reshape(output.size, -1)
    return block


def _as_array(part: Any, leaf: int, layout: Layout, where: str) -> np.ndarray:
    if layout.axes[leaf]:
        return layout.array(leaf, part, where)
    return as_real_array(part, f"{where} must be")


def _check_shape(
    got: tuple[int, ...], outputs: tuple[int, ...], inputs: tuple[int, ...], where: str
) -> None:
    def lengths(shape: tuple[int, ...]) -> list[int]:
        return [length for length in shape if length != 1]

    if lengths(got) != lengths(outputs + inputs):
        is_transposed = lengths(got) == lengths(inputs + outputs) and math.prod(outputs) > 1
        hint = ". It is transposed: the output's axes come first" * is_transposed
        raise ValueError(f"{where} has shape {got}, not {outputs + inputs}{hint}")


def _in_order_of(output: Part, given: Any, where: str) -> Any:
    """`given` with its leading axes in the order of the output's labels, if it has them too."""
    if type(output) is Part or not has_labels(given):
        return given
    if isinstance(output, Series) and is_from(given, "pandas"):
        if type(given.index).__name__ == "RangeIndex" and given.index.start == 0:  # No labels.
            return given
        labels = labels_along(encode_axis(given.index))
        return given.iloc[find_labels(labels_along(output.index), labels, where)]
    if isinstance(output, DataArray) and is_from(given, "xarray"):
        template = output.template
        if hasattr(given, "data_vars") or not set(template.dims) <= set(given.dims):
            return given
        shared = {dim: index for dim, index in template.indexes.items() if dim in given.indexes}
        return given.reindex(shared).transpose(*template.dims, ...)
    own, array = read_part(given, where)
    return array.ravel()[output.places_in(own, where)].reshape(output.shape)


def _is_absent(given: Any) -> bool:
    """None, a lone NaN, or what JAX gives for an integer."""
    if given is None or getattr(given, "dtype", None) == jax.dtypes.float0:
        return True
    is_number = isinstance(given, Real) or getattr(given, "shape", None) == ()
    return is_number and not np.isfinite(as_real_array(given, "A derivative must be"))
