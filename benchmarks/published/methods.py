"""Each method, given a problem's prior and no start."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

import lajax
from benchmarks.calibration.tempering import resample
from benchmarks.measurements import CPU_LIMIT, Meter, OutOfTime, Row, run_lajax, score
from benchmarks.published.problems import Problem
from lajax.extras import require

LIVE_POINTS = 400  # nautilus's defaults, 2,000 and 10,000, would cost it several times the calls
EFFECTIVE_DRAWS = 1500
RESAMPLED_DRAWS = 100_000  # from its weighted points: enough to add no error


def _lajax(problem: Problem, seed: int, meter: Meter, forward: bool) -> dict[str, Any]:
    def inputs(x: np.ndarray) -> np.ndarray:
        return x[: problem.num_inputs]

    def simulate(inputs: np.ndarray) -> np.ndarray:
        if meter.seconds > meter.limit:
            raise OutOfTime
        with meter.call():
            return problem.simulate(inputs)

    def loglikelihood(x: np.ndarray) -> float:
        return problem.loglikelihood(x, simulate(inputs(x)))

    model = loglikelihood
    if forward:
        model = lajax.ForwardModel(simulate, problem.loglikelihood, problem.num_inputs and inputs)
    with np.errstate(all="ignore"):
        return run_lajax(seed, model, problem.truth, prior=problem.prior)


def _nautilus(problem: Problem, seed: int, meter: Meter) -> dict[str, Any]:
    def loglikelihood(x: np.ndarray) -> float:
        with meter.call():
            value = problem.loglikelihood(x, problem.simulate(x[: problem.num_inputs]))
        return -np.inf if np.isnan(value) else float(value)

    sampler = require("nautilus", "benchmark").Sampler(
        _from_cube(problem.prior), loglikelihood, len(problem.prior), n_live=LIVE_POINTS, seed=seed
    )
    # Its own timeout is by the wall clock, so it is run one batch at a time.
    while not (finished := sampler.run(n_eff=EFFECTIVE_DRAWS, n_like_max=sampler.n_like + 1)):
        if meter.seconds > meter.limit:
            break
    points, log_weights, _ = sampler.posterior()
    draws = points[resample(np.random.default_rng(seed), softmax(log_weights), RESAMPLED_DRAWS)]
    ending = {"converged": bool(finished), "stopped_by": None if finished else CPU_LIMIT}
    return score(problem.truth, draws, sampler.log_z) | ending


def _from_cube(prior: list[Any]) -> Callable[[np.ndarray], np.ndarray]:
    # SciPy's uniform `ppf` would take longer than many of the models do.
    maps = [p.ppf if hasattr(p, "ppf") else partial(np.interp, xp=(0, 1), fp=p) for p in prior]
    return lambda shares: np.array([to(share) for to, share in zip(maps, shares, strict=True)])


METHODS = {
    "lajax-simulator": partial(_lajax, forward=True),
    "lajax-scalar": partial(_lajax, forward=False),
    "nautilus": _nautilus,
}


def measure(method: str, problem: Problem, seed: int, cpu_limit: float) -> Row:
    meter = Meter(cpu_limit)
    columns = METHODS[method](problem, seed, meter)
    return Row(problem.name, method, 1, seed, meter.calls, meter.seconds, **columns)
