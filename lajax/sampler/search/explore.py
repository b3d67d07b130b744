"""Find the modes: searches from the user's starts, and then from wherever another may lie.

Starts wait in a queue. First come the user's, and any point that is higher than every optimum. Then
come those that show a sign of another mode, and last a few plain ones, as a precaution. A search is
dropped as soon as it enters a known mode. With one worker, exploring ends when it has gone for an
allowance of calls without changing the answer. Spare workers take further starts from the queue.
"""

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
from lajax.sampler.stages import BudgetSpent, Running, Stage, Status, labelled, one_round

LEARNING_COST, LEARNING_COST_PER_DIM = 20, 4
"""About the least that learning and checking cost. With the best search's cost, that is the
allowance while all searches agree, so that exploring about doubles a run's calls."""
MAX_COST_PER_DIM = 20
"""A search that cost more than this for each input adds no more to the allowance."""
MAX_BLOCKS = 4
"""The design grows to at most this many first blocks, unless the user asks for more searches."""
MAX_ALLOWANCES = 4
"""Each further mode, or level at which searches end, adds an allowance, up to this many."""
DIMS_PER_SEARCH, MAX_PRECAUTIONS = 3, 4
"""A design sees less as dimensions are added. So for each so many, up to a limit, one search is
made from a point that shows no sign of another mode. If those disagree, the allowance is spent."""
MAX_SEARCHES = 32
"""Side by side. More would make lajax's own time the wait."""
FIRST_STEP = 0.25
"""Of a search on a log-density from a point of the design, as a share of the prior's width."""


class Start(NamedTuple):
    """Where a search may begin."""

    data: Data
    steps: Float[np.ndarray, " full"] | None = None
    """In the user's units. By default they follow from the prior's width."""
    floor: np.ndarray | None = None
    """A value of the model's that this search is to take for zero density."""
    is_given: bool = False
    """Whether it is the user's, or stands in for that, and so may be near a mode."""


