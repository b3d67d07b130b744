"""Translate between a user's position, in any structure, and the flat vectors used inside."""

import math
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree


@dataclass(frozen=True)
class Layout:
    """The structure of a position. Hashable, so it can be static under `jax.jit`.

    A list of numbers counts as one array, wherever it stands in the pytree.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, position: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(position, is_leaf=_is_list_of_numbers)
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def leaf_names(self) -> list[str]:
        """One name for each array: ``rate``, ``soil.depth``, or ``x`` for a bare array."""
        skeleton = self.treedef.unflatten(range(len(self.shapes)))
        paths = [path for path, _ in jax.tree.leaves_with_path(skeleton)]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        return [f"x{name}" if name[:1].isdigit() or not name else name for name in names]

    @property
    def names(self) -> list[str]:
        """One name for each coordinate: ``rate``, ``w[0]``, ``w[1]``."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.leaf_names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def unflatten(self, flat: Any) -> PyTree:
        """Give NumPy or JAX vectors the user's structure. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def flatten(self, tree: PyTree, name: str, batch_axes: int = 0) -> Float[np.ndarray, "... d"]:
        """Join `tree` into float64 vectors. Errors call it `name`."""
        leaves = self._leaves(tree, name)
        batch = leaves[0].shape[:batch_axes]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if len(batch) != batch_axes or leaf.shape != batch + shape:
                stacked = ", after its leading axis" if batch_axes else ""
                raise ValueError(
                    f"{name} has shape {leaf.shape} where the position has shape {shape}{stacked}."
                )
        columns = [leaf.reshape(*batch, math.prod(leaf.shape[batch_axes:])) for leaf in leaves]
        return np.concatenate(columns, axis=-1)

    def broadcast(self, tree: PyTree, name: str) -> Float[np.ndarray, " d"]:
        """Like `flatten`, but one number may stand for an array, or for the whole position."""
        if jax.tree_util.all_leaves([tree]) and np.ndim(tree) == 0:
            return np.full(self.size, _as_floats(tree, name))
        filled = [
            np.full(shape, leaf) if leaf.ndim == 0 else leaf
            for leaf, shape in zip(self._leaves(tree, name), self.shapes, strict=True)
        ]
        return self.flatten(self.treedef.unflatten(filled), name)

    def _leaves(self, tree: PyTree, name: str) -> list[np.ndarray]:
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the structure of the position, {self.treedef}; got {tree!r}."
            ) from None
        return [_as_floats(leaf, name) for leaf in leaves]


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, Number) or _is_list_of_numbers(item) for item in node
    )


def _as_floats(leaf: Any, name: str) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUc":
        raise TypeError(f"{name} must hold real numbers; got {leaf!r}.")
    return array.astype(np.float64)
