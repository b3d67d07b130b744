"""How much waiting a real pool of workers saves, with its start and its messages included.

`benchmarks.rounds` has the accuracy, and larger pools.

python -m benchmarks.workers [--quick]
"""

import argparse
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import lajax
from benchmarks.problems import Problem, synthetic
from lajax.models.dispatch import Dispatcher


class Measurement(NamedTuple):
    calls: int
    waiting: float  # seconds, including the workers' start
    elapsed: float


def measure(problem: Problem, seconds: float, workers: int | None, seed: int) -> Measurement:
    """Sample `problem`, slowed to `seconds` a call, and time every wait for a batch of calls."""
    logdensity, run_batch, waits = problem.logdensity, Dispatcher.run, []

    def slow_model(position: np.ndarray) -> float:
        time.sleep(seconds)
        return logdensity(position)

    def timed_batch(*arguments: Any) -> Any:
        started = time.perf_counter()
        try:
            return run_batch(*arguments)
        finally:
            waits.append(time.perf_counter() - started)

    started = time.perf_counter()
    with mock.patch.object(Dispatcher, "run", timed_batch):
        result = lajax.sample(
            jax.random.key(seed), slow_model, problem.start, problem.scale, executor=workers
        )
    return Measurement(result.num_evaluations, sum(waits), time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small, fast version")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    dimension, seconds, workers = (2, 0.02, 2) if options.quick else (8, 0.2, 8)
    problem = synthetic.skewed(dimension)

    print(f"{problem.name}, {seconds} s a call\n")
    print("| Workers | Calls | Waiting | Whole run |")
    print("|---|---|---|---|")
    serial, parallel = (measure(problem, seconds, n, options.seed) for n in (None, workers))
    for count, run in ((1, serial), (workers, parallel)):
        print(f"| {count} | {run.calls} | {run.waiting:.1f} s | {run.elapsed:.0f} s |")
    print(
        f"\nWaiting is cut {serial.waiting / parallel.waiting:.1f}-fold, "
        f"for {parallel.calls / serial.calls:.2f} times the calls."
    )


if __name__ == "__main__":
    main()
