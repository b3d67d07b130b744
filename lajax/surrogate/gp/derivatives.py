"""The covariance of the trend's derivatives, as a matrix.

The drift is e(z) h(z), where h has the covariance κ(s, q) = P(s) / q² between points a and b, with
s = a·b / d and q = 1 + ‖(a - b) M‖². A step of a along a direction u changes s at the rate
x = u·b / d, and q at the rate y = 2 u·Λ(a - b), where Λ = M Mᵀ. With x' and y' the same for a step
of b along v,

    Cov(∂ᵤh(a), h(b))    = κ_s x + κ_q y
    Cov(∂ᵤh(a), ∂ᵥh(b)) = κ_s u·v / d - 2 κ_q u·Λv + κ_ss x x' + κ_sq (x y' + y x') + κ_qq y y'

The rows of a matrix are every value, and then each direction's derivative at every point that has
a gradient.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp.covariance import Covariance, features
from lajax.surrogate.gp.observations import Observations


class Weights(NamedTuple):
    """What a solver finds for some outputs: K⁻¹ times them, and the features' coefficients."""

    coefficients: Float[np.ndarray, "features outputs"]
    of_values: Float[np.ndarray, "n outputs"]
    of_gradients: Float[np.ndarray, "n outputs d"] | None


class Partials:
    """κ and its partial derivatives between two sets of points: `[i, j]` is ∂ⁱ/∂sⁱ ∂ʲ/∂qʲ κ."""

    def __init__(self, covariance: Covariance, a: np.ndarray, b: np.ndarray) -> None:
        self.overlap = a / a.shape[1] @ b.T
        _, linear, square = covariance.variances
        self.by_s = (
            covariance.polynomial(self.overlap),
            2 * square * self.overlap + linear,
            2 * square,
        )
        self._nearness = 1 / covariance.separation(a, b)
        self._by_q = [self._nearness**2]

    def by_q(self, order: int) -> np.ndarray:
        while (count := len(self._by_q)) <= order:
            self._by_q.append(-(count + 1) * self._by_q[-1] * self._nearness)
        return self._by_q[order]

    def __getitem__(self, orders: tuple[int, int]) -> np.ndarray:
        return self.by_s[orders[0]] * self.by_q(orders[1])


class Rows(NamedTuple):
    """The values at all `points`, and the derivatives along `directions` at the `sloped` ones."""

    points: Float[np.ndarray, "n d"]
    sloped: np.ndarray
    directions: Float[np.ndarray, "m d"]
    """Orthonormal."""

    @classmethod
    def of(cls, observations: Observations, directions: np.ndarray | None = None) -> "Rows":
        """Along every axis, unless `directions` are given."""
        sloped, dim = observations.sloped, observations.points.shape[1]
        directions = np.eye(dim) if directions is None else directions
        return cls(observations.points, sloped, directions[: dim * bool(len(sloped))])

    @property
    def size(self) -> int:
        return len(self.points) + len(self.directions) * len(self.sloped)

    def stacked(
        self, values: Float[np.ndarray, "n k"], gradients: Float[np.ndarray, "sloped k d"] | None
    ) -> Float[np.ndarray, "rows k"]:
        if gradients is None or not len(self.sloped):
            return values
        slopes = (gradients @ self.directions.T).transpose(2, 0, 1)
        return np.r_[values, slopes.reshape(-1, values.shape[1])]

    def split(self, array: Float[np.ndarray, "rows k"]) -> tuple[np.ndarray, np.ndarray]:
        """Views of the values' rows, (n, k), and of the derivatives', (m, sloped, k)."""
        count, shape = len(self.points), (len(self.directions), len(self.sloped), array.shape[1])
        return array[:count], array[count:].reshape(shape)

    def design(self, axes: np.ndarray) -> Float[np.ndarray, "rows features"]:
        # The imaginary part of a tiny imaginary step is the derivative, with no cancellation.
        step, sites = 1e-100, self.points[self.sloped]
        slopes = [features(sites + 1j * step * u, axes).imag / step for u in self.directions]
        return np.concatenate([features(self.points, axes), *slopes])

    def cross(self, covariance: Covariance, points: np.ndarray) -> Float[np.ndarray, "a rows"]:
        """The drift's covariance between its values at `points` and these rows."""
        values = covariance(points, self.points)
        if not len(self.sloped):
            return values
        sites = self.points[self.sloped]
        partials = Partials(covariance, points, sites)
        envelopes = np.outer(covariance.envelope(points), covariance.envelope(sites))
        by_s, by_q = partials[1, 0] * envelopes, partials[0, 1] * envelopes
        own, leans = values[:, self.sloped], self.leans(covariance)
        pulls, site_pulls = (self.pulls(covariance, each) for each in (points, sites))
        matrix = np.empty((len(points), self.size))
        matrix[:, : len(self.points)] = values
        blocks = np.split(matrix[:, len(self.points) :], len(self.directions), axis=1)
        for i, (block, x) in enumerate(zip(blocks, self.rates(points), strict=True)):
            block[:] = (site_pulls[i] - pulls[i, :, None]) * by_q + x[:, None] * by_s
            block += own * leans[i]
        return matrix

    def drift(self, covariance: Covariance) -> Float[np.ndarray, "rows rows"]:
        """The drift's covariance among these rows."""
        values = self.cross(covariance, self.points)
        if not len(self.sloped):
            return values
        count, sites = len(self.points), self.points[self.sloped]
        matrix = np.empty((self.size, self.size))
        matrix[:count], matrix[count:, :count] = values, values[:, count:].T
        partials, envelope = Partials(covariance, sites, sites), covariance.envelope(sites)
        k, k_s, k_q, k_ss, k_sq, k_qq = (
            partials[orders] * np.outer(envelope, envelope) for orders in ORDERS
        )
        x, leans = self.rates(sites), self.leans(covariance)
        pulls, stretched = self.pulls(covariance, sites), self.directions @ covariance.metric
        y = pulls[:, :, None] - pulls[:, None, :]
        # Axes are the direction at a, then a, then b. The envelope's slope is a third rate.
        rates, leans_a = x[:, None, :], leans[:, :, None]
        with_x = k_ss * rates + k_sq * y + k_s * leans_a
        with_y = k_sq * rates + k_qq * y + k_q * leans_a
        with_lean = k_s * rates + k_q * y + k * leans_a
        for j, block in enumerate(np.split(matrix[count:, count:], len(x), axis=1)):
            part = with_x * x[j, :, None] - with_y * y[j] + with_lean * leans[j]
            part -= 2 * (stretched @ stretched[j])[:, None, None] * k_q
            part[j] += k_s / sites.shape[1]
            block[:] = part.reshape(block.shape)
        return matrix

    def rates(self, points: np.ndarray) -> Float[np.ndarray, "m a"]:
        """x, for a step of the other point along each direction."""
        return self.directions @ points.T / points.shape[1]

    def pulls(self, covariance: Covariance, points: np.ndarray) -> Float[np.ndarray, "m a"]:
        """2 u·Λa, whose differences are y."""
        return 2 * self.directions @ covariance.metric @ (points @ covariance.metric).T

    def leans(self, covariance: Covariance) -> Float[np.ndarray, "m sloped"]:
        """The slope of log e along each direction."""
        saturation = covariance.saturation(self.points[self.sloped])
        return np.outer(self.directions @ covariance.tilt, saturation)


ORDERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
"""The partial derivatives of κ that the covariance of two gradients holds."""
