"""Warm-up: search for the posterior's modes, and learn a surrogate over all that matter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lajax.models.outputs import failed_rows
from lajax.results.problems import Kind
from lajax.sampler.learning.components import Components, cover
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Learner, Report
from lajax.sampler.posterior import Posterior
from lajax.sampler.search.stage import Start, search_from_starts
from lajax.sampler.settings import Settings
from lajax.sampler.stages import Stage, labelled

AMPLE = 8.0
"""With a budget of fewer allowances for exploring than this, the start's own component is learned
and checked first, and exploring gets what is left."""
MAX_ACCIDENTS, ACCIDENT_RATE = 2, 0.02
"""Random failures that are no more and no commoner than this hide no edge, and spoil no verdict."""


class Account(NamedTuple):
    """What warm-up came to, as a plain record for the verdict."""

    fault: Kind | None
    plateau: float | None
    reports: list[Report]
    uncovered: list[str]
    """Positions, in words, that may hold mass and have no draws."""
    num_modes: int
    has_too_many_modes: bool
    is_open: bool
    """Whether new modes were still turning up when exploring had spent its allowance."""
    num_searches: int
    num_design_points: int
    is_cut_short: bool
    noise: float
    quantum: float
    fails_at_random: bool


class WarmUp(NamedTuple):
    """All that is known of the posterior before the chains run."""

    learner: Learner
    start: Start
    components: Components = Components()

    @property
    def posterior(self) -> Posterior:
        """With all the irregularities that are known."""
        return (
            self.components.members[-1].state.posterior
            if self.components.members
            else self.start.posterior
        )

    @property
    def has_more_to_explore(self) -> bool:
        return self.start.explorer is not None

    @property
    def is_stuck(self) -> bool:
        return any(component.obstacle for component in self.components.members)

    @property
    def errors(self) -> Errors:
        """The components' estimated errors, averaged by their weights."""
        each = [component.state.estimate.errors for component in self.components.members]
        return Errors(*softmax(self.components.log_masses) @ np.array(each))

    def relative_error(self, aim: Errors) -> float:
        return float(np.max(np.divide(self.errors, aim)))

    def account(self, aim: Errors) -> Account:
        components, findings, posterior = self.components, self.start.findings, self.posterior
        main = components.members[components.log_masses.argmax()]
        failed = failed_rows(posterior.evaluator.values)
        is_frequent = failed.sum() > MAX_ACCIDENTS or failed.mean() > ACCIDENT_RATE
        return Account(
            fault=self.start.fault,
            plateau=self.start.plateau,
            reports=components.reports(aim),
            uncovered=list(map(posterior.density.layout.describe, components.uncovered)),
            num_modes=len(components.pruned().members) + components.num_too_many,
            has_too_many_modes=components.num_too_many > 0,
            is_open=not findings.is_exhausted and not findings.is_cut_short,
            num_searches=findings.num_searches,
            num_design_points=0 if findings.design is None else len(findings.design),
            is_cut_short=findings.is_cut_short,
            noise=main.state.noise,
            quantum=main.effort.inspection.quantum,
            fails_at_random=posterior.irregularities.fails_at_random and is_frequent,
        )

    def explored(self) -> Stage["WarmUp"]:
        explorer = self.start.explorer
        assert explorer is not None
        explorer = replace(explorer, posterior=self.posterior.using(explorer.posterior.coordinates))
        findings = yield from labelled(explorer.explore(self.start.findings), "Exploring")
        return self._replace(start=self.start._replace(findings=findings, explorer=None))

    def learned(self, aim: Errors) -> Stage["WarmUp"]:
        learning = cover(self.learner, self.components, self.start.findings, aim)
        return self._replace(components=(yield from labelled(learning, "Learning the surrogate")))


def begin(posterior: Posterior, settings: Settings) -> Stage[WarmUp]:
    """Search from the starts, and explore too if the budget is ample."""
    start = yield from labelled(search_from_starts(posterior, settings), "Finding the mode")
    if start.fault:  # No call is worth making, but the user is still owed draws.
        spent = replace(start.findings.optima[0].posterior, reserve=np.inf)
        start = start._replace(
            findings=start.findings._replace(
                optima=(start.findings.optima[0]._replace(posterior=spent),)
            )
        )
    warmup = WarmUp(Learner(np.random.default_rng(settings.seed), settings.batch_size), start)
    is_ample = start.explorer and start.posterior.affordable > AMPLE * start.explorer.allowance
    return (yield from warmup.explored()) if is_ample else warmup


def warm_up(posterior: Posterior, settings: Settings) -> Stage[WarmUp]:
    """Search, explore and learn."""
    warmup = yield from (yield from begin(posterior, settings)).learned(settings.aim)
    if warmup.has_more_to_explore:
        warmup = yield from (yield from warmup.explored()).learned(settings.aim)
    return warmup
