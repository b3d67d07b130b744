"""What do `tune` and 64 shared chains cost, beside `sample`? python -m benchmarks.tuned"""

import jax
import numpy as np

import lajax
from benchmarks.problems import Errors, Problem
from benchmarks.problems.arguments import problems_and_seeds

NUM_CHAINS, NUM_STEPS = 64, 1000


def measure(problem: Problem, seed: int) -> tuple[int, int, int, Errors]:
    """The calls of `sample`, of `tune`, and of `tune` with its chains; and the chains' errors."""
    calls = []

    def model(position: np.ndarray) -> float:
        calls.append(None)
        return problem.logdensity(position)

    lajax.sample(seed, model, problem.start, problem.scale, progress=False)
    of_sample = len(calls)
    kernel, states = lajax.tune(
        seed, model, problem.start, scale=problem.scale, num_chains=NUM_CHAINS, progress=False
    )
    of_tune = len(calls) - of_sample
    _, (draws, _) = lajax.run(jax.random.key(seed), kernel, states, NUM_STEPS, share_cache=True)
    return of_sample, of_tune, len(calls) - of_sample, problem.errors(np.asarray(draws))


def main() -> None:
    problems, seeds = problems_and_seeds(__doc__)
    print("| Problem | `sample` | `tune` | With the chains | Largest ratio | Largest errors |")
    print("|---|--:|--:|--:|--:|--:|")
    for problem in problems:
        runs = [measure(problem, seed) for seed in seeds]
        calls, errors = np.array([run[:3] for run in runs]), np.max([run[3] for run in runs], 0)
        medians = " | ".join(f"{median:.0f}" for median in np.median(calls, axis=0))
        ratio = np.max(calls[:, 2] / calls[:, 0])
        print(
            f"| {problem.name} | {medians} | {ratio:.2f} | {errors[0]:.2f} / {errors[1]:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
