"""Translate between a simulator's output, in any structure, and the plain arrays used inside.

An output has three forms:

    the user's object  <--build--  a full array  <--expand--  its values
                       --read-->                 --reduce-->

The full array has every number, in the order of the first output. It is what a store keeps. The
values are what is approximated: they leave out the entries that are NaN at every point.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lajax.target.parts import Part, as_real_array, part_from, read_part


class StructureChanged(ValueError):
    """An output shows that those before it were read wrongly. A run must start over."""


@dataclass(frozen=True)
class Structure:
    """All of an output but its numbers. Hashable, so it can be static under `jax.jit`."""

    text: str = field(repr=False)
    """The output's `Part`, in JSON."""
    missing: tuple[int, ...] = ()
    """The places, in the flattened full array, of the entries that are NaN at every point."""
    as_array: bool = False
    """Whether the user's object is the full array itself, for a density that needs one."""

    @classmethod
    def read(cls, output: Any) -> tuple["Structure", np.ndarray]:
        """The structure of `output`, and its full array, which is a float64 copy."""
        part, full = read_part(output, "output")
        return cls(json.dumps(part.described())), full

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Structure":
        return cls(json.dumps(Part(list(shape)).described()))

    @classmethod
    def of_part(cls, description: dict[str, Any]) -> "Structure":
        return cls(json.dumps(part_from(description).described()))

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Structure":
        """The inverse of `described`."""
        text = cls.of_part(description["output"]).text
        return cls(text, tuple(description["missing"]), description["as_array"])

    def described(self) -> dict[str, Any]:
        output = json.loads(self.text)
        return {"output": output, "missing": list(self.missing), "as_array": self.as_array}

    def __getstate__(self) -> dict[str, Any]:
        return {"text": self.text, "missing": self.missing, "as_array": self.as_array}

    @cached_property
    def part(self) -> Part:
        return part_from(json.loads(self.text))

    @property
    def is_plain(self) -> bool:
        """Whether the simulator returns one array, with no labels."""
        return type(self.part) is Part

    @property
    def size(self) -> int:
        return self.part.size

    @property
    def full_shape(self) -> tuple[int, ...]:
        return tuple(self.part.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the values."""
        return (len(self.kept),) if self.missing else self.full_shape

    @cached_property
    def kept(self) -> np.ndarray:
        """The places of the values in the flattened full array."""
        return np.delete(np.arange(self.size), list(self.missing))

    def without(self, missing: Any) -> "Structure":
        return replace(self, missing=tuple(map(int, missing)))

    def names(self) -> list[str]:
        """One for each entry of the flattened full array, such as ``output['late'][2]``."""
        return list(self.part.names("output"))

    def numbering(self) -> Any:
        """The user's object, holding the place of each entry in the flattened full array."""
        return self.part.build(np.arange(float(self.size)))

    def build(self, full: Any) -> Any:
        """The user's object, with any leading axes. Traced arrays come back without labels."""
        return full if self.as_array else self.part.build(self._flattened(full))

    def expand(self, values: Any) -> Any:
        """The full array, for NumPy or JAX values with any leading axes."""
        if not self.missing:
            return values
        sources = np.full(self.size, -1)
        sources[self.kept] = np.arange(len(self.kept))
        sources = sources.reshape(self.full_shape)
        return values.__array_namespace__().where(sources < 0, np.nan, values[..., sources])

    def reduce(self, full: np.ndarray) -> np.ndarray:
        """The values, with any leading axes."""
        return self._flattened(full)[..., self.kept] if self.missing else full

    def check_missing(self, full: np.ndarray) -> None:
        """Raise `StructureChanged` if one of these full arrays has a number where none had."""
        found = np.isfinite(self._flattened(full)[..., list(self.missing)])
        if found.any():
            name = self.names()[self.missing[np.argwhere(found)[0, -1]]]
            raise StructureChanged(
                f"The simulator's {name} was NaN at first, and was taken for a missing value, but "
                "is finite at other points. So those first calls had failed. Start from a position "
                "at which it is finite, or leave it out of the output."
            )

    def places_in(self, other: "Structure") -> np.ndarray | slice:
        """What puts the flattened full array of `other` in this order, matching by label."""
        if other.text == self.text:
            return slice(None)
        try:
            return self.part.places_in(other.part, "output")
        except ValueError as error:
            raise ValueError(
                f"Compared with its earlier outputs, the simulator's {error}. The structure, the "
                "shapes and the labels must never change; return NaN for a failed run."
            ) from None

    def broadcast(self, tree: Any, name: str) -> np.ndarray:
        """A full array from a `tree` like the output, in which a number may stand for any part."""
        arrays = []
        for part, given, where in self.part.beside(tree, name):
            if type(part) is not Part and has_labels(given):
                own, array = read_part(given, where)
                arrays.append(array.ravel()[part.places_in(own, where)])
                continue
            array = as_real_array(given, f"{where} must be")
            try:
                array = np.broadcast_to(array.reshape(()) if array.size == 1 else array, part.shape)
            except ValueError:
                raise ValueError(
                    f"{where} has shape {array.shape}, which does not broadcast to the shape of "
                    f"its value, {tuple(part.shape)}"
                ) from None
            arrays.append(array.ravel())
        return np.concatenate(arrays).reshape(self.full_shape)

    def _flattened(self, full: Any) -> Any:
        return full.reshape((*full.shape[: full.ndim - len(self.part.shape)], self.size))


def always_nan(outputs: Sequence[np.ndarray]) -> np.ndarray:
    """The flat places that are NaN in each of these full arrays that has any finite entry."""
    masks = [np.isnan(output).ravel() for output in outputs if np.isfinite(output).any()]
    return np.flatnonzero(np.all(masks, axis=0) if masks else [])


def has_labels(array: Any) -> bool:
    return hasattr(array, "iloc") or hasattr(array, "indexes")
