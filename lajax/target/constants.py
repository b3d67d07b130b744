"""The fixed values of a prior that are not floats, which the user's functions get as written.

An integer or a boolean is a coordinate of the flat position, like any fixed number, and only gets
its type back. A string is no part of the position: it is added to what a function is given.
"""

import json
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree


class Text(NamedTuple):
    """A string, or a list or dict of nothing but strings, and where it stands in nested dicts."""

    path: tuple[Any, ...]
    place: int
    """Among the keys of its own dict."""
    value: Any

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    @property
    def plain(self) -> Any:
        """The value as JSON gives it back."""
        return json.loads(json.dumps(self.value, default=_as_json))


def _as_json(node: Any) -> Any:
    return dict(node) if isinstance(node, Mapping) else node.tolist()


def is_text(node: Any) -> bool:
    if isinstance(node, Mapping):
        node = list(node.values())
    if isinstance(node, list | tuple):
        return bool(node) and all(map(is_text, node))
    return isinstance(node, str) or (isinstance(node, np.ndarray) and node.dtype.kind == "U")


def texts_in(tree: Any, path: tuple[Any, ...] = ()) -> Iterator[Text]:
    """In the order in which they were written."""
    if isinstance(tree, Mapping) or hasattr(tree, "iloc"):
        for place, (key, child) in enumerate(tree.items()):
            if is_text(child):
                yield Text((*path, key), place, deepcopy(child))
            else:
                yield from texts_in(child, (*path, key))


def with_texts(tree: PyTree, texts: tuple[Text, ...]) -> PyTree:
    """Put copies of `texts` into `tree`, whose dicts are changed in place."""
    for (*parents, key), place, value in texts:
        node = tree
        for parent in parents:
            node = node[parent]
        later = [(other, node.pop(other)) for other in list(node)[place:]]
        node.update([(key, deepcopy(value)), *later])
    return tree


def without_texts(tree: PyTree, texts: tuple[Text, ...], name: str) -> PyTree:
    """`tree`, which may repeat any of `texts` but not contradict them."""

    def without(node: Any, path: tuple[Any, ...], text: Text) -> Any:
        if not isinstance(node, Mapping) or (key := path[0]) not in node:
            return node
        if len(path) > 1:
            return {**node, key: without(node[key], path[1:], text)}
        if not np.array_equal(node[key], text.value):
            raise ValueError(
                f"{name} has {node[key]!r} for {text.name}, which the prior fixes at "
                f"{text.value!r}. Leave it out."
            )
        return {other: child for other, child in node.items() if other != key}

    for text in texts:
        tree = without(tree, text.path, text)
    return tree


def as_written(written: Any, value: Any) -> Any:
    """The host's float `value` of a coordinate, in the type of the integer or boolean `written`.

    They differ only at an evaluation from an earlier run, which must not pass for one of this.
    """
    if isinstance(written, np.ndarray):
        return written.copy() if np.array_equal(written.astype(float), value) else value
    if float(written) == value:
        return written
    return int(value) if value.is_integer() else value
