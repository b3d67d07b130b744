"""How a measurement y scatters about a simulator's output m, with a scale s.

    normal       y = m + s·z,          z standard normal
    student_t    y = m + s·t,          t from Student's distribution with df degrees of freedom
    lognormal    log y = log m + s·z,  so m is the median
    poisson      y is a count with mean m

Each density is normalised in y, so that evidences under different noise models compare. `logpdf`
takes NumPy or `jax.numpy` as `xp`, with y and df always in NumPy. The rest is NumPy.
"""

import math
from typing import Any

import numpy as np
from scipy import special, stats

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
LARGEST_RATE = 1e18
"""NumPy draws no Poisson counts with a larger mean."""


class Normal:
    has_sd = True
    support = "finite"

    def can_give(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def logpdf(self, xp: Any, y: np.ndarray, m: Any, s: Any, df: float) -> Any:
        return -0.5 * ((y - m) / s) ** 2 - xp.log(s) - LOG_SQRT_2PI

    def draw(self, rng: np.random.Generator, m: np.ndarray, s: np.ndarray, df: float) -> np.ndarray:
        return m + s * rng.standard_normal(m.shape)

    def score(
        self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, s: np.ndarray, df: float
    ) -> np.ndarray:
        """Φ⁻¹(F(y)): a residual that is standard normal if y comes from this distribution."""
        return (y - m) / s


class StudentT(Normal):
    def logpdf(self, xp: Any, y: np.ndarray, m: Any, s: Any, df: float) -> Any:
        constant = float(special.betaln(df / 2, 0.5) + 0.5 * math.log(df))
        return -0.5 * (df + 1) * xp.log1p(((y - m) / s) ** 2 / df) - xp.log(s) - constant

    def draw(self, rng: np.random.Generator, m: np.ndarray, s: np.ndarray, df: float) -> np.ndarray:
        return m + s * rng.standard_t(df, m.shape)

    def score(
        self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, s: np.ndarray, df: float
    ) -> np.ndarray:
        return -np.sign(y - m) * special.ndtri(special.stdtr(df, -np.abs(y - m) / s))


class LogNormal(Normal):
    support = "positive and finite"

    def can_give(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y) & (y > 0)

    def logpdf(self, xp: Any, y: np.ndarray, m: Any, s: Any, df: float) -> Any:
        # The inner `where` keeps the gradient finite where the density is zero.
        logs = super().logpdf(xp, np.log(y), xp.log(xp.where(m > 0, m, 1)), s, df)
        return xp.where(m > 0, logs - np.log(y), -np.inf)

    def draw(self, rng: np.random.Generator, m: np.ndarray, s: np.ndarray, df: float) -> np.ndarray:
        return np.maximum(m, 0) * np.exp(s * rng.standard_normal(m.shape))

    def score(
        self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, s: np.ndarray, df: float
    ) -> np.ndarray:
        return (np.log(y) - np.log(np.maximum(m, np.finfo(float).tiny))) / s


class Poisson(Normal):
    has_sd = False
    support = "whole numbers, and not negative"

    def can_give(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y) & (y >= 0) & (y == np.round(y))

    def logpdf(self, xp: Any, y: np.ndarray, m: Any, s: Any, df: float) -> Any:
        # Measured from the peak at m = y, because large counts would cancel in float32.
        peak = special.xlogy(y, y) - y - special.gammaln(y + 1)
        fall = y * xp.log(xp.where(m > 0, m, 1) / np.maximum(y, 1)) - (m - y)
        return xp.where((m > 0) | ((m == 0) & (y == 0)), peak + fall, -np.inf)

    def draw(self, rng: np.random.Generator, m: np.ndarray, s: np.ndarray, df: float) -> np.ndarray:
        counts = rng.poisson(np.clip(np.nan_to_num(m), 0, LARGEST_RATE))
        return np.where(np.isnan(m), np.nan, counts)

    def score(
        self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, s: np.ndarray, df: float
    ) -> np.ndarray:
        """F jumps at a count, so a point within the jump is drawn at random."""
        m = np.maximum(m, 0)
        jump, share = stats.poisson.pmf(y, m), rng.random(m.shape)
        below = stats.poisson.cdf(y - 1, m) + share * jump
        above = stats.poisson.sf(y, m) + (1 - share) * jump
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))


NOISE_MODELS = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "student_t": StudentT(),
    "poisson": Poisson(),
}
