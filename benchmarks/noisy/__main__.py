"""Run PyVBMC on noisy log-densities to its own stop, and then lajax with as many calls.

Each run replaces its row in the CSV, and the table shows everything there. PyVBMC takes minutes a
run, so `--methods lajax` takes the calls from its stored rows.
"""

import argparse
import itertools
from pathlib import Path

from benchmarks import measurements
from benchmarks.noisy import methods, records, table
from benchmarks.noisy.problems import PROBLEMS
from benchmarks.noisy.records import Row

QUICK_RUN = ("lajax", "noise_1", 0, 100)


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if min(args.seeds) < 0:
        parser.error(f"--seeds must not be negative; got {min(args.seeds)}.")
    if args.quick:
        print(table.render([methods.measure(*QUICK_RUN)]))
        return

    runs = [] if args.report_only else list(itertools.product(args.seeds, args.problems))
    if "pyvbmc" not in args.methods and (missing := set(runs) - set(_budgets(args.out))):
        seed, problem = min(missing)
        parser.error(f"{args.out} lacks PyVBMC's calls on {problem}, seed {seed}.")
    for seed, problem in runs:
        if "pyvbmc" in args.methods:
            _keep(args.out, methods.measure("pyvbmc", problem, seed))
        if "lajax" in args.methods:
            budget = _budgets(args.out)[seed, problem]
            _keep(args.out, methods.measure("lajax", problem, seed, budget))
    print(f"\n{table.render(records.read(args.out))}")


def _budgets(path: Path) -> dict[tuple[int, str], int]:
    rows = records.read(path)
    return {(row.seed, row.problem): row.calls for row in rows if row.method == "pyvbmc"}


def _keep(path: Path, row: Row) -> None:
    records.save(path, row)
    print(
        f"{row.method} on {row.problem}, seed {row.seed}: {row.calls} calls, errors "
        f"{row.mean_error:.2f} / {row.quantile_error:.2f}, converged {row.converged}",
        flush=True,
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noisy", description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", choices=table.LABELS, default=table.LABELS, help="default: both")
    add("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="default: all")
    add("--seeds", nargs="+", type=int, default=range(5), metavar="SEED", help="default: 0 to 4")
    measurements.add_results_arguments(parser, "noisy.csv")
    add("--quick", action="store_true", help="one short run of lajax, which is not saved")
    return parser


if __name__ == "__main__":
    main()
