"""The solver for many gradients in many dimensions.

The mean is that of the Gaussian process, found by `Kronecker`. Its exact uncertainty would cost a
solve for each point, so it is approximated. Each part of the gradient is taken as a process of its
own, whose errors have a covariance C that needs only n rows. What is not yet known of a smooth
function is mostly cubic, and the covariance of a homogeneous cubic is a·b / 3 times that of its
derivatives. So the trend's errors are given the covariance

    error_scale² · (1 + a·b) / 3 · C(a, b)

where the scale is measured at gradients that are held out.
"""

from functools import cache, partial

import numpy as np
from jaxtyping import Bool, Float

from lajax.surrogate.gp import noise
from lajax.surrogate.gp.cholesky import Cholesky
from lajax.surrogate.gp.derivatives import Partials, Weights
from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.kronecker import Kronecker
from lajax.surrogate.gp.observations import Observations

TOLERANCE, SHARE_OF_ERROR = 0.02, 0.1
"""What may be left unfitted at the observations: so much log-density, or this share of the error
expected between them. Lower takes more iterations, and soon stops making predictions better."""
MOST_ITERATIONS, FEWEST_ITERATIONS = 150, 50
"""The limit for a single output, and that for each of many."""
NUM_MIXTURES = 3
"""Many outputs are tested as so many random sums, whose mean square error is that of them all."""
HELD_OUT_EVERY = 8
"""Holding out more judges a fit more steadily, and makes it less like the whole one."""
STRETCH_STEP, MOST_STEPS = 0.4, 4
"""The logarithm of the lengths is tried in such steps, up to so many from where tuning left it."""
WORTH_A_STEP = 0.03
"""The least fall in the logarithm of the held-out error. Longer lengths take more iterations."""


