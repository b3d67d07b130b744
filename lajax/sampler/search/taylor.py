"""The search's model of a simulator: a Taylor expansion of its outputs, fitted to nearby points.

With z the inputs' offset from the best point, in units of the prior's width, each output is

    y(z) = y(0) + g·z + zᵀHz + third-order terms

under a normal prior on the coefficients, which is the kernel Σₚ aₚ² (z·z')ᵖ. So m + 1 calls give a
Jacobian, every step updates it as Broyden's method would, and a step that leaves a curved valley
teaches the bend. The exact density of those outputs is what the search climbs, as in Gauss-Newton.
The fit also says in which directions the Jacobian is stale, and only those are measured again.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_factor, cho_solve

from lajax.sampler.emulator import MAX_NUMBERS
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.design import MAX_BLOCK
from lajax.sampler.search.newton import WIDEST, Expansion, maximise
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.warp import Warp

AMPLITUDES = np.array([30.0, 1.0, 0.5, 0.3])
"""The aₚ of the linear, quadratic and cubic terms, and of the remainder, which counts as noise."""
DIFFERENCE, SOLVER_NOISE = 0.05, 1e-6
"""A slope is measured over this share of the trust radius. Shorter is more exact, until the model's
own rounding shows, which is taken to be the second figure."""
MAX_WIDTHS = 3.0
"""Nor is it measured over more than this many of the posterior's widths."""
STALE = 0.4
"""A slope is stale if its error over a step exceeds this share of what the curvature would
cause."""
MAX_REFRESHED = 12
"""Stale directions that are measured at once, those that the outputs depend on first."""


