"""Paid-for model calls, as users are handed them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from lajax.target.structure import Structure


class _Pair(NamedTuple):
    positions: PyTree
    values: np.ndarray


@jax.tree_util.register_pytree_with_keys_class
class Evaluations(_Pair):
    """Model calls that are paid for. `sample` takes them back as `evaluations`.

    It unpacks, indexes and compares as the pair ``(positions, values)``.

    Attributes
    ----------
    positions
        Like the position, with one leading axis. A noisy model's may hold repeats.
    values
        Log-densities, or a simulator's outputs, along the same axis, as one array.
    outputs
        The `values` in the structure, and with the labels, that the simulator gave them.
    sds
        The standard deviations that the model stated, shaped like `values` and NaN where it stated
        none. None if it never did.
    derived
        The derived quantities by name, along the same axis, and NaN where there are none.
    gradients
        With shape (n, outputs, inputs), both flattened, and NaN where the model gave none. None if
        it never did.
    structure
        What it takes to make `outputs`, or None for a plain array. Only pass it on.
    """

    sds: np.ndarray | None
    derived: dict[str, np.ndarray]
    gradients: np.ndarray | None
    structure: Structure | None

    def __new__(
        cls,
        positions: PyTree,
        values: np.ndarray,
        *,
        sds: np.ndarray | None = None,
        derived: Mapping[str, np.ndarray] | None = None,
        gradients: np.ndarray | None = None,
        structure: Structure | None = None,
    ) -> Self:
        if not isinstance(derived, Mapping | None):
            raise TypeError(f"derived in evaluations must be a dict of arrays; got {derived!r}.")
        self = super().__new__(cls, positions, values)
        self.sds, self.derived = sds, dict(derived or {})
        self.gradients, self.structure = gradients, structure
        return self

    @property
    def outputs(self) -> Any:
        return self.values if self.structure is None else self.structure.build(self.values)

    # The named tuple's own versions of these two would bypass `__new__`.
    @classmethod
    def _make(cls, iterable: Any) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**self._asdict() | vars(self) | changes)

    __replace__ = _replace

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        # JAX sorts a dict's keys, so the names travel apart, in the model's order.
        extras = {"sds": self.sds, "derived": self.derived, "gradients": self.gradients}
        fields = self._asdict() | extras
        children = [(jax.tree_util.GetAttrKey(name), child) for name, child in fields.items()]
        return children, (tuple(self.derived), self.structure)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence[Any]) -> Self:
        (names, structure), (positions, values, sds, derived, gradients) = static, children
        self = cls(positions, values, sds=sds, gradients=gradients, structure=structure)
        is_dict = isinstance(derived, dict)  # JAX also rebuilds nodes around placeholders.
        self.derived = {name: derived[name] for name in names} if is_dict else derived
        return self
