"""Choose a batch of points at which the model has most to teach."""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.blas import dger

from lajax.surrogate.gp.trend import squared_distances


def most_informative(
    covariance: Float[np.ndarray, "n n"],
    importance: Float[np.ndarray, " n"],
    noise: Float[np.ndarray, " n"] | float,
    count: int,
    may_repeat: bool = False,
) -> Int[np.ndarray, " count"]:
    """Greedily pick the candidates that most reduce the `importance`-weighted error variance.

    Evaluating candidate j lowers that by Σᵢ importanceᵢ Cᵢⱼ² / (Cⱼⱼ + noiseⱼ²). This does not
    depend on the value found, so a whole batch can be chosen first and evaluated side by side.
    """
    covariance = np.array(covariance, order="F")
    chosen: list[int] = []
    for _ in range(min(count, len(covariance))):
        variances = np.abs(covariance.diagonal()) + noise**2
        gains = np.einsum("i,ij,ij->j", importance, covariance, covariance) / variances
        gains[[] if may_repeat else chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        column = covariance[:, best].copy()
        covariance = dger(-1 / variances[best], column, column, a=covariance, overwrite_a=True)
    return np.array(chosen, dtype=int)


def spread_out(
    candidates: Float[np.ndarray, "n d"], taken: Float[np.ndarray, "m d"], count: int
) -> Int[np.ndarray, " count"]:
    """Greedily pick the candidates farthest from `taken` and from each other."""
    gaps = squared_distances(candidates, taken).min(axis=1)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(best := int(gaps.argmax()))
        gaps = np.minimum(gaps, ((candidates - candidates[best]) ** 2).sum(axis=1))
    return np.array(chosen, dtype=int)
