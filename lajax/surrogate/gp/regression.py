"""Fit the trend: Gaussian-process regression, its form chosen by marginal likelihood.

Each kind of term (squares, cross terms, a curve along each parameter, drift of each degree) has
its own amplitude, so the data decide the degree and the sparsity. All outputs share one
factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, cholesky, lapack, qr, solve_triangular
from scipy.optimize import Bounds, minimize

from lajax.surrogate.gp.trend import MAX_LOG_ENVELOPE, Covariance, Trend, feature_groups, features

JITTER = 1e-12
"""Added to the covariance's diagonal, relative to it, so that duplicates can be factorised."""
TUNING_POINTS, TUNING_POINTS_PER_DIM = 700, 70
"""Tuning sees at most the larger of these. Each trial costs their number cubed, but too few let
the d² directions of drift overfit."""
TUNING_STEPS = 20
"""Few are enough, as each round starts from the last one's answer. Larger fits get fewer still."""


class Observations(NamedTuple):
    """What the trend is fitted to. An error of 1 in `targets` is about 1 in log-density."""

    points: Float[np.ndarray, "n d"]
    targets: Float[np.ndarray, "n outputs"]
    excess_depth: Float[np.ndarray, " n"]
    """Zero where the posterior lives. The fit may miss a point in proportion to this."""
    axes: Float[np.ndarray, "d d"]


class Hyperparameters(NamedTuple):
    """Logarithms of standard deviations and of lengths; `shear` and `tilt` are as they stand."""

    groups: np.ndarray
    drift: np.ndarray
    lengths: np.ndarray
    shear: np.ndarray
    tilt: np.ndarray
    noise: np.ndarray
    """Everywhere, and per unit of remoteness."""

    @classmethod
    def prior(cls, dim: int) -> tuple["Hyperparameters", "Hyperparameters"]:
        """The centre and width of a normal prior, for a posterior that is roughly whitened."""
        center = cls(
            groups=np.log([10, 1, 0.5, 0.1, 0.1, *[0.05] * dim]),
            drift=np.log([0.5, 0.5, 0.5]),
            lengths=np.log(np.full(dim, 3 * np.sqrt(dim))),
            shear=np.zeros(dim * dim),
            tilt=np.zeros(dim),
            noise=np.log([0.003, 0.03]),
        )
        width = cls(
            groups=np.array([1, 2, 1, 1.5, 1.5, *[1.5] * dim]),
            drift=np.full(3, 2.0),
            lengths=np.full(dim, 1.0),
            shear=np.full(dim * dim, 0.2),
            tilt=np.full(dim, 0.3),
            noise=np.array([1.5, 1.5]),
        )
        return center, width

    def with_values(self, flat: np.ndarray) -> "Hyperparameters":
        return Hyperparameters(*np.split(flat, np.cumsum([len(part) for part in self])[:-1]))

    @property
    def feature_variances(self) -> np.ndarray:
        return np.exp(2 * self.groups)[feature_groups(len(self.lengths))]

    @property
    def covariance(self) -> Covariance:
        dim = len(self.lengths)
        metric = (np.eye(dim) + self.shear.reshape(dim, dim)) / np.exp(self.lengths)
        return Covariance(np.exp(2 * self.drift), metric, self.tilt)

    def noise_variances(self, excess_depth: np.ndarray) -> Float[np.ndarray, "2 n"]:
        return np.exp(2 * self.noise)[:, None] * [np.ones_like(excess_depth), excess_depth**2]


