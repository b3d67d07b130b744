"""Maximise a cheap function within a trust region and bounds, by damped Newton steps.

With g its gradient and P minus its Hessian, made positive definite, a step s from the region's
centre solves (P + λM) s = g. M is the metric, and λ ≥ 0 is the least for which sᵀMs ≤ radius²
(Moré and Sorensen, 1983). Coordinates that would cross a bound are held there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from lajax.surrogate.gp.whitening import Whitening

Objective = Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]

CAUTIONS = 8.0 ** np.arange(9)
FRACTIONS = np.array([1, 0.5, 0.2])
"""Steps are also tried with this much more damping, and cut short by these. The best is taken."""
MAX_ITERATIONS, PROGRESS = 12, 0.01
"""The iterations end when one adds less than this share to the gain."""
CLEARANCE = 0.98
"""A step goes at most this share of the way to a bound, where a model often fails."""
WIDEST = 2.0
"""However flat the function, no direction is taken to be more than this many priors wide."""


class Expansion(NamedTuple):
    """A gradient and a Hessian at the centre of `frame`, in its whitened units."""

    frame: Whitening
    gradient: Float[np.ndarray, " d"]
    hessian: Float[np.ndarray, "d d"]

    @classmethod
    def of(
        cls, function: Objective, frame: Whitening, step: float, limits: np.ndarray
    ) -> "Expansion":
        """By differences. Where one meets zero density, they are a standard normal's at its
        mode."""
        dim = len(frame.center)
        rows, columns = np.triu_indices(dim, 1)
        unit = step * np.eye(dim)
        stencil = np.r_[np.zeros((1, dim)), unit, -unit, unit[rows] + unit[columns]]
        # Differences that reached past a bound would take its kink for curvature.
        reach = np.minimum(2.1 * step * np.abs(frame.rows).max(axis=0), np.ptp(limits, axis=0) / 2)
        inside = frame._replace(center=np.clip(frame.center, limits[0] + reach, limits[1] - reach))
        with np.errstate(all="ignore"):
            values = function(inside.restore(stencil))
            ahead, behind, both = np.split(values[1:] - values[0], [dim, 2 * dim])
            hessian = np.diag(ahead + behind)
            hessian[rows, columns] = hessian[columns, rows] = both - ahead[rows] - ahead[columns]
            hessian = np.where(np.abs(hessian) < 1e150, hessian / step**2, -np.eye(dim))
            gradient = np.where(np.abs(ahead - behind) < 1e150, (ahead - behind) / (2 * step), 0)
        return cls(frame, gradient + hessian @ inside.whiten(frame.center), hessian)

    def curvatures(self, widest: Whitening) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and vectors of P, for a density that is nowhere wider than `widest`."""
        values, vectors = np.linalg.eigh(self.hessian)
        floor = self.frame.rows / widest.scale @ widest.inverse_axes
        values, vectors = np.linalg.eigh(vectors * np.abs(values) @ vectors.T + floor @ floor.T)
        return np.maximum(values, 1e-14 * values.max()), vectors

    def gaussian(self, widest: Whitening) -> Whitening:
        """Laplace's approximation, about the same centre."""
        values, vectors = self.curvatures(widest)
        return Whitening.spanned(self.frame.center, (vectors / np.sqrt(values)).T @ self.frame.rows)


def maximise(
    function: Objective, first: Expansion, step: float | None, region: Whitening, limits: np.ndarray
) -> tuple[Float[np.ndarray, " d"], float]:
    """The best point within unit distance in `region`, and the gain there.

    `first` is the expansion at the region's centre, and later ones take the same `step`. With
    None, the function is that quadratic.
    """
    expansion, position = first, region.center
    room = CLEARANCE * (limits - position) / region.scale
    height = start = function(position[None])[0]
    for iteration in range(MAX_ITERATIONS if step else 1):
        if iteration and step:
            expansion = Expansion.of(function, first.frame._replace(center=position), step, limits)
        targets = region.center + region.scale * _steps(expansion, region, room)
        options = np.r_[position + FRACTIONS[:, None] * (targets[0] - position), targets[1:]]
        heights = function(options)
        if not (gain := heights.max() - height) > 0:
            break
        position, height = options[heights.argmax()], heights.max()
        if gain < PROGRESS * (1 + height - start):
            break
    return position, float(height - start) if height > start else 0.0


def _steps(expansion: Expansion, region: Whitening, room: np.ndarray) -> Float[np.ndarray, "n d"]:
    """From the centre of `region`, in units of its `scale`."""
    frame = expansion.frame
    to_frame = (region.scale / frame.scale)[:, None] * frame.inverse_axes
    values, vectors = np.linalg.eigh(expansion.hessian)
    root = to_frame @ vectors * np.sqrt(np.abs(values))
    precision, metric = root @ root.T, region.inverse_axes @ region.inverse_axes.T
    here = (frame.center - region.center) / region.scale
    pull = to_frame @ expansion.gradient + precision @ here

    def damped(log_damping: float, caution: float = 0.0) -> np.ndarray:
        """`caution` draws the step towards `here`, as the damping does towards the centre."""
        matrix = precision + (np.exp(log_damping) + caution) * metric
        matrix += 1e-14 * np.diag(matrix.diagonal())
        step, is_free = np.zeros(len(pull)), np.ones(len(pull), bool)
        while is_free.any():
            rest = (pull + caution * metric @ here - matrix @ (step * ~is_free))[is_free]
            step[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], rest)
            if not (is_blocked := (step < room[0]) | (step > room[1])).any():
                break
            step, is_free = np.clip(step, *room), is_free & ~is_blocked
        return step

    def excess(log_damping: float) -> float:
        return float(np.log(np.linalg.norm(damped(log_damping) @ region.inverse_axes) + 1e-300))

    least, most = np.log(1e-3), np.log(10 * np.linalg.norm(pull @ region.axes) + 1)
    if excess(least) <= 0 or excess(most) >= 0:
        found = least if excess(least) <= 0 else most
    else:
        found = brentq(excess, least, most, xtol=0.05)
    steps = np.array([damped(found, (1 + np.exp(found)) * (each - 1)) for each in CAUTIONS])
    return steps / np.maximum(1, np.linalg.norm(steps @ region.inverse_axes, axis=1))[:, None]
