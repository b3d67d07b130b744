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
from lajax.sampler.learning.loop import Learner
from lajax.sampler.problem import BudgetSpent, Problem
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

    def run(self, problem: Problem) -> Result:
        """A failed check sends the run back to learning, with the checked points as new data."""
        rng, budget = np.random.default_rng(self.seed), problem.evaluator.remaining
        self.progress.stage("Finding the mode")
        problem, starts = evaluate_starts(problem, self.region.starts)
        problem = replace(problem, reserve=int(min(verdict.CHECK_SIZE, budget / 3)))
        modes = find_modes(problem, starts, self.region.scale, self.batch_size)

        patience = _patience(problem.dim, budget)
        learner = Learner(rng, problem, modes[0].frame, self.batch_size, self.tolerance, patience)
        aim = self.tolerance * min(1, NOMINAL_DRAWS / self.total_draws) ** 0.5
        while True:
            self.progress.stage("Learning the surrogate")
            cloud, obstacle = learner.improve(aim)
            unlearned = verdict.warmup_problems(obstacle, learner)
            self.progress.stage("Sampling")
            draws, stats, mixing = self._draw(rng, learner, cloud, is_hopeless=bool(unlearned))
            self.progress.stage("Checking")
            check = self._check(rng, learner, draws, stats["lp"])
            mismatched = verdict.check_problems(check, self.tolerance)
            can_retry = problem.affordable and len(check.actual) == verdict.CHECK_SIZE
            if obstacle or not mismatched or not can_retry:
                break
            aim *= TIGHTENING
            learner.refit()

        missed = missed_mode(replace(problem, reserve=0), modes, draws.reshape(-1, problem.dim))
        problems = (
            *unlearned,
            *verdict.mode_problems(modes[0], missed),
            *mismatched,
            *verdict.mixing_problems(mixing, self.total_draws),
        )
        positions, values = problem.evaluator.everything()
        num_nan = int(np.isnan(values).reshape(len(values), -1).any(axis=1).sum())
        return Result(
            draws=self.region.layout.unflatten(draws),
            num_evaluations=problem.evaluator.num_evaluations,
            evaluations=Evaluations(self.region.layout.unflatten(positions), values),
            diagnostics=Diagnostics(
                **mixing._asdict(), **check._asdict(), num_nan=num_nan, problems=problems
            ),
            sample_stats=stats,
        )

    def _draw(
        self, rng: np.random.Generator, learner: Learner, cloud: np.ndarray, is_hopeless: bool
    ) -> tuple[Float[np.ndarray, "chain draw d"], dict[str, np.ndarray], Mixing]:
        """Run the chains, and again with more thinning if that is all they lack."""
        ensemble = Chains(rng, learner.emulator, cloud, self.num_chains)
        # A few more points cannot mend a surrogate that warm-up had to give up on.
        ensemble.tune(None if is_hopeless else learner.survey.error / self.tolerance)
        can_pass = not is_hopeless and self.total_draws >= 1.5 * MIN_ESS
        while True:
            draws, stats = ensemble.sample(self.num_draws, self.progress.draws)
            mixing = measure_mixing(draws)
            is_independent = mixing.passed and mixing.least_ess > self.total_draws / 3
            if is_independent or not can_pass or ensemble.thin >= MAX_THIN:
                return draws, stats, mixing
            ensemble.thin = min(3 * ensemble.thin, MAX_THIN)

    def _check(
        self, rng: np.random.Generator, learner: Learner, draws: np.ndarray, predicted: np.ndarray
    ) -> Check:
        """Call the model at some of the draws, and compare it with what the chains used there."""
        problem = replace(learner.problem, reserve=0)
        positions = draws.reshape(-1, problem.dim)
        size = int(min(verdict.CHECK_SIZE, problem.affordable, len(positions)))
        rows = rng.choice(len(positions), size, replace=False)
        try:
            batch = problem.evaluate(positions[rows])
        except BudgetSpent:  # a retry took a call
            return compare(np.empty(0), np.empty(0))
        learner.test(batch)
        return compare(predicted.ravel()[rows], batch.logdensities)


def _patience(dim: int, budget: float) -> int:
    """The points warm-up may add before it gives up. A user who sets a budget means it."""
    return MAX_TREND_POINTS if budget < np.inf else min(500 + 150 * dim, MAX_TREND_POINTS)
