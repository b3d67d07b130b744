"""The arguments that `sample`, `tune` and `AskTell` share, declared once."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from jaxtyping import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Options:
    """As the user gave them, unchecked. The docstring of `lajax.sample` describes each."""

    prior: Any = None
    scale: PyTree = None
    bounds: Any = None
    logprior_fn: Callable[[Any], Any] | None = None
    max_evaluations: int | None = None
    evaluations: tuple[PyTree, Any] | None = None
    store: str | os.PathLike | None = None
    executor: Executor | int | None = None
    timeout: float | None = None
    progress: bool = True
    explore: bool | int = True
    tolerance: float | None = None
    extra_starts: Sequence[PyTree] = ()
    batch_size: int | None = None
    zero_density_errors: type[Exception] | Sequence[type[Exception]] = ()
    verify_store: bool = True
    retry_failed: bool = False


def takes_options(
    positional: str = "", without: Sequence[str] = ()
) -> Callable[[Function], Function]:
    """Give a function that ends in ``**options`` a signature that spells out the `Options`.

    `positional` lists, in order, the arguments that may follow its own positional ones without a
    keyword. The options in `without` are refused.
    """

    def decorate(function: Function) -> Function:
        own, shared = inspect.signature(function), inspect.signature(Options).parameters
        known = {name: p for name, p in own.parameters.items() if p.kind != p.VAR_KEYWORD}
        first = [name for name, p in known.items() if p.kind != p.KEYWORD_ONLY] + positional.split()
        known |= {name: p for name, p in shared.items() if name not in {*known, *without}}
        kind = inspect.Parameter
        signature = own.replace(
            parameters=[known.pop(name).replace(kind=kind.POSITIONAL_OR_KEYWORD) for name in first]
            + [p.replace(kind=kind.KEYWORD_ONLY) for p in known.values()]
        )

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            try:
                arguments = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{function.__qualname__}() {error}") from None
            return function(**arguments)

        vars(wrapper)["__signature__"] = signature
        return cast(Function, wrapper)

    return decorate
