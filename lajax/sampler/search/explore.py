"""Find the modes: searches from the user's starts, and then from wherever another may lie.

A search is dropped as soon as it enters a known mode. With few workers the searches take turns, and
exploring ends when it has spent an allowance of calls, which grows with the variety of their
answers. Spare workers take further starts from the queue, but no round waits for those.
"""

from collections.abc import Sequence

import numpy as np

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.design import Design
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.search.queue import Queue, Start
from lajax.sampler.search.starts import is_paraboloid
from lajax.sampler.search.trust_region import Search, enough_gain
from lajax.sampler.settings import Settings
from lajax.sampler.stages import BudgetSpent, Running, Stage, Status, labelled, one_round

LEARNING_COST, LEARNING_COST_PER_DIM = 20, 4
"""About the least that learning and checking cost. With the best search's cost, that is the
allowance while all searches agree, so that exploring about doubles a run's calls."""
MAX_COST_PER_DIM = 20
"""A search that cost more than this for each input adds no more to the allowance."""
MAX_ALLOWANCES = 4
"""Each further mode, or level at which searches end, adds to the allowance, up to this many."""
MAX_BLOCKS, POINTS_PER_SEARCH = 4, 6
"""The design doubles, up to this many first blocks, when it has fewer points for each search."""
DIMS_PER_SEARCH, MAX_PRECAUTIONS = 3, 4
"""A design sees less as dimensions are added. So for each so many, up to a limit, one search is
made from a point that shows no sign of another mode. If those disagree, the allowance is spent."""
MAX_SEARCHES = 32
"""Side by side. More would make lajax's own time the wait."""


