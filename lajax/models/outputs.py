"""Turn whatever a model returned into float64, or say what is wrong with it."""

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lajax.target.parts import as_real_array, is_from
from lajax.target.structure import Structure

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
        simulator, a number, or like the output with arrays that broadcast to its own.

    Examples
    --------
    >>> def loglikelihood(position):
    ...     runs = [particle_filter(position) for _ in range(10)]
    ...     return lajax.Estimate(np.mean(runs), np.std(runs, ddof=1) / np.sqrt(10))
    """

    value: Any
    sd: Any


class WithGradient(NamedTuple):
    """What a model may return, to give its derivatives too. They save model calls.

    Parameters
    ----------
    value
        The log-density, or a simulator's output; either may be an `Estimate`.
    gradient
        The derivative of `value` by the model's argument, in the user's units, shaped as
        `jax.grad` or `jax.jacobian` would shape it. NaN or None marks what is not known.

    Examples
    --------
    >>> def logdensity(position):
    ...     return lajax.WithGradient(*jax.value_and_grad(exact)(position))
    """

    value: Any
    gradient: Any


class Returned(NamedTuple):
    """What a model returned, taken apart but not yet checked."""

    value: Any
    estimate: Estimate | None = None
    derived: Mapping | None = None
    gradient: Any = None


class Outcome(NamedTuple):
    """All that one call gave, checked and in float64."""

    value: np.ndarray
    """A log-density, or a simulator's output as one array."""
    sd: np.ndarray | None
    """Shaped like `value`, if the model stated it."""
    derived: dict[str, np.ndarray]
    structure: Structure | None = None
    """How to read `value`. None for a plain array, and if the labels were not recorded."""
    gradient: np.ndarray | None = None
    """With a row for each entry of `value`, and a column for each of the model's inputs."""

    @property
    def is_failure(self) -> bool:
        return not np.isfinite(self.value).all()

    def excusing(self, missing: Any) -> "Outcome":
        """With zero for NaN at the flat places `missing`, so that it does not count as failure."""
        if len(missing) == 0 or self.value.size <= max(missing):
            return self
        is_excused = np.zeros(self.value.shape, bool)
        is_excused.flat[list(missing)] = True
        is_excused &= np.isnan(self.value)
        value = np.where(is_excused, 0, self.value)
        return self._replace(value=value, sd=None if self.sd is None else np.nan_to_num(self.sd))

    def matched_to(self, structure: Structure) -> "Outcome":
        """With its entries in the order of `structure`, or a `ValueError` if they are others."""
        if self.structure is None:
            return self
        places, shape = structure.places_in(self.structure), structure.full_shape
        return Outcome(
            self.value.ravel()[places].reshape(shape),
            None if self.sd is None else self.sd.ravel()[places].reshape(shape),
            self.derived,
            structure,
            None if self.gradient is None else self.gradient[places],
        )


def as_outcome(returned: Any, is_simulator: bool) -> Outcome:
    """Read a value, its stated noise and derived quantities. `gradients.py` reads the rest."""
    structure, value = read_output(returned) if is_simulator else (None, as_logdensity(returned))
    alone = Outcome(value, None, {}, structure)
    if np.isinf(value).any() or np.isnan(value).all():
        return alone
    _, estimate, derived, _ = taken_apart(returned)
    try:
        return alone._replace(
            sd=estimate and _as_sd(estimate.sd, alone),
            derived={name: _as_derived(name, x) for name, x in (derived or {}).items()},
        )
    except (TypeError, ValueError):
        if alone.is_failure:  # A call that failed part of the way may have nothing more to say.
            return alone
        raise


def taken_apart(returned: Any) -> Returned:
    """Undo an `Estimate`, a `WithGradient` and a pair with a dict, nested in any order."""
    parts = Returned(returned)
    while isinstance(outer := parts.value, tuple) and len(outer) == 2:
        if isinstance(outer, Estimate):
            parts = parts._replace(estimate=outer)
        elif isinstance(outer, WithGradient):
            parts = parts._replace(gradient=outer.gradient)
        elif parts.derived is None and _is_dict(outer[1]):
            parts = parts._replace(derived=outer[1])
        else:
            break
        parts = parts._replace(value=outer[0])
    return parts


def bare_value(returned: Any) -> np.ndarray:
    """The numbers that the model returned, without a stated sd or derived quantities."""
    return Structure.read(taken_apart(returned).value)[1]


def as_logdensity(returned: Any) -> np.ndarray:
    """A 0-d array from any kind of real scalar. NaN and -inf pass: they mean zero density."""
    bare = taken_apart(returned).value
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


def read_output(returned: Any) -> tuple[Structure | None, np.ndarray]:
    """A simulator's output as one array, and its structure unless that is a plain array.

    A lone NaN or infinity may stand in for the whole output. It comes back 0-d.
    """
    structure, value = Structure.read(taken_apart(returned).value)
    if value.size == 0:
        raise ValueError("The simulator returned an empty array. Return NaN for a failed run.")
    if is_placeholder(value) or not (structure.is_plain or np.isfinite(value).any()):
        return None, np.array(value.flat[0])
    return None if structure.is_plain else structure, value


def as_output(returned: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    """The array of `read_output`, of the `shape` that it had before, if that is known."""
    _, value = read_output(returned)
    if not is_placeholder(value):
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


def failed_rows(values: np.ndarray) -> np.ndarray:
    """Which evaluations, along the first axis, mean zero density: those not wholly finite."""
    return ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def describe_failure(value: Any, structure: Structure | None = None) -> str:
    """Name what is not finite in one value, to follow the words "the model returned"."""
    value = np.asarray(value, dtype=np.float64)
    failed = np.flatnonzero(~np.isfinite(value))
    if value.size == 1:
        return str(value.item())
    if len(failed) == value.size and len(np.unique(value)) == 1:
        return f"{value.flat[0]} for all {value.size} outputs"
    structure = structure or Structure.plain(value.shape)
    names, first = structure.names(), failed[:MAX_ENTRIES_NAMED]
    named = [f"{names[structure.kept[index]]} = {value.flat[index]}" for index in first]
    more = ", ..." if len(failed) > len(named) else ""
    return f"{', '.join(named)}{more} (not finite: {len(failed)} of {value.size} outputs)"


def _is_dict(node: Any) -> bool:
    return isinstance(node, Mapping) and not is_from(node, "xarray")


def _as_sd(stated: Any, outcome: Outcome) -> np.ndarray:
    structure = outcome.structure or Structure.plain(outcome.value.shape)
    sd = structure.broadcast(stated, "An Estimate's sd")
    if not ((np.isfinite(sd) & (sd >= 0)) | np.isnan(outcome.value)).all():
        raise ValueError(
            f"An Estimate's sd must be finite and not negative; got {reprlib.repr(stated)}. "
            "Return the value alone if its noise is unknown."
        )
    return np.where(np.isnan(outcome.value), np.nan, sd)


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
        '(logdensity, {"name": value}) to keep other quantities; or lajax.WithGradient(logdensity, '
        "gradient). Wrap a simulator in lajax.ForwardModel."
    )
