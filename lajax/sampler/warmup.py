"""Warm-up: search for the posterior's modes, and learn a surrogate over all that matter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lajax.models.outputs import failed_rows
from lajax.results.problems import Kind
from lajax.results.thresholds import ACCIDENT_RATE, MAX_ACCIDENTS, SLACK
from lajax.sampler import faults
from lajax.sampler.learning.components import Components, cover
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Learner, Report
from lajax.sampler.modes import find_modes
from lajax.sampler.posterior import Posterior
from lajax.sampler.search import opening
from lajax.sampler.search.explore import Explorer
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.settings import Settings
from lajax.sampler.stages import Running, Stage, labelled, one_round
from lajax.surrogate.gp.whitening import Whitening

AMPLE = 6.0
"""With a budget of fewer allowances for exploring than this, the first mode is learned first, and
exploring gets what is left."""


class Account(NamedTuple):
    """What warm-up came to, as a plain record for the verdict."""

    fault: faults.Fault | None
    plateau: float | None
    is_in_a_corner: bool
    reports: list[Report]
    uncovered: list[str]
    """Positions, in words, that may hold mass and have no draws."""
    num_modes: int
    has_too_many_modes: bool
    is_open: bool
    """Whether signs of further modes were left when exploring had spent its allowance."""
    num_searches: int
    num_design_points: int
    is_cut_short: bool
    noise: float
    quantum: float
    fails_at_random: bool
    is_covered: bool
    wrong_gradients: str
    missing_outputs: list[str]


class WarmUp(NamedTuple):
    """All that is known of the posterior before the chains run."""

    learner: Learner
    explorer: Explorer
    fault: faults.Fault | None = None
    components: Components = Components()

    @property
    def posterior(self) -> Posterior:
        """With any noise, floor or random failures that learning has found."""
        members = self.components.members
        return members[-1].state.posterior if members else self.explorer.posterior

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

    def needs_exact_weights(self, aim: Errors, has_failed_check: bool = False) -> bool:
        """Whether the surrogate has been given up on, and weights from the model could mend it."""
        reports = [each for each in self.components.reports(aim.scaled(SLACK)) if each.shortfalls]
        obstacles = {each.obstacle for each in self.components.members} - {None}
        if self.fault or self.posterior.irregularities.noise or not self.posterior.affordable:
            return False
        if not self.components.is_covered:  # Weights are blind to mass that no particle reaches.
            return False
        return obstacles <= {Kind.GAVE_UP} and bool(reports or has_failed_check)

    def account(self, aim: Errors) -> Account:
        components, explorer, posterior = self.components, self.explorer, self.posterior
        main = components.members[components.log_masses.argmax()]
        structure = posterior.density.structure
        failed = failed_rows(posterior.evaluator.values)
        is_frequent = failed.sum() > MAX_ACCIDENTS or failed.mean() > ACCIDENT_RATE
        return Account(
            fault=self.fault,
            plateau=faults.plateau_level(posterior),
            is_in_a_corner=faults.is_in_a_corner(explorer.best),
            reports=components.reports(aim),
            uncovered=list(map(posterior.density.layout.describe, components.uncovered)),
            num_modes=len(components.pruned().members) + components.num_too_many,
            has_too_many_modes=components.num_too_many > 0,
            is_open=bool(explorer.queue.likely) and not explorer.is_cut_short,
            num_searches=max(explorer.num_searches, 1),
            num_design_points=len(explorer.queue.pool.values),
            is_cut_short=explorer.is_cut_short,
            noise=main.state.noise,
            quantum=main.effort.inspection.quantum,
            fails_at_random=posterior.irregularities.fails_at_random and is_frequent,
            is_covered=components.is_covered,
            wrong_gradients=posterior.irregularities.wrong_gradients,
            missing_outputs=[structure.names()[i] for i in structure.missing] if structure else [],
        )

    def learned(self, aim: Errors) -> Stage["WarmUp"]:
        learning = cover(self.learner, self.components, self.explorer, aim)
        return self._replace(components=(yield from labelled(learning, "Learning the surrogate")))


def warm_up(
    posterior: Posterior, settings: Settings, aim: Errors, defers_probes: bool = False
) -> Stage[WarmUp]:
    """Find a mode, and then explore and learn in turn until neither changes what the other
    knows."""
    explorer = yield from labelled(opening.begin(posterior, settings), "Finding the mode")
    yield from labelled(explorer.find_mode(), "Finding the mode")
    is_ample = explorer.posterior.affordable > AMPLE * explorer.allowance
    is_ample &= not faults.is_cost(explorer.best)
    if (is_ample and not explorer.is_wide) or faults.plateau_level(explorer.posterior) is not None:
        yield from labelled(explorer.explore(), "Exploring")
    if fault := faults.find(explorer.best):  # No call is worth making, but draws are still owed.
        explorer.optima = [
            explorer.best._replace(posterior=replace(explorer.best.posterior, reserve=np.inf))
        ]
    rng = np.random.default_rng(settings.seed)
    warmup = WarmUp(
        Learner(rng, settings.batch_size, lambda: explorer.num_wanted, defers_probes),
        explorer,
        fault,
    )
    while True:
        warmup = yield from _learned_beside_searches(warmup, aim, is_ample and not fault)
        if fault or warmup.is_stuck and not warmup.posterior.affordable:
            return warmup
        explorer.take(_highest(warmup.components), len(find_modes(rng, warmup.components)))
        known, num_calls = explorer.optima, len(posterior.evaluator.positions)
        yield from labelled(explorer.explore(), "Exploring")
        explorer.stop()
        if explorer.optima is known and len(posterior.evaluator.positions) == num_calls:
            return warmup


def _learned_beside_searches(warmup: WarmUp, aim: Errors, may_explore: bool) -> Stage[WarmUp]:
    """With workers to spare, exploring goes on during learning, and may call it off."""
    explorer = warmup.explorer
    while may_explore and explorer.is_wide:
        exploring = Running(labelled(explorer.explore(warmup.learner.batch_size // 2), "Exploring"))
        too_high, learning = (
            explorer.highest.logdensity + explorer.posterior.depth,
            Running(warmup.learned(aim)),
        )
        while learning.request is not None and explorer.highest.logdensity <= too_high:
            yield from one_round([exploring, learning])
        explorer.num_wanted = 0
        if learning.request is None:
            return learning.result
        yield from labelled(explorer.find_mode(), "Exploring")
    return (yield from warmup.learned(aim))


def _highest(components: Components) -> LocalOptimum:
    """The best evaluation of the heaviest component, with that component's extent."""
    state = components.members[components.log_masses.argmax()].state
    posterior = state.posterior.using(state.posterior.coordinates._replace(couplings=()))
    cloud = posterior.coordinates.from_user(state.posterior.to_user(state.bulk.positions))
    data = posterior.converted(state.data)
    whitening = Whitening.of(cloud)._replace(center=data.best)
    return LocalOptimum(
        posterior,
        whitening,
        data.logdensities.max(),
        data.select([data.logdensities.argmax()]),
        True,
    )
