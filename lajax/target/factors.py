"""Recognise what the user gave as one factor of a prior, or say why it cannot be one."""

import reprlib
from typing import Any

import numpy as np
from scipy import stats

from lajax.target.constants import is_text
from lajax.target.distributions import Distribution, Fixed, Periodic
from lajax.target.scipy_priors import from_scipy, named, uniform

WITHOUT_PRIOR = (
    "For an improper flat prior, leave out `prior` altogether, and give sample an "
    "initial_position and bounds, with any other priors in logprior_fn"
)


def as_distribution(given: Any) -> Distribution:
    """A ValueError completes "The prior of x is refused: "."""
    found = _recognised(given)
    if isinstance(found, Fixed):
        if not np.isfinite(found.lower).all():
            raise ValueError(f"a fixed value is not valid unless it is finite; got {given!r}")
    elif np.isnan(found.marginal_quantile(np.full(found.shape, 0.5))).any() or not np.all(
        found.lower < found.upper
    ):
        raise ValueError("its parameters are not valid")
    return found


def from_description(name: str, parameters: tuple) -> Distribution:
    return Fixed(*parameters) if name == "fixed" else named(name, parameters)


def _recognised(given: Any) -> Distribution:
    kind = type(given).__name__
    if isinstance(given, Periodic):
        return _range(given.low, given.high)
    if is_text(given):
        raise ValueError(
            "a list makes an array of numbers, which cannot hold a string. Give the string a name "
            "of its own, in a dict"
        )
    if isinstance(given, tuple) and len(given) == 2:
        return _range(*given)
    if isinstance(given, list | tuple):
        raise ValueError(_ambiguous(given))
    if isinstance(given, type):
        raise ValueError(f"it needs its parameters, as in {given.__name__}(...)")
    if kind in ("ImproperUniform", "Unit"):
        raise ValueError(f"it is improper. {WITHOUT_PRIOR}")
    if _is_discrete(given):
        raise ValueError(
            "it is discrete, and lajax samples continuous parameters only. Fix the parameter at "
            "each of its values in turn, and compare the runs' log_evidence"
        )
    if any(base.__module__.startswith("numpyro.distributions") for base in type(given).__mro__):
        from lajax.target.numpyro_priors import from_numpyro  # Only its users have NumPyro.

        return from_numpyro(given)
    if isinstance(given, type(stats.multivariate_normal())):
        return named("multivariate_normal", (given.mean, given.cov))
    if hasattr(given, "logpdf") and hasattr(given, "support"):
        return from_scipy(given)
    if isinstance(given, int) or np.asarray(given).dtype.kind in "biuf":
        return Fixed(given)
    raise ValueError(
        "it must be a continuous SciPy or NumPyro distribution (of SciPy's multivariate ones, the "
        "normal), a range (low, high), a lajax.Periodic, or a fixed number, boolean or string; "
        f"got {f'a {kind}' if type(given).__repr__ is object.__repr__ else reprlib.repr(given)}"
    )


def _range(low: Any, high: Any) -> Distribution:
    if fault := _fault_of_range(low, high):
        raise ValueError(fault)
    return uniform(np.asarray(low, float), np.asarray(high, float))


def _fault_of_range(low: Any, high: Any) -> str | None:
    try:
        lower, upper = np.broadcast_arrays(
            np.asarray(-np.inf if low is None else low, float),
            np.asarray(np.inf if high is None else high, float),
        )
    except (TypeError, ValueError):
        return f"a range is two numbers, or two arrays of one shape; got ({low}, {high})"
    if not np.all(lower <= upper):
        return f"a range must have low < high; got ({low}, {high})"
    if np.isfinite([lower, upper]).all():
        return None
    example = "norm(middle, width)"
    if np.isfinite(lower).all():
        example = f"halfnorm({lower.tolist()}, width)"
    elif np.isfinite(upper).all():
        example = f"truncnorm(-np.inf, 0, {upper.tolist()}, width)"
    return (
        f"a range must be finite, since a prior must integrate to 1; got ({low}, {high}). Use a "
        f"wide distribution, such as scipy.stats.{example}. {WITHOUT_PRIOR}"
    )


def _ambiguous(given: list | tuple) -> str:
    """Advise only those readings of a list that would then be accepted."""
    if len(given) == 2 and not (fault := _fault_of_range(*given)):
        return (
            f"{given} could be a range or fixed values. Write each range as a tuple, (low, high), "
            "and fixed values as a NumPy array"
        )
    if len(given) == 2 and any(x is None or (isinstance(x, float) and np.isinf(x)) for x in given):
        return str(fault)
    return (
        f"{given} is no range (low, high). Write fixed values as a NumPy array, and several "
        "priors in one flat list"
    )


def _is_discrete(given: Any) -> bool:
    is_old_style = hasattr(given, "pmf") and not hasattr(given, "pdf")
    is_new_style = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    is_numpyro = getattr(getattr(given, "support", None), "is_discrete", False)
    return is_old_style or is_new_style or is_numpyro
