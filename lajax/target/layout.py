"""Translate between a user's position, in any structure, and the flat vectors used inside.

A flat vector holds the arrays in JAX's order, which sorts a dict's keys. Whatever goes back to the
user has the keys in the user's own order, and whatever comes from the user is matched by label.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from lajax.target.constants import Text, as_written, with_texts, without_texts
from lajax.target.labels import Axis, Labelled, aligned, array_axes, array_labels, by_label

ABSENT = object()
"""Stands for an array that a partial tree leaves out."""


@dataclass(frozen=True)
class Layout:
    """The structure of a position. Hashable, so it can be static under `jax.jit`.

    A list of numbers counts as one array, wherever it stands in the pytree.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    skeleton: PyTree = field(compare=False, repr=False)
    """The position as the user ordered it, with the number of each array in its place."""
    labels: tuple[tuple[str, ...], ...] = field(compare=False)
    """For each array, the labels along its last axis, if it came with any."""
    axes: tuple[tuple[Axis, ...], ...] = field(compare=False)
    """For each array, the name and labels of every axis; () if it came with none."""
    integers: dict[int, Any] = field(default_factory=dict, compare=False)
    """The arrays that a prior fixes at integers or booleans, by number, as they were written."""
    texts: tuple[Text, ...] = field(default=(), compare=False)
    """The strings that a prior fixes. Only the user's functions see them."""

    @classmethod
    def of(cls, position: PyTree, batch_axes: int = 0) -> "Layout":
        position = ordered_map(_as_container, position, _is_list_of_numbers)
        leaves, treedef = jax.tree.flatten(position, is_leaf=_is_list_of_numbers)
        skeleton = _in_order_of(position, jax.tree.unflatten(treedef, range(len(leaves))))
        shapes = tuple(np.shape(leaf)[batch_axes:] for leaf in leaves)
        axes = tuple(map(_own_axes, leaves, shapes))
        return cls(treedef, shapes, skeleton, tuple(map(array_labels, leaves)), axes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each array lies in a flat vector."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def leaf_names(self) -> list[str]:
        """One name for each array: ``rate``, ``soil.depth``, or ``x`` for a bare array."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.skeleton)]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        return [f"x{name}" if name[:1].isdigit() or not name else name for name in names]

    @property
    def names(self) -> list[str]:
        """One name for each coordinate: ``rate``, ``w[0]``, ``w[1]``."""
        names = []
        for name, shape, labels in zip(self.leaf_names, self.shapes, self.labels, strict=True):
            if labels and len(shape) == 1:
                is_bare = isinstance(self.skeleton, int)
                names += [label if is_bare else f"{name}[{label}]" for label in labels]
            else:
                names += [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]
        return names

    @property
    def leaf_order(self) -> list[int]:
        """The numbers of the arrays, in the user's order."""
        order: list[int] = []
        ordered_map(order.append, self.skeleton)
        return order

    @property
    def order(self) -> list[int]:
        """The flat coordinates, in the user's order."""
        slices = self.slices
        return [i for leaf in self.leaf_order for i in range(self.size)[slices[leaf]]]

    def describe(self, flat: Float[np.ndarray, " d"]) -> str:
        """A position in words, as ``rate=0.5, w[0]=2``."""
        names = self.names
        return ", ".join(f"{names[i]}={flat[i]:.4g}" for i in self.order)

    def unflatten(self, flat: Any) -> PyTree:
        """Give NumPy or JAX vectors the user's structure. Leading axes are kept."""
        return self._assemble(self._split(flat))

    def argument(self, flat: Any) -> PyTree:
        """What a user's function is given at one position, which may be traced."""
        leaves = self._split(flat)
        for leaf, written in self.integers.items():
            leaves[leaf] = copy.copy(written)
        return with_texts(self._assemble(leaves), self.texts)

    def each(self, flat: Float[np.ndarray, "n d"]) -> Iterator[PyTree]:
        """`argument` for each position, in writable copies, with scalars that are Python floats."""
        columns = self._split(np.array(flat, np.float64))
        for leaf, written in self.integers.items():
            columns[leaf] = [as_written(written, value) for value in columns[leaf]]
        positions = map(self._assemble, zip(*columns, strict=True))
        return (with_texts(each, self.texts) for each in positions) if self.texts else positions

    def flatten(self, tree: PyTree, name: str, batch_axes: int = 0) -> Float[np.ndarray, "... d"]:
        """Join `tree` into float64 vectors. Errors call it `name`."""
        parts = self.parts(tree, name)
        return self._join(
            [self.array(i, part, name) for i, part in enumerate(parts)], name, batch_axes
        )

    def ravel(self, tree: PyTree, name: str) -> Any:
        """Like `flatten`, for arrays that may be traced and have leading axes. Keeps the dtype."""
        parts = [self.entries(i, part, name) for i, part in enumerate(self.parts(tree, name))]
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(parts)) else np
        leaves = [
            xp.moveaxis(xp.asarray(part), 0, -1)
            if labels and isinstance(part, list)
            else xp.asarray(part)
            for part, labels in zip(parts, self.labels, strict=True)
        ]
        return self._join(leaves, name, max(leaves[0].ndim - len(self.shapes[0]), 0))

    def broadcast(self, tree: PyTree, name: str, default: Any = None) -> Float[np.ndarray, " d"]:
        """Like `flatten`, but one number may stand for an array, or for the whole position.

        Given a flat `default`, names may be left out, and None may stand for a number.
        """
        if tree is None or (_is_leaf(tree) and by_label(tree) is None and np.ndim(tree) == 0):
            parts = [tree] * len(self.shapes)
        else:
            parts = self.parts(tree, name, is_partial=default is not None)
        leaves = []
        for i, (part, shape) in enumerate(zip(parts, self.shapes, strict=True)):
            fill = None
            if default is not None:
                fill = np.broadcast_to(default, self.size)[self.slices[i]].reshape(shape)
            leaf = self.array(i, part, name, fill)
            leaves.append(np.full(shape, leaf) if leaf.ndim == 0 else leaf)
        return self._join(leaves, name, 0)

    def parts(self, tree: PyTree, name: str, is_partial: bool = False) -> list[Any]:
        """What `tree` holds in the place of each array; `ABSENT` where a partial one has none."""
        tree = without_texts(tree, self.texts, name)
        try:
            found = dict(_match(self.skeleton, tree, is_partial))
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the structure of the position, {self.treedef}; got {tree!r}."
            ) from None
        return [found.get(i, ABSENT) for i in range(len(self.shapes))]

    def entries(self, leaf: int, part: Any, name: str, is_partial: bool = False) -> Any:
        """`part` as a list in the order of that array's labels, if both have labels."""
        part = aligned(part, self.axes[leaf], name)
        labels, given = self.labels[leaf], by_label(part)
        if given is None:
            return part
        if not labels:
            if array_labels(part):
                warnings.warn(
                    f"{name} has the labels {list(given)}, but the position has none to match them "
                    "to, so it is read in order. Give the position the same labels.",
                    stacklevel=2,
                )
            return part
        _check_labels(labels, given, is_partial, name)
        return [given.get(label) for label in labels]

    def array(self, leaf: int, part: Any, name: str, fill: np.ndarray | None = None) -> np.ndarray:
        """The numbers in `part`, with those of `fill` in place of any that it leaves out."""
        if fill is not None and (part is None or part is ABSENT):
            return fill
        entries = self.entries(leaf, part, name, is_partial=fill is not None)
        if isinstance(entries, list) and entries is not part:  # One for each label.
            if fill is not None:
                entries = [fill[..., i] if x is None else x for i, x in enumerate(entries)]
            return np.moveaxis(_as_floats(entries, name), 0, -1)
        if fill is not None and isinstance(entries, list | tuple):
            boxed = np.array(entries, dtype=object)
            if boxed.shape == fill.shape:
                return _as_floats(np.where(np.equal(boxed, None), fill, boxed).tolist(), name)  # type: ignore[call-overload]
        return _as_floats(entries, name)

    def _split(self, flat: Any) -> list[Any]:
        parts = zip(self.slices, self.shapes, strict=True)
        return [flat[..., part].reshape(flat.shape[:-1] + shape) for part, shape in parts]

    def _assemble(self, leaves: Any) -> PyTree:
        if any(self.axes):
            leaves = [
                Labelled.of(leaf, labels, axes) if axes and isinstance(leaf, np.ndarray) else leaf
                for leaf, labels, axes in zip(leaves, self.labels, self.axes, strict=True)
            ]
        if type(self.skeleton) is dict and self.treedef.num_nodes == len(leaves) + 1:
            return {key: leaves[leaf] for key, leaf in self.skeleton.items()}  # the usual, quickly
        return ordered_map(leaves.__getitem__, self.skeleton)

    def _join(self, leaves: list[np.ndarray], name: str, batch_axes: int) -> np.ndarray:
        batch = leaves[0].shape[:batch_axes]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if len(batch) != batch_axes or leaf.shape != batch + shape:
                stacked = ", after its leading axis" if batch_axes else ""
                raise ValueError(
                    f"{name} has shape {leaf.shape} where the position has shape {shape}{stacked}."
                )
        columns = [leaf.reshape(*batch, math.prod(leaf.shape[batch_axes:])) for leaf in leaves]
        return columns[0].__array_namespace__().concat(columns, axis=-1)