@dataclass(frozen=True)
class TaylorModel:
    """The outputs around `site`. Lengths are in units of `scale`."""

    posterior: Posterior
    scale: Float[np.ndarray, " d"]
    warp: Warp
    data: Data
    site: Data
    radius: float = 1.0
    frame: Whitening | None = None
    """The density's widths as last seen, over which it is differenced."""

    first_radius, least_radius, tolerance = 1.0, 1e-5, 1.0

    @classmethod
    def start(cls, posterior: Posterior, data: Data, scale: np.ndarray) -> "TaylorModel":
        first = posterior.data().select(slice(MAX_BLOCK)).join(data)
        warp = Warp.fit(first.select(~first.failed).values)
        empty = data.select([])
        return cls(
            posterior, scale, warp, empty, data.select([data.logdensities.argmax()])
        ).updated(data, 1.0)

    @property
    def height(self) -> float:
        return float(self.site.logdensities[0])

    @cached_property
    def whitening(self) -> Whitening:
        return self._expansion.gaussian(self._region(WIDEST))

    def updated(self, batch: Data, radius: float) -> "TaylorModel":
        """With `batch` added, and moved to the best of it if that is better."""
        site, works = self.site, batch.select(batch.logdensities > -np.inf)
        if len(works.values):
            best = self._profiled(works.select([works.logdensities.argmax()]))
            site = best if best.logdensities[0] > self.height else site
        data = self.data.join(batch.select(~batch.failed))
        frame = self.whitening if len(self.data.values) > 1 else None
        return TaylorModel(self.posterior, self.scale, self.warp, data, site, radius, frame)

    def step(self, radius: float) -> tuple[Float[np.ndarray, " d"], float]:
        """The best position within `radius`, and what the model gains there."""
        region = self._region(radius)
        return maximise(self._logdensity, self._expansion, self._difference, region, self._limits)

    def promise(self, radius: float) -> float:
        """The gain of a long step if the outputs were linear. Their curvature does not reach
        far."""
        if not self._is_measured:
            return np.inf
        linear = partial(self._logdensity, is_linear=True)
        first = Expansion.of(linear, self._expansion.frame, self._difference, self._limits)
        return maximise(
            linear, first, self._difference, self._region(max(3 * radius, 1)), self._limits
        )[1]

    def length(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        return np.linalg.norm((positions - self.site.best) / self.scale * self._is_input, axis=1)

    def repairs(
        self, rng: np.random.Generator, radius: float, is_last: bool = False
    ) -> Float[np.ndarray, "n d"]:
        """Points that would measure the stale slopes; none if the model is as good as it can be."""
        variances, directions = np.linalg.eigh(self._slopes[1])
        thinnest = np.linalg.svd(self.whitening.rows / self.scale)[1][-1]
        is_stale = (
            variances > (STALE * min(radius, 1, 10 * MAX_WIDTHS * thinnest if is_last else 1)) ** 2
        )
        if self._is_measured and is_stale.sum() > MAX_REFRESHED:
            effects = directions[:, is_stale].T @ self._slopes[0]
            ranked = np.linalg.eigh(effects @ effects.T)[1][:, -MAX_REFRESHED:]
            stale = directions[:, is_stale] @ ranked
        else:
            stale = directions[:, is_stale] if self._is_measured else np.eye(len(variances))
        return self._beside(rng, self.site.best, stale.T, radius)

    def surround(
        self, rng: np.random.Generator, steps: np.ndarray, radius: float, width: int
    ) -> Float[np.ndarray, "n d"]:
        """If there are workers to spare, points that measure the slopes at each of `steps`."""
        axes, spare = np.eye(len(self._to_inputs.T)), width - len(steps)
        count = spare // len(axes) * (not self._has_jacobian)
        middle_first = np.roll(steps, -(len(steps) // 2), axis=0)[:count]
        return np.concatenate(
            [steps[:0], *(self._beside(rng, x, axes, radius) for x in middle_first)]
        )

    def _beside(
        self, rng: np.random.Generator, position: np.ndarray, directions: np.ndarray, radius: float
    ) -> Float[np.ndarray, "n d"]:
        """A short way along each of the inputs' `directions`, forwards or backwards."""
        moves = (
            directions @ np.linalg.pinv(self._to_inputs) * self.scale * DIFFERENCE * min(radius, 1)
        )
        if self._is_measured:  # Across a thin valley, even that would hide the slope along it.
            widths = np.linalg.norm(self.whitening.whiten(self.site.best + moves), axis=1)
            moves /= np.maximum(widths / MAX_WIDTHS, 1)[:, None]
        moves *= rng.choice([-1, 1], (len(moves), 1))
        moves = np.where(self.posterior.allows(position + moves)[:, None], moves, -moves)
        moved = np.clip(position + moves, *(position + 0.9 * (self._limits - position)))
        return moved[self.posterior.allows(moved)]

    @property
    def _limits(self) -> np.ndarray:
        return self.posterior.coordinates.limits

    @cached_property
    def _inputs_jacobian(self) -> Float[np.ndarray, "d m"]:
        moves = 1e-6 * np.r_[np.zeros((1, len(self.scale))), np.diag(self.scale)]
        inputs = self.posterior.inputs(self.site.best + moves)
        return np.nan_to_num(inputs[1:] - inputs[0]) / 1e-6

    @cached_property
    def _input_scale(self) -> Float[np.ndarray, " m"]:
        return np.linalg.norm(self._inputs_jacobian, axis=0) * max(self.radius, 1) + 1e-300

    @property
    def _to_inputs(self) -> Float[np.ndarray, "d m"]:
        return self._inputs_jacobian / self._input_scale

    @property
    def _is_input(self) -> np.ndarray:
        """The other parameters, such as noise levels, are exact, and need no trust region."""
        return np.abs(self._inputs_jacobian).sum(axis=1) > 0

    @property
    def _has_jacobian(self) -> bool:
        gradients = self.site.gradients
        return bool(gradients.size and np.isfinite(gradients).all())

    @property
    def _is_measured(self) -> bool:
        return self._has_jacobian or len(self.data.values) > np.linalg.matrix_rank(self._to_inputs)

    def _region(self, radius: float) -> Whitening:
        lengths = self.scale * np.where(self._is_input, radius, max(radius, WIDEST))
        return Whitening.spanned(self.site.best, np.diag(lengths))

    def _offsets(self, inputs: np.ndarray) -> Float[np.ndarray, "n m"]:
        return (inputs - self.site.inputs) / self._input_scale

    def _kernel(self, a: np.ndarray, b: np.ndarray, is_linear: bool = False) -> np.ndarray:
        overlap, squares = a @ b.T, AMPLITUDES**2 * ([1, 0, 0, 0] if is_linear else 1)
        return overlap * (
            squares[0] * (not self._has_jacobian) + overlap * (squares[1] + overlap * squares[2])
        )

    @cached_property
    def _fit(self) -> tuple[np.ndarray, tuple, np.ndarray, np.ndarray]:
        """The nearest points, their covariance's factor, their weights, and any given slopes."""
        offsets = self._offsets(self.data.inputs)
        lengths = np.linalg.norm(offsets, axis=1)
        rows = np.argsort(lengths)[np.sum(lengths == 0) :][: 20 + 3 * offsets.shape[1]]
        z, lengths = offsets[rows], lengths[rows]
        matrix = self._kernel(z, z)
        matrix += np.diag(
            (AMPLITUDES[3] * lengths**4) ** 2 + SOLVER_NOISE**2 + 1e-13 * matrix.diagonal()
        )
        factor = cho_factor(matrix)
        here = self.site.values.ravel()
        given = np.zeros((z.shape[1], len(here)))
        if self._has_jacobian:
            given = self.site.gradients[0].T * self._input_scale[:, None] * self.warp.slope(here)
        changes = self.warp(self.data.values[rows].reshape(len(rows), len(here))) - self.warp(here)
        return z, factor, cho_solve(factor, changes - z @ given), given

    @cached_property
    def _slopes(self) -> tuple[Float[np.ndarray, "m outputs"], Float[np.ndarray, "m m"]]:
        """The Jacobian's mean, with each output's scaled to unit length, and its covariance."""
        z, factor, weights, _ = self._fit
        variance = AMPLITUDES[0] ** 2 * (not self._has_jacobian)
        mean = z.T @ weights
        reachable = np.linalg.pinv(self._to_inputs) @ self._to_inputs
        covariance = variance * np.eye(z.shape[1]) - variance**2 * z.T @ cho_solve(factor, z)
        return mean / (np.linalg.norm(mean, axis=0) + 1e-300), reachable @ covariance @ reachable

    def _logdensity(
        self, positions: Float[np.ndarray, "n d"], is_linear: bool = False
    ) -> Float[np.ndarray, " n"]:
        z, _, weights, given = self._fit
        here, parts = self.warp(self.site.values.ravel()), []
        for part in np.array_split(positions, 1 + len(positions) * len(here) // MAX_NUMBERS):
            offsets = self._offsets(self.posterior.inputs(part))
            changes = self._kernel(offsets, z, is_linear) @ weights
            if self._has_jacobian:
                changes += offsets @ given
            outputs = self.warp.undo(here + changes).reshape(-1, *self.site.values.shape[1:])
            parts.append(self.posterior.logdensity(part, outputs))
        return np.concatenate(parts)

    @property
    def _difference(self) -> float:
        """In the density's widths, and long enough that rounding does not swamp it."""
        return 0.02 * max(1, 1e-4 * abs(self.height) ** 0.5)

    @cached_property
    def _expansion(self) -> Expansion:
        frame = self.frame
        if frame is None:
            first = Expansion.of(self._logdensity, self._region(1), 1e-4, self._limits)
            frame = first.gaussian(self._region(WIDEST))
        frame = frame._replace(center=self.site.best)
        return Expansion.of(self._logdensity, frame, self._difference, self._limits)

    def _profiled(self, site: Data) -> Data:
        """`site`, with the best values of the parameters that the simulator does not read."""
        free = np.flatnonzero(~self._is_input)
        if len(free) == 0:
            return site

        def placed(values: np.ndarray) -> np.ndarray:
            positions = np.tile(site.best, (len(values), 1))
            positions[:, free] = values
            return positions

        def logdensity(values: np.ndarray) -> np.ndarray:
            outputs = np.broadcast_to(site.values, (len(values), *site.values.shape[1:]))
            return self.posterior.logdensity(placed(values), outputs)

        region = Whitening.spanned(site.best[free], np.diag(WIDEST * self.scale[free]))
        limits = self._limits[:, free]
        best, gain = maximise(
            logdensity, Expansion.of(logdensity, region, 1e-3, limits), 1e-3, region, limits
        )
        position = placed(best[None])
        return site._replace(
            positions=position,
            user_positions=self.posterior.to_user(position),
            logdensities=site.logdensities + gain,
        )
