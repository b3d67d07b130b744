"""Read named parts and labelled axes from NumPy, pandas and xarray, without importing the last two.

Data, their noise levels and a simulator's outputs all come in these forms, and are paired by label.
"""

from collections.abc import Mapping, Sequence
from numbers import Number, Real
from typing import Any, NamedTuple

import jax
import numpy as np

MAX_LISTED = 6
"""Labels that an error message spells out."""

Label = str | int | float


class Axis(NamedTuple):
    """One axis of an array. Its `name` is empty, and its `labels` None, if it came without."""

    name: str = ""
    labels: tuple[Label, ...] | None = None

    @property
    def is_numeric(self) -> bool:
        return self.labels is not None and not any(isinstance(x, str) for x in self.labels)

    def text(self, place: int) -> str:
        """One label, for a reader. A float is cut at about a millionth of the axis's range."""
        if self.labels is None:
            return str(place)
        label, first, last = self.labels[place], self.labels[0], self.labels[-1]
        if not isinstance(label, float) or isinstance(first, str) or isinstance(last, str):
            return str(label)
        offset = np.log10(1 + abs(label / (last - first))) if last != first else 6
        return f"{label:.{6 + int(np.nan_to_num(np.minimum(offset, 6)))}g}"


def parts_of(node: Any) -> dict[Label, Any] | None:
    """The named or numbered parts of `node`, such as a table's columns. None for one array."""
    if isinstance(node, Mapping) or hasattr(node, "columns"):
        pairs = [(as_label(key), node[key]) for key in getattr(node, "columns", node)]
    elif isinstance(node, tuple) and hasattr(node, "_fields"):
        pairs = list(zip(node._fields, node, strict=True))
    elif isinstance(node, np.ndarray) and node.dtype.names:
        pairs = [(name, node[name]) for name in node.dtype.names]
    elif isinstance(node, tuple | list) and not _is_one_array(node):
        pairs = list(enumerate(node))
    else:
        return None
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"Each part needs a name of its own; got {listed([k for k, _ in pairs])}.")
    return dict(pairs)


def axes_of(array: Any) -> tuple[Axis, ...]:
    if hasattr(array, "iloc"):
        return tuple(Axis(str(index.name or ""), as_labels(index)) for index in array.axes)
    if hasattr(array, "indexes"):
        return tuple(Axis(str(dim), as_labels(array.indexes.get(dim))) for dim in array.dims)
    return (Axis(),) * np.ndim(array)


def as_labels(labels: Any) -> tuple[Label, ...] | None:
    if labels is None:
        return None
    if getattr(labels, "dtype", None) == np.float32:  # Its 0.1 is not float64's.
        labels = np.asarray(labels).astype(str).astype(float)
    return tuple(map(as_label, labels))


def as_label(label: Any) -> Label:
    """A number or text. A float keeps 12 digits, so that 3 × 0.1 pairs with 0.3."""
    if isinstance(label, tuple):
        return ", ".join(str(as_label(level)) for level in label)
    if isinstance(label, np.datetime64 | np.timedelta64) or not isinstance(label, Real):
        return str(label).removesuffix(" 00:00:00")
    return int(label) if isinstance(label, int | np.integer) else float(f"{label:.12g}")


def is_counting(labels: Sequence[Label] | None) -> bool:
    """Whether these are no labels at all, or pandas's stand-in for none: 0, 1, 2, …."""
    return labels is None or all(type(x) is int and x == i for i, x in enumerate(labels))


def aligned(array: Any, axes: tuple[Axis, ...], what: str) -> Any:
    """`array`, without its labels, in the order of `axes`. Errors call it `what`.

    An axis is read in order if either side has no labels. Entries that `axes` lack are left out.
    """
    own = axes_of(array)
    array = array if isinstance(array, jax.Array) else unlabelled(array)
    names, wanted = [axis.name for axis in own], [axis.name for axis in axes]
    if len(own) == len(axes) > 1 and all(names) and all(wanted) and not set(names) <= set(wanted):
        raise ValueError(f"{what} has the dimensions {names}, where the data have {wanted}.")
    if own and all(names) and all(wanted) and set(names) <= set(wanted):
        array = array.transpose([names.index(name) for name in wanted if name in names])
        array = array[tuple(slice(None) if name in names else None for name in wanted)]
        own = tuple(own[names.index(name)] if name in names else Axis() for name in wanted)
    for back, (have, want) in enumerate(zip(own[::-1], axes[::-1], strict=False), 1):
        if have.labels is not None and want.labels is not None and have.labels != want.labels:
            array = array.take(_places(have.labels, want.labels, what), axis=-back)
    return array


def listed(labels: Sequence[Any]) -> str:
    more = f" and {len(labels) - MAX_LISTED:,} more" if len(labels) > MAX_LISTED else ""
    return ", ".join(map(repr, labels[:MAX_LISTED])) + more


def _places(have: Sequence[Label], want: Sequence[Label], what: str) -> np.ndarray:
    """Where each wanted label stands among those that an array has."""
    places = {label: place for place, label in enumerate(have)}
    lacking = [label for label in dict.fromkeys(want) if label not in places]
    is_unlabelled = is_counting(want) and set(have) != set(want)
    if is_unlabelled or (lacking and is_counting(have) and len(have) == len(want)):
        return np.arange(len(have))
    if lacking:
        raise ValueError(
            f"{what} lacks the data's labels {listed(lacking)}; it has {listed(have)}."
        )
    if len(places) < len(have):
        raise ValueError(f"{what} repeats labels, so it must have the data's, in the same order.")
    return np.array([places[label] for label in want], int)


def unlabelled(array: Any) -> np.ndarray:
    """A NumPy array, with NaN for whatever marked a value as missing."""
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    if hasattr(array, "iloc") and np.any(array.isna()):
        return array.astype(object).to_numpy(na_value=np.nan)
    is_mixed = isinstance(array, list | tuple) and np.asarray(array).dtype.kind == "U"
    return np.asarray(array, object if is_mixed else None)


def _is_one_array(node: tuple | list) -> bool:
    """Whether a sequence spells out one array: single values, or in a list, rows of one shape."""
    if all(x is None or isinstance(x, Number | str) for x in node):
        return True
    if any(isinstance(x, Mapping) or hasattr(x, "iloc") or hasattr(x, "indexes") for x in node):
        return False
    try:
        return isinstance(node, list) and len({np.shape(x) for x in node}) == 1
    except ValueError:
        return False