class Explorer:
    """The searches of one run, and the distinct `optima` that they have found, heaviest first."""

    def __init__(
        self,
        posterior: Posterior,
        design: Design | None,
        first: Sequence[Start],
        batch_size: int,
        least_searches: int,
        num_in_hand: int,
    ) -> None:
        """With `least_searches` of zero, only the `first` starts are searched from."""
        self.posterior, self.design = posterior, design
        self.optima: list[LocalOptimum] = []
        self.pool = posterior.data().select([])
        """The points of the design that have been evaluated and examined."""
        self.num_searches, self.num_modes, self.num_wanted = 0, 1, 0
        self.is_cut_short = False
        self._batch_size, self._least_searches = batch_size, least_searches
        self._default_steps = first[0].steps
        self._urgent, self._likely, self._others = list(first), list[Start](), list[Start]()
        self._active: list[Search] = []
        self._chore: Running | None = None
        self._tried: set[bytes] = set()
        self._scanned_height = -np.inf
        self._spent, self._best_cost = 0, 0
        self._is_certain = self._is_on_plateau = False
        self._is_pool_read = True
        self._num_in_hand = num_in_hand

    @property
    def best(self) -> LocalOptimum:
        return max(self.optima, key=lambda optimum: optimum.logdensity)

    @property
    def allowance(self) -> int:
        dim = len(self.posterior.input_coordinates.free)
        return (
            min(self._best_cost, MAX_COST_PER_DIM * dim)
            + LEARNING_COST
            + LEARNING_COST_PER_DIM * dim
        )

    @property
    def is_wide(self) -> bool:
        """Whether a round has room for several searches."""
        return self._batch_size >= 4 * self._least_width

    @property
    def is_open(self) -> bool:
        """Whether the allowance ran out before the signs of other modes did."""
        return bool(self._likely)

    def find_mode(self) -> Stage[None]:
        """Search from the urgent starts, and for as long as a search is above every optimum."""
        if self.is_wide and self._may_look and len(self.pool.values) == 0:
            # The first round has paid for the design, so its points can be starts at once.
            is_paid = {*map(bytes, self.posterior.evaluator.positions)}.__contains__
            if size := sum(map(is_paid, map(bytes, self.design.positions[: 2 * self._batch_size]))):
                yield from self._examine(size)
        while (
            self._urgent
            or self._is_rising()
            or (not self.is_wide and (self._is_scan_due or self._chore))
        ):
            if not (yield from self._round(self._batch_size, is_looking=self.is_wide)):
                break

    @property
    def height(self) -> float:
        """The greatest height that any search has reached."""
        return max(each.logdensity for each in (*self.optima, *(s.optimum for s in self._active)))

    @property
    def _may_look(self) -> bool:
        return self.design is not None and self._least_searches > 0

    def explore(self, width: int | None = None) -> Stage[None]:
        """Go on until nothing more is owed. With a `width`, on that many workers beside others."""
        while (
            self._urgent or self._is_scan_due or self._chore or self._is_rising() or self._is_owed()
        ):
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
            self.num_modes = max(self.num_modes, num_modes)

    def search_from(self, data: Data, batch_size: int) -> Stage[tuple[LocalOptimum, LocalOptimum]]:
        """One search by itself. Returns its end, and its start with the curvature there."""
        search, first = self._search(Start(data)), None
        while not search.is_done:
            yield from search.advance(batch_size, -np.inf)
            first = first or (search.optimum if search.has_model else None)
        return search.optimum, first or search.optimum

    def _round(self, width: int, is_looking: bool) -> Stage[bool]:
        """False if there was nothing to do, or no budget for it."""
        try:
            self._begin_work(width, is_looking)
            chores = [self._chore] if self._chore else []
            running = chores + self._advanced(width - sum(map(_size, chores)))
            self.num_wanted = sum(map(_size, running))
            self._spent += self.num_wanted
            heights = [
                each.user_logdensity for each in (*self.optima, *(s.optimum for s in self._active))
            ]
            yield from labelled(one_round(running), status=Status(max(heights, default=None)))
        except BudgetSpent:
            self._active += map(self._search, self._urgent * (not self.optima and not self._active))
            self.stop()
            self._urgent, self.is_cut_short = [], True
            return False
        if self._chore and self._chore.request is None:
            self._chore = None
        for search in list(self._active):
            if search.is_done or any(o.is_top and o.contains(search.optimum) for o in self.optima):
                self._active.remove(search)
                self.num_searches += 1
                self._record(search.optimum, search.num_calls)
        return bool(running)

    def _begin_work(self, width: int, is_looking: bool) -> None:
        """Start a chore if one is due, and as many searches as there is room and reason for."""
        is_looking &= self._may_look
        is_idle = self.is_wide or not (self._active or self._urgent)
        if self._is_scan_due and is_idle:
            self._chore = Running(self._scan())
        elif self._chore is None and is_idle:
            if self.optima and not self._is_pool_read:
                self._chore = Running(self._read_pool())
            elif is_looking and (size := self._next_block()):
                self._chore = Running(self._examine(size))
        # The highest search has up to half of the workers, so that it ends in few rounds.
        leader = max(self._active, key=lambda search: search.optimum.logdensity, default=None)
        spare = width - min(width // 2, leader.most_workers if leader else np.inf)
        spare -= _size(self._chore) if self._chore else 0
        slots = int(np.clip(1 + spare // self._least_width, 1, MAX_SEARCHES)) if self.is_wide else 1
        while len(self._active) < slots and (self._urgent or self.is_wide or not self._chore):
            queues = [self._urgent]
            if is_looking and not self._is_certain:
                queues += [self._likely] * (self.is_wide or self._room > 0 or self._num_owed > 0)
                queues += [self._others] * (self.is_wide or self._num_owed > len(self._active))
            if (queue := next(filter(None, queues), None)) is None:
                break
            start = queue.pop(0)
            if queue is self._urgent or start.data.user_positions.tobytes() not in self._tried:
                self._tried.add(start.data.user_positions.tobytes())
                self._active.append(self._search(start))

    def _advanced(self, width: int) -> list[Running]:
        """The next round of each search. The highest has the workers that the others leave."""
        target = self.best.logdensity - 2 * self.posterior.depth if self.optima else -np.inf
        if not self.is_wide:
            return [Running(search.advance(self._batch_size, target)) for search in self._active]
        running: list[Running] = []
        ranked = sorted(self._active, key=lambda search: -search.optimum.logdensity)
        for rank, search in enumerate(ranked):
            left = width - sum(map(_size, running))
            if running and left < self._least_width:
                break
            own = max(
                left - (len(ranked) - 1 - rank) * self._least_width,
                left // 2 * (rank == 0),
                self._least_width,
            )
            running.append(
                Running(
                    search.advance(
                        own - 2 * (search.num_rounds == 0 and own > 2 * self._least_width), target
                    )
                )
            )
        return running

    def _search(self, start: Start) -> Search:
        posterior = self.posterior
        if (floor := start.floor) is None and posterior.irregularities.floor is None:
            floor = irregularities.floor(posterior, posterior.data())
        if floor is not None:
            posterior = posterior.having(floor=floor)
        if start.steps is not None:
            return Search(posterior, start.data, start.steps, start.is_given)
        steps = self._default_steps if self.design is None else None
        if self.design is not None:
            coordinates, position = posterior.coordinates, start.data.user_positions[0]
            widths = FIRST_STEP * coordinates.from_user(self.design.positions).std(axis=0)
            widths *= np.exp(coordinates.log_slopes(coordinates.from_user(position)))
            steps = np.array(self._default_steps)
            steps[coordinates.free] = np.where(widths > 0, widths, steps[coordinates.free])
        return Search(posterior, start.data, steps, False)

    def _record(self, optimum: LocalOptimum, cost: int) -> None:
        if not self.optima or optimum.logdensity > self.best.logdensity + self.posterior.depth / 2:
            self._best_cost = max(self._best_cost, cost)
            if self._is_on_plateau and not self.is_wide:  # One plateau often leads to the next.
                self._spent = min(self._spent, int((self._variety - 1) * self.allowance))
        if not any(known.contains(optimum) for known in self.optima):
            others = [known for known in self.optima if not optimum.contains(known)]
            self.optima = sorted([optimum, *others], key=lambda each: -each.log_mass)

    @property
    def _least_width(self) -> int:
        return len(self.posterior.input_coordinates.free) + 2

    @property
    def _variety(self) -> float:
        """How many different answers the searches have given: modes, or else levels of height."""
        heights = np.sort([optimum.logdensity for optimum in self.optima])[::-1]
        levels = 1 + int(np.sum(-np.diff(heights) > 1 + self.posterior.dim / 4))
        # Among many minor modes one may be missed, unless the best stands far above them all.
        stands_out = (
            levels > 1
            and not self._is_on_plateau
            and heights[0] - heights[1] > max(2 * np.ptp(heights[1:]), self.posterior.depth)
        )
        return min(
            (1.5 if stands_out else levels) + self._is_on_plateau + 2 * (self.num_modes - 1),
            MAX_ALLOWANCES,
        )

    @property
    def _room(self) -> float:
        """The calls that are left of the allowance."""
        return self._variety * self.allowance - self._spent

    @property
    def _num_owed(self) -> int:
        """Searches still to be finished, signs or no signs."""
        precautions = min(1 + (self._least_width - 2) // DIMS_PER_SEARCH, MAX_PRECAUTIONS)
        wanted = max(
            1 + precautions, (self.num_searches + 1) * (self._variety > 1 and self._room > 0)
        )
        has_room = self._room > 0 or self.is_wide
        return max(wanted * has_room, self._least_searches) - self.num_searches

    def _is_owed(self) -> bool:
        if not self._may_look or self._is_certain:
            return False
        has_signs = bool(self._likely) and self._room > 0
        is_waiting = bool(self._active) and not self.is_wide
        has_starts = bool(self._active or self._others or self._likely)
        return (
            not (self._is_pool_read or self.is_wide)
            or has_signs
            or is_waiting
            or (self._num_owed > 0 and has_starts)
            or bool(self._next_block())
        )

    def _is_rising(self) -> bool:
        top = self.best.logdensity + 1 if self.optima else -np.inf
        return any(search.optimum.logdensity > top or not self.is_wide for search in self._active)

    @property
    def _is_scan_due(self) -> bool:
        if self.design is None or not self.optima or self.is_cut_short:
            return False
        return self.best.logdensity > self._scanned_height + self.posterior.depth / 2

    def _scan(self) -> Stage[None]:
        """Queue the highest point of each line of the scan that leaves the plateau."""
        assert self.design is not None
        posterior, best, spent = self.posterior, self.best, self._spent
        self._scanned_height = best.logdensity
        centred = posterior.using(best.posterior.coordinates)
        lines = yield from scan(centred, centred.converted(best.site), self.design)
        self._is_on_plateau, self._spent = bool(lines), self._spent if self.is_wide else spent
        floor = irregularities.plateau(posterior, posterior.data()) if lines else None
        box, spans = posterior.coordinates.box, np.ptp(self.design.positions, axis=0)
        for rank, line in enumerate(sorted(lines, key=lambda line: -line.logdensities.max())):
            # A point that has only just left the plateau would lead straight back to it.
            is_clear = np.abs(line.logdensities - best.logdensity) > posterior.depth / 2
            highest = line.select([np.lexsort((line.logdensities, is_clear))[-1]])
            gaps = np.minimum(
                highest.user_positions[0] - box.lower, box.upper - highest.user_positions[0]
            )
            # Next to a bound, the density changes on the scale of the distance to it.
            is_cramped = (
                (gaps > 0) & (gaps < 0.01 * spans) & (highest.user_positions[0] != best.position)
            )
            steps = (
                np.where(is_cramped, gaps / 2, self._default_steps) if is_cramped.any() else None
            )
            is_urgent = rank == 0 and (
                highest.logdensities[0] > best.logdensity or floor is not None
            )
            (self._urgent if is_urgent else self._likely).append(Start(highest, steps, floor))

    def _next_block(self) -> int:
        """How many points of the design to examine now; zero if it is not the time."""
        assert self.design is not None
        size, total = len(self.pool.values), len(self.design.positions)
        if self.is_cut_short or self._is_certain or size >= total:
            return 0
        if size == 0:
            return self.design.block_size(self._batch_size)
        is_idle = not self._active and not (self._likely and self._room > 0)
        is_short = self._num_owed > 0 and not self._others
        is_small = size < MAX_BLOCKS * self.design.block_size(1)
        is_wanted = self._variety >= 2 and is_small and self._room > size < 6 * self.num_searches
        return min(2 * size, total) if is_idle and (is_short or is_wanted) else 0

    def _examine(self, size: int) -> Stage[None]:
        """Evaluate `size` points of the design, and queue them as starts."""
        assert self.design is not None
        posterior, positions = self.posterior, self.design.positions[:size]
        if self.optima:  # The design follows the best mode along the axes that it leaves out.
            positions = np.where(self.design.is_spread, positions, self.best.position)
        is_first, known = len(self.pool.values) == 0, len(posterior.evaluator.positions)
        is_allowed = may_call(posterior.density, posterior.coordinates.box, positions)
        pool = yield from posterior.evaluate_user(positions[is_allowed])
        self.pool = pool = starts.profiled(posterior, pool)
        self._spent -= size * is_first
        if is_first and known == len(posterior.evaluator.positions):
            self._spent += self._num_in_hand  # An earlier run has been exploring here.
        self._others = [Start(pool.select([row])) for row in starts.ranked(pool)]
        self._is_pool_read = False

    def _read_pool(self) -> Stage[None]:
        """Move those starts forward that show a sign of another mode."""
        posterior, pool, self._is_pool_read = self.posterior, self.pool, True
        if self.num_searches >= self._least_searches and starts.is_paraboloid(posterior.data()):
            self._is_certain = True
            return
        untried = [
            row for row, x in enumerate(pool.user_positions) if x.tobytes() not in self._tried
        ]
        likely, sagging = yield from starts.signs_of_modes(posterior, self.optima, pool, untried)
        self._likely += [Start(pool.select([row])) for row in likely]
        self._others[:0] = [Start(pool.select([row])) for row in sagging]


def _size(running: Running) -> int:
    return 0 if running.request is None else len(running.request.positions)
