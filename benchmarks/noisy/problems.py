"""Noisy log-densities. The answer to each is the exponential of its mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import gammaln

from benchmarks.calibration.reference import Reference
from benchmarks.noisy import quadrature, ricker
from benchmarks.problems.problem import TAILS

GAMMA_SHAPE = 3
NUM_FACTORS = 4


@dataclass(frozen=True)
class Problem:
    estimate: Callable[[np.random.Generator, np.ndarray], tuple[float, float]]
    """A log-density and its standard deviation."""
    start: np.ndarray
    scale: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    reference: Reference


def log_gamma(noise: float) -> Problem:
    """Independent log-gamma factors, with Gaussian noise added to their exact log-density."""

    def estimate(rng: np.random.Generator, x: np.ndarray) -> tuple[float, float]:
        return float(np.sum(GAMMA_SHAPE * x - np.exp(x)) + noise * rng.normal()), noise

    factor, ones = stats.loggamma(GAMMA_SHAPE), np.ones(NUM_FACTORS)
    exact = Reference(
        mean=factor.mean() * ones,
        sd=factor.std() * ones,
        tails=np.outer(factor.ppf(TAILS), ones),
        log_evidence=NUM_FACTORS * float(gammaln(GAMMA_SHAPE)),
    )
    return Problem(estimate, 0 * ones, 2 * ones, None, exact)


def synthetic_likelihood() -> Problem:
    """The Ricker model with a flat prior, from the middle of its bounds."""
    lower, upper = ricker.BOUNDS
    answer = Reference.from_json(quadrature.RICKER_PATH.read_text(encoding="utf-8"))
    return Problem(
        ricker.estimate, (lower + upper) / 2, 0.4 * (upper - lower), ricker.BOUNDS, answer
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "noise_1": partial(log_gamma, 1.0),
    "noise_3": partial(log_gamma, 3.0),
    "ricker": synthetic_likelihood,
}
