"""The parts of a simulator's output: arrays, pandas and xarray objects, and groups of these.

A part holds everything but the numbers, in fields that are JSON. It knows the order in which its
numbers lie in a flat vector, and can build the user's object around such a vector.
"""

import collections
import functools
import itertools
import math
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from lajax.target.axes import (
    Axis,
    decode_axis,
    decode_label,
    encode_axis,
    encode_label,
    find_labels,
    labels_along,
    library,
)

# The user's named tuples, by name and fields. One read from a file gets a stand-in until then.
_named_tuples: dict[tuple[str, ...], Any] = {}


@dataclass(frozen=True)
class Part:
    """A plain array, and the base of the other parts."""

    kind: ClassVar[str] = "array"
    shape: list[int]
    """Of the one array that holds its numbers."""

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_array_like(self) -> bool:
        """Whether `numpy.asarray` makes an array of that `shape` from the user's object."""
        return True

    @property
    def is_traceable(self) -> bool:
        """Whether the user's object can hold JAX's traced arrays."""
        return type(self) is Part

    def build(self, flat: Any) -> Any:
        """The user's object, with any leading axes of `flat`. Labels need NumPy's arrays."""
        array = flat.reshape((*flat.shape[:-1], *self.shape))
        return self._labelled(array) if isinstance(array, np.ndarray) else array

    def places_in(self, other: Any, where: str) -> np.ndarray:
        """Where each of this part's numbers lies among those of `other`, matched by label."""
        if other.kind != self.kind:
            raise ValueError(f"{where} has the type {other.kind}, not {self.kind}")
        return self._places_in(other, where).ravel()

    def names(self, prefix: str) -> Iterator[str]:
        for labels in itertools.product(*self._labels()):
            yield prefix + (str(list(map(decode_label, labels))) if labels else "")

    def beside(self, tree: Any, where: str) -> Iterator[tuple["Part", Any, str]]:
        """Each part that is no group, what `tree` holds in its place, and that place's name."""
        yield self, tree, where

    def described(self) -> dict[str, Any]:
        return {"type": self.kind} | {f.name: getattr(self, f.name) for f in fields(self)}

    def _labelled(self, array: np.ndarray) -> Any:
        return array[()]

    def _labels(self) -> list[Any]:
        return list(map(range, self.shape))

    def _places_in(self, other: Any, where: str) -> np.ndarray:
        if other.shape != self.shape:
            raise ValueError(f"{where} has shape {tuple(other.shape)}, not {tuple(self.shape)}")
        return np.arange(self.size)


@dataclass(frozen=True)
class Series(Part):
    """With leading axes it becomes a DataFrame, with a column for each label."""

    kind = "Series"
    index: Axis
    name: Any

    @classmethod
    def read(cls, series: Any, source: str) -> tuple[Part, np.ndarray]:
        if (series := series.infer_objects()).dtype.kind not in "biuf":
            raise _not_numbers(series, source)
        part = cls([len(series)], encode_axis(series.index), encode_label(series.name))
        return part, series.to_numpy(np.float64, copy=True, na_value=np.nan)

    @functools.cached_property
    def _index(self) -> Any:
        return decode_axis(self.index)

    def _labelled(self, array: np.ndarray) -> Any:
        pandas = library("pandas")
        if array.ndim == 1:
            return pandas.Series(array, self._index.view(), name=decode_label(self.name))
        rows = _leading_index(array.shape[:-1])
        return pandas.DataFrame(array.reshape(-1, self.size), rows, self._index.view())

    def _labels(self) -> list[Any]:
        return [labels_along(self.index)]

    def _places_in(self, other: Any, where: str) -> np.ndarray:
        return find_labels(labels_along(self.index), labels_along(other.index), where)


