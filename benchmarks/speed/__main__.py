"""Print what the sampler itself costs, as Markdown tables: python -m benchmarks.speed"""

import argparse

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import lajax
from benchmarks.problems import Problem, load
from benchmarks.speed.baselines import bare_job, numpy_job
from benchmarks.speed.memory import peak_megabytes
from benchmarks.speed.steps import kernel_jobs
from benchmarks.speed.table import print_table
from benchmarks.speed.workload import Workload, cpu_seconds, microseconds_a_step

LINE, PLANE, NINE = (
    Workload(1, 6, 1000, 1024),
    Workload(2, 15, 1000, 1024),
    Workload(9, 65, 1000, 1024),
)
ROOMY = "Capacity 65,536"
VARIATIONS = {
    **{base._replace(num_chains=64): "64 vmapped chains" for base in (LINE, PLANE, NINE)},
    **{base._replace(capacity=65_536): ROOMY for base in (LINE, PLANE, NINE)},
    PLANE._replace(size=50_000, capacity=65_536): "50,000 points",
    NINE._replace(size=10_000, capacity=16_384): "10,000 points",
}
NUM_ROUNDS = 100
NUM_DRAWS = 1000


def report_steps(is_quick: bool) -> None:
    steps, changes = [], []
    for base in [LINE] if is_quick else [LINE, PLANE, NINE]:
        variations = [] if is_quick else [each for each in VARIATIONS if each.dim == base.dim]
        kernel = kernel_jobs(base)
        jobs = {"numpy": numpy_job(base), "refine": kernel.refining, "bare": bare_job(base)}
        jobs["step"] = kernel.stepping
        baselines = {}
        for varied in variations:
            change, changed = VARIATIONS[varied], kernel_jobs(varied)
            jobs[change], baselines[change] = changed.stepping, "step"
            if change == ROOMY:
                change += ", refining"
                jobs[change], baselines[change] = changed.refining, "refine"
        costs = microseconds_a_step(jobs, rounds=2 if is_quick else NUM_ROUNDS)
        typical = {name: np.median(cost) for name, cost in costs.items()}
        steps.append(
            [
                base.dim,
                base.num_neighbors,
                f"{typical['step']:.1f}",
                f"{typical['bare']:.1f}",
                ratio(costs["step"], costs["bare"]),
                f"{typical['numpy']:.0f}",
                f"{typical['refine'] / 1000:.1f}",
                f"{kernel.compile_seconds:.1f}",
            ]
        )
        changes += [
            [change, base.dim, f"{typical[change]:.1f}", ratio(costs[change], costs[baseline])]
            for change, baseline in baselines.items()
        ]

    print_table(
        ["d", "k", "Step, µs", "Bare, µs", "Ratio", "NumPy, µs", "Refinement, ms", "Compile, s"],
        steps,
    )
    print_table(["Change", "d", "µs a chain-step", "Ratio to the first table"], sorted(changes))


def ratio(costs: np.ndarray, baselines: np.ndarray) -> str:
    """The median of the ratios within each round, and their quartiles."""
    return "{:.2f} ({:.2f}–{:.2f})".format(*np.quantile(costs / baselines, [0.5, 0.25, 0.75]))


def report_memory(is_quick: bool) -> None:
    lengths = [10**4] if is_quick else [10**6, 10**7]
    peaks = zip(lengths, peak_megabytes(lengths, NUM_DRAWS), strict=True)
    print_table(
        ["Steps", "Draws kept", "Peak memory, MB"],
        ([f"{n:,}", f"{NUM_DRAWS:,}", f"{peak:.0f}"] for n, peak in peaks),
    )


def report_sample(is_quick: bool) -> None:
    names = ["skewed_2"] if is_quick else ["skewed_2", "skewed_5"]
    print_table(
        ["Problem", "Model calls", "First run, s", "Same run again, s"],
        ([name, *time_sample(load(name), 300 if is_quick else NUM_DRAWS)] for name in names),
    )


def time_sample(problem: Problem, num_draws: int) -> list:
    """The calls and CPU seconds of a whole run, first with compilation and then without."""
    results = []

    def run() -> None:
        settings = {"scale": problem.scale, "num_draws": num_draws, "progress": False}
        results.append(
            lajax.sample(jax.random.key(0), problem.logdensity, problem.start, **settings)
        )

    first, again = cpu_seconds(run), cpu_seconds(run)
    return [results[0].num_evaluations, f"{first:.1f}", f"{again:.1f}"]


def main() -> None:
    reports = {"steps": report_steps, "memory": report_memory, "sample": report_sample}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(reports), default="steps")
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # On matrices this small, BLAS threads only get in each other's way.
    with threadpool_limits(1):
        reports[arguments.part](arguments.quick)


if __name__ == "__main__":
    main()
