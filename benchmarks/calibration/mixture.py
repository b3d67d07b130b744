"""A proposal for importance sampling: Student-t components, and a share of the prior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from benchmarks.calibration.priors import LOG_ROOT_2PI

DEGREES = 6  # fewer guard the tails better, and waste more draws
PRIOR_SHARE = 0.03  # of standard normal draws: it bounds the weights, and costs that share
EM_STEPS = 12  # more fit bends better, and cost more
SHRINKAGE = 3.0  # in points, towards a typical covariance, so that no component collapses


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def fit(cls, rng: np.random.Generator, points: np.ndarray, size: int) -> "Mixture":
        """Place the components by expectation maximisation of a Gaussian mixture."""
        dimension = points.shape[1]
        products = _products(points)
        memberships = np.eye(size)[:, _clusters(rng, points, size)]
        for _ in range(EM_STEPS):
            counts = memberships.sum(1) + 1e-9
            moments = (memberships @ products.T).reshape(size, dimension + 1, dimension + 1)
            means = moments[:, -1, :-1] / counts[:, None]
            scatter = moments[:, :-1, :-1] - moments[:, :-1, -1:] * means[:, None]
            typical = scatter.sum(0) / len(points) + 1e-10 * np.eye(dimension)
            covariances = (scatter + SHRINKAGE * typical) / (counts + SHRINKAGE)[:, None, None]
            mixture = cls(counts / counts.sum(), means, covariances)
            scores = mixture._log_heights[:, None] - 0.5 * mixture._distances(products)
            memberships = np.exp(np.maximum(scores - scores.max(0), -50))
            memberships /= memberships.sum(0)
        return mixture

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, self.means.shape[1]))
        counts = rng.multinomial(count, [*(1 - PRIOR_SHARE) * self.shares, PRIOR_SHARE])
        blocks = np.split(points, np.cumsum(counts[:-1]))[:-1]  # the last is the prior's
        factors = np.linalg.cholesky(self.covariances)
        for block, mean, factor in zip(blocks, self.means, factors, strict=True):
            stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (len(block), 1)))
            block[:] = mean + stretch * (block @ factor.T)
        return points

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """The log of the standard normal density over the proposal's."""
        dimension = points.shape[1]
        power = (DEGREES + dimension) / 2
        constant = gammaln(power) - gammaln(DEGREES / 2) - dimension / 2 * np.log(DEGREES * np.pi)
        kernels = np.exp(-power * np.log(1 + self._distances(_products(points)) / DEGREES))
        students = np.exp(self._log_heights + constant) @ kernels
        log_prior = -0.5 * np.einsum("ni,ni->n", points, points) - dimension * LOG_ROOT_2PI
        return log_prior - np.log((1 - PRIOR_SHARE) * students + PRIOR_SHARE * np.exp(log_prior))

    @property
    def _log_heights(self) -> np.ndarray:
        return np.log(self.shares) - 0.5 * np.linalg.slogdet(self.covariances)[1]

    def _distances(self, products: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, of shape (component, point), in one matrix product."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
        affine = np.concatenate([whitening, -whitening @ self.means[..., None]], axis=-1)
        return (affine.mT @ affine).reshape(len(affine), -1) @ products


def _products(points: np.ndarray) -> np.ndarray:
    """Every product of two of a point's coordinates and one, with a column for each point."""
    padded = np.vstack([points.T, np.ones(len(points))]).copy(order="C")
    return (padded[:, None] * padded).reshape(-1, len(points))


def _clusters(rng: np.random.Generator, points: np.ndarray, size: int) -> np.ndarray:
    """Each point's nearest of `size` centres, chosen as by k-means++ so that no mode lacks one."""
    scaled = points / points.std(0)
    distances, nearest = [], np.full(len(points), 1e9)
    for _ in range(size):
        centre = scaled[rng.choice(len(points), p=nearest / nearest.sum())]
        distances.append(((scaled - centre) ** 2).sum(1))
        nearest = np.minimum(nearest, distances[-1] + 1e-12)
    return np.argmin(distances, axis=0)
