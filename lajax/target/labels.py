"""Read values by their labels, whatever carries them: a mapping, a record, pandas or xarray."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


class Labelled(np.ndarray):
    """An array whose last axis can be indexed by label too. It stands in for a pandas Series."""

    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, array: np.ndarray, labels: Sequence[str]) -> "Labelled":
        labelled = np.asarray(array).view(cls)
        labelled.labels = tuple(labels)
        return labelled

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        if key not in self.labels:
            raise KeyError(key)
        return np.asarray(self)[..., self.labels.index(key)][()]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple:
        return Labelled.of, (np.array(self), self.labels)


def by_label(node: Any) -> dict[Any, Any] | None:
    """The entries of `node` under their labels, in its own order. None if it has no labels."""
    if isinstance(node, Mapping):
        return dict(node)
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return dict(zip(node._fields, node, strict=True))
    if isinstance(node, np.ndarray | np.void) and node.dtype.names:
        return {name: node[name] for name in node.dtype.names}
    if labels := array_labels(node):
        return dict(zip(labels, np.moveaxis(np.asarray(node), -1, 0), strict=True))
    return None


def array_labels(node: Any) -> tuple[str, ...]:
    """The labels along the last axis of a Series, a DataFrame or a DataArray, if it has any."""
    if isinstance(node, Labelled):
        return node.labels
    index: Any = ()
    if hasattr(node, "iloc"):
        index = node.axes[-1]
    elif hasattr(node, "indexes") and np.ndim(node):
        index = node.indexes.get(node.dims[-1], ())
    if list(index) == list(range(len(index))):
        return ()
    labels = tuple(map(str, index))
    if len(set(labels)) < len(labels):
        raise ValueError(f"Each parameter needs a label of its own; got {list(labels)}.")
    return labels
