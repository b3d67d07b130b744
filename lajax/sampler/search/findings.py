"""What the searches have found, and how widely they looked."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.search.climb import NEGLIGIBLE_LOG_MASS, LocalOptimum
from lajax.surrogate.gp.whitening import Whitening

__all__ = ["NEGLIGIBLE_LOG_MASS", "Findings"]

FIRST_STEP = 10.0
"""A further search's first steps, in widths of the heaviest mode along each axis."""


class Findings(NamedTuple):
    """Distinct optima, heaviest first, and the effort behind them."""

    optima: tuple[LocalOptimum, ...]
    num_searches: int
    steps: Float[np.ndarray, " full"]
    """The first steps of the first search, in the user's units."""
    design: Float[np.ndarray, "n full"] | None = None
    """The points of the design that were evaluated."""
    is_cut_short: bool = False
    """Whether the budget ended the exploring."""
    is_exhausted: bool = True
    """False if modes that matter were still turning up when it ended."""

    @property
    def mattering(self) -> list[LocalOptimum]:
        heaviest = self.optima[0]
        return [
            optimum for optimum in self.optima if optimum.may_matter(heaviest.log_mass, heaviest)
        ]

    @property
    def num_modes(self) -> int:
        """Of any weight. A search that was given up far down a slope is no sign of one."""
        heaviest = self.optima[0]
        return sum(s.is_top or s.may_matter(heaviest.log_mass, heaviest) for s in self.optima)

    def with_optimum(self, optimum: LocalOptimum, same_as: LocalOptimum | None) -> "Findings":
        """Count one more search. Of two optima of one component, the higher is kept."""
        if same_as is not None and optimum.logdensity < same_as.logdensity + 1:
            optimum = same_as
        optima = [optimum, *(each for each in self.optima if each is not same_as)]
        ordered = tuple(sorted(optima, key=lambda each: -each.log_mass))
        return self._replace(optima=ordered, num_searches=self.num_searches + 1)

    def steps_at(self, position: Float[np.ndarray, " full"]) -> Float[np.ndarray, " full"]:
        """First steps for a search from `position`, from what is known of the modes' widths."""
        heaviest = self.optima[0]
        coordinates, whitening = (
            heaviest.posterior.coordinates.centered_on(position),
            heaviest.whitening,
        )
        widths = FIRST_STEP * whitening.scale / np.linalg.norm(whitening.inverse_axes, axis=0)
        if self.design is not None:
            spreads = heaviest.posterior.coordinates.from_user(self.design).std(axis=0)
            widths = np.where(spreads > 0, np.minimum(widths, spreads / 4), widths)
        steps = self.steps.copy()
        steps[coordinates.free] = widths * np.exp(
            coordinates.log_slopes(coordinates.from_user(position))
        )
        return steps

    def design_log_volumes(self, positions: Float[np.ndarray, "n full"]) -> Float[np.ndarray, " n"]:
        """Roughly the volume that each position stands for; -inf if it is not of the design."""
        volumes = np.full(len(positions), -np.inf)
        coordinates = self.optima[0].posterior.coordinates
        if self.design is None or len(self.design) <= 2 * len(coordinates.free):
            return volumes
        u = coordinates.from_user(self.design)
        if np.ptp(u, axis=0).all():
            each = Whitening.of(u).log_volume + u.shape[1] / 2 * np.log(12) - np.log(len(u))
            known = dict(
                zip(map(bytes, self.design), each + coordinates.log_jacobian(u), strict=True)
            )
            volumes = np.array([known.get(bytes(position), -np.inf) for position in positions])
        return volumes
