"""Read values by their labels, whatever carries them: a mapping, a record, pandas or xarray."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """One axis of a parameter. Either field is empty if the user gave none."""

    name: str = ""
    labels: tuple[str, ...] = ()


class Labelled(np.ndarray):
    """An array whose last axis can be indexed by label too. It stands in for a pandas Series."""

    labels: tuple[str, ...] = ()
    axes: tuple[Axis, ...] = ()
    """Those of the parameter, which are the array's last."""

    @classmethod
    def of(cls, array: np.ndarray, labels: Sequence[str], axes: Sequence[Any] = ()) -> "Labelled":
        """`axes` are pairs, (name, labels). Without them only the last axis is described."""
        labelled = np.asarray(array).view(cls)
        labelled.labels = tuple(labels)
        labelled.axes = tuple(Axis(name, tuple(each)) for name, each in axes or [("", labels)])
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
        return Labelled.of, (np.array(self), self.labels, self.axes)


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
    axes = array_axes(node)
    labels = axes[-1].labels if axes else ()
    if len(set(labels)) < len(labels):
        raise ValueError(f"Each parameter needs a label of its own; got {list(labels)}.")
    return labels


def array_axes(node: Any) -> tuple[Axis, ...]:
    """The last axes of a Series, a DataFrame or a DataArray; () if none has a name or labels."""
    axes: tuple[Axis, ...] = ()
    if isinstance(node, Labelled):
        axes = node.axes
    elif hasattr(node, "iloc"):
        axes = tuple(_axis(index.name, index) for index in node.axes)
    elif hasattr(node, "indexes") and np.ndim(node):
        axes = tuple(_axis(name, node.indexes.get(name, ())) for name in node.dims)
    return axes if any(map(any, axes)) else ()


def aligned(node: Any, axes: Sequence[Axis], name: str) -> Any:
    """`node` with its named axes in the order of `axes`, and its rows in that of their labels.

    The last axis keeps its own labels and order, for `by_label`.
    """
    own = list(array_axes(node))[-len(axes) :]
    if len(axes) < 2 or len(own) != len(axes):
        return node
    array, places = np.asarray(node), range(-len(axes), 0)
    names, wanted = [axis.name for axis in own], [axis.name for axis in axes]
    if sorted(names) == sorted(set(wanted)) and all(names):
        array = np.moveaxis(array, [places[names.index(each)] for each in wanted], places)
        own = [own[names.index(each)] for each in wanted]
    for place, (_, given), (_, labels) in zip(places[:-1], own, axes, strict=False):
        if given and labels and given != labels:
            if sorted(given) != sorted(set(labels)):
                raise ValueError(
                    f"{name} has the labels {list(given)}, not the position's {list(labels)}."
                )
            array = np.take(array, [given.index(label) for label in labels], axis=place)
    return Labelled.of(array, own[-1].labels, [*axes[:-1], own[-1]])


def _axis(name: Any, index: Any) -> Axis:
    """Neither library's default counts: not the labels 0, 1, 2, nor the name dim_0."""
    name = "" if name is None or str(name).removeprefix("dim_").isdigit() else str(name)
    return Axis(name, () if list(index) == list(range(len(index))) else tuple(map(str, index)))
