"""A mixture to propose from: Student-t components, and a share of the prior."""

from dataclasses import dataclass
from math import isqrt

import numpy as np
from scipy.special import gammaln

from benchmarks.calibration.priors import LOG_ROOT_2PI

DEGREES = 6  # fewer guard the tails better, and waste more draws
PRIOR_SHARE = 0.03  # of standard normal draws: it bounds the weights, and costs that share
EM_STEPS = 11  # more fit bends better, and cost more
SHRINKAGE = 3.0  # in points, towards a typical covariance, so that no component collapses
JUMP_SHARE = 0.5  # of the Metropolis moves, which can change mode; the rest are accepted more often
SHORTEST_MOVE = 0.2  # of a component's width


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def fit(
        cls, rng: np.random.Generator, points: np.ndarray, size: int, shrinkage: float = SHRINKAGE
    ) -> "Mixture":
        """Place the components by expectation maximisation of a Gaussian mixture."""
        products = _products(points)
        memberships = np.eye(size)[:, _clusters(rng, points, size)]
        return cls._maximise(products, memberships, shrinkage).refit(points, shrinkage)

    def refit(self, points: np.ndarray, shrinkage: float) -> "Mixture":
        """Further steps of expectation maximisation, from these components."""
        mixture, products = self, _products(points)
        for _ in range(EM_STEPS):
            scores = mixture._log_heights[:, None] - 0.5 * mixture._distances(products)
            memberships = np.exp(np.maximum(scores - scores.max(0), -50))
            mixture = self._maximise(products, memberships / memberships.sum(0), shrinkage)
        return mixture

    @classmethod
    def _maximise(
        cls, products: np.ndarray, memberships: np.ndarray, shrinkage: float
    ) -> "Mixture":
        dimension, counts = isqrt(len(products)) - 1, memberships.sum(1) + 1e-9
        moments = (memberships @ products.T).reshape(-1, dimension + 1, dimension + 1)
        means = moments[:, -1, :-1] / counts[:, None]
        scatter = moments[:, :-1, :-1] - moments[:, :-1, -1:] * means[:, None]
        typical = scatter.sum(0) / counts.sum() + 1e-10 * np.eye(dimension)
        covariances = (scatter + shrinkage * typical) / (counts + shrinkage)[:, None, None]
        return cls(counts / counts.sum(), means, covariances)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, self.means.shape[1]))
        counts = rng.multinomial(count, [*(1 - PRIOR_SHARE) * self.shares, PRIOR_SHARE])
        blocks = np.split(points, np.cumsum(counts[:-1]))[:-1]  # the last is the prior's
        factors = np.linalg.cholesky(self.covariances)
        for block, mean, factor in zip(blocks, self.means, factors, strict=True):
            stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (len(block), 1)))
            block[:] = mean + stretch * (block @ factor.T)
        return points

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        students = self._densities(self._distances(_products(points))).sum(0)
        return np.log((1 - PRIOR_SHARE) * students + PRIOR_SHARE * np.exp(_log_prior(points)))

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """The log of the standard normal density over the proposal's."""
        return _log_prior(points) - self.logpdf(points)

    def move(self, rng: np.random.Generator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Proposals that are reversible for the Student-t components, and the log Hastings ratio.

        Draw a component and its t's latent scale given the point, and take a Crank-Nicolson step
        of random length in that Gaussian. A step of length one forgets the point, so it may as
        well go to any component.
        """
        count, dimension = points.shape
        distances = self._distances(_products(points))
        totals = self._densities(distances).cumsum(0)
        component = (totals < totals[-1] * rng.random(count)).sum(0)
        spread = DEGREES + distances[component, np.arange(count)]
        variance = spread / rng.chisquare(DEGREES + dimension, count)
        length = SHORTEST_MOVE ** rng.random((count, 1))

        jumps = np.flatnonzero(rng.random(count) < JUMP_SHARE)
        component[jumps] = rng.choice(len(self.shares), len(jumps), p=self.shares)
        variance[jumps], length[jumps] = DEGREES / rng.chisquare(DEGREES, len(jumps)), 1

        means, factors = self.means[component], np.linalg.cholesky(self.covariances)[component]
        noise = np.einsum("nij,nj->ni", factors, rng.standard_normal(points.shape))
        proposed = means + np.sqrt(1 - length**2) * (points - means)
        proposed += length * np.sqrt(variance)[:, None] * noise
        densities = self._densities(self._distances(_products(proposed))).sum(0)
        return proposed, np.log(totals[-1] / densities)

    def _densities(self, distances: np.ndarray) -> np.ndarray:
        """Each Student-t's density times its share, of shape (component, point)."""
        dimension = self.means.shape[1]
        power = (DEGREES + dimension) / 2
        constant = gammaln(power) - gammaln(DEGREES / 2) - dimension / 2 * np.log(DEGREES * np.pi)
        log_kernels = -power * np.log(1 + distances / DEGREES)
        return np.exp(self._log_heights[:, None] + constant + log_kernels)

    @property
    def _log_heights(self) -> np.ndarray:
        return np.log(self.shares) - 0.5 * np.linalg.slogdet(self.covariances)[1]

    def _distances(self, products: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, of shape (component, point), in one matrix product."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
        affine = np.concatenate([whitening, -whitening @ self.means[..., None]], axis=-1)
        return (affine.mT @ affine).reshape(len(affine), -1) @ products


def _log_prior(points: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ni,ni->n", points, points) - points.shape[1] * LOG_ROOT_2PI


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
