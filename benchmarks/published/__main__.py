"""Run lajax and nautilus on published calibration problems, from their priors alone.

Each run is appended to the CSV, and the table shows the latest row of every run there. So the
methods can be measured separately.
"""

import argparse
import itertools
import sys
from pathlib import Path

from benchmarks import measurements
from benchmarks.published import problems
from benchmarks.published.methods import METHODS, measure

COLUMNS = ["Problem", "Method", "Calls", "Errors", "Log evidence", "Accurate", "Says converged"]
COLUMNS += ["CPU, s", "Stopped by"]


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if min(args.seeds) < 0 or not args.cpu_limit > 0:
        parser.error("--seeds must not be negative, and --cpu-limit must be positive.")
    if args.quick:
        _try_out(args.cpu_limit)
        return

    chosen = [] if args.report_only else _chosen(parser, args)
    for seed, problem, method in itertools.product(args.seeds, chosen, args.methods):
        row = measure(method, problem, seed, args.cpu_limit)
        measurements.append(args.out, row)
        print(row, flush=True)
    print(f"\n{measurements.render(measurements.read(args.out), COLUMNS)}")


def _try_out(cpu_limit: float) -> None:
    problem = problems.stand_in()
    rows = [measure(method, problem, 0, cpu_limit) for method in METHODS if method != "nautilus"]
    print(measurements.render(rows, COLUMNS))
    if stops := [row.stopped_by for row in rows if row.stopped_by]:
        sys.exit(f"lajax did not finish an easy problem: {stops[0]}")


def _chosen(parser: argparse.ArgumentParser, args: argparse.Namespace) -> list[problems.Problem]:
    if args.folder is None:
        parser.error("Give the problems' --folder, or else --report-only or --quick.")
    try:
        known = {problem.name: problem for problem in problems.load(args.folder)}
    except FileNotFoundError as error:
        parser.error(f"--folder: {error}")
    if unknown := [name for name in args.problems or () if name not in known]:
        parser.error(f"There is no problem {unknown[0]!r}; choose from {', '.join(known)}.")
    return [known[name] for name in args.problems or known]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    add = parser.add_argument
    add("--folder", type=Path, metavar="PATH", help="holds biology.py and regressions.py")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    add("--problems", nargs="+", metavar="NAME", help="default: all in the folder")
    add("--seeds", nargs="+", type=int, default=[0], metavar="SEED", help="default: 0")
    add("--cpu-limit", type=float, default=300, metavar="S", help="a run's own; default: 300")
    measurements.add_results_arguments(parser, "published.csv")
    add("--quick", action="store_true", help="only lajax, on a small problem of ours; not saved")
    return parser


if __name__ == "__main__":
    main()