@dataclass(frozen=True)
class Frame(Part):
    """Its columns of text, dates or booleans are labels. Leading axes go in front of its index."""

    kind = "DataFrame"
    index: Axis
    columns: Axis
    label_columns: list[tuple[int, Axis]]
    """Each with its place among the `columns`."""

    @classmethod
    def read(cls, frame: Any, source: str) -> tuple[Part, np.ndarray]:
        frame = frame.infer_objects()
        is_output = [dtype.kind in "iufc" for dtype in frame.dtypes]
        numbers = frame.iloc[:, is_output]
        if not any(is_output) or any(dtype.kind == "c" for dtype in numbers.dtypes):
            raise _not_numbers(frame, source)
        labels = [
            (i, encode_axis(library("pandas").Index(frame.iloc[:, i], tupleize_cols=False)))
            for i, flag in enumerate(is_output)
            if not flag
        ]
        axes = encode_axis(frame.index), encode_axis(frame.columns)
        values = numbers.to_numpy(np.float64, copy=True, na_value=np.nan)
        return cls(list(numbers.shape), *axes, labels), values

    @property
    def is_array_like(self) -> bool:
        return not self.label_columns

    @functools.cached_property
    def _decoded(self) -> tuple[Any, Any, list[tuple[int, Any]]]:
        labels = [(place, decode_axis(axis)) for place, axis in self.label_columns]
        columns = decode_axis(self.columns).delete([place for place, _ in labels])
        return decode_axis(self.index), columns, labels

    def _labelled(self, array: np.ndarray) -> Any:
        index, columns, labels = self._decoded
        rows = index.view() if array.ndim == 2 else _leading_index(array.shape[:-2], index)
        frame = library("pandas").DataFrame(array.reshape(len(rows), -1), rows, columns.view())
        for place, column in labels:
            repeated = column[np.arange(len(rows)) % len(index)]
            frame.insert(place, column.name, repeated, allow_duplicates=True)
        return frame

    def _labels(self) -> list[Any]:
        """Rows that are merely numbered are told apart by the columns of labels, if any."""
        by_name = sorted((axis for _, axis in self.label_columns), key=_name_of)
        is_numbered = labels_along(self.index) == list(range(self.shape[0]))
        rows = labels_along(*by_name, *([] if by_name and is_numbered else [self.index]))
        taken = {place for place, _ in self.label_columns}
        return [rows, [x for i, x in enumerate(labels_along(self.columns)) if i not in taken]]

    def _places_in(self, other: Any, where: str) -> np.ndarray:
        pairs = zip(self._labels(), other._labels(), strict=True)
        places = [find_labels(mine, theirs, where) for mine, theirs in pairs]
        return np.arange(other.size).reshape(other.shape)[np.ix_(*places)]


@dataclass(frozen=True)
class DataArray(Part):
    """Leading axes become its first dimensions."""

    kind = "DataArray"
    dims: list[Any]
    indexes: list[Axis | None]
    """For each of the `dims`."""
    coords: list[tuple[Any, list[Any], Axis]]
    """The other coordinates: a name, dimensions, and labels in C order."""
    name: Any
    attrs: dict[str, str]

    @classmethod
    def read(cls, array: Any, source: str) -> tuple[Part, np.ndarray]:
        indexes = {dim: array.indexes[dim] for dim in array.dims if dim in array.indexes}
        indexed = {*indexes, *(name for index in indexes.values() for name in index.names)}
        coords = [
            (encode_label(name), list(map(encode_label, coord.dims)), _flat_axis(coord.values))
            for name, coord in array.coords.items()
            if name not in indexed
        ]
        part = cls(
            list(array.shape),
            list(map(encode_label, array.dims)),
            [encode_axis(indexes[dim]) if dim in indexes else None for dim in array.dims],
            coords,
            encode_label(array.name),
            {key: text for key, text in array.attrs.items() if type(key) is type(text) is str},
        )
        return part, as_real_array(array.values, source)

    @functools.cached_property
    def template(self) -> Any:
        xarray, dims = library("xarray"), list(map(decode_label, self.dims))
        name = decode_label(self.name)
        array = xarray.DataArray(np.zeros(self.shape), dims=dims, name=name, attrs=self.attrs)
        for dim, axis in zip(dims, self.indexes, strict=True):
            if axis is not None and (index := decode_axis(axis)).nlevels > 1:
                array = array.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
            elif axis is not None:
                array = array.assign_coords({dim: (dim, index)})
        for name, own, axis in self.coords:
            own = list(map(decode_label, own))
            labels = decode_axis(axis).to_numpy().reshape([array.sizes[dim] for dim in own])
            array = array.assign_coords({decode_label(name): (own, labels)})
        return array

    def _labelled(self, array: np.ndarray) -> Any:
        leading, template = array.shape[: array.ndim - len(self.shape)], self.template
        if leading:
            names = _leading_names(len(leading), [*template.dims, *template.coords])
            template = template.expand_dims(dict(zip(names, leading, strict=True)))
        return template.copy(deep=False, data=array)

    def _labels(self) -> list[Any]:
        pairs = zip(self.indexes, self.shape, strict=True)
        return [labels_along(axis) if axis else list(range(length)) for axis, length in pairs]

    def _places_in(self, other: Any, where: str) -> np.ndarray:
        axes, theirs = find_labels(self.dims, other.dims, where), other._labels()
        places = [
            find_labels(labels, theirs[axis], f"{where}, along {dim!r},")
            for dim, labels, axis in zip(self.dims, self._labels(), axes, strict=True)
        ]
        names = [[name for name, _, _ in part.coords] for part in (self, other)]
        matches = find_labels(names[0], names[1], where)
        for (name, dims, mine), match in zip(self.coords, matches, strict=True):
            _, its_dims, its = other.coords[match]
            numbers = np.arange(len(labels := labels_along(its)))
            numbers = numbers.reshape([other.shape[other.dims.index(dim)] for dim in its_dims])
            numbers = numbers.transpose(find_labels(dims, its_dims, where))
            numbers = numbers[np.ix_(*(places[self.dims.index(dim)] for dim in dims))]
            if labels_along(mine) != [labels[i] for i in numbers.ravel()]:
                raise ValueError(f"{where} has other values of the coordinate {name!r}")
        return np.arange(other.size).reshape(other.shape).transpose(axes)[np.ix_(*places)]