class Explorer:
    """The searches of one run, and the distinct `optima` that they have found, heaviest first."""

    def __init__(
        self,
        posterior: Posterior,
        settings: Settings,
        design: Design | None,
        given: Sequence[Data],
        steps: np.ndarray,
        num_in_hand: int,
    ) -> None:
        """`given` holds the evaluations at each of the user's starts, with first `steps` there."""
        self.posterior, self.queue = posterior, Queue(posterior, design, given, steps)
        self.optima: list[LocalOptimum] = []
        self.num_searches, self.is_cut_short = 0, False
        self.num_wanted = 0
        """The workers that its next round takes."""
        self._design, self._design_size, self._num_in_hand = design, 0, num_in_hand
        self._batch_size, self._least_searches = settings.batch_size, settings.explore
        self._may_look = design is not None and settings.explore > 0
        self._least_width = len(posterior.input_coordinates.free) + 2
        self.is_wide = self._batch_size >= 4 * self._least_width
        """Whether a round has room for several searches."""
        self._active: list[Search] = []
        self._chore: Running | None = None
        self._scanned_height, self._num_modes, self._spent, self._best_cost = -np.inf, 1, 0, 0

    @property
    def best(self) -> LocalOptimum:
        return max(self.optima, key=lambda optimum: optimum.logdensity)

    @property
    def highest(self) -> LocalOptimum:
        """The best of the optima and of the searches under way."""
        every = [*self.optima, *(search.optimum for search in self._active)]
        return max(every, key=lambda optimum: optimum.logdensity)

    @property
    def allowance(self) -> int:
        dim = self._least_width - 2
        learning = LEARNING_COST + LEARNING_COST_PER_DIM * (1 if self._has_gradients else dim)
        return min(self._best_cost, MAX_COST_PER_DIM * dim) + learning

    def find_mode(self) -> Stage[None]:
        """Search from the urgent starts, and for as long as a search is above every optimum."""
        if self.is_wide and self._design and self._may_look and self._design_size == 0:
            # The first round has paid for the design, so its points can be starts at once.
            paid = {*map(bytes, self.posterior.evaluator.positions)}
            if size := sum(
                bytes(x) in paid for x in self._design.positions[: 2 * self._batch_size]
            ):
                yield from self._add_design(size)
        while self._is_rising or (not self.is_wide and self._has_chore):
            if not (yield from self._round(self._batch_size, is_looking=self.is_wide)):
                break

    def explore(self, width: int | None = None) -> Stage[None]:
        """Go on until nothing more is owed. With a `width`, on that many workers beside others."""
        while self._is_rising or self._has_chore or self._is_owed:
            if not (yield from self._round(width or self._batch_size, is_looking=True)):
                break
        while width and self._active and (yield from self._round(width, is_looking=False)):
            pass
        self.num_wanted = 0

    def stop(self) -> None:
        """Take the searches that are still under way at the height that they have reached."""
        for search in self._active:
            self._record(search.optimum, search.num_calls)
        self._active, self._chore = [], None

    def take(self, optimum: LocalOptimum, num_modes: int) -> None:
        """Take in what learning has found: its highest point, and the number of modes."""
        if optimum.user_logdensity > self.best.user_logdensity + self.posterior.depth / 2:
            self._record(optimum, self._best_cost)
        if not self.is_wide:  # Spare workers have been searching all along.
            self._num_modes = max(self._num_modes, num_modes)

    def search_from(self, site: Data) -> Stage[tuple[LocalOptimum, LocalOptimum]]:
        """One search by itself. Returns its end, and its start with the curvature there."""
        search, first = self.queue.search(Start(site, is_given=True)), None
        while not search.is_done:
            yield from search.advance(self._batch_size, -np.inf)
            first = first or (search.optimum if search.has_model else None)
        return search.optimum, first or search.optimum

    # One round.

    def _round(self, width: int, is_looking: bool) -> Stage[bool]:
        """False if there was nothing to do, or no budget for it."""
        try:
            self._begin_chore(is_looking and self._may_look)
            chores = [self._chore] if self._chore else []
            self._begin_searches(width, is_looking and self._may_look)
            running = chores + self._advanced(width - _size(chores))
            self.num_wanted = _size(running)
            self._spent += self.num_wanted
            yield from labelled(one_round(running), status=Status(self.highest.user_logdensity))
        except BudgetSpent:
            self.stop()
            self.queue.urgent, self.is_cut_short = [], True
            return False
        if self._chore and self._chore.request is None:
            self._chore = None
        for search in list(self._active):
            if search.is_done or any(o.is_top and o.contains(search.optimum) for o in self.optima):
                self._active.remove(search)
                self.num_searches += 1
                self._record(search.optimum, search.num_calls)
        return bool(running)

    def _begin_chore(self, is_looking: bool) -> None:
        if not self.is_wide and (self._active or self.queue.urgent):
            return
        if self._is_scan_due:
            self._chore = Running(self._add_scans())
        elif self._chore is None and self.optima and not self.queue.is_pool_read:
            self._chore = Running(self._add_signs())
        elif self._chore is None and is_looking and (size := self._next_block()):
            self._chore = Running(self._add_design(size))

    def _begin_searches(self, width: int, is_looking: bool) -> None:
        """As many as there is room and reason for. The highest keeps up to half of the workers."""
        leader = max(self._active, key=lambda search: search.optimum.logdensity, default=None)
        spare = width - min(width // 2, leader.most_workers if leader else np.inf)
        spare -= _size([self._chore] if self._chore else [])
        slots = np.clip(1 + spare // self._least_width, 1, MAX_SEARCHES) if self.is_wide else 1
        while len(self._active) < slots and (self.queue.urgent or self.is_wide or not self._chore):
            takes_likely = self.is_wide or self._room > 0 or self._num_owed > 0
            takes_plain = self.is_wide or self._num_owed > len(self._active)
            search = self.queue.next_search(is_looking and takes_likely, is_looking and takes_plain)
            if search is None:
                break
            self._active.append(search)

    def _advanced(self, width: int) -> list[Running]:
        """The next round of each search that fits, from the highest down."""
        target = self.best.logdensity - 2 * self.posterior.depth if self.optima else -np.inf
        if not self.is_wide:
            return [Running(search.advance(self._batch_size, target)) for search in self._active]
        running: list[Running] = []
        ranked, least = sorted(self._active, key=lambda s: -s.optimum.logdensity), self._least_width
        for rank, search in enumerate(ranked):
            if (left := width - _size(running)) < least and running:
                break
            own = max(left - (len(ranked) - 1 - rank) * least, left // 2 * (rank == 0), least)
            running.append(Running(search.advance(own, target)))
        return running

    def _record(self, optimum: LocalOptimum, cost: int) -> None:
        if not self.optima or optimum.logdensity > self.best.logdensity + self.posterior.depth / 2:
            self._best_cost = max(self._best_cost, cost)
            if self.queue.is_on_plateau and not self.is_wide:  # One often leads to the next.
                self._spent = min(self._spent, int((self._variety - 1) * self.allowance))
        if not any(known.contains(optimum) for known in self.optima):
            others = [known for known in self.optima if not optimum.contains(known)]
            self.optima = sorted([optimum, *others], key=lambda each: -each.log_mass)

    # The chores. Neither the scans nor the first block of the design count against the allowance.

    def _add_scans(self) -> Stage[None]:
        spent, self._scanned_height = self._spent, self.best.logdensity
        yield from self.queue.add_scans(self.best)
        self._spent = self._spent if self.is_wide else spent

    def _add_design(self, size: int) -> Stage[None]:
        is_first, known = self._design_size == 0, len(self.posterior.evaluator.positions)
        self._design_size = size
        yield from self.queue.add_design(size, self.best if self.optima else None)
        self._spent -= size * is_first
        if is_first and known == len(self.posterior.evaluator.positions):
            self._spent += self._num_in_hand  # An earlier run has been exploring here.

    def _add_signs(self) -> Stage[None]:
        self.queue.is_pool_read = True
        if self.num_searches >= self._least_searches and is_paraboloid(self.posterior.data()):
            self._may_look = False
        else:
            yield from self.queue.add_signs(self.optima)

    # What is still to be done.

    @property
    def _has_gradients(self) -> bool:
        """One call then tells as much as a call for each input, and a search is cheap."""
        return bool(self.optima and self.best.site.gradients.size)

    @property
    def _is_rising(self) -> bool:
        """Whether a search that must be waited for is under way, or is about to be."""
        top = self.best.logdensity + 1 if self.optima and self.is_wide else -np.inf
        return bool(self.queue.urgent) or any(s.optimum.logdensity > top for s in self._active)

    @property
    def _has_chore(self) -> bool:
        return self._chore is not None or self._is_scan_due

    @property
    def _is_scan_due(self) -> bool:
        if self._design is None or not self.optima or self.is_cut_short:
            return False
        return self.best.logdensity > self._scanned_height + self.posterior.depth / 2

    @property
    def _is_owed(self) -> bool:
        queue = self.queue
        if not self._may_look:
            return False
        if not (queue.is_pool_read or self.is_wide) or (queue.likely and self._room > 0):
            return True
        has_starts = bool(self._active or queue.likely or queue.plain)
        return (self._num_owed > 0 and has_starts) or self._next_block() > 0

    @property
    def _variety(self) -> float:
        """How many allowances the searches' answers call for."""
        # A spare search that was called off has given no answer.
        heights = -np.sort([-o.logdensity for o in self.optima if o.is_top or not self.is_wide])
        levels = 1 + float(np.sum(-np.diff(heights) > enough_gain(self.posterior)))
        # Among many minor modes one may be missed, unless the best stands far above them all.
        if levels > 1 and not self.queue.is_on_plateau:
            lead = heights[0] - heights[1]
            levels = 1.5 if lead > max(2 * np.ptp(heights[1:]), self.posterior.depth) else levels
        return min(levels + self.queue.is_on_plateau + 2 * (self._num_modes - 1), MAX_ALLOWANCES)

    @property
    def _room(self) -> float:
        """The calls that are left of the allowance."""
        return self._variety * self.allowance - self._spent

    @property
    def _num_owed(self) -> int:
        """Searches still to be finished, signs or no signs."""
        wanted = 1 + min(1 + (self._least_width - 2) // DIMS_PER_SEARCH, MAX_PRECAUTIONS)
        if self._room <= 0:
            wanted *= self.is_wide
        elif self._variety > 1:
            wanted = max(wanted, self.num_searches + 1)
        return max(wanted, self._least_searches) - self.num_searches

    def _next_block(self) -> int:
        """How many points of the design to have evaluated next; zero if it is not the time."""
        design, queue, size = self._design, self.queue, self._design_size
        if design is None or self.is_cut_short or size >= len(design.positions):
            return 0
        if size == 0:
            return design.block_size(self._batch_size, self._has_gradients)
        if self._active or (queue.likely and self._room > 0):
            return 0
        is_small = size < MAX_BLOCKS * design.block_size(1)
        is_sparse = self._variety >= 2 and size < min(
            POINTS_PER_SEARCH * self.num_searches, self._room
        )
        is_used_up = self._num_owed > 0 and not queue.plain
        is_asked_for = self.num_searches < self._least_searches
        is_wanted = (is_small and (is_sparse or is_used_up)) or (is_asked_for and is_used_up)
        return min(2 * size, len(design.positions)) * is_wanted


def _size(stages: list[Running]) -> int:
    return sum(len(stage.request.positions) for stage in stages if stage.request is not None)
