"""SciPy's distributions as factors of a prior.

The common families are restated here, so that compiled code need not call back into Python. Any
other is called on the host, and is as exact. So is a common one whose restatement does not give
SciPy's own numbers, as in a limiting case such as infinite degrees of freedom.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from jaxtyping import Array
from scipy import stats

from lajax.target.distributions import Circular, Distribution, Fixed, inside
from lajax.target.host import on_host

CHECKED_LEVELS = np.array([0.5, 1e-6, 0.1, 0.9, 1 - 1e-6])
"""The quantiles at which a restated density must be SciPy's. The first sets its constant."""
CIRCULAR = ("vonmises", "wrapcauchy")


def _log_power(xp: Any, z: Any, exponent: Any) -> Any:
    """log zᵃ, with 0⁰ = 1."""
    return exponent * xp.log(xp.where(exponent == 0, 1, z))


# Log-densities at loc=0 and scale=1, up to a constant, within their supports. `xp` is NumPy or JAX.
STANDARD_LOGPDFS: dict[str, Callable[..., Any]] = {
    "uniform": lambda xp, z: xp.zeros_like(z),
    "loguniform": lambda xp, z, a, b: -xp.log(z),
    "norm": lambda xp, z: -(z**2) / 2,
    "halfnorm": lambda xp, z: -(z**2) / 2,
    "truncnorm": lambda xp, z, a, b: -(z**2) / 2,
    "lognorm": lambda xp, z, s: -((xp.log(z) / s) ** 2) / 2 - xp.log(z),
    "t": lambda xp, z, df: -(df + 1) / 2 * xp.log1p(z**2 / df),
    "cauchy": lambda xp, z: -xp.log1p(z**2),
    "halfcauchy": lambda xp, z: -xp.log1p(z**2),
    "laplace": lambda xp, z: -xp.abs(z),
    "logistic": lambda xp, z: -2 * xp.logaddexp(z / 2, -z / 2),
    "expon": lambda xp, z: -z,
    "gamma": lambda xp, z, a: _log_power(xp, z, a - 1) - z,
    "chi2": lambda xp, z, df: _log_power(xp, z, df / 2 - 1) - z / 2,
    "invgamma": lambda xp, z, a: -(a + 1) * xp.log(z) - 1 / z,
    "weibull_min": lambda xp, z, c: _log_power(xp, z, c - 1) - z**c,
    "beta": lambda xp, z, a, b: _log_power(xp, z, a - 1) + _log_power(xp, 1 - z, b - 1),
}


