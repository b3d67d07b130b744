"""The problems, and each method's run on a given number of workers. No pool is started."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import ceil

import numpy as np

from benchmarks import calibration
from benchmarks.calibration.family import Statement
from benchmarks.calibration.problem import Problem
from benchmarks.calibration.reference import EDGE
from benchmarks.measurements import Meter, Row, run_lajax, score
from lajax.extras import require

# The smoother needs Gaussian noise of known size, and one mode to have a fair chance.
SIMULATORS = ("biexponential", "unmixing")
PROBLEMS = (*SIMULATORS, "poisson_regression", "sinusoid")
MAX_ASSIMILATIONS = 8  # further rounds go to a larger ensemble


def load(name: str) -> Problem:
    """The first problem of a calibration family, with its prior stated as distributions."""
    problem = calibration.make(name, 0)
    family = replace(problem.family, forward=name in SIMULATORS, statement=Statement.PRIOR_LIST)
    return replace(problem, family=family)


def measure_lajax(problem: Problem, workers: int, seed: int) -> Row:
    reference, prior, meter = problem.reference, problem.options()["prior"], Meter()
    model = problem.model(on_call=meter.count)  # it takes microseconds, so it is not timed
    with ThreadPoolExecutor(workers) as pool:
        columns = run_lajax(seed, model, reference, prior=prior, executor=pool)
    return Row(problem.family.name, "lajax", workers, seed, meter.calls, meter.seconds, **columns)


def measure_smoother(problem: Problem, workers: int, seed: int, rounds: int) -> Row:
    """ES-MDA in at most so many rounds, in coordinates where the prior is standard normal."""
    family, reference, rng = problem.family, problem.reference, np.random.default_rng(seed)
    package, meter = require("iterative_ensemble_smoother", "benchmark"), Meter()
    rounds_a_step = ceil(rounds / MAX_ASSIMILATIONS)
    steps, size = rounds // rounds_a_step, rounds_a_step * workers

    def members() -> np.ndarray:
        return family.from_normal(np.clip(ensemble.T, -EDGE, EDGE))

    variances = np.full(len(problem.data), family.noise_scale**2)
    smoother = package.ESMDA(variances, problem.data, alpha=steps, seed=rng)
    ensemble = rng.standard_normal((family.dimension, size))
    for _ in range(steps):
        smoother.prepare_assimilation(Y=family.outputs(members()).T)
        ensemble = smoother.assimilate_batch(X=ensemble)
    cost = steps * size, meter.seconds, steps * rounds_a_step
    return Row(family.name, "ES-MDA", workers, seed, *cost, **score(reference, members()))
