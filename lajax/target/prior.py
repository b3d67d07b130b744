"""A prior given as named distributions: their product, over a flat position."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.target.constants import Text, is_text, texts_in, without_texts
from lajax.target.distributions import Circular, Distribution, Fixed, Periodic, inside
from lajax.target.factors import as_distribution, from_description
from lajax.target.labels import Labelled, array_axes, by_label
from lajax.target.layout import ABSENT, Layout, ordered_map


class Factor(NamedTuple):
    """A distribution over the coordinates from `start` on, arranged in `shape`."""

    start: int
    shape: tuple[int, ...]
    distribution: Distribution
    is_periodic: bool = False

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


@dataclass(frozen=True, eq=False)
class Prior:
    """A normalised density, whose factors cover every coordinate in order."""

    layout: Layout
    """It holds the fixed integers, booleans and strings."""
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, given: Any, example: PyTree = None) -> "Prior":
        """An `example` position, whole or in part, sets the shapes that the prior leaves open."""
        entries, texts = _entries(given, ""), tuple(texts_in(given))
        layout = Layout.of(ordered_map(lambda entry: np.zeros(entry.shape), entries))
        parts = layout.parts(entries, "prior")
        if example is not None:
            example = without_texts(example, texts, "initial_position")
            layout = _widened(layout, example, needs_dicts=bool(texts))
            parts = _in_layout(layout, entries)
        factors: list[Factor] = []
        for entry, span, shape, name in zip(
            parts, layout.slices, layout.shapes, layout.leaf_names, strict=True
        ):
            factors += entry.factors(span.start, shape, name)
        return cls(_with_constants(layout, factors, texts), tuple(factors))

    @classmethod
    def from_description(cls, layout: Layout, described: list) -> "Prior":
        """The inverse of `described`."""
        factors, texts = [], []
        for start, shape, name, parameters in described:
            if name == "text":
                texts.append(Text(*parameters))
            else:
                factors.append(Factor(start, shape, from_description(name, parameters)))
        return cls(_with_constants(layout, factors, tuple(texts)), tuple(factors))

    def described(self) -> list | None:
        """Each factor as (start, shape, name, parameters); None if some factor has no name.

        A string follows as a factor of no coordinates, with the name "text".
        """
        found = [(f.start, f.shape, *(f.distribution.description or ())) for f in self.factors]
        found += [(0, (0,), "text", (x.path, x.place, x.plain)) for x in self.layout.texts]
        return found if all(f.distribution.description for f in self.factors) else None

    def turned_to(self, bounds: Float[np.ndarray, "2 d"]) -> "Prior":
        """The same density, with each circular factor on the turn that `bounds` ask for."""
        factors = [
            f._replace(
                distribution=f.distribution.turned_to(*bounds[:, f.span].reshape(2, *f.shape))
            )
            if isinstance(f.distribution, Circular)
            else f
            for f in self.factors
        ]
        return replace(self, factors=tuple(factors))

    @property
    def limits(self) -> Float[np.ndarray, "2 d"]:
        sides = (
            [
                np.broadcast_to(side, f.shape).ravel()
                for side in (f.distribution.lower, f.distribution.upper)
            ]
            for f in self.factors
        )
        return np.hstack(list(sides)).astype(float)

    @property
    def is_periodic(self) -> np.ndarray:
        return np.concatenate([np.full(math.prod(f.shape), f.is_periodic) for f in self.factors])

    def logpdf(self, position: Float[Array, " d"]) -> Float[Array, ""]:
        """-inf outside the support, and also at a limit where the density is infinite."""
        lower, upper = self.limits.astype(position.dtype)
        for factor in self.factors:
            if isinstance(factor.distribution, Circular):
                lower[factor.span], upper[factor.span] = -np.inf, np.inf
        terms = [f.distribution.logpdf(position[f.span].reshape(f.shape)) for f in self.factors]
        total = jnp.asarray(sum(map(jnp.sum, terms)), position.dtype)
        is_inside = jnp.all((lower <= position) & (position <= upper))
        return jnp.where(is_inside & jnp.isfinite(total), total, -jnp.inf)

    def quantile(self, levels: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Turn uniform numbers into draws, which are finite and never on a limit."""
        return self._by_factor(lambda distribution: distribution.quantile, levels)

    def marginal_quantile(self, levels: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """The quantiles of each coordinate by itself."""
        return self._by_factor(lambda distribution: distribution.marginal_quantile, levels)

    def _by_factor(self, method: Callable[[Distribution], Any], levels: np.ndarray) -> np.ndarray:
        parts = [
            method(f.distribution)(levels[:, f.span].reshape(-1, *f.shape)) for f in self.factors
        ]
        flat = np.hstack([np.reshape(part, (len(levels), -1)) for part in parts])
        return inside(flat, *self.limits)


def _with_constants(layout: Layout, factors: list[Factor], texts: tuple[Text, ...]) -> Layout:
    integers = {}
    for leaf, (span, shape) in enumerate(zip(layout.slices, layout.shapes, strict=True)):
        own = [f.distribution for f in factors if span.start <= f.start < span.stop]
        written = [x.written for x in own if isinstance(x, Fixed) and not x.is_float]
        if len(written) == len(own) > 0:
            value = written[0] if len(own) == 1 else np.concatenate(list(map(np.ravel, written)))
            integers[leaf] = np.broadcast_to(value, shape) if shape else value
    return replace(layout, integers=integers, texts=texts)


@dataclass(frozen=True)
class _Entry:
    """The prior of one array: a single distribution, or a list of them laid end to end."""

    items: tuple[tuple[Distribution, bool], ...]
    is_list: bool

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [distribution.shape for distribution, _ in self.items]
        return (sum(map(math.prod, shapes)),) if self.is_list else shapes[0]

    def factors(self, start: int, shape: tuple[int, ...], name: str) -> list[Factor]:
        first, is_periodic = self.items[0]
        can_broadcast = not self.is_list and not first.is_joint and _broadcasts(first.shape, shape)
        if shape != self.shape and not can_broadcast:
            raise ValueError(
                f"The prior of {name} has shape {self.shape}, but initial_position has {shape}."
            )
        if not self.is_list:
            return [Factor(start, shape, first, is_periodic)]
        found = []
        for distribution, is_periodic in self.items:
            found.append(Factor(start, distribution.shape, distribution, is_periodic))
            start = found[-1].span.stop
        return found


def _entries(given: Any, name: str) -> PyTree:
    """`given`, with an `_Entry` in the place of each array."""
    if isinstance(given, Mapping) or hasattr(given, "iloc"):
        numbers = {key: child for key, child in given.items() if not is_text(child)}
        if not numbers:
            raise ValueError("prior must name at least one parameter.")
        return {key: _entries(x, f"{name}.{key}".lstrip(".")) for key, x in numbers.items()}
    name = name or "x"
    if not _is_sequence(given, name):
        return _Entry((_item(given, name),), is_list=False)
    return _Entry(tuple(_item(each, f"{name}[{i}]") for i, each in enumerate(given)), is_list=True)


def _is_sequence(given: Any, name: str) -> bool:
    if not isinstance(given, list | tuple):
        return False
    if not given:
        raise ValueError(f"The prior of {name} is empty.")
    return len(given) != 2 or not all(map(_is_limit, given))


def _is_limit(node: Any) -> bool:
    if isinstance(node, list):
        return all(map(_is_limit, node))
    return node is None or (not isinstance(node, tuple) and np.asarray(node).dtype.kind in "iuf")


def _item(given: Any, name: str) -> tuple[Distribution, bool]:
    try:
        distribution = as_distribution(given)
    except ValueError as error:
        raise ValueError(f"The prior of {name} is refused: {error}.") from None
    return distribution, isinstance(given, Periodic) or isinstance(distribution, Circular)


def _widened(layout: Layout, example: PyTree, needs_dicts: bool) -> Layout:
    """The layout of `example` if that names every parameter, else `layout` with its shapes."""
    parts = layout.parts(example, "initial_position, to match prior,", is_partial=True)
    is_same_kind = isinstance(example, Mapping | tuple) or by_label(layout.skeleton) is None
    if needs_dicts:  # to put strings in, at the places that the prior has them
        is_same_kind = False
    if is_same_kind and all(part is not ABSENT and part is not None for part in parts):
        if isinstance(layout.skeleton, int) and isinstance(example, tuple):
            return Layout.of(np.array(example))
        return Layout.of(example)
    arrays = [
        np.zeros(shape if part is ABSENT or part is None else np.shape(part))
        for part, shape in zip(parts, layout.shapes, strict=True)
    ]
    for leaf, part in enumerate(parts):
        if axes := array_axes(part):
            arrays[leaf] = Labelled.of(arrays[leaf], axes[-1].labels, axes)
    return Layout.of(ordered_map(arrays.__getitem__, layout.skeleton))


def _in_layout(layout: Layout, entries: PyTree) -> list[_Entry]:
    parts = layout.parts(entries, "prior")
    if not all(isinstance(part, _Entry) for part in parts):
        raise ValueError("prior and initial_position must have the same structure.")
    return parts


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(length in (1, wanted) for length, wanted in pairs)
