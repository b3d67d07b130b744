"""A mixture of Student-t densities that covers a cloud of points, to propose new ones from."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, softmax

MAX_COMPONENTS = 12
POINTS_PER_PARAMETER = 6
"""Fewer would let components hug accidents of the cloud."""
EM_STEPS = 8
"""Of expectation-maximisation on 512 points. A larger cloud can place components on a thin ridge,
and gets more."""
ANCHOR_SHARE, ANCHOR_WIDTH = 0.15, 0.6
"""The weight of components placed on given points, and their width against the nearest fitted one.
More weight finds a lost lobe sooner, and wastes more proposals if there is none."""


class Mixture(NamedTuple):
    """Its density takes NumPy or JAX arrays."""

    log_weights: Float[Any, " k"]
    means: Float[Any, "k d"]
    factors: Float[Any, "k d d"]
    inverses: Float[Any, "k d d"]

    @classmethod
    def fit(cls, rng: np.random.Generator, cloud: Float[np.ndarray, "n d"]) -> "Mixture":
        """Fit to a cloud that is roughly whitened, with as many components as it can support."""
        count, dim = cloud.shape
        affordable = 2 * count // (POINTS_PER_PARAMETER * (dim + 1) * (dim + 2))
        seeds = rng.choice(cloud, int(np.clip(affordable, 1, MAX_COMPONENTS)), replace=False)
        shares = softmax(-((cloud - seeds[:, None]) ** 2).sum(axis=2), axis=0)
        for _ in range(int(EM_STEPS * max(1, count / 512) ** 0.5) if len(seeds) > 1 else 1):
            mixture = cls._from_shares(cloud, shares)
            shares = softmax(mixture._components(cloud), axis=0)
        return mixture

    @classmethod
    def standard(cls, dim: int) -> "Mixture":
        return cls(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None], np.eye(dim)[None])

    def anchored(self, points: Float[np.ndarray, "m d"]) -> "Mixture":
        """This mixture, with one more component on each of `points`."""
        if len(points) == 0:
            return self
        nearest = self._components(points).argmax(axis=0)
        extra = Mixture(
            np.full(len(points), np.log(ANCHOR_SHARE / len(points))),
            points,
            self.factors[nearest] * ANCHOR_WIDTH,
            self.inverses[nearest] / ANCHOR_WIDTH,
        )
        own = self._replace(log_weights=self.log_weights + np.log1p(-ANCHOR_SHARE))
        return Mixture(*map(np.concatenate, zip(own, extra, strict=True)))

    @property
    def freedom(self) -> int:
        """Degrees of freedom. Tails this heavy cost about as much acceptance in any dimension."""
        return 4 + 2 * self.means.shape[1]

    def logpdf(self, points: Float[Any, "n d"]) -> Float[Any, " n"]:
        xp = points.__array_namespace__()
        terms = self._components(points)
        top = terms.max(axis=0)
        return top + xp.log(xp.exp(terms - top).sum(axis=0))

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count d"]:
        chosen = rng.choice(len(self.means), count, p=softmax(self.log_weights))
        noise = rng.normal(size=(count, self.means.shape[1], 1))
        widths = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.means[chosen] + widths * (self.factors[chosen] @ noise)[..., 0]

    def _components(self, points: Float[Any, "n d"]) -> Float[Any, "k n"]:
        xp = points.__array_namespace__()
        radii = (((points - self.means[:, None]) @ self.inverses.mT) ** 2).sum(axis=2)
        heights = self.log_weights + xp.log(xp.linalg.diagonal(self.inverses)).sum(axis=1)
        power = (self.freedom + points.shape[1]) / 2
        constant = gammaln(power) - gammaln(self.freedom / 2)
        constant -= points.shape[1] / 2 * np.log(np.pi * self.freedom)
        return constant + heights[:, None] - power * xp.log1p(radii / self.freedom)

    @classmethod
    def _from_shares(cls, cloud: np.ndarray, shares: Float[np.ndarray, "k n"]) -> "Mixture":
        sizes = shares.sum(axis=1) + 1e-9
        means = shares @ cloud / sizes[:, None]
        offsets = cloud - means[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets
        # A tenth of a point's worth of unit covariance keeps a starved component from collapsing.
        covariances = (scatter + 0.1 * np.eye(cloud.shape[1])) / (sizes[:, None, None] + 0.1)
        factors = np.linalg.cholesky(covariances)
        return cls(np.log((sizes + 1) / (sizes + 1).sum()), means, factors, np.linalg.inv(factors))
