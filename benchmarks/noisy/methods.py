"""One run of either sampler. Both get the same start, scale, bounds and stated noise."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import lajax
from benchmarks.noisy.problems import PROBLEMS, Problem
from benchmarks.noisy.records import Row
from lajax.extras import require

NUM_PYVBMC_DRAWS = 100_000  # so that the error is the approximation's, not Monte Carlo noise

Model = Callable[[np.ndarray], tuple[float, float]]


class Answer(NamedTuple):
    draws: np.ndarray
    converged: bool
    log_evidence: float


def measure(method: str, name: str, seed: int, budget: int | None = None) -> Row:
    """Run PyVBMC to its own stop, or lajax with a `budget` of calls."""
    problem, rng, calls = PROBLEMS[name](), np.random.default_rng([seed, 1]), []

    def model(position: np.ndarray) -> tuple[float, float]:
        calls.append(None)
        return problem.estimate(rng, np.ravel(position))

    started = time.process_time()
    if method == "pyvbmc":
        answer = _pyvbmc(model, problem, seed)
    else:
        answer = _lajax(model, problem, seed, budget)
    seconds = time.process_time() - started
    errors = problem.reference.errors(answer.draws)
    return Row(
        method=method,
        problem=name,
        seed=seed,
        calls=len(calls),
        mean_error=round(errors.mean, 4),
        quantile_error=round(errors.quantile, 4),
        evidence_miss=round(float(answer.log_evidence) - problem.reference.log_evidence, 4),
        converged=bool(answer.converged),
        cpu_seconds=round(seconds, 1),
    )


def _lajax(model: Model, problem: Problem, seed: int, budget: int | None) -> Answer:
    with warnings.catch_warnings(action="ignore", category=lajax.ConvergenceWarning):
        result = lajax.sample(
            jax.random.key(seed),
            lambda position: lajax.Estimate(*model(position)),
            problem.start,
            scale=problem.scale,
            bounds=problem.bounds,
            max_evaluations=budget,
            progress=False,
        )
    return Answer(result.draws, result.converged, result.log_evidence)


def _pyvbmc(model: Model, problem: Problem, seed: int) -> Answer:
    vbmc = require("pyvbmc", "benchmark").VBMC(
        model,
        problem.start,
        *(problem.bounds or ()),
        plausible_lower_bounds=problem.start - problem.scale,
        plausible_upper_bounds=problem.start + problem.scale,
        options={"display": "off", "specify_target_noise": True},
        seed=seed,
    )
    posterior, report = vbmc.optimize()
    draws, _ = posterior.sample(NUM_PYVBMC_DRAWS)
    return Answer(draws, report["success_flag"], report["elbo"])
