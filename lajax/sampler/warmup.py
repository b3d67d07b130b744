"""Warm-up: search for the posterior's modes, and learn a surrogate over all that matter."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from lajax.models.evaluator import ReplayEnded
from lajax.models.outputs import failed_rows
from lajax.results.problems import Kind
from lajax.sampler.learning.atlas import Atlas, cover
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Learner, Report
from lajax.sampler.posterior import Posterior
from lajax.sampler.progress import Progress
from lajax.sampler.search.stage import Start, search_from_starts
from lajax.sampler.settings import Settings

AMPLE = 8.0
"""With a budget of fewer allowances for exploring than this, the start's own hill is learned and
checked first, and exploring gets what is left."""
MAX_ACCIDENTS, ACCIDENT_RATE = 2, 0.02
"""Random failures that are no more and no commoner than this hide no edge, and spoil no verdict."""

Value = TypeVar("Value")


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
    atlas: Atlas = Atlas()

    @property
    def posterior(self) -> Posterior:
        """With all the quirks that are known."""
        return self.atlas.hills[-1].state.posterior if self.atlas.hills else self.start.posterior

    @property
    def has_more_to_explore(self) -> bool:
        return self.start.explorer is not None

    @property
    def is_stuck(self) -> bool:
        return any(hill.obstacle for hill in self.atlas.hills)

    @property
    def errors(self) -> Errors:
        """The hills' estimated errors, averaged by their weights."""
        each = [hill.state.estimate.errors for hill in self.atlas.hills]
        return Errors(*softmax(self.atlas.log_masses) @ np.array(each))

    def relative_error(self, aim: Errors) -> float:
        return float(np.max(np.divide(self.errors, aim)))

    def account(self, aim: Errors) -> Account:
        atlas, findings, posterior = self.atlas, self.start.findings, self.posterior
        main = atlas.hills[atlas.log_masses.argmax()]
        failed = failed_rows(posterior.evaluator.values)
        is_frequent = failed.sum() > MAX_ACCIDENTS or failed.mean() > ACCIDENT_RATE
        return Account(
            fault=self.start.fault,
            plateau=self.start.plateau,
            reports=atlas.reports(aim),
            uncovered=list(map(posterior.density.layout.describe, atlas.uncovered)),
            num_modes=len(atlas.pruned().hills) + atlas.num_too_many,
            has_too_many_modes=atlas.num_too_many > 0,
            is_open=not findings.is_exhausted and not findings.is_cut_short,
            num_searches=findings.num_searches,
            num_design_points=0 if findings.design is None else len(findings.design),
            is_cut_short=findings.is_cut_short,
            noise=main.state.noise,
            quantum=main.effort.inspection.quantum,
            fails_at_random=posterior.quirks.fails_at_random and is_frequent,
        )

    def explored(self) -> "WarmUp":
        explorer = self.start.explorer
        assert explorer is not None
        self.learner.progress.stage("Exploring")
        explorer = replace(explorer, posterior=self.posterior.using(explorer.posterior.coordinates))
        findings = resumable(lambda: explorer.explore(self.start.findings))
        return self._replace(start=self.start._replace(findings=findings, explorer=None))

    def learned(self, aim: Errors) -> "WarmUp":
        self.learner.progress.stage("Learning the surrogate")
        findings = self.start.findings
        return self._replace(
            atlas=resumable(lambda: cover(self.learner, self.atlas, findings, aim))
        )


def begin(posterior: Posterior, settings: Settings, progress: Progress) -> WarmUp:
    """Search from the starts, and explore too if the budget is ample."""
    progress.stage("Finding the mode")
    start = resumable(lambda: search_from_starts(posterior, settings, progress))
    if start.fault:  # No call is worth making, but the user is still owed draws.
        spent = replace(start.findings.summits[0].posterior, is_halted=True)
        start = start._replace(
            findings=start.findings._replace(
                summits=(start.findings.summits[0]._replace(posterior=spent),)
            )
        )
    warmup = WarmUp(
        Learner(np.random.default_rng(settings.seed), settings.batch_size, progress), start
    )
    is_ample = start.explorer and start.posterior.affordable > AMPLE * start.explorer.allowance
    return warmup.explored() if is_ample else warmup


def resumable(stage: Callable[[], Value]) -> Value:
    """Run `stage`, and again from all of a store's rows if that run went another way."""
    try:
        return stage()
    except ReplayEnded:
        return stage()
