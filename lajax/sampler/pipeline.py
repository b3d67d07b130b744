"""The stages of `sample`: tune, run, check; and again for as long as the check finds more to do."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lajax.results.completion import completed
from lajax.results.diagnostics import MIN_ESS, Diagnostics, Mixing, measure_mixing, periods_of
from lajax.results.problems import Problem
from lajax.results.result import Result
from lajax.results.surrogate import Surrogate
from lajax.sampler import derived, verdict
from lajax.sampler.chains.chains import MAX_THIN, draw, start_chains
from lajax.sampler.check import HeldOut, hold_out, shifted_parameters
from lajax.sampler.evidence import log_evidence
from lajax.sampler.learning.components import refitted
from lajax.sampler.learning.error import Errors
from lajax.sampler.modes import find_modes
from lajax.sampler.session import Session
from lajax.sampler.stages import Stage, labelled
from lajax.sampler.warmup import WarmUp, begin
from lajax.surrogate.frozen import stacked

NOMINAL_DRAWS = 4000
"""With more draws than this, warm-up aims lower, so that bias falls with the Monte Carlo error."""
TIGHTENING = 0.75
"""After a failed check, warm-up aims this much lower."""
MAX_RETRIES = 5
SLACK = 1.4
"""Estimates of the error scatter, so a run is judged against this multiple of what it aimed for."""
WELL_MIXED = 1 / 3
"""The chains are run again, thinned three times as much, if their ESS is below this share."""


class Attempt(NamedTuple):
    """One run of the chains, and how it stood up to the model."""

    draws: Float[np.ndarray, "chain draw full"]
    stats: dict[str, np.ndarray]
    mixing: Mixing
    held_out: HeldOut
    problems: list[Problem]
    """Those of the check."""


@dataclass(frozen=True)
class Pipeline:
    session: Session
    num_chains: int
    num_draws: int

    @property
    def total_draws(self) -> int:
        return self.num_chains * self.num_draws

    def run(self) -> Stage[Result]:
        """A failed check sends the run back to learning, with the checked points as new data."""
        posterior, settings = self.session[:2]
        aim = settings.aim.scaled(min(1, NOMINAL_DRAWS / self.total_draws) ** 0.5)
        warmup, evaluator = (yield from begin(posterior, settings)), posterior.evaluator
        for retries_left in reversed(range(MAX_RETRIES + 1)):
            warmup = yield from warmup.learned(aim)
            warmup, attempt = yield from self._attempt(warmup)
            can_go_on = retries_left and warmup.posterior.affordable and not warmup.is_stuck
            if attempt.problems and not attempt.held_out.is_too_small and can_go_on:
                aim = aim.scaled(TIGHTENING)
                continue
            if warmup.has_more_to_explore:
                warmup = yield from warmup.explored()
            # The check and the exploring may have shown that more must be learned.
            num_calls, num_components = len(evaluator.positions), len(warmup.components.members)
            warmup = yield from warmup.learned(settings.aim.scaled(SLACK))
            if (len(evaluator.positions), len(warmup.components.members)) == (
                num_calls,
                num_components,
            ):
                break
            if not retries_left or not self._shifted(warmup, attempt.draws, attempt.mixing):
                break
        result = self._result(warmup, attempt)
        return completed(result, self.session.model, warmup.posterior.density, settings.region.box)

    def _attempt(self, warmup: WarmUp) -> Stage[tuple[WarmUp, Attempt]]:
        settings, progress, rng = self.session.settings, self.session.progress, warmup.learner.rng
        progress.stage("Sampling")
        draws, stats, mixing = yield from labelled(self._draw(warmup), "Sampling")
        pooled, posterior = (
            draws.reshape(self.total_draws, -1),
            replace(warmup.posterior, reserve=np.inf if warmup.start.fault else 0),
        )
        limit, known = (
            settings.tolerance or SLACK * settings.aim.logdensity,
            len(posterior.evaluator.positions),
        )
        held_out = yield from labelled(
            hold_out(rng, posterior, warmup.components, pooled, stats["lp"].ravel(), limit),
            "Checking",
        )
        if len(posterior.evaluator.positions) > known and held_out.data is not None:
            warmup = warmup._replace(components=refitted(rng, warmup.components, held_out.data))
        problems = verdict.check_problems(held_out, self._shifted(warmup, draws, mixing))
        return warmup, Attempt(draws, stats, mixing, held_out, problems)

    def _draw(self, warmup: WarmUp) -> Stage[tuple[np.ndarray, dict[str, np.ndarray], Mixing]]:
        """Run the chains, and again with more thinning if that is all they lack."""
        session, posterior = self.session, warmup.posterior
        # A few more points cannot mend a surrogate that warm-up had to give up on.
        is_hopeless = bool(
            verdict.warmup_problems(warmup.account(session.settings.aim.scaled(SLACK)))
        )
        error = None if is_hopeless else warmup.relative_error(session.settings.aim)
        can_pass = not is_hopeless and self.total_draws >= 1.5 * MIN_ESS
        with jax.enable_x64(True):
            chains = start_chains(
                warmup.learner.rng, warmup.components, session.callback_for, self.num_chains, error
            )
        while True:
            chains, draws, stats = yield from draw(
                chains, posterior, self.num_draws, session.progress.draws
            )
            mixing = measure_mixing(draws, posterior.coordinates.box)
            is_mixed = mixing.passed and mixing.least_ess > WELL_MIXED * self.total_draws
            if is_mixed or not can_pass or chains.thin >= MAX_THIN:
                return draws, stats, mixing
            chains = chains._replace(thin=min(3 * chains.thin, MAX_THIN))

    def _shifted(self, warmup: WarmUp, draws: np.ndarray, mixing: Mixing) -> list[str]:
        if not mixing.passed:  # Then they say too little to disagree with anything.
            return []
        return shifted_parameters(
            warmup.components, draws.reshape(self.total_draws, -1), mixing.least_ess
        )

    def _result(self, warmup: WarmUp, attempt: Attempt) -> Result:
        settings, posterior, components = self.session.settings, warmup.posterior, warmup.components
        layout, evaluator, aim = settings.region.layout, posterior.evaluator, settings.aim
        account = warmup.account(aim.scaled(SLACK))
        quantities = derived.approximate(components, attempt.draws, attempt.held_out.rows)
        problems = verdict.warmup_problems(account)
        if account.fault is None:
            problems += verdict.check_problems(
                attempt.held_out, self._shifted(warmup, attempt.draws, attempt.mixing)
            )
            problems += verdict.mixing_problems(attempt.mixing, self.total_draws)
            problems += verdict.derived_problems(quantities)
        evaluations = evaluator.evaluations()
        values = evaluator.everything()[1].reshape(len(evaluations.values), -1)
        diagnostics = Diagnostics(
            attempt.mixing.rhat,
            attempt.mixing.ess_bulk,
            attempt.mixing.ess_tail,
            **attempt.held_out.check._asdict(),
            num_nan=int(np.isnan(values).any(axis=1).sum()),
            problems=tuple(problems),
            notes=(
                *([] if problems else [_vouched(warmup.errors, settings.tolerance)]),
                *verdict.notes(account),
            ),
            derived_errors=quantities.errors,
            periods=periods_of(settings.region.box),
        )
        pooled = attempt.draws.reshape(self.total_draws, -1)
        return Result(
            layout.unflatten(attempt.draws),
            evaluator.num_evaluations,
            evaluations,
            diagnostics,
            attempt.stats,
            find_modes(warmup.learner.rng, components),
            *log_evidence(components),
            quantities.draws,
            Surrogate.of(
                stacked(components.pruned().patches()), posterior.density, posterior.sources, pooled
            ),
        )


def _vouched(errors: Errors, tolerance: float | None) -> str:
    text = (
        f"The surrogate's likely error is {max(errors.mean, 0.01):.2f} standard deviations in a "
        f"mean and {max(errors.quantile, 0.01):.2f} in a 5% or 95% quantile"
    )
    return f"{text}." if tolerance is None else f"{text}, and within {tolerance:g} in log-density."
