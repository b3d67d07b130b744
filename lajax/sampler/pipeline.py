"""The stages of `sample`: climb, learn, draw, check."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lajax.models.evaluator import Evaluations
from lajax.results.diagnostics import MIN_ESS, Check, Diagnostics, Mixing, compare, measure_mixing
from lajax.results.result import Result
from lajax.sampler import verdict
from lajax.sampler.arguments import Region
from lajax.sampler.chains.chains import MAX_THIN, Chains
from lajax.sampler.emulator import MAX_TREND_POINTS
from lajax.sampler.learning.loop import Learner, State
from lajax.sampler.posterior import BudgetSpent, Posterior
from lajax.sampler.progress import Progress
from lajax.sampler.search.modes import missed_mode
from lajax.sampler.search.opening import evaluate_starts
from lajax.sampler.search.starts import find_modes

NOMINAL_DRAWS = 4000
"""With more draws than this, warm-up aims below `tolerance`, so that bias falls with the noise."""
TIGHTENING = 0.75
"""After a failed check, warm-up aims this much lower."""


@dataclass(frozen=True)
class Pipeline:
    """The checked settings of one call to `sample`."""

    seed: list[int]
    region: Region
    num_chains: int
    num_draws: int
    batch_size: int
    tolerance: float
    progress: Progress

    @property
    def total_draws(self) -> int:
        return self.num_chains * self.num_draws

    def run(self, posterior: Posterior) -> Result:
        """A failed check sends the run back to learning, with the checked points as new data."""
        rng, budget = np.random.default_rng(self.seed), posterior.evaluator.remaining
        self.progress.stage("Finding the mode")
        posterior, starts = evaluate_starts(posterior, self.region.starts)
        posterior = replace(posterior, reserve=int(min(verdict.CHECK_SIZE, budget / 3)))
        modes = find_modes(posterior, starts, self.region.scale, self.batch_size)

        patience = _patience(posterior.dim, budget)
        learner = Learner(rng, posterior, self.batch_size, self.tolerance, patience)
        state = learner.init(modes[0].whitening)
        aim = self.tolerance * min(1, NOMINAL_DRAWS / self.total_draws) ** 0.5
        while True:
            self.progress.stage("Learning the surrogate")
            state, cloud, report = learner.improve(state, aim)
            unlearned = verdict.warmup_problems(report)
            self.progress.stage("Sampling")
            draws, stats, mixing = self._draw(rng, state, cloud, is_hopeless=bool(unlearned))
            self.progress.stage("Checking")
            state, check = self._check(learner, state, draws, stats["lp"])
            mismatched = verdict.check_problems(check, self.tolerance)
            can_retry = posterior.affordable and len(check.actual) == verdict.CHECK_SIZE
            if report.obstacle or not mismatched or not can_retry:
                break
            aim *= TIGHTENING
            state = learner.refit(state)

        missed = missed_mode(replace(posterior, reserve=0), modes, draws.reshape(-1, posterior.dim))
        problems = (
            *unlearned,
            *verdict.mode_problems(modes[0], missed),
            *mismatched,
            *verdict.mixing_problems(mixing, self.total_draws),
        )
        positions, values = posterior.evaluator.everything()
        num_nan = int(np.isnan(values).reshape(len(values), -1).any(axis=1).sum())
        return Result(
            draws=self.region.layout.unflatten(draws),
            num_evaluations=posterior.evaluator.num_evaluations,
            evaluations=Evaluations(self.region.layout.unflatten(positions), values),
            diagnostics=Diagnostics(
                **mixing._asdict(), **check._asdict(), num_nan=num_nan, problems=problems
            ),
            sample_stats=stats,
        )

    def _draw(
        self, rng: np.random.Generator, state: State, cloud: np.ndarray, is_hopeless: bool
    ) -> tuple[Float[np.ndarray, "chain draw d"], dict[str, np.ndarray], Mixing]:
        """Run the chains, and again with more thinning if that is all they lack."""
        chains = Chains(rng, state.emulator, cloud, self.num_chains)
        # A few more points cannot mend a surrogate that warm-up had to give up on.
        chains.tune(None if is_hopeless else state.estimate.error / self.tolerance)
        can_pass = not is_hopeless and self.total_draws >= 1.5 * MIN_ESS
        while True:
            draws, stats = chains.sample(self.num_draws, self.progress.draws)
            mixing = measure_mixing(draws)
            is_independent = mixing.passed and mixing.least_ess > self.total_draws / 3
            if is_independent or not can_pass or chains.thin >= MAX_THIN:
                return draws, stats, mixing
            chains.thin = min(3 * chains.thin, MAX_THIN)

    def _check(
        self, learner: Learner, state: State, draws: np.ndarray, predicted: np.ndarray
    ) -> tuple[State, Check]:
        """Call the model at some of the draws, and compare it with what the chains used there."""
        posterior = replace(learner.posterior, reserve=0)
        positions = draws.reshape(-1, posterior.dim)
        size = int(min(verdict.CHECK_SIZE, posterior.affordable, len(positions)))
        rows = learner.rng.choice(len(positions), size, replace=False)
        try:
            batch = posterior.evaluate(positions[rows])
        except BudgetSpent:  # a retry took a call
            return state, compare(np.empty(0), np.empty(0))
        return learner.test(state, batch), compare(predicted.ravel()[rows], batch.logdensities)


def _patience(dim: int, budget: float) -> int:
    """The points warm-up may add before it gives up. A user who sets a budget means it."""
    return MAX_TREND_POINTS if budget < np.inf else min(500 + 150 * dim, MAX_TREND_POINTS)
