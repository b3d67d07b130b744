"""Array operations arranged so that XLA does no more than their small share of work."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def as_one_task(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """``function(*arguments)``, scheduled by XLA as a unit.

    On a CPU, XLA hands operations to other threads when many are ready at once, which for tiny
    ones costs more than the work. Inside a branch, they are not ready until the branch is taken.
    """
    traced_once = jax.jit(function)

    def never(*arguments: Any) -> Tree:
        return jax.tree.map(jnp.zeros_like, traced_once.eval_shape(*arguments))

    return jax.lax.cond(jax.lax.optimization_barrier(True), traced_once, never, *arguments)


def with_vmap_rule(function: Callable[..., Tree], rule: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, which `vmap` replaces by ``rule(size, in_axes, *arguments)``, with equal results.

    Unlike a bare `custom_vmap`, it can be differentiated in reverse.
    """
    intercepted = custom_vmap(function)

    @intercepted.def_vmap
    def _(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = rule(size, in_axes, *arguments)
        return result, jax.tree.map(lambda _: True, result)

    call = jax.custom_jvp(intercepted)

    @call.defjvp
    def _(arguments: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        # The values must come from `call`, for vmap to batch the same ones with and without this.
        return call(*arguments), jax.jvp(function, arguments, tangents)[1]

    return call


@custom_vmap
def any_chain(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds for any of the vmapped chains. The result is not batched."""
    return flag


@any_chain.def_vmap
def _any_over_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_chain(flags.any(axis=0)), False


def resized(array: Array | np.ndarray, axis: int, length: int, fill: float = 0) -> Array:
    """Pad or trim one axis. On the host, since each new shape would otherwise compile."""
    axis %= array.ndim
    kept = np.asarray(array)[(slice(None),) * axis + (slice(length),)]
    padding = [(0, length - n if i == axis else 0) for i, n in enumerate(kept.shape)]
    sharding = array.sharding if isinstance(array, jax.Array) and array.committed else None
    return jax.device_put(np.pad(kept, padding, constant_values=fill), sharding)
