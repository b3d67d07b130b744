"""The command line of a benchmark that runs on the posteriordb problems."""

import argparse
from pathlib import Path

from benchmarks.problems import POSTERIORDB, Problem, load

FALLBACK = "skewed_2"


def problems_and_seeds(description: str | None) -> tuple[list[Problem], range]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--posteriordb", type=Path, metavar="PATH", help=f"or else {FALLBACK}")
    parser.add_argument("--seeds", type=int, default=3, help="how many; default: 3")
    parser.add_argument("--quick", action="store_true", help="one seed")
    args = parser.parse_args()
    names = POSTERIORDB if args.posteriordb else [FALLBACK]
    return [load(name, args.posteriordb) for name in names], range(1 if args.quick else args.seeds)
