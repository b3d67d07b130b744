"""What do derivatives save, beside BlackJAX's NUTS? python -m benchmarks.derivatives"""

import argparse
import time
from collections.abc import Callable

import blackjax
import jax
import numpy as np

import lajax
from benchmarks.problems import Problem, synthetic

NAMES = ("skewed_5", "twisted_10")
NUTS_WARMUP = 500
NUTS_DRAWS = np.geomspace(100, 40_000, 60).astype(int)
"""The lengths at which its chain is scored."""


def with_gradient(problem: Problem) -> Callable:
    both = jax.jit(jax.value_and_grad(problem.logdensity))
    return lambda position: lajax.WithGradient(*both(position))


def run_lajax(problem: Problem, model: Callable, seed: int) -> tuple[int, bool, float]:
    """The calls, whether the run was both accurate and converged, and its CPU time."""
    started = time.process_time()
    result = lajax.sample(seed, model, problem.start, problem.scale, progress=False)
    is_right = result.converged and problem.errors(result.draws).accurate
    return result.num_evaluations, is_right, time.process_time() - started


def run_nuts(problem: Problem, seeds: range) -> list[float]:
    """For each seed, the gradients that one chain has used when it is first accurate."""

    def logdensity(scaled: jax.Array) -> jax.Array:  # It is given the same start and scale.
        return problem.logdensity(problem.start + problem.scale * scaled)

    @jax.jit
    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        warmup_key, key = jax.random.split(key)
        (state, parameters), warmup = blackjax.window_adaptation(blackjax.nuts, logdensity).run(
            warmup_key, np.zeros(problem.dimension), NUTS_WARMUP
        )

        def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple:
            state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
            return state, (state.position, info.num_integration_steps)

        _, (scaled, steps) = jax.lax.scan(step, state, jax.random.split(key, NUTS_DRAWS[-1]))
        calls = warmup.info.num_integration_steps.sum() + steps.cumsum()
        return problem.start + problem.scale * scaled, calls

    def calls_needed(seed: int) -> float:
        draws, calls = map(np.asarray, chain(jax.random.key(seed)))
        enough = (calls[n - 1] for n in NUTS_DRAWS if problem.errors(draws[:n]).accurate)
        return next(enough, np.inf)

    return list(map(calls_needed, seeds))


def summary(runs: list[tuple[int, bool, float]]) -> str:
    calls, is_right, seconds = np.transpose(runs)
    return (
        f"{np.median(calls):,.0f} | {is_right.sum():.0f} of {len(runs)} | {np.median(seconds):.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help="such as skewed_50 or twisted_7")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    names, seeds = (["skewed_2"], range(1)) if args.quick else (args.names, range(args.seeds))
    jax.config.update("jax_enable_x64", True)
    print("| Problem | Values alone | Right | CPU, s | With gradients | Right | CPU, s | NUTS |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in names:
        family, dimension = name.split("_")
        problem = getattr(synthetic, family)(int(dimension))
        cells = [
            summary([run_lajax(problem, model, seed) for seed in seeds])
            for model in (problem.logdensity, with_gradient(problem))
        ]
        nuts = np.median(run_nuts(problem, seeds))
        print(f"| {name} | {' | '.join(cells)} | {nuts:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
