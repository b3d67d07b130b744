"""The starts that wait for a search, and the chores that find more of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler import irregularities
from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.search import starts
from lajax.sampler.search.design import Design
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.search.scans import scan
from lajax.sampler.search.trust_region import Search
from lajax.sampler.stages import Stage

FIRST_STEP = 0.25
"""Of a search from a point of the design, as a share of the prior's width."""
CRAMPED = 0.01
"""Within this share of the prior from a bound, a density changes on the scale of that distance."""


class Start(NamedTuple):
    """Where a search may begin."""

    data: Data
    steps: Float[np.ndarray, " full"] | None = None
    """In the user's units. By default they follow from the prior's width."""
    floor: np.ndarray | None = None
    """A value of the model's that this search is to take for zero density."""
    is_given: bool = False
    """Whether it is the user's, or stands in for that, and so may be near a mode."""


class Queue:
    """Starts that are `urgent`, those that are `likely` to lead to a new mode, and `plain` ones."""

    def __init__(
        self, posterior: Posterior, design: Design | None, given: Sequence[Data], steps: np.ndarray
    ) -> None:
        self._posterior, self._design, self._steps = posterior, design, steps
        self.urgent = [Start(data, steps, is_given=True) for data in given]
        self.likely: list[Start] = []
        self.plain: list[Start] = []
        self.pool = posterior.data().select([])
        """The points of the design that have been evaluated."""
        self.is_pool_read = True
        self.is_on_plateau = False
        """Whether the latest scan found the best optimum to be on one."""
        self._tried: set[bytes] = set()

    def next_search(self, takes_likely: bool, takes_plain: bool) -> Search | None:
        while self.urgent or (takes_likely and self.likely) or (takes_plain and self.plain):
            is_urgent = bool(self.urgent)
            start = (self.urgent or (self.likely if takes_likely else []) or self.plain).pop(0)
            if is_urgent or start.data.user_positions.tobytes() not in self._tried:
                self._tried.add(start.data.user_positions.tobytes())
                return self.search(start)
        return None

    def search(self, start: Start) -> Search:
        posterior, floor = self._posterior, start.floor
        if floor is None and posterior.irregularities.floor is None:
            floor = irregularities.floor(posterior, posterior.data())
        if floor is not None:
            posterior = posterior.having(floor=floor)
        steps = self._steps_at(start.data.user_positions[0]) if start.steps is None else start.steps
        return Search(posterior, start.data, steps, start.is_given)

    def add_design(self, size: int, best: LocalOptimum | None) -> Stage[None]:
        """Evaluate the first `size` points of the design, and queue them as plain starts."""
        assert self._design is not None
        posterior, positions = self._posterior, self._design.positions[:size]
        if best is not None:  # The design follows the best mode along the axes that it leaves out.
            positions = np.where(self._design.is_spread, positions, best.position)
        is_allowed = may_call(posterior.density, posterior.coordinates.box, positions)
        pool = yield from posterior.evaluate_user(positions[is_allowed])
        self.pool, self.is_pool_read = starts.profiled(posterior, pool), False
        self.plain = self._from_pool(starts.ranked(self.pool))

    def add_signs(self, optima: Sequence[LocalOptimum]) -> Stage[None]:
        """Move those starts forward that show a sign of another mode."""
        positions = enumerate(self.pool.user_positions)
        untried = [row for row, position in positions if position.tobytes() not in self._tried]
        likely, sagging = yield from starts.signs_of_modes(
            self._posterior, optima, self.pool, untried
        )
        self.likely += self._from_pool(likely)
        self.plain[:0] = self._from_pool(sagging)

    def add_scans(self, best: LocalOptimum) -> Stage[None]:
        """Queue the highest point of each line that leaves a plateau at `best`."""
        assert self._design is not None
        posterior = self._posterior.using(best.posterior.coordinates)
        lines = yield from scan(posterior, posterior.converted(best.site), self._design)
        self.is_on_plateau = bool(lines)
        floor = irregularities.plateau(posterior, posterior.data()) if lines else None
        box, spans = posterior.coordinates.box, np.ptp(self._design.positions, axis=0)
        for rank, line in enumerate(sorted(lines, key=lambda line: -line.logdensities.max())):
            # A point that has only just left the plateau would lead straight back to it.
            is_clear = np.abs(line.logdensities - best.logdensity) > posterior.depth / 2
            site = line.select([np.lexsort((line.logdensities, is_clear))[-1]])
            position = site.user_positions[0]
            gaps = np.minimum(position - box.lower, box.upper - position)
            is_cramped = (gaps > 0) & (gaps < CRAMPED * spans) & (position != best.position)
            steps = np.where(is_cramped, gaps / 2, self._steps) if is_cramped.any() else None
            is_urgent = rank == 0 and (site.logdensities[0] > best.logdensity or floor is not None)
            (self.urgent if is_urgent else self.likely).append(Start(site, steps, floor))

    def _from_pool(self, rows: list[int]) -> list[Start]:
        return [Start(self.pool.select([row])) for row in rows]

    def _steps_at(self, position: Float[np.ndarray, " full"]) -> Float[np.ndarray, " full"]:
        steps, coordinates = self._steps.copy(), self._posterior.coordinates
        if self._design is not None:
            widths = FIRST_STEP * coordinates.from_user(self._design.positions).std(axis=0)
            widths *= np.exp(coordinates.log_slopes(coordinates.from_user(position)))
            steps[coordinates.free] = np.where(widths > 0, widths, steps[coordinates.free])
        return steps
