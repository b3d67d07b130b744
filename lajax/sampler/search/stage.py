"""The search as a whole: from the user's starts, and then over the prior."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lajax.results.problems import Kind
from lajax.sampler import irregularities
from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.search import negation, opening
from lajax.sampler.search.design import Design
from lajax.sampler.search.explore import Explorer, block_size
from lajax.sampler.search.findings import Findings
from lajax.sampler.search.joining import known_component
from lajax.sampler.search.searches import Search, advance, searching
from lajax.sampler.settings import Settings
from lajax.sampler.stages import BudgetSpent, Stage, Status, labelled

NUM_CORNERS = 32
"""Of the prior, tried before a likelihood is believed to be flat."""
PENALTY_LIKE = -10.0
"""A whole number at or below this that the model returns all over is taken for a penalty."""
HUGE_PENALTY = -1e5
"""And one below this, even where nothing else was found."""


class Start(NamedTuple):
    """What the searches from the user's starts came to."""

    posterior: Posterior
    findings: Findings
    explorer: Explorer | None
    """None if there is nothing left to explore."""
    fault: Kind | None = None
    """A fault of the model's that makes going on pointless."""
    plateau: float | None = None
    """The value that the model returned all around the start, if it was always the same."""


def search_from_starts(posterior: Posterior, settings: Settings) -> Stage[Start]:
    region, in_hand = settings.region, len(posterior.evaluator.positions)
    steps = region.first_steps(region.starts[0])
    design = (
        Design.of(posterior, region.starts[0], steps)
        if settings.explore or not region.is_start_given
        else None
    )
    posterior, starts = (
        opening.with_first_coordinates(posterior, design, region.starts),
        region.starts,
    )
    if not region.is_start_given:
        size = (
            block_size(design) if design is not None and settings.explore else settings.batch_size
        )
        size = int(min(size, max(posterior.evaluator.remaining / 4, 1)))
        best = yield from opening.best_of_design(
            posterior, region, design, size, settings.batch_size
        )
        starts = np.r_[[best], starts[1:]]
    posterior, data = yield from opening.evaluate_starts(posterior, starts)
    posterior = replace(posterior, reserve=settings.reserve)
    groups = [data.select([row]) for row in range(len(data.values))]
    if in_hand:
        groups[:1] = [data.select(slice(1)).join(posterior.data().select(slice(in_hand)))]
    posterior = yield from _with_noise(posterior, groups[0], steps)

    searches = [Search(searching(posterior, group, steps, settings.batch_size)) for group in groups]
    is_negated = yield from _run(posterior, searches)
    findings = Findings((searches[0].optimum,), 1, steps)
    for search in searches[1:]:
        same = yield from known_component(search.optimum, findings, True)
        findings = findings.with_optimum(search.optimum, same)
    if is_negated:
        return Start(posterior, findings, None, Kind.NEGATED)

    def explorer(design: Design, posterior: Posterior) -> Explorer:
        calls = searches[0].num_calls
        return Explorer(posterior, design, settings.batch_size, calls, settings.explore)

    if (plateau := irregularities.plateau(posterior.data())) is None:
        return Start(
            posterior,
            findings,
            explorer(design, posterior) if design and settings.explore else None,
        )
    design = design or Design.of(posterior, region.starts[0], steps)
    start = Start(posterior, findings, None, plateau=float(np.ravel(plateau)[0]))
    return (
        start
        if design is None
        else (yield from _off_the_plateau(start, explorer(design, posterior.having(floor=plateau))))
    )


def _with_noise(posterior: Posterior, data: Data, steps: np.ndarray) -> Stage[Posterior]:
    site = data.select([0 if data.logdensities[0] > -np.inf else data.logdensities.argmax()])
    if posterior.irregularities.states_noise:
        return irregularities.with_stated_noise(posterior, posterior.data())
    return (yield from irregularities.with_noise_at(posterior, site, steps))


def _run(posterior: Posterior, searches: list[Search]) -> Stage[bool]:
    """Run `searches` to their ends. True, early, if the first shows the density to be a cost."""
    tests_left = 2
    while any(search.wanted is not None for search in searches):
        was_running = searches[0].wanted is not None
        status = Status(max(search.optimum.user_logdensity for search in searches))
        yield from labelled(advance(posterior, searches), status=status)
        if (
            was_running
            and (tests_left or searches[0].wanted is None)
            and negation.is_suspect(searches[0])
        ):
            if (yield from negation.is_bowl(searches[0])):
                return True
            tests_left = max(tests_left - 1, 0)
    return False


def _off_the_plateau(start: Start, explorer: Explorer) -> Stage[Start]:
    """Look for anywhere that the model returns something else, and search from there.

    `explorer` takes the plateau for zero density.
    """
    posterior, design, masked = start.posterior, explorer.design, explorer.posterior
    positions = np.r_[design.corners(NUM_CORNERS), design.positions[: block_size(design)]]
    with suppress(BudgetSpent):
        yield from posterior.evaluate_user(
            positions[may_call(posterior.density, posterior.coordinates.box, positions)]
        )
    data, level = masked.data(), start.plateau or 0.0
    is_penalty = not posterior.has_simulator and level <= PENALTY_LIKE and level.is_integer()
    if not np.isfinite(data.logdensities).any():
        findings = start.findings._replace(design=positions, is_cut_short=not posterior.affordable)
        is_unsettled = is_penalty and (level <= HUGE_PENALTY or findings.is_cut_short)
        return start._replace(findings=findings, fault=Kind.FLOOR if is_unsettled else None)
    best = data.select([data.logdensities.argmax()])
    search = Search(searching(masked, best, start.findings.steps, explorer.batch_size))
    yield from _run(masked, [search])
    if (
        search.optimum.logdensity
        > start.findings.optima[0].logdensity + posterior.depth + irregularities.FLOOR_DEPTH
    ):
        findings = Findings((search.optimum,), 2, start.findings.steps)
        return Start(masked, findings, explorer if explorer.least_searches else None)
    optimum = search.optimum._replace(
        posterior=posterior.using(search.optimum.posterior.coordinates)
    )
    findings = start.findings.with_optimum(optimum, None)._replace(design=positions)
    return start._replace(findings=findings, fault=Kind.FLOOR if is_penalty else None)
