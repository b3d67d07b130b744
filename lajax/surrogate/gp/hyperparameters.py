"""The hyperparameters of the trend's covariance and noise, and their prior."""

from typing import Any, NamedTuple

import numpy as np

from lajax.surrogate.gp.covariance import Covariance, feature_groups
from lajax.surrogate.gp.observations import Observations

LEAST_NOISE = 0.003
"""The noise expected of a deterministic model: what the trend is too smooth to follow."""


class Hyperparameters(NamedTuple):
    """Logarithms of standard deviations and of lengths; the last three are as they stand."""

    groups: np.ndarray
    drift: np.ndarray
    lengths: np.ndarray
    noise: np.ndarray
    """Everywhere, and per unit of excess depth."""
    noise_slopes: np.ndarray
    shear: np.ndarray
    tilt: np.ndarray

    @classmethod
    def prior(cls, observations: Observations) -> tuple["Hyperparameters", "Hyperparameters"]:
        """The centre and width of a normal prior, for a posterior that is roughly whitened."""
        dim, noise = observations.points.shape[1], observations.noise
        groups = [(10, 1), (1, 2), (0.5, 1), (0.1, 1.5), (0.1, 1.5), *[(0.05, 1.5)] * dim]
        num_lengths, num_shears = dim, dim * dim
        if observations.num_informed:
            groups, num_lengths, num_shears = groups[:2], 2, 0
        amplitudes, widths = np.transpose(groups)
        center = cls(
            groups=np.log(amplitudes),
            drift=np.log([0.5, 0.5, 0.5]),
            lengths=np.log(np.full(num_lengths, 3 * np.sqrt(dim))),
            noise=np.log([max(noise, LEAST_NOISE), 0.03]),
            noise_slopes=np.zeros(dim + 1),
            shear=np.zeros(num_shears),
            tilt=np.zeros(dim),
        )
        width = cls(
            groups=widths,
            drift=np.full(3, 2.0),
            lengths=np.full(num_lengths, 1.0),
            noise=np.array([0.7 if noise else 1.5, 1.5]),
            noise_slopes=np.full(dim + 1, 0.25),
            shear=np.full(num_shears, 0.2),
            tilt=np.full(dim, 0.0 if observations.num_informed else 0.3),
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

    def covariance(self, observations: Observations) -> Covariance:
        dim = len(self.tilt)
        shear = self.shear.reshape(dim, dim) if len(self.shear) else 0
        metric = (np.eye(dim) + shear) / np.exp(self.lengths)[observations.length_groups]
        return Covariance(np.exp(2 * self.drift), metric, self.tilt)
