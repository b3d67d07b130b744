"""A set of draws with the evidence for trusting it, and the `Result` that is made of that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.results.completion import completed
from lajax.results.diagnostics import Diagnostics, Mixing, measure_mixing, periods_of
from lajax.results.problems import Kind, Problem
from lajax.results.result import Result
from lajax.results.surrogate import Surrogate
from lajax.results.thresholds import SLACK
from lajax.sampler import derived, verdict
from lajax.sampler.check import HeldOut, shifted_parameters
from lajax.sampler.evidence import log_evidence
from lajax.sampler.importance import Weighted
from lajax.sampler.learning.components import Components
from lajax.sampler.modes import find_modes
from lajax.sampler.posterior import Posterior
from lajax.sampler.session import Session
from lajax.sampler.warmup import Account, WarmUp
from lajax.surrogate.frozen import stacked


class Attempt(NamedTuple):
    """One run of the chains, or one set of importance weights, and how it stood up to the model."""

    draws: Float[np.ndarray, "chain draw full"]
    stats: dict[str, np.ndarray]
    mixing: Mixing
    held_out: HeldOut | Weighted
    checked_rows: np.ndarray
    """Those of the pooled draws at which the model was called to check them."""
    shifted: list[str] | None = []
    """The parameters whose draws the surrogate now disagrees with; None if it cannot tell."""

    @classmethod
    def from_weights(cls, weighted: Weighted, rows: np.ndarray, posterior: Posterior) -> "Attempt":
        draws = weighted.positions[rows]
        mixing = measure_mixing(draws, posterior.coordinates.box)
        mixing = mixing._replace(
            ess_bulk=np.minimum(mixing.ess_bulk, weighted.ess),
            ess_tail=np.minimum(mixing.ess_tail, weighted.ess),
        )
        stats = {
            "lp": weighted.logdensities[rows],
            **{
                name: np.full(rows.shape, np.nan)
                for name in ("acceptance_rate", "error_indicator", "threshold")
            },
            "num_steps": np.zeros(rows.shape, int),
            "num_evaluations": np.full(rows.shape, posterior.evaluator.num_evaluations),
        }
        return cls(draws, stats, mixing, weighted, np.empty(0, int))

    @property
    def pooled(self) -> Float[np.ndarray, "draws full"]:
        return self.draws.reshape(-1, self.draws.shape[-1])

    @property
    def has_failed(self) -> bool:
        """Whether a better surrogate might have passed."""
        kinds = {problem.kind for problem in self.problems()}
        return bool(kinds & {Kind.MISMATCH, Kind.MISSING_MASS})

    def compared_with(self, components: Components) -> "Attempt":
        if not self.mixing.passed:  # Then the draws say too little to disagree with anything.
            return self._replace(shifted=[])
        return self._replace(
            shifted=shifted_parameters(components, self.pooled, self.mixing.least_ess)
        )

    def problems(self) -> list[Problem]:
        if isinstance(self.held_out, Weighted):
            found = verdict.weight_problems(self.held_out)
            return found or verdict.mixing_problems(self.mixing, len(self.pooled))
        found = verdict.check_problems(self.held_out, self.shifted or [])
        return found + verdict.mixing_problems(self.mixing, len(self.pooled))


def result_of(
    session: Session, warmup: WarmUp, attempt: Attempt, abandoned: Weighted | None = None
) -> Result:
    """`abandoned` are weights that were too few to draw from, but show how many would be needed."""
    settings, posterior, components = session.settings, warmup.posterior, warmup.components
    evaluator, account = posterior.evaluator, warmup.account(settings.aim.scaled(SLACK))
    weighted = attempt.held_out if isinstance(attempt.held_out, Weighted) else None
    quantities = derived.approximate(components, attempt.draws, attempt.checked_rows)
    problems = verdict.warmup_problems(account._replace(reports=[]) if weighted else account)
    if abandoned is not None:
        problems = [
            *verdict.weight_problems(abandoned),
            *(p for p in problems if p.kind != Kind.GAVE_UP),
        ]
    if account.fault is None:
        problems += attempt.problems() + verdict.derived_problems(quantities)
    evaluations = evaluator.evaluations()
    values = evaluator.everything()[1].reshape(len(evaluations.values), -1)
    capacity = evaluator.num_rounds * evaluator.num_workers
    diagnostics = Diagnostics(
        attempt.mixing.rhat,
        attempt.mixing.ess_bulk,
        attempt.mixing.ess_tail,
        **attempt.held_out.check._asdict(),
        num_nan=int(np.isnan(values).any(axis=1).sum()),
        problems=tuple(problems),
        notes=tuple(
            _notes(session, warmup, account, attempt, not problems)
            + verdict.derived_notes(quantities)
        ),
        derived_errors=quantities.errors,
        periods=periods_of(settings.region.box),
        num_rounds=evaluator.num_rounds,
        num_workers=evaluator.num_workers,
        worker_use=min(evaluator.num_evaluations / capacity, 1.0) if capacity else np.nan,
        calls_by_stage=dict(session.driver.calls_by_stage),
    )
    frozen = stacked(components.pruned().frozen())
    result = Result(
        settings.region.layout.unflatten(attempt.draws),
        evaluator.num_evaluations,
        evaluations,
        diagnostics,
        attempt.stats,
        find_modes(warmup.learner.rng, components),
        *(weighted.log_evidence() if weighted else log_evidence(components)),
        quantities.draws,
        Surrogate.of(frozen, posterior.density, posterior.sources, attempt.pooled),
    )
    return completed(result, session.model, posterior.density, settings.region.box)


def _notes(
    session: Session, warmup: WarmUp, account: Account, attempt: Attempt, is_converged: bool
) -> list[str]:
    if isinstance(attempt.held_out, Weighted):
        first = [verdict.weighted_note(attempt.held_out)]
    else:
        first = [verdict.vouched(warmup.errors, session.settings.tolerance)] * is_converged
    return first + verdict.notes(account) + [verdict.UNCOMPARED] * (attempt.shifted is None)