class OtherSciPy(Distribution):
    """Any continuous SciPy distribution of one variable, in the old style or the new."""

    calls_host = True

    def __init__(self, source: Any) -> None:
        self._source = source
        self.lower, self.upper = source.support()

    def logpdf(self, x: Array) -> Array:
        return on_host(self._logpdf_rows, x.shape, x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (getattr(self._source, "icdf", None) or self._source.ppf)(levels)

    def _logpdf_rows(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self._source.logpdf(x))


class Family(OtherSciPy):
    """One of `scipy.stats`'s own families, which its `name` and `parameters` describe in full."""

    def __init__(self, name: str, parameters: tuple[Any, ...]) -> None:
        self._family: Any = getattr(stats, name, None)
        if not isinstance(self._family, stats.rv_continuous):
            raise ValueError(f"scipy.stats has no continuous family called {name!r}.")
        self.name, self.parameters = name, tuple(np.asarray(x, float) for x in parameters)
        super().__init__(self._family(*self.parameters))
        self.shape = np.broadcast_shapes(*(x.shape for x in self.parameters))
        self.description = name, self.parameters
        self._constant = self._restated_constant()
        self.calls_host = self._constant is None

    def logpdf(self, x: Array) -> Array:
        if self._constant is None:
            return super().logpdf(x)
        *shapes, loc, scale = (jnp.asarray(each, x.dtype) for each in self.parameters)
        # Rounding must not carry a limit of the support to just beyond itself.
        low, high = self._family.support(*self.parameters[:-2])
        z = (x - loc) / scale
        z = jnp.where(z < low, low, jnp.where(z > high, high, z))
        return STANDARD_LOGPDFS[self.name](jnp, z, *shapes) + self._constant.astype(x.dtype)

    def _restated_constant(self) -> np.ndarray | None:
        """What SciPy's log-density adds to the restated one. None if that is not a constant."""
        if self.name not in STANDARD_LOGPDFS:
            return None
        *shapes, _, scale = self.parameters
        levels = CHECKED_LEVELS.reshape(-1, *[1] * len(self.shape))
        with np.errstate(all="ignore"):
            z = inside(self._family.ppf(levels, *shapes), *self._family.support(*shapes))
            gaps = self._family.logpdf(z, *shapes) - STANDARD_LOGPDFS[self.name](np, z, *shapes)
            agrees = np.all(np.abs(gaps - gaps[0]) < 1e-8)
            return np.asarray(gaps[0] - np.log(scale)) if agrees else None


class VonMises(Family):
    """One turn of SciPy's von Mises distribution, whose own support is the whole line."""

    def __init__(self, parameters: tuple[Any, ...]) -> None:
        super().__init__("vonmises", parameters)
        _, loc, scale = self.parameters
        half = np.where(np.isnan(self.lower), np.nan, np.pi * scale)
        self.lower, self.upper, self.calls_host = loc - half, loc + half, False
        self._peak = self._logpdf_rows(loc)

    def logpdf(self, x: Array) -> Array:
        kappa, loc, scale, peak = (jnp.asarray(a, x.dtype) for a in (*self.parameters, self._peak))
        return peak - 2 * kappa * jnp.sin((x - loc) / scale / 2) ** 2

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """By bisection of all the levels together. SciPy's own takes them one at a time."""
        x, step = (self.lower + self.upper) / 2 + 0 * levels, (self.upper - self.lower) / 4
        for _ in range(36):
            x, step = x + step * np.sign(levels - self._source.cdf(x)), step / 2
        return x


class MultivariateNormal(Distribution):
    is_joint = True

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self.mean, self.covariance = np.asarray(mean, float), np.asarray(covariance, float)
        self.shape = self.mean.shape
        self.description = "multivariate_normal", (self.mean, self.covariance)
        try:
            self._factor = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise ValueError("its covariance must be positive definite") from None
        # Rounding can let a singular matrix through.
        if np.any(self._factor.diagonal() ** 2 < 1e-14 * self.covariance.diagonal()):
            raise ValueError("its covariance must be positive definite")

    def logpdf(self, x: Array) -> Array:
        whitened = np.linalg.inv(self._factor) @ (x - self.mean)
        return jax_stats.norm.logpdf(whitened) - np.log(self._factor.diagonal())

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.mean + stats.norm.ppf(levels) @ self._factor.T

    def marginal_quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.mean + stats.norm.ppf(levels) * np.sqrt(self.covariance.diagonal())


def uniform(low: np.ndarray, high: np.ndarray) -> Distribution:
    if np.all(low == high):
        return Fixed(low + 0 * high)
    found = Family("uniform", (low, high - low))
    found.upper = high  # which low + (high - low) may miss by a rounding error
    return found


def named(name: str, parameters: tuple) -> Distribution:
    """A family of `scipy.stats`. Its shapes come first in `parameters`, then loc and scale."""
    if name == "multivariate_normal":
        return MultivariateNormal(*parameters)
    found = VonMises(parameters) if name == "vonmises" else Family(name, parameters)
    return Circular(found) if name in CIRCULAR else found


def from_scipy(given: Any) -> Distribution:
    """`given` has a `logpdf` and a `support`."""
    kind = type(given)
    if issubclass(kind, stats.rv_continuous):
        if any(given is stock for stock in vars(stats).values()):
            shapes = f"{given.shapes}, " if given.shapes else ""
            raise ValueError(
                f"it needs its parameters, as in scipy.stats.{given.name}({shapes}loc, scale)"
            )
        if given.numargs:
            raise ValueError(f"it needs its parameters. Call it with {given.shapes}")
    elif _is_stock(getattr(given, "dist", None)):
        shapes, loc, scale = given.dist._parse_args(*given.args, **given.kwds)
        return named(given.dist.name, (*shapes, loc, scale))
    elif issubclass(kind, getattr(stats, "Normal", ())):
        return Family("norm", (given.mu, given.sigma))
    elif kind is getattr(stats, "Uniform", None) and np.all(given.a < given.b):
        return uniform(np.asarray(given.a, float), np.asarray(given.b, float))
    return OtherSciPy(given)


def _is_stock(family: Any) -> bool:
    """Whether its name and parameters say all. A stable law also has settings of its own."""
    stock: Any = getattr(stats, getattr(family, "name", ""), stats)
    return (
        type(family) is type(stock)
        and (family.a, family.b) == (stock.a, stock.b)
        and family.name != "levy_stable"
    )
