"""Make the first model calls, and refuse a start that cannot work before spending more."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lajax.models.outputs import failed_rows
from lajax.sampler.arguments import start_name
from lajax.sampler.posterior import Data, Posterior


def evaluate_starts(posterior: Posterior, starts: np.ndarray) -> tuple[Posterior, Data]:
    """The evaluated starts, and the problem completed with what they show of a simulator."""
    _refuse_unless(posterior.allows(starts), lambda _: "logprior_fn is not finite there")
    with posterior.model_context():
        values = posterior.evaluator(starts)
    failed = failed_rows(values)
    _refuse_unless(~failed, lambda row: f"the model returned {_brief(values[row])} there")
    if len(posterior.evaluator.values) == 0:
        raise ValueError("max_evaluations must be at least 1, unless evaluations are given.")
    if posterior.has_simulator:
        posterior = replace(posterior, density=posterior.density.compiled(values.shape[1:]))
    data = posterior.describe(starts[: len(values)], values)
    _refuse_unless(np.isfinite(data.logdensities), lambda _: "logdensity_fn is not finite there")
    if len(values) == 0 and not np.isfinite(posterior.data().logdensities).any():
        raise ValueError("None of the evaluations has positive density, and max_evaluations is 0.")
    return posterior, data


def _refuse_unless(is_fine: np.ndarray, cause: Callable[[int], str]) -> None:
    if not is_fine.all():
        row = int(is_fine.argmin())
        raise ValueError(f"{start_name(row)} must have a finite log-density, but {cause(row)}.")


def _brief(value: np.ndarray) -> str:
    return np.array2string(value, threshold=6)
