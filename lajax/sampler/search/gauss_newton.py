"""Climb on a simulator by Levenberg-Marquardt, with a Jacobian J from the evaluations alone.

The outputs are taken as linear, y(u + δ) ≈ y(u) + δ J, and the exact density of those is climbed
within a trust region shaped like the prior. So d + 1 calls give the whole curvature, for which a
log-density needs d²/2. Each step corrects J along itself, by Broyden's update, and J is measured
again only when a step disappoints. With many parameters, that is done only in the few directions
that the outputs have been seen to depend on.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.ascent import derivatives
from lajax.sampler.search.climb import Climb, LocalOptimum, enough_gain
from lajax.surrogate.gp.whitening import Whitening

MAX_STEPS = 60
DIFFERENCE = 0.02
"""The step that measures J, in units of the scale. Shorter is more exact, until solver noise
shows."""
FIRST_RADIUS, MIN_RADIUS = 1.0, 0.01
"""Of the trust region, in the same units."""
GOOD, POOR = 0.6, 0.25
"""Shares of the promised gain. Above the first the region doubles; below the second J is measured
again, or if it is new the region shrinks."""
FRACTIONS = np.array([1, 0.5, 0.2, 0.05])
"""Of a Newton step. The one that is best for the linear outputs is tried."""
LEAST_CURVATURE = 0.1
"""In units of the scale: no direction is taken to be much wider than the prior."""
MIN_DIRECTIONS, INFORMED = 10, 0.03
"""J is measured along at least this many directions, and all along which the outputs change by this
share of the most that they do."""


class Linearization(NamedTuple):
    """The outputs around one evaluated `site`. Steps are in units of `scale`."""

    posterior: Posterior
    site: Data
    scale: Float[np.ndarray, " d"]
    jacobian: Float[np.ndarray, "d outputs"]

    def logdensity(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        rows = max(1, 2**22 // self.jacobian.shape[1])
        parts = np.array_split(positions, -(-len(positions) // rows))
        return np.concatenate(
            [self.posterior.logdensity(part, self.outputs(part)) for part in parts]
        )

    def outputs(self, positions: np.ndarray) -> np.ndarray:
        change = (positions - self.site.positions) / self.scale @ self.jacobian
        return self.site.values + change.reshape(len(positions), *self.site.values.shape[1:])

    def corrected(self, batch: Data) -> "Linearization":
        """Change J as little as will make it fit `batch`. Ignored parameters stay ignored."""
        batch = batch.select(~batch.failed)
        steps = (batch.positions - self.site.positions) / self.scale
        if self.jacobian.any():
            steps = steps * self.jacobian.any(axis=1)
        misses = (batch.values - self.outputs(batch.positions)).reshape(
            len(steps), len(self.jacobian.T)
        )
        return self._replace(jacobian=self.jacobian + np.linalg.pinv(steps) @ misses)


def gauss_newton(
    posterior: Posterior, start: Data, scale: Float[np.ndarray, " d"], known: np.ndarray | None
) -> Climb:
    """`known` is the Jacobian at another mode, for the same `scale`, if there is one."""
    blank = np.zeros((posterior.dim, start.values.size))
    model = Linearization(posterior, start, scale, blank if known is None else known)
    optimum = LocalOptimum(
        posterior, Whitening.spanned(start.best, np.diag(scale)), start.logdensities[0]
    )
    radius, is_fresh, seen = FIRST_RADIUS, False, [] if known is None else [known]
    directions: np.ndarray | None = _informed(model, seen)
    for _ in range(MAX_STEPS):
        if directions is not None:
            model = yield from _measured(model, directions, optimum)
            is_fresh, is_whole, directions = True, len(directions) == posterior.dim, None
            seen = [*seen, model.jacobian] if is_whole else seen
        site, height = model.site.best, model.site.logdensities[0]
        gradient, precision = _quadratic(model)
        step, expected = _step(model, gradient, precision, radius)
        promised = _step(model, gradient, precision, max(3 * radius, FIRST_RADIUS))[1]
        curvatures, axes = np.linalg.eigh(precision)
        whitening = Whitening.spanned(site, (axes / np.sqrt(curvatures)).T * scale)
        optimum = LocalOptimum(
            posterior, whitening, height, False, promised if is_fresh else np.inf, model.jacobian
        )
        has_arrived = promised < enough_gain(posterior)
        if has_arrived or radius < MIN_RADIUS:
            if is_fresh and (is_whole or not has_arrived):
                return optimum._replace(is_top=has_arrived)
            directions = np.eye(posterior.dim) if is_fresh else _informed(model, seen)
            # If this top is of no weight, the explorer may end the search before that dear check.
            optimum = optimum._replace(promised=0.0 if is_fresh else np.inf)
            continue
        batch = yield step[None], optimum
        length = float(np.linalg.norm((step - site) / scale))
        if batch.logdensities[0] - height < POOR * expected and batch.logdensities[0] > -np.inf:
            # A straight step leaves a curved valley. A short one from there often finds it again.
            there = model._replace(site=batch)
            back, gain = _step(there, *_quadratic(there), length / 2)
            if batch.logdensities[0] + gain - height > POOR * expected:
                both = batch.join((yield back[None], optimum))
                batch = both.select([both.logdensities.argmax()])
        ratio = (batch.logdensities[0] - height) / max(expected, 1e-300)
        if ratio > 0:
            model = model.corrected(batch)._replace(site=batch)
            optimum = optimum._replace(
                whitening=whitening._replace(center=batch.best), logdensity=batch.logdensities[0]
            )
        if ratio > GOOD:
            radius = max(radius, 2 * length)
        elif ratio < POOR and is_fresh:
            radius = length / 2
        elif ratio < POOR:
            directions = _informed(model, seen)
        is_fresh &= not ratio > 0
    return optimum


def _quadratic(model: Linearization) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the linear outputs' density, and minus its Hessian made positive definite."""
    units = Whitening.spanned(model.site.best, np.diag(model.scale))
    gradient, hessian = derivatives(
        model.logdensity, units, DIFFERENCE, model.posterior.coordinates.limits
    )
    curvatures, axes = np.linalg.eigh(hessian)
    return gradient, axes * np.maximum(np.abs(curvatures), LEAST_CURVATURE) @ axes.T


