"""Work in float64 inside a program that is otherwise in float32.

A trend is a small difference of large terms, so it needs float64 whatever its caller's precision.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.tree_util import Partial


def widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, given float64 and traced under it, with its results in the caller's precision."""

    @custom_vmap
    def call(*arguments: Any) -> Any:
        dtype = jnp.result_type(float)
        with jax.enable_x64(True):
            return _cast(dtype, function(*_cast(jnp.float64, arguments)))

    @call.def_vmap
    def _(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        # Left to itself, vmap would trace the float64 operations again under float32.
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = widened(jax.vmap(function, axes, axis_size=size))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_float64(method: Callable[..., Any], *fixed: Any) -> Partial:
    """``method(*fixed, ...)``, worked in float64 and returned in JAX's present precision.

    Under float64 the `fixed` arrays are arguments, so that another run can reuse the compiled code.
    Under float32 they must be constants, since arguments would be rounded.
    """
    if jax.enable_x64.value:
        return Partial(method, *jax.device_put(fixed))
    with jax.enable_x64(True):
        return Partial(widened(jax.jit(functools.partial(method, *jax.device_put(fixed)))))


def _cast(dtype: Any, tree: Any) -> Any:
    def cast(leaf: Any) -> Any:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)
