"""Compare `log_evidence` with importance sampling of the model: python -m benchmarks.evidence"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t

import lajax
from benchmarks.problems import Problem
from benchmarks.problems.arguments import problems_and_seeds

NUM_DRAWS, DEGREES = 20_000, 4


def importance_sampled(problem: Problem) -> tuple[float, float]:
    """The log-evidence and its standard error, from a Student-t fitted to the reference draws."""
    factor = np.linalg.cholesky(np.cov(problem.reference.T))
    proposal = multivariate_t(np.zeros(problem.dimension), df=DEGREES, seed=0)
    points = proposal.rvs(NUM_DRAWS)
    draws = problem.reference.mean(axis=0) + points @ factor.T
    drawn = proposal.logpdf(points) - np.log(factor.diagonal()).sum()
    with np.errstate(all="ignore"):
        heights = np.array([problem.logdensity(draw) for draw in draws])
    log_weights = np.where(np.isfinite(heights), heights, -np.inf) - drawn
    estimate = logsumexp(log_weights) - np.log(NUM_DRAWS)
    return estimate, np.std(np.exp(log_weights - estimate)) / np.sqrt(NUM_DRAWS)


def main() -> None:
    problems, seeds = problems_and_seeds(__doc__)
    print("| Problem | Importance sampling | Largest difference | Stated error |")
    print("|---|--:|--:|--:|")
    for problem in problems:
        exact, error = importance_sampled(problem)
        results = [
            lajax.sample(seed, problem.logdensity, problem.start, problem.scale, progress=False)
            for seed in seeds
        ]
        miss = max(abs(result.log_evidence - exact) for result in results)
        stated = np.median([result.log_evidence_error for result in results])
        print(
            f"| {problem.name} | {exact:.2f} ± {error:.2f} | {miss:.2f} | {stated:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
