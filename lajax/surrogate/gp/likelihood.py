"""The negative log marginal likelihood, ½ yᵀK⁻¹y + ½ log|K|, and its gradient.

A change dK in the covariance changes it by ½ Σ pull ∘ dK, where pull = K⁻¹ - K⁻¹y yᵀK⁻¹.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, qr

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.covariance import MAX_LOG_ENVELOPE, Covariance
from lajax.surrogate.gp.derivatives import ORDERS, Partials, Rows
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.observations import Observations


class Misfit:
    """A function of the hyperparameters, for `observations` whose targets have no offset.

    Of their gradients, only the parts along `directions` count, if those are given.
    """

    def __init__(self, observations: Observations, directions: np.ndarray | None = None) -> None:
        rows = Rows.of(observations, directions)
        targets = rows.stacked(observations.targets, observations.known_gradients)
        if targets.shape[1] > rows.size:  # only targets @ targets.T matters
            targets = qr(targets.T, mode="r")[0][: rows.size].T
        self._observations, self._rows, self._targets = observations, rows, targets
        self._design, self._scratch = rows.design(observations.axes), np.empty((rows.size,) * 2)
        self._drift = (_DriftWithSlopes if len(rows.sloped) else _Drift)(rows)

    def __call__(self, hyperparameters: Hyperparameters) -> tuple[float, Hyperparameters]:
        observations, rows = self._observations, self._rows
        covariance = hyperparameters.covariance(observations)
        scaled_design = self._design * np.sqrt(hyperparameters.feature_variances)
        variances = noise.variances(hyperparameters, observations, len(rows.directions))
        drift = self._drift.matrix(covariance)
        solver = Cholesky.of(drift, scaled_design, variances, out=self._scratch)
        value, half = _value_and_half_pull(solver, self._targets)

        by_feature = 2 * (scaled_design * blas.dtrmm(1.0, half.T, scaled_design, lower=1)).sum(0)
        of_values, of_slopes = rows.split(2 * half.diagonal()[:, None])
        by_noise = noise.value_terms(hyperparameters, observations) * of_values[:, 0]
        by_slope_noise = noise.slope_terms(hyperparameters, observations) @ of_slopes.sum((0, 2))
        by = self._drift.gradient(covariance, half)
        lengths = hyperparameters.axis_lengths(observations)
        by_length = -(by.metric * covariance.metric).sum(axis=0)
        return value, Hyperparameters(
            groups=np.bincount(hyperparameters.feature_groups, by_feature),
            drift=2 * covariance.variances * by.variances,
            lengths=np.bincount(observations.length_groups, by_length),
            shear=(by.metric / lengths).ravel()[: len(hyperparameters.shear)],
            tilt=by.tilt,
            noise=by_noise.sum(axis=1),
            noise_slopes=by_noise[0] @ noise.noise_features(observations),
            gradient_noise=by_slope_noise,
        )


def _value_and_half_pull(solver: Cholesky, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """The misfit, and the upper triangular H for which pull = H + Hᵀ. It overwrites the factor."""
    weights = solver.solve(targets)
    value = np.vdot(targets, weights) / 2 + solver.half_log_determinant
    half = blas.dsyrk(-1.0, weights, 1.0, solver.inverse(overwrite=True), lower=1, overwrite_c=1)
    np.fill_diagonal(half, half.diagonal() / 2)
    return value, half.T


class _Drift:
    """The drift's covariance among values, and then the gradient of Σ half ∘ that matrix.

    It keeps its n × n arrays between calls, since allocating them costs more than filling them.
    """

    def __init__(self, rows: Rows) -> None:
        points = self._points = rows.points
        self._overlap = points / points.shape[1] @ points.T
        self._arrays = np.empty((3, len(points), len(points)))

    def matrix(self, covariance: Covariance) -> np.ndarray:
        points, (nearness, decay, drift) = self._points, self._arrays
        envelope = covariance.envelope(points)
        np.reciprocal(covariance.separation(points, points), out=nearness)
        np.multiply(nearness, envelope, out=decay)
        decay *= np.multiply(nearness, envelope[:, None], out=drift)
        return np.multiply(covariance.polynomial(self._overlap), decay, out=drift)

    def gradient(self, covariance: Covariance, half: np.ndarray) -> Covariance:
        points, overlap, (nearness, decay, drift) = self._points, self._overlap, self._arrays
        decay *= half
        by_degree = [decay.sum(), np.vdot(decay, overlap)]
        decay *= overlap
        by_degree.append(np.vdot(decay, overlap))
        drift *= half
        by_tilt = (drift.sum(axis=0) + drift.sum(axis=1)) * covariance.saturation(points) @ points
        drift *= nearness
        by_metric = -4 * _scatter(drift, points) @ covariance.metric
        return Covariance(np.array(by_degree), by_metric, by_tilt)


class _DriftWithSlopes:
    """The same among values and derivatives, in the notation of `derivatives`."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def matrix(self, covariance: Covariance) -> np.ndarray:
        self._matrix = self._rows.drift(covariance)
        return self._matrix

    def gradient(self, covariance: Covariance, half: np.ndarray) -> Covariance:
        pull = half + half.T
        by_tilt = self._by_tilt(covariance, pull)
        rows = self._rows
        points, sloped, directions = rows
        (count, dim), pairs = points.shape, np.ix_(sloped, sloped)
        values, mixed, slopes = self._without_envelope(covariance, pull)
        x, pulls = rows.rates(points), rows.pulls(covariance, points)
        y = pulls[:, sloped, None] - pulls[:, None, :]
        y_sloped, stretched = y[:, :, sloped], directions @ covariance.metric

        # Σ pull ∘ K is Σ over the partial derivatives of κ, each times an n × n coefficient.
        with_x = np.einsum("iajb,ja->iab", slopes, x[:, sloped])
        with_y = -np.einsum("iajb,jab->iab", slopes, y_sloped)
        c_s, c_q, c_ss, c_sq, c_qq = coefficients = np.zeros((5, count, count))
        c_s[sloped] = 2 * np.einsum("iab,ib->ab", mixed, x)
        c_q[sloped] = 2 * np.einsum("iab,iab->ab", mixed, y)
        c_s[pairs] += np.einsum("iaib->ab", slopes) / dim
        c_q[pairs] -= 2 * np.einsum("iajb,ij->ab", slopes, stretched @ stretched.T)
        c_ss[pairs] = np.einsum("iab,ib->ab", with_x, x[:, sloped])
        c_sq[pairs] = 2 * np.einsum("iab,iab->ab", with_x, y_sloped)
        c_qq[pairs] = np.einsum("iab,iab->ab", with_y, y_sloped)

        partials = Partials(covariance, points, points)
        by_q, by_polynomial = np.zeros((count, count)), np.zeros((3, count, count))
        for (in_s, in_q), coefficient in zip(ORDERS, [values, *coefficients], strict=True):
            by_q += coefficient * partials[in_s, in_q + 1]
            by_polynomial[in_s] += coefficient * partials.by_q(in_q)
        s, (plain, once, twice) = partials.overlap, by_polynomial
        by_degree = [plain, plain * s + once, (plain * s + 2 * once) * s + 2 * twice]

        k_q = partials[0, 1]
        by_y = 2 * mixed * k_q[sloped]
        by_y[:, :, sloped] += 2 * (with_x * partials[1, 1][pairs] + with_y * partials[0, 2][pairs])
        by_pulls = by_y.sum(axis=2) @ points[sloped] - by_y.sum(axis=1) @ points
        by_stretch = -2 * np.einsum("iajb,ab->ij", slopes, k_q[pairs])
        by_square = _scatter(by_q, points) + directions.T @ (2 * by_pulls + by_stretch @ directions)
        by_metric = (by_square + by_square.T) @ covariance.metric
        return Covariance(np.sum(by_degree, axis=(1, 2)) / 2, by_metric / 2, by_tilt)

    def _by_tilt(self, covariance: Covariance, pull: np.ndarray) -> np.ndarray:
        """Through each point's log e, and through the slope of that."""
        rows, matrix = self._rows, self._matrix
        points, sloped, directions = rows
        of_values, of_slopes = rows.split(np.einsum("ij,ij->i", pull, matrix)[:, None])
        by_log = of_values[:, 0]
        by_log[sloped] += of_slopes.sum(axis=(0, 2))
        by_lean = np.einsum("iar,ar->ia", rows.split(pull)[1], matrix[sloped])
        saturation, logs = covariance.saturation(points), np.log(covariance.envelope(points))
        bend = -2 * logs[sloped] / MAX_LOG_ENVELOPE**2
        by_log[sloped] += directions @ covariance.tilt @ by_lean * bend
        return by_log * saturation @ points + by_lean @ saturation[sloped] @ directions

    def _without_envelope(self, covariance: Covariance, pull: np.ndarray) -> "_Blocks":
        """The pull on the covariance of h, where the drift is e h. It overwrites `pull`."""
        rows = self._rows
        points, sloped, directions = rows
        count, leans, envelope = len(points), rows.leans(covariance), covariance.envelope(points)
        pull[sloped] += np.einsum("ia,iar->ar", leans, rows.split(pull)[1])
        columns = pull[:, count:].reshape(len(pull), len(directions), len(sloped))
        pull[:, sloped] += np.einsum("ria,ia->ra", columns, leans)
        envelope = np.r_[envelope, np.tile(envelope[sloped], len(directions))]
        pull *= envelope
        pull *= envelope[:, None]
        shape = len(directions), len(sloped)
        return _Blocks(
            pull[:count, :count],
            pull[count:, :count].reshape(*shape, count),
            pull[count:, count:].reshape(*shape, *shape),
        )


class _Blocks(NamedTuple):
    """Of a symmetric matrix, with the axes of its derivatives split into direction and point."""

    values: np.ndarray
    mixed: np.ndarray
    slopes: np.ndarray


def _scatter(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Σ weights[a, b] (a - b)(a - b)ᵀ over all pairs of points."""
    mixed = points.T @ (weights @ points)
    return points.T * (weights.sum(axis=0) + weights.sum(axis=1)) @ points - mixed - mixed.T
