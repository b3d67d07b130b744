"""What the likelihoods ask of the slow theories, as one vector of numbers.

A Cobaya component reaches a theory through a provider, as in ``provider.get_Cl(ell_factor=True)``.
Those requests are recorded once. They can then be put to the theories at any point, and answered
later from the vector alone.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class CannotSplit(Exception):
    """Why the theories cannot be approximated apart from the likelihoods, as a clause."""


class Request(NamedTuple):
    """A call of a getter of the theory that provides `product`."""

    product: str
    method: str
    args: tuple
    kwargs: dict[str, Any]

    def key(self) -> Hashable:
        return self.product, self.method, _frozen(self.args), _frozen(self.kwargs)

    def answer(self, providers: Mapping[str, Any]) -> Any:
        return getattr(providers[self.product], self.method)(*self.args, **self.kwargs)


class StandIn:
    """Takes the place of the theory that provides `product`, and passes its requests on."""

    def __init__(self, product: str, answer: Callable[[Request], Any]) -> None:
        self._product, self._answer = product, answer

    def __getattr__(self, method: str) -> Callable[..., Any]:
        vars(self)[method] = partial(self._ask, method)
        return vars(self)[method]

    def _ask(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        return self._answer(Request(self._product, method, args, kwargs))


@dataclass(frozen=True)
class _Slot:
    """Where a real number or array lies in the vector."""

    start: int
    stop: int
    shape: tuple[int, ...] | None
    """None for a number."""


class Products:
    """The layout of the vector. Integers, strings and containers are not in it, and never change.

    It has the same order in every process, so that a store can be resumed.
    """

    def __init__(self, requests: list[Request], providers: Mapping[str, Any]) -> None:
        self._requests = sorted(requests, key=lambda request: repr(request.key()))
        forms, _ = self._read(providers)
        self._forms = {x.key(): form for x, form in zip(self._requests, forms, strict=True)}

    def vector(self, providers: Mapping[str, Any]) -> Float[np.ndarray, " outputs"]:
        """The products at the point for which the theories were last computed."""
        forms, vector = self._read(providers)
        for request, form, first in zip(self._requests, forms, self._forms.values(), strict=True):
            if _frozen(form) != _frozen(first):
                raise CannotSplit(
                    f"the shapes or the integers in {request.product} change with the parameters"
                )
        return vector

    def answer(self, request: Request, vector: Float[np.ndarray, " outputs"]) -> Any:
        """A new copy each time, since a likelihood may change it in place."""
        try:
            return _filled(self._forms[request.key()], vector)
        except KeyError:
            raise CannotSplit(
                f"what is asked of {request.product} changes with the parameters"
            ) from None

    def _read(self, providers: Mapping[str, Any]) -> tuple[list[Any], np.ndarray]:
        parts: list[np.ndarray] = []
        size = 0

        def form_of(value: Any, product: str) -> Any:
            nonlocal size
            is_array = type(value) is np.ndarray
            if isinstance(value, float | np.floating) or (is_array and value.dtype.kind == "f"):
                parts.append(np.array(value, np.float64).ravel())
                start, size = size, size + parts[-1].size
                return _Slot(start, size, value.shape if is_array else None)
            if isinstance(value, dict):
                forms = {key: form_of(value[key], product) for key in sorted(value, key=repr)}
                return {key: forms[key] for key in value}
            if isinstance(value, list | tuple):
                return _like(value, [form_of(item, product) for item in value])
            if is_array and value.dtype.kind in "biuSU":
                return value.copy()
            if isinstance(value, _PLAIN):
                return value
            kind = f"an array of {value.dtype}" if is_array else f"a {type(value).__name__}"
            raise CannotSplit(f"{product} holds {kind}, which cannot be held as real arrays")

        forms = [form_of(x.answer(providers), x.product) for x in self._requests]
        return forms, np.concatenate([[], *parts])


_PLAIN = (str, int, np.integer, np.bool_, type(None))


def _filled(form: Any, vector: np.ndarray) -> Any:
    if isinstance(form, _Slot):
        if form.shape is None:
            return vector[form.start]
        return vector[form.start : form.stop].reshape(form.shape).copy()
    if isinstance(form, dict):
        return {key: _filled(item, vector) for key, item in form.items()}
    if isinstance(form, list | tuple):
        return _like(form, [_filled(item, vector) for item in form])
    return form.copy() if isinstance(form, np.ndarray) else form


def _like(sequence: list | tuple, items: list) -> Any:
    return getattr(sequence, "_make", type(sequence))(items)


def _frozen(value: Any) -> Hashable:
    """Equal for values that are, and fit for a key."""
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, dict):
        return tuple(sorted([(repr(key), _frozen(item)) for key, item in value.items()]))
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, (*_PLAIN, float, np.floating, _Slot)):
        return value
    raise CannotSplit(f"a theory is passed a {type(value).__name__}")