@dataclass(frozen=True)
class Regression:
    """A Gaussian process conditioned on `observations`."""

    observations: Observations
    hyperparameters: Hyperparameters
    design: Float[np.ndarray, "n features"]
    factor: Float[np.ndarray, "n n"]

    @classmethod
    def fit(cls, observations: Observations, guess: Hyperparameters | None) -> "Regression":
        hyperparameters = _tune(observations, guess)
        points = observations.points
        design = features(points, observations.axes)
        drift = hyperparameters.covariance(points, points)
        factor = _factorise(hyperparameters, design, drift, observations.excess_depth)
        return cls(observations, hyperparameters, design, factor)

    def trend(self, values: Float[np.ndarray, "n outputs"], ceiling: float) -> Trend:
        """The mean given `values`: the targets, in any units and with any offset."""
        offset = values[self.observations.excess_depth.argmin()]
        weights = cho_solve((self.factor, True), values - offset)
        coefficients = self.hyperparameters.feature_variances[:, None] * (self.design.T @ weights)
        coefficients[0] += offset
        points, _, _, axes = self.observations
        covariance = self.hyperparameters.covariance
        return Trend(axes, coefficients, covariance, points, weights, np.asarray(ceiling))

    def uncertainty(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        """The covariance of the trend's errors at `points`."""
        design, explained = self._explain(points)
        prior = design * self.hyperparameters.feature_variances @ design.T
        return prior + self.hyperparameters.covariance(points, points) - explained.T @ explained

    def deviations(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The square root of the diagonal of `uncertainty`, for much less work."""
        design, explained = self._explain(points)
        prior = design**2 @ self.hyperparameters.feature_variances
        prior += self.hyperparameters.covariance.diagonal(points)
        return np.sqrt(np.abs(prior - np.einsum("ij,ij->j", explained, explained)))

    def _explain(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = features(points, self.observations.axes)
        cross = design * self.hyperparameters.feature_variances @ self.design.T
        cross += self.hyperparameters.covariance(points, self.observations.points)
        return design, solve_triangular(self.factor, cross.T, lower=True, check_finite=False)

    @property
    def noise(self) -> float:
        """The scatter that no smooth term explains."""
        return float(np.exp(self.hyperparameters.noise[0]))


def _factorise(
    hyperparameters: Hyperparameters,
    design: np.ndarray,
    drift: np.ndarray,
    excess_depth: np.ndarray,
) -> np.ndarray:
    matrix = design * hyperparameters.feature_variances @ design.T + drift
    noise = hyperparameters.noise_variances(excess_depth).sum(axis=0)
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + JITTER * len(matrix) ** 0.5) + noise)
    return cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)


def _tune(observations: Observations, guess: Hyperparameters | None) -> Hyperparameters:
    points, targets, excess_depth, axes = observations
    center, width = Hyperparameters.prior(points.shape[1])
    mean, spread = np.concatenate(center), np.concatenate(width)
    targets = targets - targets[excess_depth.argmin()]
    count = min(len(points), max(TUNING_POINTS, TUNING_POINTS_PER_DIM * points.shape[1]))
    steps = int(TUNING_STEPS * min(1, TUNING_POINTS / count)) * (2 if guess is None else 1)
    keep = np.linspace(0, len(points) - 1, count).astype(int)
    points, targets, excess_depth = points[keep], targets[keep], excess_depth[keep]
    if targets.shape[1] > len(targets):  # only targets @ targets.T matters
        targets = qr(targets.T, mode="r")[0][: len(targets)].T
    subset, design = Observations(points, targets, excess_depth, axes), features(points, axes)

    def objective(scores: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = misfit(center.with_values(mean + spread * scores), subset, design)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(scores)
        return value + scores @ scores / 2, spread * np.concatenate(gradient) + scores

    found = minimize(
        objective,
        np.zeros_like(mean) if guess is None else (np.concatenate(guess) - mean) / spread,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-5, 6),
        options={"maxiter": steps, "ftol": 1e-5},
    )
    return center.with_values(mean + spread * found.x)


def misfit(
    hyperparameters: Hyperparameters, observations: Observations, design: np.ndarray
) -> tuple[float, Hyperparameters]:
    """The negative log marginal likelihood, and its gradient."""
    points, targets, excess_depth, _ = observations
    covariance = hyperparameters.covariance
    overlap = points @ points.T / points.shape[1]
    separation, envelope = covariance.separation(points, points), covariance.envelope(points)
    decay = np.outer(envelope, envelope) / separation**2
    drift = covariance.polynomial(overlap) * decay
    factor = _factorise(hyperparameters, design, drift, excess_depth)
    weights = cho_solve((factor, True), targets, check_finite=False)
    value = np.vdot(targets, weights) / 2 + np.log(factor.diagonal()).sum()

    # A change dK in the covariance changes the value by sum(pull * dK) / 2.
    inverse = lapack.dpotri(factor, lower=True)[0]
    pull = inverse + np.tril(inverse, -1).T - weights @ weights.T
    by_feature = (design * (pull @ design)).sum(axis=0) * hyperparameters.feature_variances
    damped = pull * decay
    by_degree = [damped.sum(), np.vdot(damped, overlap), np.vdot(damped * overlap, overlap)]
    by_pair = pull * drift
    by_tilt = (by_pair.sum(axis=1) * (1 - (np.log(envelope) / MAX_LOG_ENVELOPE) ** 2)) @ points
    by_pair /= separation
    by_metric = 4 * points.T @ (by_pair @ points - by_pair.sum(axis=1)[:, None] * points)
    by_metric = by_metric @ covariance.metric
    return value, Hyperparameters(
        groups=np.bincount(feature_groups(points.shape[1]), by_feature),
        drift=covariance.variances * by_degree,
        lengths=-(by_metric * covariance.metric).sum(axis=0),
        shear=(by_metric / np.exp(hyperparameters.lengths)).ravel(),
        tilt=by_tilt,
        noise=hyperparameters.noise_variances(excess_depth) @ pull.diagonal(),
    )
