"""The search's model of a smooth log-density far from its mode: a quadratic, updated by BFGS.

The gradient is the model's own, or else is measured by d short steps. So it is exact however thin
or curved the valley, where a regression on spread points would be swamped by the valley's walls.
The precision B takes Powell's damped update after each step s that changes the gradient by -y:

    B ← B - BssᵀB / sᵀBs + yyᵀ / sᵀy,    with y moved towards Bs until sᵀy ≥ 0.2 sᵀBs
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.newton import WIDEST, Expansion, maximise
from lajax.surrogate.gp.whitening import Whitening

DIFFERENCE, MAX_DIFFERENCE = 0.02, 1e-3
"""A slope is measured over this share of the width, but no more than that share of the scale."""


@dataclass(frozen=True)
class SecantModel:
    """Lengths are in units of `scale`."""

    posterior: Posterior
    scale: Float[np.ndarray, " d"]
    data: Data
    site: Data
    precision: Float[np.ndarray, "d d"]
    gradient: Float[np.ndarray, " d"] | None = None
    """At `site`, once it is known."""
    last: tuple[np.ndarray, np.ndarray] | None = None
    """The previous position at which the gradient was known, and that gradient."""

    first_radius, least_radius, tolerance = 0.5, 1e-7, 0.05
    """The last is the share of the usual gain at which it stops. Where the noise level is unknown,
    a slope far from the mode gains little in each width."""

    @classmethod
    def start(cls, posterior: Posterior, data: Data, scale: np.ndarray) -> "SecantModel":
        site = data.select([data.logdensities.argmax()])
        return cls(posterior, scale, data.select([]), site, np.eye(posterior.dim)).updated(data, 1)

    @property
    def height(self) -> float:
        return float(self.site.logdensities[0])

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening.spanned(self.site.best, _widths(self.precision) * self.scale)

    def updated(self, batch: Data, radius: float) -> "SecantModel":
        """With `batch` added, and moved to the best of it that is not a mere difference."""
        data, site = self.data.join(batch), self.site
        is_step = self.length(batch.positions) > 2 * MAX_DIFFERENCE
        is_step |= self.gradient is not None
        steps = batch.select(is_step & (batch.logdensities > self.height))
        if len(steps.values):
            last = self.last if self.gradient is None else (site.best, self.gradient)
            # Of a step and the points beside it, the step comes first.
            gaps = np.linalg.norm((steps.positions - steps.best) / self.scale, axis=1)
            site = steps.select(
                [
                    np.argmax(gaps <= 2 * MAX_DIFFERENCE)
                    if len(gaps) > self.posterior.dim
                    else gaps.argmin()
                ]
            )
            self = replace(self, site=site, gradient=None, last=last)
        self = replace(self, data=data)
        return self if self.gradient is not None else self._with_gradient(batch)

    def step(self, radius: float) -> tuple[Float[np.ndarray, " d"], float]:
        """The best position within `radius`, and what the model gains there."""
        gradient = np.zeros(self.posterior.dim) if self.gradient is None else self.gradient
        frame = Whitening.spanned(self.site.best, np.diag(self.scale))

        def quadratic(positions: np.ndarray) -> np.ndarray:
            z = frame.whiten(positions)
            gains = z @ gradient - np.sum(z @ self.precision * z, axis=1) / 2
            return np.where(self.posterior.allows(positions), gains, -np.inf)

        region, limits = (
            frame._replace(scale=radius * self.scale),
            self.posterior.coordinates.limits,
        )
        return maximise(
            quadratic, Expansion(frame, gradient, -self.precision), None, region, limits
        )

    def promise(self, radius: float) -> float:
        return np.inf if self.gradient is None else self.step(1)[1]

    def length(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        return np.linalg.norm((positions - self.site.best) / self.scale, axis=1)

    def repairs(self, rng: np.random.Generator, radius: float, is_last: bool = False) -> np.ndarray:
        """Points that would measure the gradient, if it is not known."""
        return self._beside(rng, self.site.best)[: None if self.gradient is None else 0]

    def surround(
        self, rng: np.random.Generator, steps: np.ndarray, radius: float, width: int
    ) -> np.ndarray:
        """If there are workers to spare, points that measure the gradient at each of `steps`."""
        count = (width - len(steps)) // self.posterior.dim * (not self.site.gradients.size)
        middle_first = np.roll(steps, -(len(steps) // 2), axis=0)[:count]
        return np.concatenate([steps[:0], *(self._beside(rng, step) for step in middle_first)])

    def _beside(self, rng: np.random.Generator, position: np.ndarray) -> Float[np.ndarray, "n d"]:
        """Along the principal axes, or along the parameters if a bound is too near for that."""
        for precision in self.precision, np.diag(self.precision.diagonal()):
            moves = DIFFERENCE * _widths(precision) * rng.choice([-1, 1], (len(position), 1))
            moves *= (
                self.scale / np.maximum(np.linalg.norm(moves, axis=1) / MAX_DIFFERENCE, 1)[:, None]
            )
            moves = np.where(self.posterior.allows(position + moves)[:, None], moves, -moves)
            if (is_allowed := self.posterior.allows(position + moves)).all():
                break
        return (position + moves)[is_allowed]

    def _with_gradient(self, batch: Data) -> "SecantModel":
        site, posterior, precision = self.site, self.posterior, self.precision
        lengths = self.length(batch.positions)
        near = batch.select(
            (lengths > 0) & (lengths <= 1.01 * MAX_DIFFERENCE) & (batch.logdensities > -np.inf)
        )
        z, rises = (near.positions - site.best) / self.scale, near.logdensities - self.height
        if site.gradients.size and np.isfinite(site.gradients).all():
            # The prior and the Jacobian are cheap, and are differenced along the given slope.
            z = 1e-7 * np.diag(
                np.where(posterior.allows(site.best + 1e-7 * np.diag(self.scale)), 1, -1)
            )
            values = site.values + z * self.scale @ site.gradients[0, 0]
            rises = posterior.logdensity(
                site.best + z * self.scale, values - site.values
            ) - posterior.logdensity(site.positions, 0 * site.values)
        elif len(z) == 0:
            return self
        else:
            rises = rises + np.sum(z @ precision * z, axis=1) / 2
        norms = np.linalg.norm(z, axis=1)
        gradient = np.clip(
            np.nan_to_num(np.linalg.lstsq(z / norms[:, None], rises / norms)[0]), -1e100, 1e100
        )
        if self.last is None:
            return replace(
                self, gradient=gradient, precision=precision * max(1, np.linalg.norm(gradient))
            )
        s, y = (site.best - self.last[0]) / self.scale, self.last[1] - gradient
        foreseen = precision @ s
        if (curvature := s @ foreseen) > 0:
            share = 1.0 if s @ y >= 0.2 * curvature else 0.8 * curvature / (curvature - s @ y)
            y = share * y + (1 - share) * foreseen
            precision = (
                precision - np.outer(foreseen, foreseen / curvature) + np.outer(y, y / (s @ y))
            )
        return replace(self, gradient=gradient, precision=precision)


def _widths(precision: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
    """The principal axes as rows, each one standard deviation long."""
    curvatures, axes = np.linalg.eigh(precision)
    return (axes / np.sqrt(np.abs(curvatures) + WIDEST**-2)).T
