"""Solve with the covariance of n values and gradients, without a matrix of n (d + 1) rows.

The covariance of the gradients is A ⊗ I + B ⊗ Λ, plus terms of rank one for each pair of points
(see `derivatives`). So a product with it costs n²d, and conjugate gradients find the weights. The
two Kronecker terms can be diagonalised together, and they precondition it, with the features added
by Woodbury's identity. The other terms matter less the more dimensions there are.

A vector is an n × (1 + d) array: each point's value, and then its gradient or zeros.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.linalg import eigh

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.covariance import KNOTS, features
from lajax.surrogate.gp.derivatives import ORDERS, Partials
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.observations import Observations

LEAST_NOISE = 0.01
"""Added to that of every observation, and again for each unit of its excess depth.
 Lower takes more iterations."""

Vector = Float[np.ndarray, "n 1+d"]


class Design:
    """Products with the features' values and gradients, which are not held as a matrix either.

    Each part of a feature's gradient combines a few `terms`: 1, z, and the slopes of the curves.
    """

    def __init__(self, observations: Observations) -> None:
        points, axes = observations.points, observations.axes
        self.sloped, self.values = observations.sloped, features(points, axes)
        sites, dim = points[self.sloped], points.shape[1]
        offsets = (sites @ axes)[:, :, None] - KNOTS
        curves = (offsets / np.sqrt(1 + offsets**2)).reshape(len(sites), -1)
        self.terms = np.c_[np.ones(len(sites)), sites, curves]
        # Each entry is a part of the gradient, a term, a feature and a factor.
        i = np.arange(dim)
        entries: list[tuple] = [(i, 0, 1 + i, 1.0)]
        if axes.shape[1]:
            a, b = np.triu_indices(dim, 1)
            crosses, k = 2 * dim + 2 + np.arange(len(a)), np.arange(curves.shape[1])
            entries += [
                (i, 1 + i, dim + 1, 2.0),
                (i, 1 + i, dim + 2 + i, 2.0),
                (a, 1 + b, crosses, 1.0),
                (b, 1 + a, crosses, 1.0),
                (i[:, None], 1 + dim + k, 2 * dim + 2 + len(a) + k, axes[:, k // len(KNOTS)]),
            ]
        part, term, feature, factor = (
            np.concatenate([each.ravel() for each in column])
            for column in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
        )
        size = self.terms.shape[1]
        self.mixing = sparse.csr_array(
            (factor, (part * size + term, feature)), shape=(dim * size, self.values.shape[1])
        )
        self._unmixing, self._shape = self.mixing.T, (len(points), 1 + dim)

    def times(self, coefficients: Float[np.ndarray, " features"]) -> Vector:
        vector = np.zeros(self._shape)
        vector[:, 0] = self.values @ coefficients
        mixed = (self.mixing @ coefficients).reshape(-1, self.terms.shape[1])
        vector[self.sloped, 1:] = self.terms @ mixed.T
        return vector

    def transposed_times(self, vector: Vector) -> Float[np.ndarray, " features"]:
        by_term = vector[self.sloped, 1:].T @ self.terms
        return vector[:, 0] @ self.values + self._unmixing @ by_term.ravel()


class Kronecker:
    """Products and solves with K. The `held_out` points are given too much noise to count."""

    def __init__(
        self,
        observations: Observations,
        hyperparameters: Hyperparameters,
        held_out: Bool[np.ndarray, " n"],
    ) -> None:
        points, sloped = self._points, self._sloped = observations.points, observations.sloped
        count, dim = points.shape
        covariance = hyperparameters.covariance(observations)
        partials, envelope = Partials(covariance, points, points), covariance.envelope(points)
        self._partials = [partials[orders] * np.outer(envelope, envelope) for orders in ORDERS]
        self._square = covariance.metric @ covariance.metric.T
        self._pulls = 2 * points @ self._square
        self._leans = np.outer(covariance.saturation(points), covariance.tilt)
        self.design, self._variances = Design(observations), hyperparameters.feature_variances
        least = LEAST_NOISE * (1 + observations.excess_depth)
        variances = noise.variances(hyperparameters, observations, 1)
        variances += np.r_[least, least[sloped]] ** 2
        variances[np.r_[held_out, held_out[sloped]]] = 1e12
        self.noise = np.zeros((count, 1 + dim))
        self.noise[:, 0], self.noise[sloped, 1:] = variances[:count], variances[count:, None]

        k, k_s, k_q = self._partials[:3]
        self._values = Cholesky.of(k, np.zeros((count, 1)), variances[:count])
        pairs = np.ix_(sloped, sloped)
        plain = k_s[pairs] / dim + np.diag(variances[count:])
        np.fill_diagonal(plain, plain.diagonal() * (1 + 1e-10))
        ratios, self._basis = eigh(-2 * k_q[pairs], plain, check_finite=False)
        self._spectrum = 1 + np.outer(np.maximum(ratios, 0), self._square.diagonal())
        self._features = self._capacitance()

    def solve(self, targets: Vector, tolerance: float, max_iterations: int) -> Vector:
        """K⁻¹ targets, until the root mean square of what is left to fit is within `tolerance`."""
        importance = (self.noise > 0) / np.maximum(self.noise / (2 * LEAST_NOISE) ** 2, 1)
        importance[:, 1:] /= self._points.shape[1]
        importance /= importance.sum()
        weights, residual = np.zeros_like(targets), targets.copy()
        best, best_residual = weights.copy(), residual.copy()
        direction, previous = np.zeros_like(targets), 1.0
        for _ in range(max_iterations):
            if np.vdot(best_residual * importance, best_residual) <= tolerance**2:
                break
            preconditioned = self._precondition(residual)
            size = np.vdot(residual, preconditioned)
            direction = preconditioned + size / previous * direction
            image, previous = self.without_noise(direction) + self.noise * direction, size
            step = size / np.vdot(direction, image)
            weights += step * direction
            residual -= step * image
            # The iterates' residuals leap up and down, so they are smoothed to the least so far.
            change = residual - best_residual
            share = -np.vdot(best_residual * importance, change)
            share /= np.vdot(change * importance, change)
            if not np.isfinite(share):
                break
            best += share * (weights - best)
            best_residual += share * change
        return best

    def without_noise(self, weights: Vector) -> Vector:
        """The mean that `weights` give at the observations."""
        points, pulls, slopes = self._points, self._pulls, weights[:, 1:]
        k, k_s, k_q, k_ss, k_sq, k_qq = self._partials
        own, dim = weights[:, 0] + (slopes * self._leans).sum(axis=1), points.shape[1]
        x = points / dim @ slopes.T
        y = -pulls @ slopes.T
        y += (slopes * pulls).sum(axis=1)
        values = k @ own + np.einsum("ab,ab->a", k_s, x) + np.einsum("ab,ab->a", k_q, y)
        by_s, by_q = k_ss * x, k_qq * y
        by_s += np.multiply(k_sq, y, out=y)
        by_q += np.multiply(k_sq, x, out=x)
        gradients = (by_s @ points + k_s @ (slopes + own[:, None] * points)) / dim
        gradients += (by_q.sum(axis=1) + k_q @ own)[:, None] * pulls - by_q @ pulls
        gradients -= k_q @ (2 * slopes @ self._square + own[:, None] * pulls)
        gradients += values[:, None] * self._leans
        image = self.design.times(self._variances * self.design.transposed_times(weights))
        return (image + np.c_[values, gradients]) * (self.noise > 0)

    def _precondition(self, residual: Vector) -> Vector:
        rough, scales = self._without_features(residual), np.sqrt(self._variances)
        coefficients = scales * self._features.solve(scales * self.design.transposed_times(rough))
        return self._without_features(residual - self.design.times(coefficients))

    def _without_features(self, residual: Vector) -> Vector:
        vector, sloped = np.zeros_like(residual), self._sloped
        vector[:, 0] = self._values.solve(residual[:, 0])
        vector[sloped, 1:] = self._basis @ (self._basis.T @ residual[sloped, 1:] / self._spectrum)
        return vector

    def _capacitance(self) -> Cholesky:
        """I + ΦᵀP⁻¹Φ, for the features Φ times their amplitudes, and P the rest of K."""
        design, scales = self.design, np.sqrt(self._variances)
        terms, matrix = self._basis.T @ design.terms, np.zeros((len(scales), len(scales)))
        for part, spectrum in enumerate(self._spectrum.T):
            mixing = design.mixing[part * terms.shape[1] : (part + 1) * terms.shape[1]]
            used = np.unique(mixing.indices)
            block = terms @ mixing[:, used] * scales[used] / np.sqrt(spectrum)[:, None]
            matrix[np.ix_(used, used)] += block.T @ block
        whitened = self._values.whiten((design.values * scales).T)
        return Cholesky.of(matrix, whitened.T, np.ones(len(scales)))