def ordered_map(
    function: Callable[[Any], Any], tree: PyTree, is_leaf: Callable[[Any], bool] | None = None
) -> PyTree:
    """`jax.tree.map`, but a dict keeps the order of its keys, and is visited in that order."""
    if isinstance(tree, int) or (is_leaf is not None and is_leaf(tree)) or _is_leaf(tree):
        return function(tree)
    if isinstance(tree, dict):
        mapped = tree.copy()
        mapped.update((key, ordered_map(function, child, is_leaf)) for key, child in tree.items())
        return mapped
    children, treedef = _one_level(tree)
    return treedef.unflatten(ordered_map(function, child, is_leaf) for child in children)


def _own_axes(leaf: Any, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """One for each axis in `shape`, which leaves out any batch axes of `leaf`."""
    axes = (Axis(),) * len(shape) + array_axes(leaf)
    axes = axes[len(axes) - len(shape) :]
    return axes if any(map(any, axes)) else ()


def _in_order_of(position: PyTree, skeleton: PyTree) -> PyTree:
    if isinstance(skeleton, int):
        return skeleton
    if isinstance(position, dict):
        ordered = position.copy()
        ordered.update((key, _in_order_of(child, skeleton[key])) for key, child in position.items())
        return ordered
    children, treedef = _one_level(skeleton)
    return treedef.unflatten(map(_in_order_of, _one_level(position)[0], children))


def _match(skeleton: PyTree, tree: PyTree, is_partial: bool) -> Iterator[tuple[int, Any]]:
    """Pair the number of each array with what `tree` holds in its place."""
    if isinstance(skeleton, int):
        yield skeleton, tree
        return
    if tree is None and is_partial:
        return
    wanted, given = by_label(skeleton), by_label(tree)
    if wanted is not None and given is not None:
        _check_labels(wanted, given, is_partial, "It")
        pairs = [(wanted[label], given[label]) for label in given]
    else:
        children, treedef = _one_level(skeleton)
        pairs = list(zip(children, treedef.flatten_up_to(tree), strict=True))
    for child, part in pairs:
        yield from _match(child, part, is_partial)


def _check_labels(wanted: Any, given: Any, is_partial: bool, name: str) -> None:
    if not set(given) <= set(wanted) or not (is_partial or len(given) == len(wanted)):
        raise ValueError(f"{name} has the labels {list(given)}, not the position's {list(wanted)}.")


def _one_level(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _as_container(leaf: Any) -> Any:
    """A dict in place of a mapping or a record that JAX does not know."""
    if isinstance(leaf, Mapping) or getattr(getattr(leaf, "dtype", None), "names", None):
        return ordered_map(_as_container, by_label(leaf), _is_list_of_numbers)
    return leaf


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, Number) or _is_list_of_numbers(item) for item in node
    )


def _as_floats(leaf: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(leaf, float if isinstance(leaf, int) else None)  # of any size
        if array.dtype.kind not in "OSUcV":
            return array.astype(np.float64)
    except ValueError:
        pass
    raise TypeError(f"{name} must hold real numbers; got {leaf!r}.")
