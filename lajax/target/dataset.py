"""One array of measurements, with its labels and its noise model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lajax.checks import check_number
from lajax.target.noise_models import NOISE_MODELS, Normal
from lajax.target.tables import (
    Axis,
    Label,
    aligned,
    as_labels,
    axes_of,
    listed,
    parts_of,
    unlabelled,
)


class DataSet(NamedTuple):
    """Plain data, which a result saves. Every array has the shape of `values`."""

    path: tuple[Label, ...]
    """The keys that lead to it in the data. Empty if it is all of them."""
    values: np.ndarray
    """NaN where a value is missing."""
    axes: tuple[Axis, ...]
    errors: str
    df: float
    sd: np.ndarray
    """1 where a parameter gives it, or where none is needed."""
    named_sds: dict[str, np.ndarray]
    """For each parameter that is a noise level, the values to which it applies."""

    @property
    def name(self) -> str:
        name = ".".join(map(str, self.path))
        return name if self.path and isinstance(self.path[0], str) else f"y{name}"

    @property
    def noise(self) -> Normal:
        return NOISE_MODELS[self.errors]

    @property
    def observed(self) -> np.ndarray:
        """The flat indices of the values that are not missing."""
        return np.flatnonzero(~np.isnan(self.values))

    def label(self, index: int, along: int | None = None) -> str:
        """The value at a flat index, as ``hare[1903]``; or its series `along` an axis."""
        places = zip(self.axes, np.unravel_index(index, self.values.shape), strict=True)
        labels = [axis.text(int(i)) for axis, i in places]
        if along is not None:
            labels[along] = ":"
        return f"{self.name}[{', '.join(labels)}]" if labels else self.name

    def scales(self, xp: Any, parameter: Callable[[str], Any]) -> Any:
        """The sd of every value, given a way to look a parameter up by name."""
        scales = self.sd.copy()
        for name, applies in self.named_sds.items():
            scales = xp.where(applies, parameter(name), scales)
        return scales


def read_data_sets(data: Any, path: tuple[Label, ...] = (), **options: Any) -> Iterator[DataSet]:
    """Split `data` into its arrays. Each option is one for all parts, or has an entry for each."""
    parts = parts_of(data)
    if parts is None:
        yield _data_set(data, path, **options)
        return
    shares = {name: _shared_out(name, option, data, parts) for name, option in options.items()}
    for key, part in parts.items():
        yield from read_data_sets(part, (*path, key), **{n: shares[n].get(key) for n in options})


def _shared_out(name: str, option: Any, data: Any, parts: dict[Label, Any]) -> dict[Label, Any]:
    given, is_table = (
        None if isinstance(option, Axis) else parts_of(option),
        hasattr(data, "columns"),
    )
    if given is None and hasattr(option, "iloc"):
        by_label = dict(zip(as_labels(option.index) or (), option, strict=True))
        given = by_label if set(by_label) == set(parts) else None
    if given is None and name != "labels":
        is_numbered = isinstance(data, tuple | list) and isinstance(option, tuple | list)
        # NumPy would broadcast such an array along a table's rows.
        if is_numbered or (is_table and not hasattr(option, "iloc") and np.ndim(option)):
            entries = option if is_numbered else np.asarray(option, object).T
            if len(entries) == len(parts):
                given = dict(zip(parts, entries, strict=True))
    if given is None:
        return dict.fromkeys(parts, option)
    if unknown := [key for key in given if key not in parts]:
        raise ValueError(f"{name} names {listed(unknown)}, but the data have {listed([*parts])}.")
    if name == "errors" and (lacking := [key for key in parts if key not in given]):
        raise ValueError(f"errors names no noise model for {listed(lacking)}.")
    return given


def _data_set(
    data: Any, path: tuple[Label, ...], sd: Any, errors: Any, df: Any, labels: Any
) -> DataSet:
    of = f" of {'.'.join(map(str, path))!r}" if path else ""
    values, axes = _numbers(unlabelled(data), f"The data{of}"), axes_of(data)
    if labels is not None:
        name = str(getattr(labels, "name", None) or "")
        labels = labels.labels if isinstance(labels, Axis) else labels
        if not axes or np.shape(labels)[:1] != values.shape[:1]:
            raise ValueError(
                f"labels{of} must have one entry for each along the first axis of the data, whose "
                f"shape is {values.shape}; got shape {np.shape(labels)}."
            )
        axes = (Axis(name or axes[0].name, as_labels(labels)), *axes[1:])
    if not isinstance(errors, str) or errors not in NOISE_MODELS:
        raise ValueError(f"errors{of} must be one of {listed([*NOISE_MODELS])}; got {errors!r}.")
    if errors == "student_t":
        check_number(f'df{of}, which errors="student_t" needs,', df)
    df = float(df) if errors == "student_t" else np.inf
    found = DataSet(path, values, axes, errors, df, np.ones(values.shape), {})
    rule = f"With errors={errors!r}, the data must be {found.noise.support}"
    _require(found, found.noise.can_give(values), rule, values)
    return _with_sd(found, sd, f"sd{of}") if found.noise.has_sd else found


def _with_sd(data: DataSet, sd: Any, name: str) -> DataSet:
    if sd is None:
        raise TypeError(
            f"errors={data.errors!r} needs the {name}: a number, an array like the data, or the "
            "name of a parameter."
        )
    if (by_label := parts_of(sd)) is not None:
        wanted = data.axes[-1].labels if data.axes else None
        if wanted is None or set(wanted) != set(by_label):
            raise ValueError(
                f"{name} names {listed([*by_label])}, which are not the data's labels."
            )
        sd = [by_label[label] for label in wanted]
    entries = np.asarray(aligned(sd, data.axes, name))
    try:
        entries = np.broadcast_to(entries, data.values.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {entries.shape}, where the data have {data.values.shape}."
        ) from None
    names = dict.fromkeys(str(x) for x in entries.flat if isinstance(x, str))
    named = {each: np.asarray(entries == each) for each in names}
    numbers = _numbers(np.where(sum(named.values()), 1.0, entries.astype(object)), name)
    _require(data, (numbers > 0) & (numbers < np.inf), "sd must be positive and finite", numbers)
    return data._replace(sd=np.where(numbers > 0, numbers, 1.0), named_sds=named)


def _numbers(array: Any, name: str) -> np.ndarray:
    array = np.asarray(array)
    try:
        if array.dtype.kind in "biufO" and not any(isinstance(x, str) for x in array.flat):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be real numbers; got {array.ravel()[:3].tolist()!r}.")


def _require(data: DataSet, holds: np.ndarray, rule: str, values: np.ndarray) -> None:
    """Refuse the first observed value for which the `rule` does not hold."""
    for index in np.flatnonzero(~holds & ~np.isnan(data.values))[:1]:
        raise ValueError(f"{rule}; got {values.flat[index]:g} for {data.label(index)}.")
