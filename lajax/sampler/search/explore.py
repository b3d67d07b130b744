"""Look for further modes over the whole design, by multi-level single linkage.

A block of the design is evaluated, and searches start from its points, first from those that show a
sign of another mode. A search is dropped as soon as it joins a known component, or is seen to lead
nowhere. Blocks follow each other for as long as they turn up new modes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.search.climb import NEGLIGIBLE_LOG_MASS, LocalOptimum
from lajax.sampler.search.design import Design
from lajax.sampler.search.findings import Findings
from lajax.sampler.search.joining import known_component
from lajax.sampler.search.leads import Leads, find_leads, is_paraboloid
from lajax.sampler.search.searches import Search, advance, searching
from lajax.sampler.stages import BudgetSpent, Stage, Status, labelled

BLOCK, BLOCK_PER_DIM, MAX_BLOCK = 16, 3, 48
"""Points in the first block of the design. Each later one doubles the number so far."""
LEARNING_COST, LEARNING_COST_PER_DIM = 20, 4
"""About the least that learning and checking cost. With the first search's cost, that is the
allowance for exploring while only one mode is known, so that it about doubles a run's calls."""
OVERDRAFT = 0.5
"""A sign of another mode is followed up until this share of an allowance is overspent."""
BLOCKS_FOR_MODES = 3
"""Once two modes matter, the allowance grows by this many first blocks, to look for a third."""
MAX_ALLOWANCES = 4
"""Each further mode adds one more allowance, up to this many."""
SEARCH_COST = 0.6
"""What a further search is expected to cost, against the first."""
DIMS_PER_SEARCH, MAX_PRECAUTIONS = 3, 4
"""A design sees less as dimensions are added. So for each so many, up to a limit, one search is
made from a point that shows no sign of another mode."""
HARD_CLIMB = 20
"""If the first search cost this many calls a parameter, the landscape is no simple component, and
those searches are made whatever the allowance."""
SEARCHES_PER_MODE, MAX_FOR_MODES = 2, 4
"""So are this many more for each further mode, up to a limit: where there are two, there may be
three."""
RUGGED = 3
"""With this many modes, or two that matter, a block that finds nothing new is not trusted unless
the last was barren too."""
HOPELESS = 0.03
"""A search ends when what it still expects to gain is this share of what it lacks."""


def block_size(design: Design) -> int:
    return min(BLOCK + BLOCK_PER_DIM * int(design.is_spread.sum()), MAX_BLOCK)


