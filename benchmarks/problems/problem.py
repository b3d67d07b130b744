"""What a benchmark problem is, and how an answer to it is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from lajax.target.forward import ForwardModel


class Errors(NamedTuple):
    """The worst errors over all coordinates, in reference standard deviations."""

    mean: float
    quantile: float  # of the 5% and 95% quantiles

    @property
    def accurate(self) -> bool:
        return self.mean <= AIM.mean and self.quantile <= AIM.quantile


AIM = Errors(mean=0.1, quantile=0.2)
TAILS = (0.05, 0.95)


@dataclass(frozen=True)
class Problem:
    """A posterior on unconstrained coordinates, a user's first guess at it, and the answer."""

    name: str
    logdensity: Callable[[np.ndarray], float]
    start: np.ndarray
    scale: np.ndarray
    reference: np.ndarray  # draws, of shape (n, dimension)
    forward_model: "ForwardModel | None" = None  # the same density, with its simulator exposed

    @property
    def dimension(self) -> int:
        return len(self.start)

    def errors(self, draws: np.ndarray) -> Errors:
        """Score `draws`, of shape (..., dimension), against the reference draws."""
        if np.shape(draws)[-1:] != (self.dimension,):
            raise ValueError(
                f"draws must have shape (..., {self.dimension}); got {np.shape(draws)}."
            )
        pooled = np.reshape(draws, (-1, self.dimension))
        gaps = np.abs(_landmarks(pooled) - _landmarks(self.reference)) / self.reference.std(axis=0)
        return Errors(mean=float(gaps[0].max()), quantile=float(gaps[1:].max()))


def _landmarks(draws: np.ndarray) -> np.ndarray:
    return np.vstack([draws.mean(axis=0), np.quantile(draws, TAILS, axis=0)])
