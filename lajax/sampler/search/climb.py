"""Climb to the posterior: a batched trust-region search on the emulator.

The search only has to come near the mode. Its last points are spread like posterior draws, so
that the trend can use them too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from lajax.sampler.emulator import Emulator, posterior_depth
from lajax.sampler.posterior import BudgetSpent, Data, Posterior
from lajax.surrogate.gp.design import most_informative
from lajax.surrogate.gp.whitening import Whitening

MAX_ROUNDS = 40
MAX_STRETCH = 4.0
"""How much one round may widen or narrow the metric, as curvature from few points is unsure."""
STEP_LENGTHS = np.array([1 / 3, 1, 3])
"""Multiples of the trust radius tried at once. The best of them becomes the next radius."""
SURROUND = 0.7
"""How wide the points around a step are spread. Wider suits the trend, narrower the slope."""
MIN_RADIUS = 0.3
FALSE_TOP = 10
"""In posterior depths. Lower restarts more searches that had really arrived."""
NUM_CANDIDATES = 200


class Mode(NamedTuple):
    """The top of a hill, and the Gaussian that matches its curvature."""

    whitening: Whitening
    logdensity: float
    is_top: bool
    """False if the search stalled or was cut short while it still saw a way up."""

    @property
    def log_mass(self) -> float:
        return self.logdensity + float(np.linalg.slogdet(self.whitening.rows)[1])


def climb(
    posterior: Posterior, data: Data, whitening: Whitening, batch_size: int, is_mapped: bool = False
) -> Mode:
    """Search uphill from the centre of `whitening`, until little is left to gain or to spend.

    `is_mapped` says that `data` already surround the centre, so its curvature can be believed.
    """
    # No key: every run then asks for the same points, which a store already holds.
    rng = np.random.default_rng(0)
    emulator, enough = None, 1 + posterior.dim / 4
    distances = np.linalg.norm(whitening.whiten(data.positions), axis=1)
    radius = max(2 * np.sqrt(posterior.dim), np.median(distances))
    for _ in range(MAX_ROUNDS):
        height, zoom = data.logdensities.max(), _zoom(radius, posterior.dim)
        emulator = _refit(posterior, data, whitening, zoom, emulator)
        whitening = _match_curvature(emulator, whitening, zoom)
        steps, lengths = _steps(emulator, whitening, radius)
        promised = emulator.smooth(np.r_[steps, [whitening.center]]).max() - height
        is_top = promised < 2 * enough
        if is_mapped and promised < enough:
            break
        try:
            batch = posterior.evaluate(_batch(rng, emulator, whitening, steps, batch_size))
        except BudgetSpent:
            break
        data = data.join(batch)
        whitening = whitening._replace(center=data.best)
        reached = batch.logdensities[: len(steps)]
        if reached.max(initial=-np.inf) > height:
            radius = max(1.5 * lengths[reached.argmax()], radius / 3)
        else:
            radius = min(radius, lengths.max(initial=0)) / 4
        gained = data.logdensities.max() - height
        if gained < enough and (is_top or radius < MIN_RADIUS):
            # A top whose surroundings fall away far faster than its metric says is a false one.
            depths = height - batch.logdensities[~batch.failed]
            is_top &= 2 * np.sum(depths > FALSE_TOP * posterior_depth(posterior.dim)) <= len(depths)
            break
        radius = max(radius, MIN_RADIUS)
    return Mode(whitening, data.logdensities.max(), is_top)


def _zoom(distance: float, dim: int) -> float:
    """How many posterior widths across to look, when moving this far."""
    return max(1.0, distance / (3 * np.sqrt(dim)))


def _steps(
    emulator: Emulator, whitening: Whitening, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct best points within each multiple of `radius`, and how far away they are."""
    steps = np.array([_ascend(emulator, whitening, radius * each) for each in STEP_LENGTHS])
    lengths = np.linalg.norm(whitening.whiten(steps), axis=1)
    keep = (np.diff(lengths, prepend=0) > 0.1 * lengths) & emulator.posterior.allows(steps)
    return steps[keep], lengths[keep]


def _batch(
    rng: np.random.Generator,
    emulator: Emulator,
    whitening: Whitening,
    steps: np.ndarray,
    batch_size: int,
) -> Float[np.ndarray, "n d"]:
    """The `steps`, and enough points around the middle one to measure a new slope there."""
    middle = steps[min(1, len(steps) - 1)] if len(steps) else whitening.center
    zoom = _zoom(float(np.linalg.norm(whitening.whiten(middle))), len(middle))
    around = whitening._replace(center=middle, scale=whitening.scale * zoom * SURROUND)
    size = batch_size * max(1, round((len(emulator.whitening.center) + 2) / batch_size))
    return np.r_[steps, _surround(rng, emulator, around, size - len(steps))]


