"""The labels along an axis of a simulator's output, as JSON that a file can hold without pickle."""

import contextlib
import datetime
import importlib
import json
import reprlib
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

Axis = dict[str, Any]
"""``{"levels": [{"name": LABEL, "dtype": text, "labels": [LABEL, ...]}, ...]}``."""

_PLAIN_TIMES = {"date": datetime.date, "time": datetime.time}
# Labels that JSON cannot spell, such as members of an Enum, by their text.
_seen_in_this_process: dict[str, Any] = {}


def library(name: str) -> Any:
    """pandas or xarray, which only those whose models use them need to have."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"These outputs were {name} objects. To read them: pip install {name}"
        ) from error


def encode_label(label: Any) -> Any:
    """A number, a string or None stands for itself, and anything else is ``{kind: content}``."""
    kind = type(label).__name__
    if isinstance(label, np.datetime64 | np.timedelta64):
        return encode_label(library("pandas").Index([label])[0])
    if isinstance(label, np.generic):
        return encode_label(label.item())
    if label is None or kind in ("NAType", "NaTType") or (kind == "float" and np.isnan(label)):
        return None
    if kind in ("str", "int", "float", "bool"):
        return label
    if isinstance(label, tuple):
        return {"tuple": list(map(encode_label, label))}
    if isinstance(label, datetime.date | datetime.time):
        return {kind if kind in _PLAIN_TIMES else "datetime": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"timedelta": str(library("pandas").Timedelta(label))}
    if kind == "Period":
        return {"period": [label.ordinal, label.freqstr]}
    if kind == "Interval":
        return {"interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    _seen_in_this_process[repr(label)] = label
    return {"object": repr(label)}


def decode_label(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    if kind == "tuple":
        return tuple(map(decode_label, content))
    if kind in _PLAIN_TIMES:
        return _PLAIN_TIMES[kind].fromisoformat(content)  # type: ignore[attr-defined]
    if kind == "object":
        if content not in _seen_in_this_process:
            raise ValueError(
                f"The simulator's output has the label {content}, which a file cannot hold. Label "
                "it with numbers, strings, dates or tuples of these."
            )
        return _seen_in_this_process[content]
    pandas = library("pandas")
    if kind == "period":
        return pandas.Period(ordinal=content[0], freq=content[1])
    if kind == "interval":
        return pandas.Interval(*map(decode_label, content))
    return {"datetime": pandas.Timestamp, "timedelta": pandas.Timedelta}[kind](content)


def encode_axis(index: Any) -> Axis:
    """`index` is a pandas Index or MultiIndex."""
    return {"levels": [_encode_level(index.get_level_values(i)) for i in range(index.nlevels)]}


def decode_axis(axis: Axis) -> Any:
    levels = list(map(_decode_level, axis["levels"]))
    return levels[0] if len(levels) == 1 else library("pandas").MultiIndex.from_arrays(levels)


def labels_along(*axes: Axis) -> list[Any]:
    """The encoded label at each place along `axes`, which lie side by side."""
    levels = [level["labels"] for axis in axes for level in axis["levels"]]
    if len(levels) == 1:
        return levels[0]
    return [{"tuple": list(labels)} for labels in zip(*levels, strict=True)]


def find_labels(wanted: Sequence[Any], given: Sequence[Any], where: str) -> np.ndarray:
    """The place in `given` of each encoded label in `wanted`. Equal labels pair up in order."""
    if wanted == given:
        return np.arange(len(wanted))
    keys, places = _numbered(wanted), {key: i for i, key in enumerate(_numbered(given))}
    if places.keys() == set(keys):
        return np.array([places[key] for key in keys])
    known = set(keys)
    new = [decode_label(given[i]) for key, i in places.items() if key not in known]
    lost = [decode_label(x) for x, key in zip(wanted, keys, strict=True) if key not in places]
    changes = [f"has the new labels {reprlib.repr(new)}"] * bool(new)
    changes += [f"lacks the labels {reprlib.repr(lost)}"] * bool(lost)
    raise ValueError(f"{where} {' and '.join(changes)}")


def _numbered(labels: Sequence[Any]) -> list[tuple[Hashable, int]]:
    """Each label, with how many equal ones come before it."""
    counts: Counter = Counter()
    numbered = []
    for label in labels:
        key = (json.dumps(label),) if isinstance(label, dict) else label
        numbered.append((key, counts[key]))
        counts[key] += 1
    return numbered


def _encode_level(index: Any) -> dict[str, Any]:
    level = {"name": encode_label(index.name), "dtype": str(index.dtype)}
    if level["dtype"] == "category":
        level |= {"categories": _encode_level(index.categories), "ordered": bool(index.ordered)}
    elif index.dtype.kind in "mM" and getattr(index, "freqstr", None):
        level["freq"] = index.freqstr
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf" and not index.hasnans
    return level | {"labels": index.tolist() if is_plain else list(map(encode_label, index))}


def _decode_level(level: dict[str, Any]) -> Any:
    pandas, dtype = library("pandas"), level["dtype"]
    if dtype == "category":
        dtype = pandas.CategoricalDtype(_decode_level(level["categories"]), level["ordered"])
    labels, name = list(map(decode_label, level["labels"])), decode_label(level["name"])
    try:
        index = pandas.Index(labels, dtype=dtype, name=name, tupleize_cols=False)
    except (TypeError, ValueError):  # The name of a type that this pandas cannot parse.
        index = pandas.Index(labels, name=name, tupleize_cols=False)
    with contextlib.suppress(KeyError, ValueError):
        index.freq = level["freq"]
    return index
