"""Tell whether two functions compute the same thing, by their traces.

JAX keys compiled code on a function's identity. That would compile again for each new lambda,
and, far worse, reuse old data for a function whose global variables have since changed.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def fingerprint(function: Callable[..., Any], *shapes: tuple[int, ...]) -> bytes:
    """A digest of what `function` does to float64 arrays of these `shapes`, constants included."""
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(lambda *arrays: function(*arrays))(*map(np.zeros, shapes))
    digest = hashlib.sha256(str(jaxpr).encode())
    for constant in _constants(jaxpr):
        is_key = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


def _constants(node: Any) -> Iterator[Any]:
    """Every number built into a jaxpr, which its printed form rounds or leaves out."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)
    elif isinstance(node, Literal):
        yield node.val
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        jaxpr = getattr(node, "jaxpr", node)
        yield from _constants(jaxpr.outvars)
        for equation in jaxpr.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