def _refit(
    posterior: Posterior, data: Data, whitening: Whitening, zoom: float, previous: Emulator | None
) -> Emulator:
    """Fit across `zoom` times the width of `whitening`."""
    reach = np.sqrt(posterior.dim) * zoom * np.r_[np.eye(posterior.dim), -np.eye(posterior.dim)]
    inputs = posterior.inputs(whitening.restore(np.r_[np.zeros((1, posterior.dim)), 1e-3 * reach]))
    spans = 1e3 * np.nan_to_num(inputs[1:] - inputs[0]) / np.sqrt(len(reach))
    depths = np.sort(data.logdensities.max() - data.logdensities[np.isfinite(data.logdensities)])
    unit = max(zoom**2, depths[: 2 * posterior.dim + 1][-1] / (4 * posterior.dim + 20))
    return Emulator.fit(
        posterior, data, Whitening.spanned(inputs[0], spans), previous, unit, np.inf
    )


def _match_curvature(emulator: Emulator, whitening: Whitening, zoom: float) -> Whitening:
    """Stretch `whitening` towards one in which the emulator's Hessian is minus the identity."""
    dim = len(whitening.center)
    step = zoom / 2
    first, second = np.broadcast_arrays(np.eye(dim)[:, None], np.eye(dim))
    corners = step * np.array([first + second, first - second, second - first, -first - second])
    values = emulator.smooth(whitening.restore(corners.reshape(-1, dim))).reshape(4, dim, dim)
    with np.errstate(invalid="ignore"):
        hessian = (values[0] - values[1] - values[2] + values[3]) / (2 * step) ** 2
    curvatures, directions = np.linalg.eigh(np.where(np.isfinite(hessian), -hessian, np.eye(dim)))
    stretch = np.clip(np.abs(curvatures), MAX_STRETCH**-2, MAX_STRETCH**2) ** -0.5
    return Whitening.spanned(whitening.center, (directions * stretch).T @ whitening.rows)


def _ascend(emulator: Emulator, whitening: Whitening, radius: float) -> Float[np.ndarray, " d"]:
    """The emulator's highest point within `radius`, the bounds and the edge."""
    posterior, dim = emulator.posterior, len(whitening.center)
    ball = whitening._replace(scale=whitening.scale * radius)
    stencil = 1e-4 * np.r_[np.zeros((1, dim)), np.eye(dim), -np.eye(dim)]
    around = emulator.smooth(ball.restore(stencil))
    unit = max(radius**2, 1e4 * np.ptp(around[np.isfinite(around)]) if around[0] > -np.inf else 0)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(invalid="ignore"):
            values = (around[0] - emulator.smooth(ball.restore(z + stencil))) / unit
            slopes = (values[1 : dim + 1] - values[dim + 1 :]) / 2e-4
        return np.nan_to_num(values[0], nan=1e6, posinf=1e6), np.where(
            np.isfinite(slopes), slopes, 0
        )

    def slack(z: np.ndarray) -> np.ndarray:
        position = ball.restore(z)
        gaps = np.r_[position - posterior.lower, posterior.upper - position] / np.tile(
            ball.scale, 2
        )
        # Stop just short of a bound, where a density often vanishes or a model fails.
        slacks = np.r_[1 - z @ z, gaps - 0.02 / radius, emulator.margin(position[None])]
        return slacks[np.isfinite(slacks)]

    found = minimize(
        objective,
        np.zeros(dim),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 40, "ftol": 1e-3 / unit},
    )
    z = np.nan_to_num(found.x)
    return np.clip(ball.restore(z / max(1, np.linalg.norm(z))), posterior.lower, posterior.upper)


def _surround(
    rng: np.random.Generator, emulator: Emulator, whitening: Whitening, count: int
) -> Float[np.ndarray, "count d"]:
    """The points, at about unit distance in `whitening`, that best pin down the emulator there."""
    posterior = emulator.posterior
    candidates = whitening.restore(rng.normal(size=(NUM_CANDIDATES, posterior.dim)))
    candidates = np.where(
        candidates < posterior.lower, 2 * posterior.lower - candidates, candidates
    )
    candidates = np.where(
        candidates > posterior.upper, 2 * posterior.upper - candidates, candidates
    )
    candidates = candidates[posterior.allows(candidates) & (emulator.margin(candidates) > 0)]
    if len(candidates) == 0:
        return candidates
    regression = emulator.regression
    covariance = regression.uncertainty(emulator.points(candidates))
    importance = np.ones(len(candidates))
    return candidates[most_informative(covariance, importance, regression.noise, count)]
