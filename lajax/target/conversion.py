"""Keep JAX's conversions of NumPy arrays apart for its two precisions.

JAX 0.10 to 0.12 remember what each NumPy array was converted to for as long as a trace holds the
result, but not under which `jax_enable_x64`. lajax traces the user's functions in float64. Their
data would then reach the user's own float32 code as float64, which crashes it, and data that the
user had traced first would reach lajax as float32.

JAX offers no way to forget a conversion, so its converter is replaced by one that does the same
with a memory for each precision. That happens only where the fault is seen.
"""

import contextlib
import functools

import jax
import numpy as np


@functools.cache
def separate_precisions() -> None:
    """Call this before tracing a function of the user's under a precision that is not theirs."""
    # These are JAX's internals. A release that has moved them is left as it is.
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import dtypes
        from jax._src.literals import TypedNdArray
        from jaxlib.weakref_lru_cache import weak_key_weak_value_cache

        probe = np.zeros(2)
        with jax.enable_x64(True):
            wide = dtypes.canonicalize_value(probe)
        with jax.enable_x64(False):
            if dtypes.canonicalize_value(probe) is not wide:
                return

        def convert(array: np.ndarray) -> TypedNdArray:
            return TypedNdArray(np.asarray(array, dtypes.canonicalize_dtype(array.dtype)))

        memories = {x64: weak_key_weak_value_cache(convert) for x64 in (False, True)}
        handlers = dtypes.canonicalize_value_handlers
        handlers[np.ndarray] = lambda array: memories[jax.enable_x64.value](array)
