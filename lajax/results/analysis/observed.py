"""A run's data sets, each tied to the outputs and the parameters that predict it."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lajax.results.surrogate import Surrogate
from lajax.target.dataset import DataSet
from lajax.target.layout import Layout
from lajax.target.observations import noise_level, output_places
from lajax.target.structure import Structure

MAX_NUMBERS = 2**21
"""Outputs that are predicted at once. More is a little faster, and needs more memory."""


class Observed(NamedTuple):
    """Plain data, which a result saves. The arrays cover the values that are not missing."""

    data: DataSet
    outputs: Int[np.ndarray, " n"]
    """Each value's place among the simulator's flattened outputs."""
    parameters: Int[np.ndarray, " n"]
    """The place of its sd in a flat position, or -1."""

    @classmethod
    def all_of(
        cls, sets: Sequence[DataSet], structure: Structure, layout: Layout
    ) -> tuple["Observed", ...]:
        position, found = layout.unflatten(np.arange(float(layout.size))), []
        for data, places in zip(sets, output_places(sets, structure), strict=True):
            unnamed = data._replace(sd=np.full(data.values.shape, -1))
            sds = unnamed.scales(np, partial(noise_level, position, data))
            # A file would hold each number of a tuple as an array of its own.
            axes = [x._replace(labels=np.array(x.labels)) if x.is_numeric else x for x in data.axes]  # type: ignore[arg-type]
            data = data._replace(axes=tuple(axes))
            found.append(cls(data, *(x.ravel()[data.observed].astype(int) for x in (places, sds))))
        return tuple(each for each in found if len(each.outputs))

    @property
    def values(self) -> Float[np.ndarray, " n"]:
        return self.data.values.ravel()[self.data.observed]

    def given(self, draws: Float[np.ndarray, "m d"], outputs: np.ndarray) -> tuple[Any, Any, float]:
        """The noise model's m and s for each draw and value, and its degrees of freedom."""
        fixed = self.data.sd.ravel()[self.data.observed]
        scales = np.where(self.parameters < 0, fixed, draws[:, self.parameters])
        return outputs[:, self.outputs], scales, self.data.df


def predicted(
    surrogate: Surrogate, layout: Layout, draws: Float[np.ndarray, "m d"]
) -> Iterator[tuple[slice, Float[np.ndarray, "rows outputs"]]]:
    """The surrogate's flattened outputs at the draws, some rows at a time."""
    start, count = 0, 64
    while start < len(draws):
        rows = slice(start, min(start + count, len(draws)))
        # Whether the surrogate can be trusted at the draws is for the verdict to say.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            outputs = np.asarray(surrogate._predict_full(layout.unflatten(draws[rows])))
        outputs = outputs.reshape(rows.stop - start, -1)
        yield rows, outputs
        start, count = rows.stop, 64 * max(1, MAX_NUMBERS // (64 * outputs.shape[1]))
