"""Compare lajax with Cobaya's MCMC on a CAMB likelihood: python -m benchmarks.cosmology"""

import argparse
import time

import numpy as np

from benchmarks.cosmology import runs
from benchmarks.cosmology.runs import NAMES, Run
from benchmarks.speed.table import print_table

LEVELS = (0.05, 0.95)
NUM_BATCHES = 20
"""Stretches of the MCMC's chain, whose scatter gives its Monte Carlo error."""


def statistics(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows for the mean and each quantile, and a column for each parameter."""
    quantiles = np.quantile(draws, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return np.vstack([np.average(draws, axis=0, weights=weights), quantiles])


def standard_deviations(run: Run) -> np.ndarray:
    return np.sqrt(np.cov(run.draws.T, aweights=run.weights).diagonal())


def report_estimates(named: dict[str, Run]) -> None:
    columns = [statistics(run.draws, run.weights).T for run in named.values()]
    cells = (
        ["{:.4g} ({:.4g}, {:.4g})".format(*x) for x in row] for row in zip(*columns, strict=True)
    )
    print_table(
        ["Mean (5%, 95%)", *named], ([name, *row] for name, row in zip(NAMES, cells, strict=True))
    )


def report_mcmc(mcmc: Run) -> None:
    """Its cost, and the largest standard errors of its estimates, in standard deviations."""
    batches = (np.array_split(array, NUM_BATCHES) for array in (mcmc.draws, mcmc.weights))
    scatter = np.std(list(map(statistics, *batches)), axis=0, ddof=1)
    errors = scatter / NUM_BATCHES**0.5 / standard_deviations(mcmc)
    print_table(
        ["MCMC's calls", "Standard error of a mean", "Of a quantile"],
        [[f"{mcmc.num_calls:,}", f"{errors[0].max():.2f}", f"{errors[1:].max():.2f}"]],
    )


def report_lajax(mcmc: Run, num_seeds: int) -> Run:
    """Each seed's largest differences from the MCMC, in standard deviations. Returns seed 0's."""
    found, rows = [], []
    for seed in range(num_seeds):
        started = time.process_time()
        run, products = runs.run_lajax(seed)
        seconds = time.process_time() - started
        differences = statistics(run.draws, run.weights) - statistics(mcmc.draws, mcmc.weights)
        gaps = np.abs(differences) / standard_deviations(mcmc)
        found.append(run)
        rows.append(
            [str(seed), f"{run.num_calls:,}", f"{gaps[0].max():.2f}", f"{gaps[1:].max():.2f}"]
        )
        rows[-1] += ["{logZ:.2f} ± {logZstd:.2f}".format(**products), str(products["converged"])]
        rows[-1] += [f"{seconds:.0f}"]
    print_table(
        ["Seed", "Calls", "Means", "Quantiles", "Log-evidence", "Converged", "CPU, s"], rows
    )
    return found[0]


def plot(named: dict[str, Run], path: str) -> None:
    from getdist import plots

    plotter = plots.get_subplot_plotter(width_inch=8)
    plotter.triangle_plot(
        [run.to_getdist() for run in named.values()],
        filled=[True, False],
        contour_colors=["tab:blue", "black"],
        legend_labels=[f"{name}: {run.num_calls:,} calls" for name, run in named.items()],
    )
    plotter.export(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cosmology", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many runs of lajax")
    parser.add_argument("--mcmc", action="store_true", help="run and record the MCMC again")
    parser.add_argument("--plot", metavar="FILE", help="where to draw both posteriors")
    parser.add_argument("--quick", action="store_true", help="only report the recorded MCMC")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    if arguments.mcmc and not arguments.quick:
        runs.record_mcmc()
    mcmc = runs.recorded_mcmc()
    named = {"Cobaya's MCMC": mcmc}
    report_mcmc(mcmc)
    if not arguments.quick:
        named["lajax"] = report_lajax(mcmc, arguments.seeds)
        if arguments.plot:
            plot(named, arguments.plot)
    report_estimates(named)


if __name__ == "__main__":
    main()
