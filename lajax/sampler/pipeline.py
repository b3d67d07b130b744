"""The stages of `sample`, in the order of docs/algorithm.md: warm up, draw, check, and report."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from lajax.results.diagnostics import Mixing, measure_mixing
from lajax.results.result import Result
from lajax.results.thresholds import MIN_ESS, SLACK
from lajax.sampler import importance, verdict
from lajax.sampler.chains.chains import MAX_THIN, draw, start_chains
from lajax.sampler.check import HeldOut, hold_out
from lajax.sampler.learning.components import refitted
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import NEARLY
from lajax.sampler.outcome import Attempt, result_of
from lajax.sampler.session import Session
from lajax.sampler.stages import Stage, labelled
from lajax.sampler.warmup import WarmUp, warm_up

NOMINAL_DRAWS = 4000
"""With more draws than this, warm-up aims lower, so that bias falls with the Monte Carlo error."""
TIGHTENING, MAX_RETRIES = 0.75, 5
"""After a failed check, warm-up aims this much lower, up to so many times."""
WELL_MIXED = 1 / 3
"""The chains run on, and are thinned more, if their ESS is below this share of the draws."""


@dataclass(frozen=True)
class Pipeline:
    session: Session
    num_chains: int
    num_draws: int

    @property
    def total_draws(self) -> int:
        return self.num_chains * self.num_draws

    def run(self) -> Stage[Result]:
        posterior, settings = self.session[:2]
        aim = settings.aim.scaled(min(1, NOMINAL_DRAWS / self.total_draws) ** 0.5)
        # A wide check teaches as much as a round of learning, so it takes the last one's place.
        first_aim = aim.scaled(NEARLY if settings.is_wide else 1)
        warmup = yield from warm_up(posterior, settings, first_aim, defers_probes=settings.is_wide)
        attempt = weighted = None
        if not warmup.needs_exact_weights(aim):
            warmup, attempt = yield from self._drawn_and_checked(warmup, aim)
        if warmup.needs_exact_weights(aim, has_failed_check=bool(attempt and attempt.has_failed)):
            rng, posterior = warmup.learner.rng, replace(warmup.posterior, reserve=0)
            weighing = importance.weigh(rng, posterior, warmup.components, settings.batch_size)
            weighted = yield from labelled(weighing, "Weighting by the model")
            if weighted.ess >= MIN_ESS:
                rows = weighted.resampled(rng, self.total_draws).reshape(self.num_chains, -1)
                return result_of(
                    self.session, warmup, Attempt.from_weights(weighted, rows, posterior)
                )
        if attempt is None:
            warmup, attempt = yield from self._drawn_and_checked(warmup, aim)
        return result_of(self.session, warmup, attempt, weighted)

    def _drawn_and_checked(self, warmup: WarmUp, aim: Errors) -> Stage[tuple[WarmUp, Attempt]]:
        """A failed check sends the run back to learning, with the checked points as new data."""
        held_out = None
        if warmup.learner.defers_probes and not warmup.is_stuck:
            warmup, held_out = yield from self._checked_ahead(warmup, aim)
        for retries_left in reversed(range(MAX_RETRIES + 1)):
            draws, stats, mixing = yield from labelled(self._draw(warmup), "Sampling")
            rows = np.empty(0, int)
            if held_out is None:  # Else the surrogate has passed, and has only learned more since.
                pooled = draws.reshape(self.total_draws, -1)
                warmup, held_out = yield from self._check(warmup, pooled, stats["lp"].ravel())
                rows = held_out.rows
            attempt = Attempt(draws, stats, mixing, held_out, rows).compared_with(warmup.components)
            is_lost = attempt.has_failed and not warmup.components.is_covered
            if warmup.is_stuck or is_lost or not retries_left:
                break
            if attempt.has_failed and warmup.posterior.affordable:
                aim, held_out = aim.scaled(TIGHTENING), None
                warmup = yield from warmup.learned(aim)
                continue
            # The check's points may have shown that more must be learned.
            warmup = yield from warmup.learned(self.session.settings.aim.scaled(SLACK))
            attempt = attempt.compared_with(warmup.components)
            if not attempt.shifted:
                break
        return warmup, attempt

    def _checked_ahead(self, warmup: WarmUp, aim: Errors) -> Stage[tuple[WarmUp, HeldOut | None]]:
        """A wide check also tests the tails, so the chains wait for what it teaches.

        It is made at importance draws. If it fails, another is owed.
        """
        settings, components = self.session.settings, warmup.components
        is_early, enough = warmup.relative_error(aim) > 1, settings.aim.scaled(SLACK)
        draws = components.draw(warmup.learner.rng, settings.batch_size)
        warmup, held_out = yield from self._check(warmup, draws, components.logdensity(draws))
        if held_out.has_passed or not warmup.posterior.affordable:
            return (yield from warmup.learned(aim if is_early else enough)), held_out
        return (yield from warmup.learned(aim.scaled(TIGHTENING))), None

    def _draw(self, warmup: WarmUp) -> Stage[tuple[np.ndarray, dict[str, np.ndarray], Mixing]]:
        """Run the chains, and go on with more thinning if that is all they lack."""
        session, posterior = self.session, warmup.posterior
        session.progress.stage("Sampling")
        # A few more points cannot mend a surrogate that warm-up had to give up on.
        is_hopeless = bool(
            verdict.warmup_problems(warmup.account(session.settings.aim.scaled(SLACK)))
        )
        error = None if is_hopeless else warmup.relative_error(session.settings.aim)
        can_pass = not is_hopeless and self.total_draws >= 1.5 * MIN_ESS
        rng, is_wide = warmup.learner.rng, session.settings.is_wide
        with jax.enable_x64(True):
            chains = start_chains(
                rng, warmup.components, session.callback_for, self.num_chains, error, is_wide
            )
        width = session.settings.batch_size if is_wide else 1
        runs: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        while True:
            chains, draws, stats = yield from draw(
                chains, posterior, self.num_draws, width, session.progress.draws
            )
            runs.append((draws, stats))
            count = len(runs)
            draws, stats = jax.tree.map(
                lambda *parts, n=count: np.concatenate(parts, axis=1)[:, n - 1 :: n], *runs
            )
            stats["num_steps"] = count * runs[0][1]["num_steps"]
            mixing = measure_mixing(draws, posterior.coordinates.box)
            is_mixed = mixing.passed and mixing.least_ess > WELL_MIXED * self.total_draws
            if is_mixed or not can_pass or count * chains.thin >= MAX_THIN:
                return draws, stats, mixing

    def _check(
        self, warmup: WarmUp, draws: np.ndarray, predicted: np.ndarray
    ) -> Stage[tuple[WarmUp, HeldOut]]:
        """Call the model at some of `draws`, and then fit the surrogate to those too."""
        settings, learner, components = self.session.settings, warmup.learner, warmup.components
        posterior = replace(warmup.posterior, reserve=np.inf if warmup.fault else 0)
        limit = settings.tolerance or SLACK * settings.aim.logdensity
        checking = hold_out(learner, posterior, components, draws, predicted, limit)
        held_out = yield from labelled(checking, "Checking")
        if held_out.data is not None and held_out.probes is not None:
            components = refitted(learner, components, held_out.data, held_out.probes)
        learner = replace(learner, defers_probes=False)
        return warmup._replace(learner=learner, components=components), held_out
