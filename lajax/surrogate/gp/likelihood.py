"""The negative log marginal likelihood, ½ yᵀK⁻¹y + ½ log|K|, and its gradient.

A change dK in the covariance changes it by ½ Σ pull ∘ dK, where pull = K⁻¹ - K⁻¹y yᵀK⁻¹.
"""

import numpy as np
from scipy.linalg import blas, qr

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.covariance import MAX_LOG_ENVELOPE, features
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.observations import Observations


class Misfit:
    """A function of the hyperparameters, for `observations` whose targets have no offset.

    It keeps its n × n arrays between calls, since allocating them costs more than filling them.
    """

    def __init__(self, observations: Observations) -> None:
        points, targets = observations.points, observations.targets
        if targets.shape[1] > len(points):  # only targets @ targets.T matters
            targets = qr(targets.T, mode="r")[0][: len(points)].T
        self._observations, self._targets = observations, targets
        self._design = features(points, observations.axes)
        self._overlap = points / points.shape[1] @ points.T
        self._arrays = np.empty((4, len(points), len(points)))

    def __call__(self, hyperparameters: Hyperparameters) -> tuple[float, Hyperparameters]:
        observations, overlap, design = self._observations, self._overlap, self._design
        points, covariance = observations.points, hyperparameters.covariance(observations)
        nearness, decay, drift, scratch = self._arrays
        envelope = covariance.envelope(points)
        np.reciprocal(covariance.separation(points, points), out=nearness)
        np.multiply(nearness, envelope, out=decay)
        decay *= np.multiply(nearness, envelope[:, None], out=scratch)
        np.multiply(covariance.polynomial(overlap), decay, out=drift)
        scaled_design = design * np.sqrt(hyperparameters.feature_variances)
        variances = noise.value_variances(hyperparameters, observations)
        solver = Cholesky.of(drift, scaled_design, variances, out=scratch)
        value, half = _value_and_half_pull(solver, self._targets)

        by_feature = 2 * (scaled_design * blas.dtrmm(1.0, half.T, scaled_design, lower=1)).sum(0)
        by_noise = 2 * noise.value_terms(hyperparameters, observations) * half.diagonal()
        decay *= half
        by_degree = [decay.sum(), np.vdot(decay, overlap)]
        decay *= overlap
        by_degree.append(np.vdot(decay, overlap))
        drift *= half
        by_envelope = drift.sum(axis=0) + drift.sum(axis=1)
        drift *= nearness
        mixed = points.T @ (drift @ points)
        own = points.T * (drift.sum(axis=0) + drift.sum(axis=1)) @ points
        by_metric = 4 * (mixed + mixed.T - own) @ covariance.metric
        lengths = np.exp(hyperparameters.lengths)[observations.length_groups]
        return value, Hyperparameters(
            groups=np.bincount(hyperparameters.feature_groups, by_feature),
            drift=2 * covariance.variances * by_degree,
            lengths=-np.bincount(
                observations.length_groups, (by_metric * covariance.metric).sum(axis=0)
            ),
            shear=(by_metric / lengths).ravel()[: len(hyperparameters.shear)],
            tilt=by_envelope * (1 - (np.log(envelope) / MAX_LOG_ENVELOPE) ** 2) @ points,
            noise=by_noise.sum(axis=1),
            noise_slopes=by_noise[0] @ noise.noise_features(observations),
        )


def _value_and_half_pull(solver: Cholesky, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """The misfit, and the upper triangular H for which pull = H + Hᵀ. It overwrites the factor."""
    weights = solver.solve(targets)
    value = np.vdot(targets, weights) / 2 + solver.half_log_determinant
    half = blas.dsyrk(-1.0, weights, 1.0, solver.inverse(overwrite=True), lower=1, overwrite_c=1)
    np.fill_diagonal(half, half.diagonal() / 2)
    return value, half.T
