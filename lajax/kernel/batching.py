"""Control flow that stays cheap under `jax.vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from lajax.checks import is_traced
from lajax.surrogate.local.arrays import any_chain

Carry = TypeVar("Carry")


def is_eager() -> bool:
    """Whether operations run now, perhaps under `vmap`, and are not being traced for later."""
    return not isinstance(jnp.negative(0), jax.core.Tracer)


def beneath_vmap(caller: Callable[[Callable[[], Any]], Any], function: Callable, *args: Any) -> Any:
    """``function(*args)``, carried out by `caller` on concrete arrays even under an eager `vmap`.

    `caller` is given a function of no arguments, which computes the result for the whole batch.
    """
    if not is_traced(args):
        return caller(lambda: function(*args))
    intercepted = custom_vmap(function)

    @intercepted.def_vmap
    def _(_size: int, is_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = beneath_vmap(caller, jax.vmap(function, axes), *args)
        return result, jax.tree.map(lambda _: True, result)

    return intercepted(*args)


def all_chains(array: Array) -> np.ndarray:
    """The values in `array`, with the axes of any eager `vmap` leading."""
    found = []

    def note(compute: Callable[[], Array]) -> Array:
        found.append(compute())
        return found[0]

    beneath_vmap(note, lambda array: array, array)
    return np.asarray(found[0])


def when_any(flag: Bool[Array, ""], update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `update` if any chain's `flag` is set. It must leave the other chains as they are."""

    def run_once(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        # Without the barrier, XLA moves work on unchanged inputs out of the loop, into every step.
        is_pending, carry = jax.lax.optimization_barrier(loop)
        return ~is_pending, update(carry)

    # A loop that runs once or never, since XLA updates a loop's cache in place but copies a cond's.
    return jax.lax.while_loop(lambda loop: loop[0], run_once, (any_chain(flag), carry))[1]


def select(flag: Bool[Array, ""], chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)
