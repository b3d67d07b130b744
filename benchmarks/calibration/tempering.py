"""Tempered sequential Monte Carlo, from a standard normal prior to the posterior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

KEPT = 0.5  # the effective share of the particles after a step: more takes more steps
MOVES = 8  # at each temperature: more keep the particles diverse, and cost more
SHORTEST_JUMP = 0.03  # of the gap between two particles, for modes far thinner than their spacing


def temper(
    rng: np.random.Generator,
    loglikelihood: Callable[[np.ndarray], np.ndarray],
    dimension: int,
    count: int,
) -> np.ndarray:
    """`count` correlated draws from the posterior."""
    points = rng.standard_normal((count, dimension))
    values, power = loglikelihood(points), 0.0
    while power < 1:
        following = next_power(values, power)
        chosen = resample(rng, softmax((following - power) * values), count)
        points, values, power = points[chosen], values[chosen], following
        for _ in range(MOVES):
            proposed = points + _jumps(rng, points)
            proposed_values = loglikelihood(proposed)
            gain = power * (proposed_values - values) + 0.5 * (points**2 - proposed**2).sum(-1)
            accepted = gain > -rng.exponential(size=count)
            points[accepted], values[accepted] = proposed[accepted], proposed_values[accepted]
    return points


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling: `count` indices in proportion to `weights`."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, totals[-1] * (np.arange(count) + rng.uniform()) / count)


def next_power(values: np.ndarray, power: float) -> float:
    def surplus(following: float) -> float:
        return 1 / np.mean((len(values) * softmax((following - power) * values)) ** 2) - KEPT

    return 1.0 if surplus(1.0) >= 0 else brentq(surplus, power + 1e-12, 1.0)


def _jumps(rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Differential evolution. A whole gap between two particles can carry a third between modes."""
    count = len(points)
    first, second = rng.integers(count, size=(2, count))
    lengths = np.minimum(1, SHORTEST_JUMP ** rng.uniform(-0.15, 1, (count, 1)))
    return lengths * (points[first] - points[second])
