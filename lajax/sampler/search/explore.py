"""Look for further modes over the whole design, by multi-level single linkage.

A block of the design is evaluated and ranked. Among its best points, those that are farthest from
anything better are the likeliest to stand on hills of their own, and a dip half-way to that better
point confirms it. Searches start from those first. A search is dropped as soon as it joins a known
hill, or is seen to lead nowhere. Blocks follow each other for as long as they turn up new modes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import BudgetSpent, Data, Posterior, may_call
from lajax.sampler.progress import Progress
from lajax.sampler.search.climb import NEGLIGIBLE_LOG_MASS, Summit
from lajax.sampler.search.design import Design
from lajax.sampler.search.findings import Findings
from lajax.sampler.search.searches import Search, advance, searching
from lajax.surrogate.gp.trend import squared_distances

BLOCK, BLOCK_PER_DIM, MAX_BLOCK = 24, 3, 48
"""Points in the first block of the design. Each later one doubles the number so far."""
NUM_ISOLATED, NUM_SURPRISING = 4, 3
"""Points of a block that are tested for a dip: the most isolated, so many for each mode that
matters, and those that stand highest above what the known modes' curvature would give."""
OUTLIER, LEAST_SURPRISE = 1.5, 0.05
"""Such a point is searched from, dip or no dip, if the log of its predicted depth over its true one
is this many interquartile ranges above the rest's, and so much more."""
LEARNING_COST, LEARNING_COST_PER_DIM = 30, 4
"""About the least that learning and checking cost. With the first search's cost, that is the
allowance for exploring while only one mode is known: exploring then at most doubles a run's
calls."""
MAX_ALLOWANCES = 4
"""Each further mode adds one more allowance, up to this many."""
SEARCH_COST = 0.6
"""What a further search is expected to cost, against the first."""
DIMS_PER_SEARCH, MAX_PRECAUTIONS = 3, 4
"""A design sees less as dimensions are added. So for each so many, up to a limit, one search is
made from a point that shows no sign of another mode."""
HARD_CLIMB = 20
"""If the first search cost this many calls a parameter, the landscape is no simple hill, and those
searches are made whatever the allowance."""
SEARCHES_PER_MODE, MAX_FOR_MODES = 2, 4
"""So are this many more for each further mode, up to a limit: where there are two, there may be
three."""
RUGGED = 3
"""With this many modes, a block that finds nothing new is not trusted unless the last was barren
too."""
JOINING_DEPTH = 3.0
"""A search within this many posterior depths of a known top may be on that hill."""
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
    progress: Progress

    @property
    def dim(self) -> int:
        return len(self.posterior.input_coordinates.free)

    @property
    def allowance(self) -> int:
        return self.first_search_cost + LEARNING_COST + LEARNING_COST_PER_DIM * self.dim

    def explore(self, findings: Findings) -> Findings:
        # The design follows the best mode along the axes that it does not spread over.
        posterior, top = self.posterior, findings.summits[0].position
        positions = np.where(self.design.is_spread, self.design.positions, top)
        positions = positions[may_call(posterior.density, posterior.coordinates.box, positions)]
        tally = _Tally(findings, len(posterior.evaluator.positions), findings.num_searches)
        size, barren = min(block_size(self.design), len(positions)), 0
        while size:
            known = tally.findings.mattering
            try:
                pool = posterior.evaluate_user(positions[:size])
                tally = tally._replace(findings=tally.findings._replace(design=pool.user_positions))
                tally, is_done = self._climb(tally, pool, *self._starts(tally, pool))
            except BudgetSpent:
                is_done = False
            findings = tally.findings
            if not posterior.affordable:
                return findings._replace(is_cut_short=True)
            is_new = any(_is_new(summit, known) for summit in findings.mattering)
            barren = 0 if is_new or not is_done else barren + 1
            is_wanted = barren <= (len(findings.summits) >= RUGGED) and self._room(tally) > size
            if size == len(positions) or not (
                is_wanted or findings.num_searches < self.least_searches
            ):
                break
            size = min(2 * size, len(positions))
        return tally.findings._replace(is_exhausted=barren > 0)

    def _room(self, tally: "_Tally") -> float:
        """The calls that are left of the allowance."""
        spent = len(self.posterior.evaluator.positions) - tally.first_row
        return min(len(tally.findings.summits), MAX_ALLOWANCES) * self.allowance - spent

    def _num_owed(self, tally: "_Tally") -> int:
        """Searches still to make from points that show no sign of another mode."""
        findings, cost = tally.findings, SEARCH_COST * self.first_search_cost
        precautions = min(1 + self.dim // DIMS_PER_SEARCH, MAX_PRECAUTIONS)
        for_modes = min(SEARCHES_PER_MODE * (len(findings.summits) - 1), MAX_FOR_MODES)
        if tally.costs:
            cost = float(np.mean(tally.costs))
        is_hard = self.first_search_cost > HARD_CLIMB * self.dim + LEARNING_COST
        wanted = tally.first_searches + (precautions + for_modes) * bool(
            is_hard or for_modes or self._room(tally) > cost
        )
        return max(wanted, self.least_searches) - findings.num_searches

    def _starts(self, tally: "_Tally", pool: Data) -> tuple[list[int], list[int]]:
        """Rows of `pool` that a dip parts from anything better, and the next best starts."""
        summits = tally.findings.summits
        tops = self.posterior.coordinates.from_user(
            np.array([summit.position for summit in summits])
        )
        points = np.r_[pool.positions, tops]
        heights = np.r_[pool.logdensities, [summit.logdensity for summit in summits]]
        scaled = (points - points[0]) / (
            pool.positions.std(axis=0) + 1e-9 * np.ptp(points, axis=0) + 1e-300
        )
        distances = np.where(heights > heights[:, None], squared_distances(scaled, scaled), np.inf)
        ranked = [row for row in np.argsort(-pool.logdensities) if pool.logdensities[row] > -np.inf]
        fresh = [row for row in ranked if row not in tally.tried]
        # Being high and being isolated both count.
        isolated = sorted(fresh, key=lambda row: -distances[row].min() / (1 + ranked.index(row)))
        explained = np.min(
            [_radii(summit, pool.user_positions) ** 2 / 2 for summit in summits], axis=0
        )
        surprises = np.log1p(explained / self.posterior.depth)
        surprises -= np.log1p((heights.max() - pool.logdensities) / self.posterior.depth)
        surprising = sorted(fresh, key=lambda row: -surprises[row])
        count = len(tally.findings.mattering)
        tested = np.unique(
            np.array(isolated[: NUM_ISOLATED * count] + surprising[:NUM_SURPRISING], int)
        )
        better = distances[tested].argmin(axis=1)
        middles, found = (points[tested] + points[better]) / 2, np.full(len(tested), -np.inf)
        is_open = np.isfinite(distances[tested, better]) & self.posterior.allows(middles)
        found[is_open] = (
            self.posterior.evaluate(middles[is_open]).logdensities + 2 * self.posterior.quirks.noise
        )
        # On a log-concave hill, the middle is at least half-way up.
        with np.errstate(all="ignore"):
            rises = (found - heights[tested]) / (heights[better] - heights[tested])
        low, high = np.quantile(surprises[ranked], [0.25, 0.75]) if ranked else (0, 0)
        is_outlier = surprises[tested] > high + OUTLIER * (high - low) + LEAST_SURPRISE
        likely = sorted(tested[~is_open | (found < heights[tested]) | is_outlier], key=ranked.index)
        others = [row for row in tested[np.argsort(rises)] if rises[tested == row] < 0.5] + isolated
        return likely, [row for row in dict.fromkeys(others) if row not in likely]

    def _climb(
        self, tally: "_Tally", pool: Data, likely: list[int], others: list[int]
    ) -> tuple["_Tally", bool]:
        """Search from the `likely` rows, and from `others` while searches are owed.

        Also says whether every likely one was tried.
        """
        width, under_way = max(1, self.batch_size // (self.dim + 2)), list[Search]()
        while self.posterior.affordable:
            while len(under_way) < width:
                is_owed = self._num_owed(tally) > len(under_way)
                queue = likely if likely and (is_owed or self._room(tally) > 0) else others
                if not queue or (queue is others and not is_owed):
                    break
                row = queue.pop(0)
                steps, known = (
                    tally.findings.steps_at(pool.user_positions[row]),
                    tally.findings.summits[0],
                )
                under_way.append(
                    Search(searching(self.posterior, pool.select([row]), steps, 1, known))
                )
                tally = tally._replace(tried=(*tally.tried, row))
            if not under_way:
                break
            advance(self.posterior, under_way)
            for search in list(under_way):
                findings, has_ended = tally.findings, search.wanted is None
                same = known_hill(search.summit, findings, has_ended)
                if same or has_ended or _is_hopeless(search, findings):
                    under_way.remove(search)
                    findings = findings.with_summit(search.summit, same)
                    tally = tally._replace(
                        findings=findings, costs=(*tally.costs, search.num_calls)
                    )
            self.progress.round(tally.findings.summits[0].user_logdensity)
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


def known_hill(summit: Summit, findings: Findings, has_ended: bool) -> Summit | None:
    """The known summit on whose hill `summit` stands. It may cost a call or two to tell."""
    posterior = summit.posterior
    noise = posterior.quirks.noise
    for known in sorted(findings.summits, key=lambda known: _radius(known, summit)):
        depth, radius = known.logdensity - summit.logdensity, _radius(known, summit)
        if depth < -1 - noise and not has_ended:
            continue
        if depth > JOINING_DEPTH * posterior.depth and not has_ended:
            continue
        if radius**2 / 2 < 2 * min(max(depth, 0), posterior.depth) + posterior.dim:
            return known
        if has_ended or radius**2 / 2 < 10 * (depth + posterior.dim):
            return known if _rises_towards(known, summit, has_ended) else None
    return None


def _radius(known: Summit, summit: Summit) -> float:
    return float(_radii(known, summit.position))


def _radii(known: Summit, positions: Float[np.ndarray, "... full"]) -> Float[np.ndarray, "..."]:
    """How many of its widths `positions` lie from a summit."""
    u = known.posterior.coordinates.from_user(positions)
    return np.linalg.norm(known.whitening.whiten(u), axis=-1)


def _rises_towards(known: Summit, summit: Summit, has_ended: bool) -> bool:
    """Whether the model shows no dip between the two. Near a narrow top, a dip is close by."""
    posterior, shares = known.posterior, np.array([[0.5], [0.15]] if has_ended else [[0.5]])
    start: Float[np.ndarray, " d"] = posterior.coordinates.from_user(summit.position)
    ends = summit.logdensity, known.logdensity
    least = (min(ends) if has_ended else np.mean(ends)) - 2 * posterior.quirks.noise
    for position in start + shares[:, None] * (known.whitening.center - start):
        try:
            if (
                not posterior.allows(position)[0]
                or posterior.evaluate(position).logdensities[0] < least
            ):
                return False
        except BudgetSpent:
            return False
    return True


def _is_hopeless(search: Search, findings: Findings) -> bool:
    summit, before = search.summit, search.path[-2:][0]
    lacking = findings.summits[0].logdensity - summit.logdensity - 2 * NEGLIGIBLE_LOG_MASS
    gained = summit.logdensity - before.logdensity
    return len(search.path) > 2 and max(summit.promised, gained) < HOPELESS * lacking


def _is_new(summit: Summit, known: list[Summit]) -> bool:
    return all(_radius(each, summit) ** 2 / 2 > each.posterior.depth for each in known)
