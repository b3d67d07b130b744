"""Print what sharing a cache costs, as Markdown tables: python -m benchmarks.shared"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import lajax
from benchmarks.paper.banana import runs as banana
from benchmarks.speed import workload
from benchmarks.speed.memory import peak_so_far
from benchmarks.speed.table import print_table

NUM_CHAINS, NUM_STEPS, NUM_SEEDS = 64, 1000, 5
MEMORY_DIM, MEMORY_CHAINS = 9, (4, 1024)


def report_calls() -> None:
    """Model calls on the banana, for the same number of steps in one chain and in many."""
    paper = banana.paper_settings(eta=0.0, safeguards=True)
    rows = []
    for name, settings in {"The paper's": paper, "Default": {}}.items():
        one, shared = banana_calls(settings, [(1, NUM_CHAINS * NUM_STEPS), (NUM_CHAINS, NUM_STEPS)])
        (pooled,) = banana_calls(settings | {"tau0": 1 / NUM_CHAINS}, [(NUM_CHAINS, NUM_STEPS)])
        rows.append([name, *(spread(each, "{:,.0f}") for each in (one, shared))])
        rows[-1] += [spread(shared / one, "{:.2f}"), spread(pooled / one, "{:.2f}")]
    print_table(["Settings", "One chain", "Shared chains", "Ratio", "Ratio with `tau0=1/64`"], rows)


def banana_calls(
    settings: dict, sizes: list[tuple[int, int]], num_seeds: int = NUM_SEEDS
) -> list[np.ndarray]:
    """For each number of chains and of steps, the calls with each seed, `init`'s included."""
    calls = []

    def model(x: np.ndarray) -> float:
        calls.append(x)
        return banana.logdensity(x)

    kernel = lajax.la_mcmc(model, lajax.AdaptiveMetropolis(banana.STEP_SIZE), **settings)

    def count(seed: int, num_chains: int, num_steps: int) -> int:
        calls.clear()
        init_key, key = jax.random.split(jax.random.key(seed))
        keys = key if num_chains == 1 else jax.random.split(key, num_chains)
        lajax.run(keys, kernel, kernel.init(np.zeros(2), init_key), num_steps, share_cache=True)
        return len(calls)

    return [np.array([count(seed, *size) for seed in range(num_seeds)]) for size in sizes]


def report_memory() -> None:
    """Peak memory of few and of many chains, each in a new process."""
    results = []
    for num_chains in MEMORY_CHAINS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results.append(process.submit(measure_memory, num_chains).result())
    print_table(
        ["Chains", "Evaluations", "CPU, s", "Peak memory, MB", "Ratio"],
        (
            [f"{count:,}", f"{size:,}", f"{cpu:.0f}", f"{peak:,.0f}", f"{peak / results[0][2]:.2f}"]
            for count, (size, cpu, peak) in zip(MEMORY_CHAINS, results, strict=True)
        ),
    )


def measure_memory(num_chains: int) -> tuple[int, float, float]:
    """The cache's size, the CPU seconds and the peak megabytes of a run that keeps every draw."""
    jax.config.update("jax_enable_x64", True)
    started = time.process_time()
    kernel = lajax.la_mcmc(workload.logdensity, 2.4 / MEMORY_DIM**0.5)
    state, keys = kernel.init(np.zeros(MEMORY_DIM)), jax.random.split(jax.random.key(1), num_chains)
    states, _ = jax.block_until_ready(lajax.run(keys, kernel, state, NUM_STEPS, share_cache=True))
    return int(states.cache.size[0]), time.process_time() - started, peak_so_far()


def spread(values: np.ndarray, form: str) -> str:
    """The median, and the range."""
    return f"{form} ({form}–{form})".format(np.median(values), values.min(), values.max())


def main() -> None:
    # Memory goes first: on Linux a new process starts with the peak of the one that made it.
    reports = {"memory": report_memory, "calls": report_calls}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shared", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(reports), help="by default, both")
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.quick:
        # With nothing due, the refinement is never compiled.
        (calls,) = banana_calls({"gamma0": np.inf, "safeguards": False}, [(4, 10)], num_seeds=1)
        print_table(["Calls", "Peak memory, MB"], [[calls[0], f"{peak_so_far():.0f}"]])
        return
    for part in [arguments.part] if arguments.part else reports:
        reports[part]()


if __name__ == "__main__":
    main()
