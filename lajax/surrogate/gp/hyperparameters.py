"""The hyperparameters of the trend's covariance and noise, and their prior."""

from typing import Any, NamedTuple

import numpy as np

from lajax.surrogate.gp.covariance import Covariance, feature_groups
from lajax.surrogate.gp.observations import Observations

LEAST_NOISE = 0.003
"""The noise expected of a deterministic model: what the trend is too smooth to follow."""


class Hyperparameters(NamedTuple):
    """Logarithms of standard deviations and of lengths, but for the slopes, shear and tilt."""

    groups: np.ndarray
    drift: np.ndarray
    lengths: np.ndarray
    noise: np.ndarray
    """Everywhere, and per unit of excess depth."""
    gradient_noise: np.ndarray
    """Of a gradient: everywhere, per unit of excess depth, and relative to its size."""
    noise_slopes: np.ndarray
    shear: np.ndarray
    tilt: np.ndarray
    stretch: np.ndarray = np.zeros(1)
    """Added to `drift` and `lengths`: that leaves the cubic terms, and shrinks the higher ones.
    The likelihood does not set this or the next two, which only the iterative solver needs."""
    error_scale: np.ndarray = np.zeros(1)
    """The logarithm of the ratio of held-out errors to the expected ones."""
    seen: np.ndarray = np.zeros(2)
    """The logarithms of the number of gradients and of their spread, when these were chosen."""

    @classmethod
    def prior(cls, observations: Observations) -> tuple["Hyperparameters", "Hyperparameters"]:
        """The centre and width of a normal prior, for a posterior that is roughly whitened."""
        dim, noise = observations.points.shape[1], observations.noise
        groups = [(10, 1), (1, 2), (0.5, 1), (0.1, 1.5), (0.1, 1.5), *[(0.05, 1.5)] * dim]
        num_lengths, num_shears = dim, dim * dim
        if observations.num_informed:
            groups, num_lengths, num_shears = groups[:2], 2, 0
        # Tuning sees only a few directions of many gradients, and must not shape itself to those.
        is_tied = observations.has_many_gradients and not observations.num_informed
        amplitudes, widths = np.transpose(groups)
        center = cls(
            groups=np.log(amplitudes),
            drift=np.log([0.5, 0.5, 0.5]),
            lengths=np.log(np.full(num_lengths, (2 if is_tied else 3) * np.sqrt(dim))),
            noise=np.log([max(noise, LEAST_NOISE), 0.03]),
            gradient_noise=np.log([max(noise, LEAST_NOISE), 0.01, LEAST_NOISE]),
            noise_slopes=np.zeros(dim + 1),
            shear=np.zeros(num_shears),
            tilt=np.zeros(dim),
        )
        width = cls(
            groups=widths,
            drift=np.full(3, 1.0 if is_tied else 2.0),
            lengths=np.full(num_lengths, 0.3 if is_tied else 1.0),
            noise=np.array([0.7 if noise else 1.5, 1.5]),
            # From a few directions, a poor fit at the steepest points would pass for noise in all.
            gradient_noise=np.array([1.5, 1.5, 0.3 if observations.has_many_gradients else 1.5]),
            noise_slopes=np.full(dim + 1, 0.25),
            shear=np.full(num_shears, 0.0 if is_tied else 0.2),
            tilt=np.full(dim, 0.0 if observations.num_informed or is_tied else 0.3),
        )
        return center, width

    def with_values(self, flat: Any) -> "Hyperparameters":
        ends = np.cumsum([0, *map(len, self)])
        return Hyperparameters(*(flat[a:b] for a, b in zip(ends[:-1], ends[1:], strict=True)))

    @property
    def feature_groups(self) -> np.ndarray:
        groups = feature_groups(len(self.tilt))
        return groups[groups < len(self.groups)]

    @property
    def feature_variances(self) -> np.ndarray:
        return np.exp(2 * self.groups)[self.feature_groups]

    def axis_lengths(self, observations: Observations) -> np.ndarray:
        return np.exp(self.lengths + self.stretch)[observations.length_groups]

    def covariance(self, observations: Observations) -> Covariance:
        dim = len(self.tilt)
        shear = self.shear.reshape(dim, dim) if len(self.shear) else 0
        metric = (np.eye(dim) + shear) / self.axis_lengths(observations)
        return Covariance(np.exp(2 * (self.drift + self.stretch)), metric, self.tilt)