class Iterative:
    """A Gaussian process conditioned by conjugate gradients, on all but any `held_out` points."""

    def __init__(
        self,
        observations: Observations,
        hyperparameters: Hyperparameters,
        held_out: Bool[np.ndarray, " n"] | None = None,
    ) -> None:
        points = observations.points
        self._held_out = np.zeros(len(points), bool) if held_out is None else held_out
        self._observations, self._hyperparameters = observations, hyperparameters
        self._kronecker = Kronecker(observations, hyperparameters, self._held_out)
        self._covariance = covariance = hyperparameters.covariance(observations)
        live = points[observations.excess_depth <= observations.excess_depth.min()]
        spread = (live**2).sum(axis=0) + 1e-300
        self._bend = (covariance.metric**2).sum(axis=1) @ spread / spread.sum()
        groups = np.exp(2 * hyperparameters.groups)
        self._linear, self._cross = groups[1], groups[4:5].sum()
        self._scale = np.exp(2 * hyperparameters.error_scale[0]) / 3
        variances = self._kronecker.noise[:, 0].copy()
        variances[observations.sloped] = self._kronecker.noise[observations.sloped, 1]
        variances = variances[~self._held_out]
        self._sites = points[~self._held_out]
        self._slopes = Cholesky.of(
            self._slope_prior(self._sites, self._sites), np.zeros((len(variances), 1)), variances
        )
        expected = np.median(self.leave_one_out())
        self._tolerance = max(TOLERANCE, SHARE_OF_ERROR * expected)
        self._iterations = max(MOST_ITERATIONS // observations.targets.shape[1], FEWEST_ITERATIONS)

    def weights(self, values: np.ndarray, gradients: np.ndarray | None) -> Weights:
        assert gradients is not None
        targets = self._observations.targets
        # An output that the density ignores is still wanted for predictions.
        spreads = np.maximum(np.ptp(targets, axis=0), 100 * TOLERANCE)
        tolerances = self._tolerance / np.sqrt(len(spreads)) * np.ptp(values, axis=0) / spreads
        solve = partial(self._kronecker.solve, max_iterations=self._iterations)
        weights = np.stack(list(map(solve, self._vectors(values, gradients), tolerances)), axis=1)
        coefficients = np.transpose(
            [self._kronecker.design.transposed_times(each) for each in weights.transpose(1, 0, 2)]
        )
        coefficients *= self._hyperparameters.feature_variances[:, None]
        return Weights(coefficients, weights[:, :, 0], weights[:, :, 1:])

    def covariance(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, "a a"]:
        explained = self._slopes.whiten(self._slope_prior(points, self._sites))
        slopes = self._slope_prior(points, points) - explained.T @ explained
        return self._scale * (1 + points @ points.T) * slopes

    def variances(self, points: Float[np.ndarray, "a d"]) -> Float[np.ndarray, " a"]:
        return self._scale * (1 + (points**2).sum(axis=1)) * self._slope_variances(points)

    def leave_one_out(self) -> Float[np.ndarray, " n"]:
        """As expected, not as found."""
        squares = (self._sites**2).sum(axis=1)
        return np.sqrt(self._scale * (1 + squares) / self._slopes.inverse().diagonal())

    def held_out_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean square error of a part of each held-out gradient, and what C expects of it."""
        observations, held_out = self._observations, self._held_out
        assert observations.gradients is not None
        targets = observations.targets - observations.targets[observations.origin]
        vectors = self._vectors(targets, observations.gradients)
        if len(vectors) > NUM_MIXTURES:
            signs = np.random.default_rng(0).choice([-1, 1], (NUM_MIXTURES, len(vectors)))
            vectors = np.tensordot(signs / np.sqrt(NUM_MIXTURES), vectors, axes=1)
        squares, tolerance = np.zeros(held_out.sum()), self._tolerance / np.sqrt(len(vectors))
        for vector in vectors:
            weights = self._kronecker.solve(vector, tolerance, self._iterations)
            squares += ((vector - self._kronecker.without_noise(weights))[held_out, 1:] ** 2).mean(
                axis=1
            )
        return squares + 1e-300, self._slope_variances(observations.points[held_out])

    def _vectors(self, values: np.ndarray, gradients: np.ndarray) -> Float[np.ndarray, "k n 1+d"]:
        vectors = np.zeros((values.shape[1], len(values), 1 + gradients.shape[2]))
        sloped = self._observations.sloped
        vectors[:, :, 0], vectors[:, sloped, 1:] = values.T, gradients[sloped].transpose(1, 0, 2)
        return vectors

    def _slope_prior(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The Kronecker terms of the covariance of two gradients, for a typical direction."""
        partials, dim = Partials(self._covariance, a, b), a.shape[1]
        matrix = partials[1, 0] / dim - 2 * self._bend * partials[0, 1]
        return matrix + self._linear + self._cross * dim * partials.overlap

    def _slope_variances(self, points: np.ndarray) -> np.ndarray:
        dim, overlap = points.shape[1], (points**2).mean(axis=1)
        _, linear, square = self._covariance.variances
        prior = (linear + 2 * square * overlap) / dim + self._linear + self._cross * dim * overlap
        prior += 4 * self._bend * self._covariance.polynomial(overlap)
        explained = self._slopes.whiten(self._slope_prior(points, self._sites))
        return np.abs(prior - np.einsum("ij,ij->j", explained, explained))


def validated(
    observations: Observations, hyperparameters: Hyperparameters, start: float
) -> Hyperparameters:
    """With the stretch that best predicts held-out gradients, sought from `start`, and their scale.

    Tuning sees only a few directions, and so cannot tell how much of the function is cubic.
    """
    sloped = observations.sloped[observations.sloped != observations.origin]
    depths = observations.excess_depth[sloped]
    held_out = np.zeros(len(observations.points), bool)
    held_out[sloped[depths <= np.median(depths)][::-HELD_OUT_EVERY]] = True

    def stretched(steps: int) -> Hyperparameters:
        return hyperparameters._replace(stretch=np.array([STRETCH_STEP * steps]))

    @cache
    def errors(steps: int) -> tuple[np.ndarray, np.ndarray]:
        return Iterative(observations, stretched(steps), held_out).held_out_errors()

    def loss(steps: int) -> float:
        return np.log(errors(steps)[0]).mean() / 2 + WORTH_A_STEP * abs(steps)

    best = first = round(start / STRETCH_STEP)
    for way in 1, -1:
        while abs(best + way) <= MOST_STEPS and loss(best + way) < loss(best):
            best += way
        if best != first:
            break
    actual, expected = errors(best)
    # The errors at a point include its noise, which does not mislead the trend.
    scatter = noise.slope_terms(hyperparameters, observations).sum(axis=0)
    expected = expected + scatter[held_out[observations.sloped]]
    return stretched(best)._replace(error_scale=np.log([np.mean(actual / expected)]) / 2)
