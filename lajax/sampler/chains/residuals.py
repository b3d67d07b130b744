"""The cache of what the trends got wrong, and the model calls that add to it.

A point of the cache is a component's whitened input, moved along the first axis by that component's
number times `SPACING`. Each component thus has its own metric and its own neighbours, within one
cache.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from lajax.models.callback import ModelCallback
from lajax.models.evaluator import Evaluator
from lajax.sampler.emulator import FIT_HORIZON, excess_depth
from lajax.sampler.learning.state import State
from lajax.surrogate.frozen import padded_size
from lajax.surrogate.gp.regression import is_support
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, build_cache
from lajax.target.layout import Layout

SPACING = 4 * FIT_HORIZON
MIN_CAPACITY = 512
SPARE_ROWS = 128
"""Room for refinements in a user's own scan, which cannot grow the cache."""
MAX_LOCAL_TERMS = 30
"""A step's QR costs the cube of this. The trend has the cross terms that a larger basis would."""
MAX_DIAGONAL_TERMS = 45
"""Past this even a basis without cross terms costs a step more than the trend does."""
LOCAL_NOISE, MAX_NEIGHBORS = 0.05, 512
"""With noise, enough neighbours are averaged to bring it down to this, up to that many."""
DEPTH_DISCOUNT = 4
"""An evaluation's weight in a local fit is (1 + its excess depth) to the minus this."""
MAX_HALVINGS = 20
UNKNOWN = np.empty(0)
"""Stands for a value that the driver has yet to give."""


def residual_cache(states: list[State]) -> tuple[Cache, Basis, int]:
    """The cache, in JAX's present precision, and the basis and k that suit it."""
    points, residuals, weights = [], [], []
    for index, state in enumerate(states):
        emulator = state.emulator
        excess = excess_depth(state.posterior, state.data, emulator.whitening)
        own = emulator.whitening.whiten(state.data.inputs)
        rows = np.isfinite(excess) & is_support(own, excess)
        data, own, excess = state.data.select(rows), own[rows], excess[rows]
        residuals.append(emulator.residuals(data.values, own))
        points.append(own + index * SPACING * np.eye(1, own.shape[1]))
        weights.append((1 + excess) ** -DEPTH_DISCOUNT)
    width = max(each.shape[1] for each in residuals)
    residuals = [_widened(each, width) for each in residuals]
    noise = max(state.posterior.irregularities.noise for state in states)
    basis, num_neighbors = _local_fit(points[0].shape[1], min(map(len, points)), noise)
    capacity = padded_size(sum(map(len, points)) + SPARE_ROWS, MIN_CAPACITY)
    cache = build_cache(
        np.concatenate(points), np.concatenate(residuals), capacity, np.concatenate(weights)
    )
    return cache, basis, num_neighbors


def _local_fit(dim: int, num_points: int, noise: float) -> tuple[Basis, int]:
    """The richest polynomial that is cheap to fit and needs at most half of the points.

    A noisy model gets a plain average, since higher terms would chase the noise.
    """
    if noise > LOCAL_NOISE:
        count = min((noise / LOCAL_NOISE) ** 2, num_points, MAX_NEIGHBORS)
        return Basis(dim, 0), 1 << int(count).bit_length() - 1
    for degree, sparsity, most in (
        (2, 1.0, MAX_LOCAL_TERMS),
        (2, 0.0, MAX_DIAGONAL_TERMS),
        (1, 1.0, MAX_LOCAL_TERMS),
    ):
        terms = 1 + degree * dim + int(sparsity) * (degree - 1) * dim * (dim - 1) // 2
        if terms <= most and 4 * terms <= num_points:
            return Basis(dim, degree, sparsity), 2 * terms
    return Basis(dim, 0), min(MAX_LOCAL_TERMS, max(num_points // 2, 1))


class Unanswered(Exception):
    """The chains want a whole batch of values that the driver has yet to give."""


class ResidualCallback(ModelCallback):
    """Serves points of the cache with the model's value there, less the trend's.

    It works on the host, in float64, so that a float32 chain loses nothing but its own rounding.
    """

    def __init__(self, model: Any, states: list[State], fallback: Evaluator, options: dict) -> None:
        """`fallback` makes the calls unless a run brings an evaluator, which is given `options`."""
        super().__init__(model)
        self._states, self._fallback, self._options = states, fallback, options
        self.answers: dict[bytes, np.ndarray | None] | None = None
        """Within `sample`, the values that the driver gave, by position; None for a refusal."""
        self.wanted: list[np.ndarray] = []
        """Positions that it has yet to give. The trend stands in, until there are `width`."""
        self.width = 1

    def evaluator(self, layout: Layout, **options: Any) -> Evaluator:
        return Evaluator(self._model, layout, **self._options, **options)

    def _results(
        self, layout: Layout, shape: tuple[int, ...], points: np.ndarray
    ) -> list[np.ndarray | None]:
        if len(points) == 0:
            return []
        components = np.clip(np.rint(points[:, 0] / SPACING), 0, len(self._states) - 1).astype(int)
        states = [self._states[component] for component in components]
        own = points - SPACING * np.outer(components, np.eye(1, points.shape[1]))
        positions = np.array(list(map(_position_for, states, own)))
        user = np.array(
            [
                state.posterior.to_user(u[None])[0]
                for state, u in zip(states, positions, strict=True)
            ]
        )
        output_shape = states[0].posterior.density.output_shape
        if self.answers is None:
            values = self._try_together(self._evaluator or self._fallback, output_shape, user)
        else:
            values = [self.answers.get(bytes(position), UNKNOWN) for position in user]
            self.wanted += [position for position in user if bytes(position) not in self.answers]
            if len(self.wanted) >= self.width:
                self.error = self.error or Unanswered()
        return [_residual(*each, shape[0]) for each in zip(states, positions, values, strict=True)]


def _position_for(state: State, point: Float[np.ndarray, " points"]) -> Float[np.ndarray, " d"]:
    """A position at which the model may be called, as near as can be to giving `point`.

    What is found there is filed under `point`. The two differ only at a bound, or where `inputs`
    cannot reach every point, and the residual is too smooth and small for that to matter.
    """
    posterior, emulator, particles = state.posterior, state.emulator, state.bulk.positions
    nearest = particles[np.linalg.norm(emulator.points(particles) - point, axis=1).argmin()]

    def miss(step: np.ndarray) -> np.ndarray:
        return emulator.points(nearest + step[None] @ state.whitening.rows)[0] - point

    step = (
        least_squares(miss, np.zeros(posterior.dim), max_nfev=20, diff_step=1e-6).x
        @ state.whitening.rows
    )
    options = nearest + np.r_[0.5 ** np.arange(MAX_HALVINGS), 0][:, None] * step
    return options[posterior.allows(options).argmax()]


def _residual(
    state: State, position: np.ndarray, value: np.ndarray | None, width: int
) -> np.ndarray | None:
    if value is None:
        return None
    if value is UNKNOWN:
        return np.zeros(width)
    emulator, irregularities = state.emulator, state.posterior.irregularities
    if not np.isfinite(value).all() or np.array_equal(value, irregularities.floor):
        return np.full(width, 0.0 if irregularities.fails_at_random else np.nan)
    return _widened(emulator.residuals(value[None], emulator.points(position[None])), width)[0]


def _widened(residuals: Float[np.ndarray, "n m"], width: int) -> Float[np.ndarray, "n width"]:
    """Components may compress their outputs to different ranks."""
    return np.pad(residuals, ((0, 0), (0, width - residuals.shape[1])))
