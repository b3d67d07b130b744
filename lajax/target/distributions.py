"""One factor of a prior, from whichever library describes it.

Each has a normalised log-density that JAX can trace, the limits of its support, and a map from
uniform numbers to draws. The common SciPy families are restated here, so that compiled code need
not call back into Python. Any other is called on the host, and is as exact.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float
from scipy import stats

from lajax.target.host import on_host

NUM_REFERENCE_DRAWS = 4096
"""Draws that stand in for a quantile function that a distribution lacks. They only place
searches."""

# SciPy's log-densities at loc=0 and scale=1, within their supports.
STANDARD_LOGPDFS: dict[str, Any] = {
    "uniform": jnp.zeros_like,
    "loguniform": lambda z, a, b: -jnp.log(z * jnp.log(b / a)),
    "halfnorm": lambda z: jax_stats.norm.logpdf(z) + math.log(2),
    "halfcauchy": lambda z: jax_stats.cauchy.logpdf(z) + math.log(2),
    "lognorm": lambda z, s: jax_stats.norm.logpdf(jnp.log(z), 0, s) - jnp.log(z),
    "invgamma": lambda z, a: -(a + 1) * jnp.log(z) - gammaln(a) - 1 / z,
    "weibull_min": lambda z, c: jnp.log(c) + xlogy(c - 1, z) - z**c,
    "expon": jnp.negative,
} | {
    name: getattr(jax_stats, name).logpdf
    for name in ("norm", "truncnorm", "gamma", "beta", "chi2", "t", "cauchy", "laplace", "logistic")
}


@dataclass(frozen=True)
class Periodic:
    """A uniform prior on a range whose ends are joined, such as an angle's.

    Examples
    --------
    >>> prior = {"phase": Periodic(0, 2 * np.pi)}
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        is_real = all(isinstance(x, Real) or np.ndim(x) == 1 for x in (self.low, self.high))
        if not is_real or not np.all(np.isfinite(self.high - self.low) & (self.low < self.high)):
            raise ValueError(f"Periodic needs finite numbers with low < high; got {self}.")


class Distribution:
    """A density on arrays. Unless `is_joint`, their entries are independent, and it broadcasts."""

    is_joint = False
    calls_host = False
    lower: Any = -np.inf
    upper: Any = np.inf
    description: tuple[str, tuple] | None = None
    """A name and numbers from which `from_description` builds it again, if there are any."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.quantile(np.array(0.5)))

    def logpdf(self, x: Array) -> Array:
        """Terms that sum to the log-density of `x`, which lies within the limits."""
        raise NotImplementedError

    def quantile(self, levels: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        raise NotImplementedError


class Fixed(Distribution):
    def __init__(self, value: Any) -> None:
        self.lower = self.upper = np.asarray(value, float)
        self.description = "fixed", (self.lower,)

    def logpdf(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.lower + 0 * levels


class Family(Distribution):
    """One of `scipy.stats`'s own families, which its `name` and `parameters` describe in full."""

    def __init__(self, name: str, parameters: tuple[Any, ...]) -> None:
        family = getattr(stats, name, None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"scipy.stats has no continuous family called {name!r}.")
        self.name, self.parameters = name, tuple(np.asarray(x, float) for x in parameters)
        self._frozen, self.calls_host = family(*self.parameters), name not in STANDARD_LOGPDFS
        self.lower, self.upper = self._frozen.support()
        self.description = name, self.parameters

    def logpdf(self, x: Array) -> Array:
        if self.calls_host:
            return on_host(self._frozen.logpdf, x.shape, x)
        *shapes, loc, scale = (jnp.asarray(each, x.dtype) for each in self.parameters)
        # Rounding must not carry a limit of the support to just beyond itself.
        low, high = self._frozen.dist.support(*self.parameters[:-2])
        z = (x - loc) / scale
        z = jnp.where(z < low, low, jnp.where(z > high, high, z))
        return STANDARD_LOGPDFS[self.name](z, *shapes) - jnp.log(scale)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self._frozen.ppf(levels)


class MultivariateNormal(Distribution):
    is_joint = True

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self.mean, self.covariance = np.asarray(mean, float), np.asarray(covariance, float)
        self.description = "multivariate_normal", (self.mean, self.covariance)
        try:
            self._factor = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise ValueError("its covariance must be positive definite") from None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def logpdf(self, x: Array) -> Array:
        whitened = np.linalg.inv(self._factor) @ (x - self.mean)
        return jax_stats.norm.logpdf(whitened) - np.log(self._factor.diagonal())

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.mean + stats.norm.ppf(levels) @ self._factor.T


