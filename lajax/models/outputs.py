"""Turn whatever a model returned into float64, or say what is wrong with it."""

import reprlib
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

# Entries that a message lists. More show a pattern better; fewer keep it readable.
MAX_ENTRIES_NAMED = 5


class Estimate(NamedTuple):
    """What a noisy model may return, to say how noisy this value is.

    Parameters
    ----------
    value
        The log-density, or a simulator's output.
    sd
        The standard deviation of `value` over repeated calls at the same position. For a
        simulator, a number or an array that broadcasts to the output.

    Examples
    --------
    >>> def loglikelihood(position):
    ...     runs = [particle_filter(position) for _ in range(10)]
    ...     return lajax.Estimate(np.mean(runs), np.std(runs, ddof=1) / np.sqrt(10))
    """

    value: Any
    sd: Any


class Outcome(NamedTuple):
    """All that one call gave, checked and in float64. A failed call has only its `value`."""

    value: np.ndarray
    sd: np.ndarray | None
    """Shaped like `value`, if the model stated it."""
    derived: dict[str, np.ndarray]

    @property
    def is_failure(self) -> bool:
        return not np.isfinite(self.value).all()


def as_outcome(returned: Any, is_simulator: bool) -> Outcome:
    """Read a value or an `Estimate`, alone or paired with a dict of derived quantities."""
    value = as_output(returned, None) if is_simulator else as_logdensity(returned)
    if not np.isfinite(value).all():
        return Outcome(value, None, {})
    first, derived = _split_derived(returned)
    sd = _as_sd(first.sd, value.shape) if isinstance(first, Estimate) else None
    return Outcome(value, sd, {name: _as_derived(name, derived[name]) for name in derived})


def bare_value(returned: Any) -> Any:
    """What the model returned, without a stated sd or derived quantities."""
    first, _ = _split_derived(returned)
    return first.value if isinstance(first, Estimate) else first


def as_logdensity(returned: Any) -> np.ndarray:
    """A 0-d array from any kind of real scalar. NaN and -inf pass: they mean zero density."""
    bare = bare_value(returned)
    if isinstance(bare, tuple) and len(bare) > 1:
        raise _tuple_refused(bare)
    value = as_real_array(bare)
    if value.size != 1:
        raise ValueError(
            f"The model must return one number, the log-density, but returned shape {value.shape}. "
            "If these are the log-likelihoods of independent data, return their sum. If they are "
            "a simulator's output, wrap it in lajax.ForwardModel."
        )
    if np.isposinf(value).any():
        raise ValueError("The model returned a log-density of +inf. Zero density is -inf.")
    return value.reshape(())


def as_output(returned: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    """A simulator's output, of the `shape` it had before, if that is known.

    A lone NaN or infinity may stand in for the whole array. It comes back 0-d.
    """
    value = as_real_array(bare_value(returned))
    if is_placeholder(value):
        return value.reshape(())
    if value.size == 0:
        raise ValueError("The simulator returned an empty array. Return NaN for a failed run.")
    check_output_shape(value, shape)
    return value


def check_output_shape(value: np.ndarray, shape: tuple[int, ...] | None) -> None:
    if shape is not None and value.shape != shape:
        raise ValueError(
            f"The simulator's output has shape {value.shape}, but its earlier outputs have shape "
            f"{shape}. The shape must never change; return NaN for a failed run."
        )


def is_placeholder(value: np.ndarray) -> bool:
    """Whether `value` only marks zero density, and so says nothing of the output's shape."""
    return value.size == 1 and not np.isfinite(value).all()


def as_real_array(returned: Any, source: str = "The model must return") -> np.ndarray:
    """A float64 copy, since a model may reuse its buffer. Masked entries become NaN."""
    try:
        array = np.asanyarray(float(returned) if isinstance(returned, Real) else returned)
        if array.dtype.kind not in "OSUcmM":
            return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError):
        pass
    hint = " Is a `return` missing?" if returned is None else ""
    raise TypeError(
        f"{source} real numbers, as a scalar or one array; got {reprlib.repr(returned)}.{hint}"
    )


def failed_rows(values: np.ndarray) -> np.ndarray:
    """Which evaluations, along the first axis, mean zero density: those not wholly finite."""
    return ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def describe_failure(value: Any) -> str:
    """Name what is not finite in one value, to follow the words "the model returned"."""
    value = np.asarray(value, dtype=np.float64)
    failed = np.argwhere(~np.isfinite(value))
    if value.size == 1:
        return str(value.item())
    if len(failed) == value.size and len(np.unique(value)) == 1:
        return f"{value.flat[0]} for all {value.size} outputs"
    named = [f"output{index.tolist()} = {value[*index]}" for index in failed[:MAX_ENTRIES_NAMED]]
    more = ", ..." if len(failed) > len(named) else ""
    return f"{', '.join(named)}{more} (not finite: {len(failed)} of {value.size} outputs)"


def _split_derived(returned: Any) -> tuple[Any, Mapping]:
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    if is_pair and not isinstance(returned, Estimate) and isinstance(returned[1], Mapping):
        return returned
    return returned, {}


def _as_sd(stated: Any, shape: tuple[int, ...]) -> np.ndarray:
    sd = as_real_array(stated, "An Estimate's sd must be")
    if not (np.isfinite(sd) & (sd >= 0)).all():
        raise ValueError(
            f"An Estimate's sd must be finite and not negative; got {reprlib.repr(stated)}. "
            "Return the value alone if its noise is unknown."
        )
    try:
        return np.broadcast_to(sd.reshape(()) if sd.size == 1 else sd, shape).copy()
    except ValueError:
        raise ValueError(
            f"An Estimate's sd has shape {sd.shape}, which does not broadcast to the shape of its "
            f"value, {shape}."
        ) from None


def _as_derived(name: Any, quantity: Any) -> np.ndarray:
    if not isinstance(name, str):
        raise TypeError(f"The names of derived quantities must be strings; got {name!r}.")
    array = as_real_array(quantity, f"The derived quantity {name!r} must be")
    if array.size == 0:
        raise ValueError(f"The derived quantity {name!r} is an empty array.")
    return array


def _tuple_refused(returned: tuple) -> Exception:
    """Only the user knows what the entries are, and adding them up would hide a wrong guess."""
    try:
        as_real_array(returned)
        kind: type[Exception] = ValueError
    except TypeError:
        kind = TypeError
    return kind(
        f"The model must return one log-density, but returned the tuple {reprlib.repr(returned)}. "
        "Return the log-density alone; or lajax.Estimate(logdensity, sd) to state its noise; or "
        '(logdensity, {"name": value}) to keep other quantities. Wrap a simulator in '
        "lajax.ForwardModel."
    )
