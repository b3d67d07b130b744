"""Non-Gaussian targets of any dimension that can be drawn from exactly.

Each is a density of standardised factors, stretched, rotated and put in unequal units, so that
its coordinates are correlated and no axis lines up with the non-Gaussian directions. The densities
take NumPy or JAX arrays.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import digamma, polygamma

from benchmarks.problems.problem import Problem

NUM_DRAWS = 100_000  # leaves a Monte Carlo error of about 0.007 in a reference quantile
GAMMA_SHAPES = (4.0, 20.0)  # skewness from -0.53 to -0.23
TWIST = 0.2  # a factor two deviations out moves its partner by 0.6
STRETCHES = (0.5, 2.0)  # of the factors, before the rotation: sets the correlations
UNITS = (0.1, 10.0)  # of the coordinates, after the rotation
START_OFFSETS = (2.0, 3.0)  # the start is this many deviations off in every factor
SCALE_FACTORS = (1.0, 4.0)  # the guessed scale over the true standard deviation


def skewed(dimension: int) -> Problem:
    """Independent log-gamma factors: one tail is exponential, the other falls off a cliff."""
    rng = np.random.default_rng([0, dimension])
    shapes = np.geomspace(*GAMMA_SHAPES, dimension)
    mean, deviation = digamma(shapes), np.sqrt(polygamma(1, shapes))

    def logdensity(factors: np.ndarray) -> float:
        logs = mean + deviation * factors
        return shapes @ logs - logs.__array_namespace__().exp(logs).sum()

    draws = (np.log(rng.gamma(shapes, size=(NUM_DRAWS, dimension))) - mean) / deviation
    return _disguise(f"skewed_{dimension}", logdensity, draws, rng)


def twisted(dimension: int) -> Problem:
    """A Gaussian in which every pair of factors is bent into a mild banana."""
    rng = np.random.default_rng([1, dimension])
    pairs = dimension // 2

    def bend(factors: np.ndarray, twist: float) -> np.ndarray:
        """A shear, so it keeps volumes, and the opposite twist undoes it."""
        bent = factors[..., :pairs] + twist * (factors[..., pairs : 2 * pairs] ** 2 - 1)
        return factors.__array_namespace__().concat([bent, factors[..., pairs:]], axis=-1)

    def logdensity(factors: np.ndarray) -> float:
        straight = bend(factors, -TWIST)
        return -0.5 * straight @ straight

    draws = bend(rng.standard_normal((NUM_DRAWS, dimension)), TWIST)
    return _disguise(f"twisted_{dimension}", logdensity, draws, rng)


def _disguise(
    name: str,
    logdensity: Callable[[np.ndarray], float],
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Problem:
    """Pose the problem in coordinates that are a random affine map of the factors."""
    dimension = draws.shape[1]
    rotation, _ = np.linalg.qr(rng.standard_normal((dimension, dimension)))
    stretches = rng.permutation(np.geomspace(*STRETCHES, dimension))
    units = rng.permutation(np.geomspace(*UNITS, dimension))
    mixing = units[:, None] * rotation * stretches
    unmixing = np.linalg.inv(mixing)
    centre = 5 * units * rng.standard_normal(dimension)

    reference = centre + draws @ mixing.T
    offset = rng.choice([-1, 1], dimension) * rng.uniform(*START_OFFSETS, dimension)
    return Problem(
        name,
        lambda position: logdensity(unmixing @ (position - centre)),
        start=centre + mixing @ offset,
        scale=reference.std(axis=0) * rng.uniform(*SCALE_FACTORS, dimension),
        reference=reference,
    )
