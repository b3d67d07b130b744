"""Checks of single arguments, shared by every entry point. Each error names its argument."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_number(
    name: str, value: Any, *, may_be_zero: bool = False, may_be_infinite: bool = False
) -> None:
    """Require a positive number. A traced one cannot be checked, and passes."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not (array > 0 or (may_be_zero and array == 0)):
        raise ValueError(f"{name} must be positive{' or zero' * may_be_zero}; got {value}.")
    if math.isinf(array) and not may_be_infinite:
        raise ValueError(f"{name} must be finite; got {value}.")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def check_function(name: str, function: Any) -> None:
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function; got {function!r}.")


def as_key(rng_key: Any) -> PRNGKeyArray:
    """Accept both kinds of JAX key, or an integer seed, and return the typed kind."""
    if isinstance(rng_key, Integral) and not isinstance(rng_key, bool):
        return jax.random.key(int(rng_key))
    dtype = getattr(rng_key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return rng_key
    if dtype == np.uint32 and rng_key.ndim:
        return jax.random.wrap_key_data(rng_key)
    raise TypeError(
        f"rng_key must be an integer, or a JAX key such as jax.random.key(0); got {rng_key!r}."
    )


def scalar_output(name: str, function: Callable[..., Any], *arguments: Any) -> Float[Array, ""]:
    """Call one of the user's JAX functions, which must give one number."""
    value = traced_call(name, function, *arguments)
    if value is None or jnp.size(jnp.asarray(value)) != 1:
        got = "None" if value is None else f"shape {jnp.shape(jnp.asarray(value))}"
        raise ValueError(f"{name} must return one number, but returned {got}.")
    return jnp.asarray(value).reshape(())


def traced_call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be traceable by JAX: use jax.numpy, and jnp.where in place of if."
        ) from error
