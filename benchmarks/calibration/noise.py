"""How data scatter about a simulator's outputs. The densities are written for NumPy or JAX."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from scipy import stats
from scipy.special import gammaln

from benchmarks.calibration.priors import LOG_ROOT_2PI


class Noise(Protocol):
    """The data lie along the last axis. `scale` is the family's noise level, known or not."""

    def draw(self, rng: np.random.Generator, outputs: np.ndarray, scale: Any) -> np.ndarray: ...

    def loglikelihood(self, data: np.ndarray, outputs: Any, scale: Any, xp: ModuleType) -> Any: ...


class Gaussian:
    def draw(self, rng: np.random.Generator, outputs: np.ndarray, scale: Any) -> np.ndarray:
        return rng.normal(outputs, scale)

    def loglikelihood(self, data: np.ndarray, outputs: Any, scale: Any, xp: ModuleType) -> Any:
        misfit = ((data - outputs) ** 2).sum(-1) / scale**2
        return -0.5 * misfit - len(data) * (xp.log(scale) + LOG_ROOT_2PI)


@dataclass(frozen=True)
class Student:
    degrees: float

    def draw(self, rng: np.random.Generator, outputs: np.ndarray, scale: Any) -> np.ndarray:
        return outputs + scale * rng.standard_t(self.degrees, outputs.shape)

    def loglikelihood(self, data: np.ndarray, outputs: Any, scale: Any, xp: ModuleType) -> Any:
        squares = ((data - outputs) / xp.asarray(scale)[..., None]) ** 2
        misfit = (self.degrees + 1) * xp.log1p(squares / self.degrees).sum(-1)
        return -0.5 * misfit + len(data) * (stats.t.logpdf(0, self.degrees) - xp.log(scale))


class Poisson:
    """Counts, whose mean is the output times `scale`, the exposure."""

    def draw(self, rng: np.random.Generator, outputs: np.ndarray, scale: Any) -> np.ndarray:
        return rng.poisson(scale * outputs).astype(float)

    def loglikelihood(self, data: np.ndarray, outputs: Any, scale: Any, xp: ModuleType) -> Any:
        means = xp.asarray(scale)[..., None] * outputs
        return xp.log(means) @ data - means.sum(-1) - gammaln(data + 1).sum()
