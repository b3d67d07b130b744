"""Check the options that say how a model is run."""

import math
from numbers import Real
from typing import Any

from lajax.models.faults import ErrorTypes


def checked_error_types(errors: Any) -> ErrorTypes:
    chosen = tuple(errors) if isinstance(errors, tuple | list | set) else (errors,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in chosen):
        raise TypeError(
            "zero_density_errors must be exception classes, such as (FloatingPointError,); "
            f"got {errors!r}."
        )
    return chosen


def checked_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, Real):
        raise TypeError(f"timeout must be a number of seconds, or None; got {timeout!r}.")
    if not float(timeout) > 0:
        raise ValueError(f"timeout must be a positive number of seconds; got {timeout!r}.")
    return float(timeout) if math.isfinite(timeout) else None


def checked_budget(budget: Any) -> float:
    if budget is None:
        return math.inf
    if isinstance(budget, bool) or not isinstance(budget, Real):
        raise TypeError(f"max_evaluations must be a whole number, or None; got {budget!r}.")
    count = float(budget)
    if not count >= 0 or not (count.is_integer() or count == math.inf):
        raise ValueError(f"max_evaluations must be a whole number, not negative; got {budget!r}.")
    return int(count) if count.is_integer() else count
