"""Priors on one parameter: as a user states them, and as maps from a standard normal."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri

import lajax

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Prior:
    """A density on (low, high). `logpdf` holds in that range, and is written for NumPy or JAX."""

    low: float
    high: float

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """The increasing map that turns standard normal draws into draws from this prior."""
        raise NotImplementedError

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        raise NotImplementedError

    def stated(self) -> Any:
        """The entry for `sample`'s `prior`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Uniform(Prior):
    low: float
    high: float

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * ndtr(z)

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.zeros_like(x) - np.log(self.high - self.low)

    def stated(self) -> Any:
        return (self.low, self.high)


@dataclass(frozen=True)
class Angle(Uniform):
    low: float = 0.0
    high: float = 2 * np.pi

    def stated(self) -> Any:
        return lajax.Periodic(self.low, self.high)


@dataclass(frozen=True)
class LogUniform(Prior):
    low: float
    high: float

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return self.low * np.exp(np.log(self.high / self.low) * ndtr(z))

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        return -xp.log(x * np.log(self.high / self.low))

    def stated(self) -> Any:
        return stats.loguniform(self.low, self.high)


@dataclass(frozen=True)
class Normal(Prior):
    """Truncated to (low, high), and normalised there."""

    mean: float
    sd: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def _limits(self) -> np.ndarray:
        return (np.array([self.low, self.high]) - self.mean) / self.sd

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        if np.isinf(self._limits).all():
            return self.mean + self.sd * z
        above_low, above_high = ndtr(-self._limits)  # upper tails, as `high` may be infinite
        return self.mean - self.sd * ndtri(above_high + (above_low - above_high) * ndtr(-z))

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        mass = np.diff(ndtr(self._limits))[0]
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - np.log(self.sd * mass) - LOG_ROOT_2PI

    def stated(self) -> Any:
        if np.isinf(self._limits).all():
            return stats.norm(self.mean, self.sd)
        return stats.truncnorm(*self._limits, self.mean, self.sd)


@dataclass(frozen=True)
class LogNormal(Prior):
    median: float
    sigma: float
    low = 0.0
    high = np.inf

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return self.median * np.exp(self.sigma * z)

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        z = xp.log(x / self.median) / self.sigma
        return -0.5 * z**2 - xp.log(x * self.sigma) - LOG_ROOT_2PI

    def stated(self) -> Any:
        return stats.lognorm(self.sigma, scale=self.median)


@dataclass(frozen=True)
class Exponential(Prior):
    mean: float
    low = 0.0
    high = np.inf

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return -self.mean * log_ndtr(-z)

    def logpdf(self, x: Any, xp: ModuleType = np) -> Any:
        return -x / self.mean - np.log(self.mean)

    def stated(self) -> Any:
        return stats.expon(scale=self.mean)
