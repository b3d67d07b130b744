"""Fit the trend: Gaussian-process regression, its form chosen by marginal likelihood.

The observations y at whitened points z have the covariance

    K = Φ diag(a²) Φᵀ + k(z, z') + diag(σ²)

where Φ holds the `features`, k is the drifting quadratic of `Covariance`, and σ is the noise. Each
kind of feature has its own amplitude a, so the data decide the degree and the sparsity. The
hyperparameters minimise ½ yᵀK⁻¹y + ½ log|K| under a normal prior. All outputs share K.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, cholesky, lapack, qr, solve_triangular
from scipy.optimize import Bounds, minimize

from lajax.surrogate.gp.trend import (
    BULK_RADIUS,
    MAX_LOG_ENVELOPE,
    Covariance,
    Trend,
    feature_groups,
    features,
    squared_distances,
)

JITTERS = (1e-12, 1e-9, 1e-6, 1e-3)
"""Added to the covariance's diagonal, relative to it, so that duplicates can be factorised. Each is
tried in turn, since rounding grows with the points' distance from the centre."""
TUNING_POINTS, TUNING_POINTS_PER_DIM = 700, 70
"""Tuning sees at most the larger of these. Each trial costs their number cubed, but too few let
the d² directions of drift overfit."""
TUNING_STEPS = 20
"""Few are enough, as each round starts from the last one's answer. Larger fits get fewer still."""
LEAST_NOISE = 0.003
"""The noise expected of a deterministic model: what the trend is too smooth to follow."""
SUPPORT_DEPTH = 2.0
"""The most excess depth that a point of the trend's support may have, near the centre."""
SCORE_LIMITS = (-5, 6)
"""How many of its prior's standard deviations a hyperparameter may move."""


class Observations(NamedTuple):
    """What the trend is fitted to. An error of 1 in `targets` is about 1 in log-density."""

    points: Float[np.ndarray, "n d"]
    targets: Float[np.ndarray, "n outputs"]
    excess_depth: Float[np.ndarray, " n"]
    """Zero where the posterior lives. The fit may miss a point in proportion to this."""
    axes: Float[np.ndarray, "d d"]
    noise: float = 0.0
    """A guess at the targets' scatter, if they have any that is not in `stated_variances`."""
    stated_variances: Any = 0.0
    num_informed: int = 0
    """If not zero, the points are from `informed_whitening`, and this many axes are informed."""

    def select(self, rows: np.ndarray) -> "Observations":
        stated = np.broadcast_to(self.stated_variances, len(self.points))
        return self._replace(
            points=self.points[rows],
            targets=self.targets[rows],
            excess_depth=self.excess_depth[rows],
            stated_variances=stated[rows],
        )

    @property
    def length_groups(self) -> np.ndarray:
        """Which length scale each axis has: its own, or that of the informed or of the rest."""
        axes = np.arange(self.points.shape[1])
        return (axes >= self.num_informed).astype(int) if self.num_informed else axes

    @property
    def noise_features(self) -> Float[np.ndarray, "n d+1"]:
        """What the logarithm of the noise is linear in: each coordinate, and the radius."""
        radii = np.log1p((self.points**2).mean(axis=1)) - np.log(2)
        return np.c_[np.arcsinh(self.points), radii] * (self.noise > 0)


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

    def noise_variances(self, observations: Observations) -> Float[np.ndarray, "2 n"]:
        scatter = np.exp(2 * observations.noise_features @ self.noise_slopes)
        return np.exp(2 * self.noise)[:, None] * [scatter, observations.excess_depth**2]


