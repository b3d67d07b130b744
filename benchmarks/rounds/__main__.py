"""Count lajax's rounds on each number of workers, and give ES-MDA as many on the simulators.

A round is one run time of the model: a batch of n calls takes ceil(n / workers) of them. Each run
is appended to the CSV, and the table shows the latest row of every run there.
"""

import argparse
import itertools
import sys
from collections.abc import Iterator

from benchmarks import measurements
from benchmarks.measurements import Row
from benchmarks.rounds import methods

WORKERS = (1, 8, 64, 512)
QUICK_RUN = ("biexponential", 64, 0)
COLUMNS = ["Problem", "Workers", "Method", "Rounds", "Calls", "Errors", "Accurate"]
COLUMNS += ["Says converged", "CPU a round, s", "Stopped by"]


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if min(args.seeds) < 0 or min(args.workers) < 1:
        parser.error("--seeds must not be negative, and --workers must be positive.")
    if args.quick:
        rows = list(compare(*QUICK_RUN))
        print(measurements.render(rows, COLUMNS))
        if rows[0].stopped_by:
            sys.exit(f"lajax did not finish an easy problem: {rows[0].stopped_by}")
        return

    runs = [] if args.report_only else itertools.product(args.seeds, args.problems, args.workers)
    for seed, name, workers in runs:
        for row in compare(name, workers, seed):
            measurements.append(args.out, row)
            print(row, flush=True)
    print(f"\n{measurements.render(measurements.read(args.out), COLUMNS)}")


def compare(name: str, workers: int, seed: int) -> Iterator[Row]:
    problem = methods.load(name)
    row = methods.measure_lajax(problem, workers, seed)
    yield row
    if name in methods.SIMULATORS and row.rounds:
        yield methods.measure_smoother(problem, workers, seed, row.rounds)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rounds", description=__doc__)
    add, names = parser.add_argument, methods.PROBLEMS
    add("--problems", nargs="+", choices=names, default=names, help="default: all")
    add("--workers", nargs="+", type=int, default=WORKERS, metavar="N", help="default: 1 8 64 512")
    add("--seeds", nargs="+", type=int, default=[0], metavar="SEED", help="default: 0")
    measurements.add_results_arguments(parser, "rounds.csv")
    add("--quick", action="store_true", help="one problem on 64 workers; not saved")
    return parser


if __name__ == "__main__":
    main()