def _measured(
    model: Linearization, directions: np.ndarray, optimum: LocalOptimum
) -> Generator[tuple[np.ndarray, LocalOptimum], Data, Linearization]:
    """Measure J along `directions`, stepping backwards where forwards is barred or fails."""
    posterior, steps = model.posterior, DIFFERENCE * directions * model.scale
    batch = model.site.select([])
    for sign in 1, -1:
        positions = model.site.positions + sign * steps
        is_done = posterior.allows(positions)
        if is_done.any():
            found = yield positions[is_done], optimum
            batch, is_done[is_done] = batch.join(found), ~found.failed
        steps = steps[~is_done]
    return model.corrected(batch)


def _informed(model: Linearization, seen: list[np.ndarray]) -> Float[np.ndarray, "r d"]:
    """The directions that any Jacobian `seen` depends on; or all, if they are not far more."""
    dim = len(model.scale)
    if not seen or dim < 2 * MIN_DIRECTIONS:
        return np.eye(dim)
    stacked = np.hstack(
        [jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300) for jacobian in seen]
    )
    squares, vectors = np.linalg.eigh(stacked @ stacked.T)
    count = max(MIN_DIRECTIONS, np.sum(squares > INFORMED**2 * squares.max()))
    return vectors[:, -count:].T if 3 * count < 2 * dim else np.eye(dim)


def _step(
    model: Linearization, gradient: np.ndarray, precision: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best position within `radius` and the bounds, and what the linear outputs gain there."""
    posterior, site = model.posterior, model.site.best
    room = (posterior.coordinates.limits - site) / model.scale
    room *= 0.98  # A density often vanishes on a bound, or a model fails.
    step, is_free = np.zeros(len(site)), np.ones(len(site), bool)
    while is_free.any():
        curvatures, axes = np.linalg.eigh(precision[np.ix_(is_free, is_free)])
        pull = (gradient - precision @ (step * ~is_free))[is_free] @ axes

        def excess(
            damping: float, pull: np.ndarray = pull, curvatures: np.ndarray = curvatures
        ) -> float:
            return float(np.linalg.norm(pull / (curvatures + damping)) - radius)

        damping = brentq(excess, 0, 2 * np.linalg.norm(pull) / radius) if excess(0) > 0 else 0
        step[is_free] = axes @ (pull / (curvatures + damping))
        is_blocked = (step < room[0]) | (step > room[1])
        if not is_blocked.any():
            break
        step, is_free = np.clip(step, *room), is_free & ~is_blocked
    options = site + FRACTIONS[:, None] * step * model.scale
    gains = (
        np.where(posterior.allows(options), model.logdensity(options), -np.inf)
        - model.site.logdensities[0]
    )
    return options[gains.argmax()], float(gains.max())