@dataclass(frozen=True)
class Group(Part):
    """Parts in a container, whose numbers follow one another."""

    kind = "group"
    container: str
    """dict, tuple, list, namedtuple or Dataset."""
    keys: list[Any]
    parts: list[Part]
    name: str | None
    """Of a named tuple's class."""

    @classmethod
    def read(cls, group: Any, source: str) -> tuple[Part, np.ndarray]:
        name, container = None, "list" if isinstance(group, list) else "tuple"
        if isinstance(group, Mapping):
            container = "Dataset" if is_from(group, "xarray") else "dict"
        elif hasattr(group, "_fields"):
            name, container = type(group).__name__, "namedtuple"
            _named_tuples[name, *group._fields] = type(group)
        items = _items(group)
        pairs = [read_part(item, f"{source}[{key!r}]") for key, item in items.items()]
        parts = [part for part, _ in pairs]
        values = np.concatenate([[], *(array.ravel() for _, array in pairs)])
        shape = [len(parts), *parts[0].shape] if _do_stack(container, parts) else [values.size]
        keys = list(map(encode_label, items))
        return cls(shape, container, keys, parts, name), values.reshape(shape)

    @property
    def is_array_like(self) -> bool:
        return _do_stack(self.container, self.parts)

    @property
    def is_traceable(self) -> bool:
        return all(part.is_traceable for part in self.parts)

    @functools.cached_property
    def _spans(self) -> dict[Any, tuple[Part, slice]]:
        ends = [0, *itertools.accumulate(part.size for part in self.parts)]
        spans = zip(self.parts, map(slice, ends, ends[1:]), strict=False)
        return dict(zip(map(decode_label, self.keys), spans, strict=True))

    @functools.cached_property
    def _dataset(self) -> Any:
        return library("xarray").Dataset(self._built(np.zeros(self.size)))

    def build(self, flat: Any) -> Any:
        if self.container == "Dataset" and isinstance(flat, np.ndarray):
            if flat.ndim > 1:
                return library("xarray").Dataset(self._built(flat))
            arrays = {key: flat[at].reshape(x.shape) for key, (x, at) in self._spans.items()}
            return self._dataset.copy(data=arrays)  # Far quicker than aligning them again.
        items = self._built(flat)
        if self.name is not None:
            if (key := (self.name, *items)) not in _named_tuples:
                _named_tuples[key] = collections.namedtuple(self.name, items, rename=True)  # type: ignore[misc]
            return _named_tuples[key]._make(items.values())
        sequence = {"tuple": tuple, "list": list}.get(self.container)
        return sequence(items.values()) if sequence else items

    def names(self, prefix: str) -> Iterator[str]:
        for key, (part, _) in self._spans.items():
            yield from part.names(f"{prefix}.{key}" if self.name else f"{prefix}[{key!r}]")

    def beside(self, tree: Any, where: str) -> Iterator[tuple[Part, Any, str]]:
        """A number in `tree` stands in for all that lies below it."""
        if isinstance(tree, Real) or getattr(tree, "ndim", None) == 0:
            items = dict.fromkeys(self._spans, tree)
        elif self.container in ("dict", "Dataset") or isinstance(tree, Mapping):
            if not isinstance(tree, Mapping) or set(tree) != set(self._spans):
                raise ValueError(f"{where} must have the output's keys, {list(self._spans)}")
            items = dict(tree)
        elif hasattr(tree, "__len__") and len(tree) == len(self.parts):
            items = dict(zip(self._spans, tree, strict=True))
        else:
            raise ValueError(f"{where} must have {len(self.parts)} entries, as the output has")
        for key, (part, _) in self._spans.items():
            yield from part.beside(items[key], f"{where}[{key!r}]")

    def described(self) -> dict[str, Any]:
        return super().described() | {"parts": [part.described() for part in self.parts]}

    def _built(self, flat: Any) -> dict[Any, Any]:
        return {key: part.build(flat[..., span]) for key, (part, span) in self._spans.items()}

    def _places_in(self, other: Any, where: str) -> np.ndarray:
        theirs, places = list(other._spans.values()), []
        matches = find_labels(self.keys, other.keys, where)
        for (key, (part, _)), match in zip(self._spans.items(), matches, strict=True):
            its, span = theirs[match]
            places.append(span.start + part.places_in(its, f"{where}[{key!r}]"))
        return np.concatenate([np.empty(0, int), *places])