@dataclass(frozen=True)
class Regression:
    """A Gaussian process conditioned on `observations`."""

    observations: Observations
    hyperparameters: Hyperparameters
    covariance: Covariance
    design: Float[np.ndarray, "n features"]
    factor: Float[np.ndarray, "n n"]

    @classmethod
    def fit(cls, observations: Observations, guess: Hyperparameters | None) -> "Regression":
        hyperparameters = _tune(observations, guess)
        points = observations.points
        design = features(points, observations.axes)
        covariance = hyperparameters.covariance(observations)
        factor = _factorise(hyperparameters, design, covariance(points, points), observations)
        return cls(observations, hyperparameters, covariance, design, factor)

    def trend(self, values: Float[np.ndarray, "n outputs"], ceiling: float) -> Trend:
        """The mean given `values`: the targets, in any units and with any offset."""
        observations = self.observations
        offset = values[observations.excess_depth.argmin()]
        weights = cho_solve((self.factor, True), values - offset, check_finite=False)
        coefficients = self.hyperparameters.feature_variances[:, None] * (self.design.T @ weights)
        coefficients[0] += offset
        return Trend(
            observations.axes,
            coefficients,
            self.covariance,
            observations.points,
            observations.points @ self.covariance.metric,
            weights * self.covariance.envelope(observations.points)[:, None],
            np.asarray(ceiling),
            observations.points[is_support(observations.points, observations.excess_depth)],
        )

    def uncertainty(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        """The covariance of the trend's errors at `points`."""
        design, explained = self._explain(points)
        prior = design * self.hyperparameters.feature_variances @ design.T
        return prior + self.covariance(points, points) - explained.T @ explained

    def predictive_sd(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The square root of the diagonal of `uncertainty`, for much less work."""
        design, explained = self._explain(points)
        prior = design**2 @ self.hyperparameters.feature_variances
        prior += self.covariance.diagonal(points)
        return np.sqrt(np.abs(prior - np.einsum("ij,ij->j", explained, explained)))

    def noise_at(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        """The scatter that no smooth term explains, as at the nearest observation."""
        observations = self.observations
        variances = self.hyperparameters.noise_variances(observations)[0]
        nearest = squared_distances(points, observations.points).argmin(axis=1)
        return np.sqrt(variances + observations.stated_variances)[nearest]

    def leave_one_out(self) -> Float[np.ndarray, " n"]:
        """The size of the error at each observation, had it been left out of the fit."""
        targets = self.observations.targets
        offset = targets[self.observations.excess_depth.argmin()]
        weights = cho_solve((self.factor, True), targets - offset, check_finite=False)
        precisions = lapack.dpotri(self.factor, lower=True)[0].diagonal()
        return np.linalg.norm(weights, axis=1) / precisions

    def _explain(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = features(points, self.observations.axes)
        cross = design * self.hyperparameters.feature_variances @ self.design.T
        cross += self.covariance(points, self.observations.points)
        return design, solve_triangular(self.factor, cross.T, lower=True, check_finite=False)


def is_support(points: Float[np.ndarray, "n d"], excess_depth: np.ndarray) -> np.ndarray:
    """Which evaluations may stand for some mass. Volume grows as rᵈ, so far ones may be deeper."""
    dim = points.shape[1]
    radii = np.maximum(np.linalg.norm(points, axis=1) / (BULK_RADIUS * dim**0.5), 1)
    return excess_depth <= SUPPORT_DEPTH + dim * np.log(radii)


def _factorise(
    hyperparameters: Hyperparameters, design: np.ndarray, drift: np.ndarray, data: Observations
) -> np.ndarray:
    matrix = design * hyperparameters.feature_variances @ design.T + drift
    noise = hyperparameters.noise_variances(data).sum(axis=0) + data.stated_variances
    diagonal = matrix.diagonal().copy()
    for jitter in JITTERS:
        np.fill_diagonal(matrix, diagonal * (1 + jitter * len(matrix) ** 0.5) + noise)
        with suppress(np.linalg.LinAlgError):
            return cholesky(matrix, lower=True, check_finite=False)
    raise np.linalg.LinAlgError("The trend's covariance is not positive definite.")


def _tune(observations: Observations, guess: Hyperparameters | None) -> Hyperparameters:
    size, dim = observations.points.shape
    center, width = Hyperparameters.prior(observations)
    mean, spread = np.concatenate(center), np.concatenate(width)
    count = min(
        size, max(TUNING_POINTS, TUNING_POINTS_PER_DIM * dim * (not observations.num_informed))
    )
    steps = int(TUNING_STEPS * min(1, TUNING_POINTS / count)) * (2 if guess is None else 1)
    subset = observations.select(np.linspace(0, size - 1, count).astype(int))
    targets = subset.targets - observations.targets[observations.excess_depth.argmin()]
    if targets.shape[1] > count:  # only targets @ targets.T matters
        targets = qr(targets.T, mode="r")[0][:count].T
    subset, design = subset._replace(targets=targets), features(subset.points, subset.axes)

    def objective(scores: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(center.with_values(mean + spread * scores), subset, design)
        return value + scores @ scores / 2, spread * np.concatenate(gradient) + scores

    start = (np.concatenate(guess or center) - mean) / (spread + 1e-300)
    scores = _descend(objective, np.clip(start, *SCORE_LIMITS), steps)
    return center.with_values(mean + spread * scores)


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, steps: int
) -> np.ndarray:
    """L-BFGS within `SCORE_LIMITS`, in units that make its first step no longer than 1.

    That step is the whole gradient, which after an outlier would end in a corner of the limits.
    """
    at_start = objective(start)
    unit = max(float(np.linalg.norm(at_start[1])), 1) ** -0.5

    def scaled(offset: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(start + unit * offset) if offset.any() else at_start
        return value, unit * gradient

    found = minimize(
        scaled,
        np.zeros_like(start),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*((limit - start) / unit for limit in SCORE_LIMITS)),
        options={"maxiter": steps, "ftol": 1e-5},
    )
    return start + unit * found.x


def misfit(
    hyperparameters: Hyperparameters, observations: Observations, design: np.ndarray
) -> tuple[float, Hyperparameters]:
    """The negative log marginal likelihood, and its gradient."""
    points, targets = observations.points, observations.targets
    covariance = hyperparameters.covariance(observations)
    overlap = points @ points.T / points.shape[1]
    separation, envelope = covariance.separation(points, points), covariance.envelope(points)
    decay = np.outer(envelope, envelope) / separation**2
    drift = covariance.polynomial(overlap) * decay
    factor = _factorise(hyperparameters, design, drift, observations)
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
    by_noise = hyperparameters.noise_variances(observations) * pull.diagonal()
    return value, Hyperparameters(
        groups=np.bincount(hyperparameters.feature_groups, by_feature),
        drift=covariance.variances * by_degree,
        lengths=-np.bincount(
            observations.length_groups, (by_metric * covariance.metric).sum(axis=0)
        ),
        shear=(by_metric / np.exp(hyperparameters.lengths)[observations.length_groups]).ravel()[
            : len(hyperparameters.shear)
        ],
        tilt=by_tilt,
        noise=by_noise.sum(axis=1),
        noise_slopes=by_noise[0] @ observations.noise_features,
    )