@dataclass(frozen=True)
class Explorer:
    """A global search, and what it may spend."""

    posterior: Posterior
    design: Design
    batch_size: int
    first_search_cost: int
    least_searches: int
    """As the user asked, counting those from the user's starts."""

    @property
    def dim(self) -> int:
        return len(self.posterior.input_coordinates.free)

    @property
    def allowance(self) -> int:
        return self.first_search_cost + LEARNING_COST + LEARNING_COST_PER_DIM * self.dim

    def explore(self, findings: Findings) -> Stage[Findings]:
        # The design follows the best mode along the axes that it does not spread over.
        posterior, top = self.posterior, findings.optima[0].position
        positions = np.where(self.design.is_spread, self.design.positions, top)
        positions = positions[may_call(posterior.density, posterior.coordinates.box, positions)]
        tally = _Tally(findings, len(posterior.evaluator.positions), findings.num_searches)
        size, barren = min(block_size(self.design), len(positions)), 0
        while size:
            known = tally.findings.mattering
            try:
                pool = yield from posterior.evaluate_user(positions[:size])
                tally = tally._replace(findings=tally.findings._replace(design=pool.user_positions))
                if findings.num_searches >= self.least_searches and is_paraboloid(posterior.data()):
                    return tally.findings
                leads = yield from find_leads(posterior, tally.findings, pool, tally.tried)
                tally, is_done = yield from self._climb(tally, pool, leads)
            except BudgetSpent:
                is_done = False
            findings = tally.findings
            if not posterior.affordable:
                return findings._replace(is_cut_short=True)
            is_new = any(_is_new(optimum, known) for optimum in findings.mattering)
            barren = 0 if is_new or not is_done else barren + 1
            is_rugged = findings.num_modes >= RUGGED or len(findings.mattering) > 1
            is_wanted = barren <= is_rugged and self._room(tally) > size
            if size == len(positions) or not (
                is_wanted or findings.num_searches < self.least_searches
            ):
                break
            size = min(2 * size, len(positions))
        return tally.findings._replace(is_exhausted=barren > 0)

    def _room(self, tally: "_Tally") -> float:
        """The calls that are left of the allowance."""
        spent = len(self.posterior.evaluator.positions) - tally.first_row
        blocks = BLOCKS_FOR_MODES * block_size(self.design) * (len(tally.findings.mattering) > 1)
        return min(tally.findings.num_modes, MAX_ALLOWANCES) * self.allowance + blocks - spent

    def _num_owed(self, tally: "_Tally") -> int:
        """Searches still to make from points that show no sign of another mode."""
        findings, cost = tally.findings, SEARCH_COST * self.first_search_cost
        precautions = min(1 + self.dim // DIMS_PER_SEARCH, MAX_PRECAUTIONS)
        for_modes = min(SEARCHES_PER_MODE * (findings.num_modes - 1), MAX_FOR_MODES)
        if tally.costs:
            cost = float(np.mean(tally.costs))
        is_hard = self.first_search_cost > HARD_CLIMB * self.dim + LEARNING_COST
        wanted = tally.first_searches + (precautions + for_modes) * bool(
            is_hard or for_modes or self._room(tally) > cost
        )
        return max(wanted, self.least_searches) - findings.num_searches

    def _climb(self, tally: "_Tally", pool: Data, leads: Leads) -> Stage[tuple["_Tally", bool]]:
        """Search from the likely rows of `pool`, and from the others while searches are owed.

        Also says whether every likely one was tried.
        """
        likely, others = map(list, leads)
        width, under_way = max(1, self.batch_size // (self.dim + 2)), list[Search]()
        while self.posterior.affordable:
            while len(under_way) < width:
                is_owed = self._num_owed(tally) > len(under_way)
                has_room = self._room(tally) > -OVERDRAFT * self.allowance
                queue = likely if likely and (is_owed or has_room) else others
                if not queue or (queue is others and not is_owed):
                    break
                row = queue.pop(0)
                steps = tally.findings.steps_at(pool.user_positions[row])
                known = tally.findings.optima[0]
                under_way.append(
                    Search(searching(self.posterior, pool.select([row]), steps, 1, known))
                )
                tally = tally._replace(tried=(*tally.tried, row))
            if not under_way:
                break
            status = Status(tally.findings.optima[0].user_logdensity)
            yield from labelled(advance(self.posterior, under_way), status=status)
            for search in list(under_way):
                findings, has_ended = tally.findings, search.wanted is None
                same = yield from known_component(search.optimum, findings, has_ended)
                if same or has_ended or _is_hopeless(search, findings):
                    under_way.remove(search)
                    findings = findings.with_optimum(search.optimum, same)
                    tally = tally._replace(
                        findings=findings, costs=(*tally.costs, search.num_calls)
                    )
        return tally, not likely and not under_way


class _Tally(NamedTuple):
    """What exploring has found and spent."""

    findings: Findings
    first_row: int
    """The number of evaluations when it began."""
    first_searches: int
    tried: tuple[int, ...] = ()
    """Rows of the design that searches have started from."""
    costs: tuple[int, ...] = ()


def _is_hopeless(search: Search, findings: Findings) -> bool:
    optimum, before = search.optimum, search.path[-2:][0]
    lacking = findings.optima[0].logdensity - optimum.logdensity - 2 * NEGLIGIBLE_LOG_MASS
    gained = optimum.logdensity - before.logdensity
    return len(search.path) > 2 and max(optimum.promised, gained) < HOPELESS * lacking


def _is_new(optimum: LocalOptimum, known: list[LocalOptimum]) -> bool:
    return all(each.radii(optimum.position) ** 2 / 2 > each.posterior.depth for each in known)
