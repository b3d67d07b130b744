"""The problems, which are imported from a folder outside the project.

The folder holds `biology.py` and `regressions.py`. Each has a list `PROBLEMS` of functions, which
are named after their problems and return objects with the attributes of `Problem`. A `truth` needs
only `mean`, `sd`, `tails` and `log_evidence`.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import calibration
from benchmarks.calibration.reference import Reference

MODULES = ("biology", "regressions")


class Problem(NamedTuple):
    name: str
    prior: list[Any]  # for each parameter a (low, high) pair, or a SciPy distribution
    simulate: Callable[[np.ndarray], np.ndarray]  # takes the first `num_inputs` parameters
    loglikelihood: Callable[[np.ndarray, np.ndarray], float]  # takes them all, and the outputs
    truth: Reference
    num_inputs: int | None = None


def load(folder: Path) -> list[Problem]:
    if missing := [name for name in MODULES if not (folder / f"{name}.py").is_file()]:
        raise FileNotFoundError(f"There is no {missing[0]}.py in {folder}.")
    sys.path.insert(0, str(folder.resolve()))  # the modules import their neighbours
    try:
        modules = [importlib.import_module(name) for name in MODULES]
        return [_adopt(build.__name__, build()) for module in modules for build in module.PROBLEMS]
    finally:
        sys.path.remove(str(folder.resolve()))


def stand_in() -> Problem:
    """A small problem of the project's own."""
    own = calibration.make("biexponential", 0)
    family = own.family

    def loglikelihood(x: np.ndarray, outputs: np.ndarray) -> float:
        return float(family.noise.loglikelihood(own.data, outputs, family.scale(x), np))

    return Problem(
        family.name, own.options()["prior"], family.outputs, loglikelihood, own.reference
    )


def _adopt(name: str, given: Any) -> Problem:
    truth = Reference(given.truth.mean, given.truth.sd, given.truth.tails, given.truth.log_evidence)
    return Problem(name, given.prior, given.simulate, given.loglikelihood, truth, given.num_inputs)