class OtherSciPy(Distribution):
    """A continuous SciPy distribution of the user's own making, in the old style or the new."""

    calls_host = True

    def __init__(self, source: Any) -> None:
        self._source = source
        self.lower, self.upper = source.support()

    def logpdf(self, x: Array) -> Array:
        return on_host(self._source.logpdf, x.shape, x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return (getattr(self._source, "icdf", None) or self._source.ppf)(levels)


class NumPyro(Distribution):
    def __init__(self, source: Any) -> None:
        support = source.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if support.event_dim:
            raise ValueError(f"its support, {support}, is not a box. Give priors to its free parts")
        self._source, self.is_joint = source, bool(source.event_shape)
        self.lower = np.asarray(getattr(support, "lower_bound", -np.inf), float)
        self.upper = np.asarray(getattr(support, "upper_bound", np.inf), float)
        try:
            with jax.enable_x64(True):
                draws = np.asarray(source.sample(jax.random.key(0), (NUM_REFERENCE_DRAWS,)), float)
        except NotImplementedError:
            raise ValueError("it cannot be drawn from. Use bounds for an improper prior") from None
        self._sorted = np.sort(draws, axis=0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._sorted.shape[1:]

    def logpdf(self, x: Array) -> Array:
        return self._source.log_prob(x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """Of each entry by itself."""
        ranks = (levels * (NUM_REFERENCE_DRAWS - 1)).round().astype(int)
        return self._sorted[(ranks, *np.indices(self.shape))]


def as_distribution(given: Any) -> Distribution:
    """Recognise one factor of a prior. A ValueError completes "The prior of x is refused: "."""
    if isinstance(given, Periodic):
        return _uniform(given.low, given.high)
    if isinstance(given, tuple):
        return _uniform(*given)
    if _is_discrete(given):
        raise ValueError(
            "it is discrete, and lajax samples continuous parameters only. Fix the parameter at "
            "each of its values in turn, and compare the runs' log_evidence"
        )
    if hasattr(given, "log_prob") and hasattr(given, "event_shape"):
        return NumPyro(given)
    if isinstance(given, type(stats.multivariate_normal())):
        return MultivariateNormal(given.mean, given.cov)
    if hasattr(given, "logpdf") and hasattr(given, "support"):
        return _from_scipy(given)
    if np.asarray(given).dtype.kind in "iuf":
        return Fixed(given)
    raise ValueError(
        "it must be a continuous SciPy or NumPyro distribution (of SciPy's multivariate ones, the "
        f"normal), a range (low, high), a lajax.Periodic or a fixed number; got {given!r}"
    )


def from_description(name: str, parameters: tuple) -> Distribution:
    if name == "fixed":
        return Fixed(*parameters)
    return (
        MultivariateNormal(*parameters)
        if name == "multivariate_normal"
        else Family(name, parameters)
    )


def _uniform(low: Any, high: Any) -> Distribution:
    low, high = np.asarray(low, float), np.asarray(high, float)
    if not np.all(np.isfinite([low + high]) & (low <= high)):
        raise ValueError(
            f"a range must be finite, with low < high; got ({low}, {high}). Use bounds for a "
            "parameter that is limited on one side"
        )
    if np.all(low == high):
        return Fixed(low + 0 * high)
    uniform = Family("uniform", (low, high - low))
    uniform.upper = high  # which low + (high - low) may miss by a rounding error
    return uniform


def _from_scipy(given: Any) -> Distribution:
    if isinstance(given, stats.rv_continuous) and not isinstance(given, stats.rv_histogram):
        if given.numargs or given is getattr(stats, given.name, None):
            raise ValueError(f"it needs its parameters, as in scipy.stats.{given.name}(...)")
    elif type(family := getattr(given, "dist", None)) is type(
        getattr(stats, getattr(family, "name", ""), stats)
    ):
        shapes, loc, scale = given.dist._parse_args(*given.args, **given.kwds)
        return Family(given.dist.name, (*shapes, loc, scale))
    elif type(given).__name__ in ("Normal", "StandardNormal"):
        return Family("norm", (given.mu, given.sigma))
    elif type(given).__name__ == "Uniform":
        return _uniform(given.a, given.b)
    return OtherSciPy(given)


def _is_discrete(given: Any) -> bool:
    is_old_style = hasattr(given, "pmf") and not hasattr(given, "pdf")
    is_new_style = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    is_numpyro = getattr(getattr(given, "support", None), "is_discrete", False)
    return is_old_style or is_new_style or is_numpyro
