"""Run lajax on random problems, and count how often it is right, misleads or warns in vain."""

import argparse
import sys
from collections.abc import Sequence

from benchmarks.calibration import FAMILIES, HELD_OUT, make, records, runs, table
from benchmarks.measurements import csv_path

QUICK_FAMILY = "level_crossing"


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if min(args.runs, args.jobs) < 1 or args.first_seed < 0:
        parser.error("--runs and --jobs must be positive, and --first-seed must not be negative.")
    if args.batch_size is not None and args.batch_size < 1:
        parser.error("--batch-size must be positive.")
    families = [f for f in dict.fromkeys(args.families) if not (args.tuning_only and f in HELD_OUT)]
    if not families:
        parser.error("--tuning-only leaves none of these --families.")
    if args.quick:
        families, args.runs, args.out = [QUICK_FAMILY], 1, None
    planned = plan(families, args.runs, args.first_seed)

    if args.references_only:
        for family, seed in planned:
            disagreement = make(family, seed).reference.disagreement
            print(f"{family} seed {seed}: two estimates within {disagreement:.3f}", flush=True)
        return

    given = {"explore": args.explore, "batch_size": args.batch_size}
    rows, options = [], {name: value for name, value in given.items() if value is not None}
    for row in runs.measure_all(planned, options, args.jobs):
        rows.append(row)
        print(row, flush=True)
        if args.out:
            records.append(args.out, row)
    print(f"\n{table.render(rows)}")
    if args.quick and rows[0].crash:
        sys.exit("lajax crashed on the easiest problem, so something is broken.")


def plan(families: Sequence[str], count: int, first_seed: int) -> list[tuple[str, int]]:
    """Each family in turn, so that a benchmark cut short is still spread evenly."""
    return [(families[i % len(families)], first_seed + i // len(families)) for i in range(count)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    add = parser.add_argument
    add("--runs", type=int, default=200, help="in all, spread over the families; default: 200")
    add(
        "--families",
        nargs="+",
        choices=FAMILIES,
        default=list(FAMILIES),
        metavar="NAME",
        help=f"default: all of {', '.join(FAMILIES)}",
    )
    add("--tuning-only", action="store_true", help=f"leave out {', '.join(HELD_OUT)}")
    add("--first-seed", type=int, default=0, metavar="SEED", help="of each family; default: 0")
    add("--jobs", type=int, default=1, help="runs side by side; default: 1")
    add("--explore", action=argparse.BooleanOptionalAction, help="default: as in lajax.sample")
    add("--batch-size", type=int, metavar="N", help="calls a round; default: as in lajax.sample")
    add("--out", type=csv_path, metavar="CSV", help="a file to append each run to as it ends")
    add("--references-only", action="store_true", help="fill the cache, and do not run lajax")
    add("--quick", action="store_true", help=f"one run of {QUICK_FAMILY}, without --out")
    return parser


if __name__ == "__main__":
    main()