def read_part(output: Any, where: str) -> tuple[Part, np.ndarray]:
    """The part that `output` is, and a float64 copy of its numbers. Errors call it `where`."""
    source = "The model must return" if where == "output" else f"The model's {where} must be"
    if is_from(output, "pandas") and hasattr(output, "axes"):
        return (Series if output.ndim == 1 else Frame).read(output, source)
    if is_from(output, "xarray") and hasattr(output, "name") and not isinstance(output, Mapping):
        return DataArray.read(output, source)
    if isinstance(output, Mapping | tuple) or (
        isinstance(output, list) and not is_one_array(output)
    ):
        return Group.read(output, where)
    array = as_real_array(output, source)
    return Part(list(array.shape)), array


def part_from(description: dict[str, Any]) -> Part:
    """The inverse of `Part.described`."""
    kinds = {kind.kind: kind for kind in (Part, Series, Frame, DataArray, Group)}
    given = {name: value for name, value in description.items() if name != "type"}
    if "parts" in given:
        given["parts"] = list(map(part_from, given["parts"]))
    return kinds[description["type"]](**given)


def as_real_array(returned: Any, source: str = "The model must return") -> np.ndarray:
    """A float64 copy, since a model may reuse its buffer. Masked entries become NaN."""
    try:
        array = np.asanyarray(float(returned) if isinstance(returned, Real) else returned)
        if array.dtype.kind not in "OSUcmM":
            return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError):
        pass
    raise _not_numbers(returned, source)


def is_from(value: Any, package: str) -> bool:
    """Whether `value` has one of that package's classes, which need not have been imported."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def _not_numbers(returned: Any, source: str) -> TypeError:
    hint = " Is a `return` missing?" if returned is None else ""
    return TypeError(
        f"{source} real numbers, as a scalar or one array; got {reprlib.repr(returned)}.{hint}"
    )


def is_one_array(items: list | tuple) -> bool:
    """Whether a list is only a way to write one array: it has no labels, and is not ragged."""

    def has_labels(item: Any) -> bool:
        if isinstance(item, Real | np.ndarray):
            return False
        if isinstance(item, list | tuple):
            return any(map(has_labels, item))
        return isinstance(item, Mapping) or is_from(item, "pandas") or is_from(item, "xarray")

    try:
        return not has_labels(items) and np.shape(items) is not None
    except ValueError:
        return False


def _items(group: Any) -> dict[Any, Any]:
    if isinstance(group, Mapping):
        return dict(group)
    return dict(zip(getattr(group, "_fields", itertools.count()), group, strict=False))


def _do_stack(container: str, parts: list[Part]) -> bool:
    is_sequence = container not in ("dict", "Dataset") and bool(parts)
    return is_sequence and all(x.is_array_like and x.shape == parts[0].shape for x in parts)


def _name_of(axis: Axis) -> str:
    return str(axis["levels"][0]["name"])


def _flat_axis(labels: np.ndarray) -> Axis:
    return encode_axis(library("pandas").Index(labels.ravel(), tupleize_cols=False))


def _leading_names(count: int, taken: Any) -> list[str]:
    """Those of a result's draws, where there are as many."""
    names = ["chain", "draw"][-count:] if count <= 2 else [f"axis_{i}" for i in range(count)]
    return [f"{name}_" if name in taken else name for name in names]


def _leading_index(leading: tuple[int, ...], index: Any = None) -> Any:
    """A row for each place along the `leading` axes, and within that for each row of `index`."""
    pandas, own = library("pandas"), [] if index is None else list(index.names)
    places = np.indices(leading if index is None else (*leading, len(index)))
    levels, names = [place.ravel() for place in places], _leading_names(len(leading), own)
    levels[len(leading) :] = [index.get_level_values(i)[levels[-1]] for i in range(len(own))]
    if len(levels) == 1:
        return pandas.Index(levels[0], name=names[0])
    return pandas.MultiIndex.from_arrays(levels, names=names + own)
