"""Read an emulator for a search: its curvature, and its highest point within a trust region."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from lajax.sampler.emulator import Emulator
from lajax.surrogate.gp.whitening import Whitening

MAX_STRETCH = 2.0
"""How much one round may widen or narrow the metric, as curvature from few points is unsure."""
DIFFERENCE = 1e-4
"""The step for the emulator's slope, as a share of the trust region's radius."""
CLEARANCE = 0.02
"""Steps stop this many widths short of a bound, where a density often vanishes or a model fails."""
MAX_ITERATIONS, PRECISION = 40, 1e-3
"""Of the optimiser, the second in log-density. The emulator is far rougher than either."""
PENALTY = 1e6
"""Stands for zero density, which the optimiser cannot take."""


def derivatives(
    function: Callable[[np.ndarray], np.ndarray],
    whitening: Whitening,
    step: float,
    limits: np.ndarray,
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]:
    """The gradient and Hessian at the centre of `whitening`, in its units, by central differences.

    Where a difference meets zero density, they are those of a standard normal at its mode.
    """
    dim = len(whitening.center)
    rows, columns = np.triu_indices(dim)
    first, second = step * np.eye(dim)[rows], step * np.eye(dim)[columns]
    corners = np.r_[first + second, first - second, second - first, -first - second]
    # Differences that reached past a bound would take its kink for curvature.
    reach = np.minimum(2.1 * step * np.abs(whitening.rows).max(axis=0), np.ptp(limits, axis=0) / 2)
    inside = whitening._replace(
        center=np.clip(whitening.center, limits[0] + reach, limits[1] - reach)
    )
    values = function(inside.restore(corners)).reshape(4, -1)
    with np.errstate(invalid="ignore"):
        bends = (values[0] - values[1] - values[2] + values[3]) / (2 * step) ** 2
        slopes = (values[0] - values[3])[rows == columns] / (4 * step)
    hessian = np.zeros((dim, dim))
    hessian[rows, columns] = hessian[columns, rows] = np.where(
        np.isfinite(bends), bends, -1.0 * (rows == columns)
    )
    return np.where(np.isfinite(slopes), slopes, 0) + hessian @ inside.whiten(
        whitening.center
    ), hessian


def match_curvature(emulator: Emulator, whitening: Whitening, zoom: float) -> Whitening:
    """Stretch `whitening` towards one in which the emulator's Hessian is minus the identity."""
    lower, upper = limits = emulator.posterior.coordinates.limits
    curvatures, directions = np.linalg.eigh(
        derivatives(emulator.smooth, whitening, zoom / 2, limits)[1]
    )
    stretch = np.clip(np.abs(curvatures), MAX_STRETCH**-2, MAX_STRETCH**2) ** -0.5
    matched = Whitening.spanned(whitening.center, (directions * stretch).T @ whitening.rows)
    # A flat density is no wider than its bounds.
    return matched._replace(scale=np.minimum(matched.scale, (upper - lower) / 2))


def ascend(emulator: Emulator, whitening: Whitening, radius: float) -> Float[np.ndarray, " d"]:
    """The emulator's highest point within `radius`, the bounds and the feasible region."""
    dim, (lower, upper) = len(whitening.center), emulator.posterior.coordinates.limits
    ball = whitening._replace(scale=whitening.scale * radius)
    stencil = DIFFERENCE * np.r_[np.zeros((1, dim)), np.eye(dim), -np.eye(dim)]
    around = emulator.smooth(ball.restore(stencil))
    steepest = np.ptp(around[np.isfinite(around)]) / DIFFERENCE if around[0] > -np.inf else 0
    unit = max(radius**2, steepest)

    def with_slopes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = (values[1 : dim + 1] - values[dim + 1 :]).T / (2 * DIFFERENCE)
        return values[0], np.where(np.isfinite(slopes), slopes, 0)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(invalid="ignore"):
            value, slopes = with_slopes(
                (around[0] - emulator.smooth(ball.restore(z + stencil))) / unit
            )
        return np.nan_to_num(value, nan=PENALTY, posinf=PENALTY), slopes

    def slacks(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = z + stencil
        positions = ball.restore(points)
        gaps = np.c_[positions - lower, upper - positions] / np.tile(ball.scale, 2)
        every = np.c_[
            1 - (points**2).sum(axis=1), gaps - CLEARANCE / radius, emulator.margin(positions)
        ]
        return with_slopes(every[:, np.isfinite(every[0])])

    found = minimize(
        objective,
        np.zeros(dim),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: slacks(z)[0], "jac": lambda z: slacks(z)[1]},
        options={"maxiter": MAX_ITERATIONS, "ftol": PRECISION / unit},
    )
    z = np.nan_to_num(found.x)
    return np.clip(ball.restore(z / max(1, np.linalg.norm(z))), lower, upper)
