"""Call a cheap function that JAX cannot trace, from code that JAX compiles."""

import threading
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lajax import signals

RELATIVE_STEP = 1e-6
"""Of a central difference. Smaller loses digits to rounding, and larger to curvature."""

RowsFn = Callable[..., np.ndarray]
"""Maps float64 arrays with one row for each call to an array with one row for each call."""

_errors: list[BaseException] = []
_lock = threading.Lock()


def on_host(function: RowsFn, shape: tuple[int, ...], *arrays: Array) -> Array:
    """One row of ``function(*arrays)``, of this `shape`. Under `vmap` the rows go together.

    Derivatives are central differences. An exception must not cross compiled code, so the result
    is then NaN, and `raise_kept_error` raises it.
    """
    ranks = [array.ndim for array in arrays]

    @jax.custom_jvp
    def call(*arrays: Array) -> Array:
        return _callback(function, shape, ranks, arrays)

    @call.defjvp
    def _(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        change = jnp.zeros(shape, arrays[0].dtype)
        for argument, tangent in enumerate(tangents):
            jacobian = partial(differences, function, argument)
            slopes = _callback(jacobian, (*shape, tangent.size), ranks, arrays)
            change += slopes @ tangent.ravel()
        return call(*arrays), change

    return call(*arrays)


def differences(function: RowsFn, argument: int, *arrays: np.ndarray) -> Float[np.ndarray, "... m"]:
    """The derivative of each row of `function` by each number in that `argument`."""
    flat = arrays[argument].reshape(len(arrays[0]), -1)
    slopes = []
    for column, values in enumerate(flat.T):
        step = RELATIVE_STEP * np.where(values == 0, 1, np.abs(values))
        ends = []
        for sign in (1, -1):
            moved = flat.copy()
            moved[:, column] += sign * step
            changed = moved.reshape(arrays[argument].shape)
            ends.append(function(*arrays[:argument], changed, *arrays[argument + 1 :]))
        with np.errstate(invalid="ignore"):
            slopes.append(((ends[0] - ends[1]).T / (2 * step)).T)
    return np.nan_to_num(np.stack(slopes, axis=-1), posinf=0, neginf=0)


def raise_kept_error() -> None:
    """Raise the first exception that a function met inside compiled code, if there was one."""
    with _lock:
        kept, _errors[:] = _errors[:], []
    signals.raise_caught()
    if kept:
        raise kept[0]


def _keep(error: BaseException) -> None:
    if signals.caught() is not None:
        return  # That ends the run, and nothing may be left over for the next.
    if not isinstance(error, Exception) and threading.current_thread() is threading.main_thread():
        raise error  # Ctrl-C in the user's own compiled code, which nobody would raise later.
    with _lock:
        _errors[:] = _errors or [error]


def _callback(
    function: RowsFn, shape: tuple[int, ...], ranks: list[int], arrays: tuple[Array, ...]
) -> Array:
    # Numbers cross as bytes: a callback's thread may not share the caller's 64-bit setting.
    dtype = arrays[0].dtype

    def receive(*raw: Array) -> np.ndarray:
        given = [np.ascontiguousarray(each).view(dtype)[..., 0] for each in raw]
        batch = given[0].shape[: given[0].ndim - ranks[0]]
        rows = [each.reshape(-1, *each.shape[len(batch) :]).astype(float) for each in given]
        try:
            signals.raise_caught()
            result = function(*rows).reshape(batch + shape)
        except BaseException as error:
            _keep(error)
            result = np.full(batch + shape, np.nan)
        with np.errstate(over="ignore"):
            return np.array(result[..., None], dtype).view(np.uint8)

    result = jax.pure_callback(
        receive,
        jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8),
        *(jax.lax.bitcast_convert_type(array.astype(dtype), jnp.uint8) for array in arrays),
        vmap_method="broadcast_all",
    )
    return jax.lax.bitcast_convert_type(result, dtype)
