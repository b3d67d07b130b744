"""What a run's first calls show: how to read a simulator's output, or that NaN is at fault."""

from dataclasses import replace

import numpy as np

from lajax.models.outputs import describe_failure, failed_rows
from lajax.sampler.posterior import Posterior, may_call
from lajax.target.structure import Structure

NAN_CALLS = 28
"""With NaN from this many calls and nothing else, the data are blamed. More would find a smaller
region in which the model works; fewer waste less on a mistake."""
NAN_ADVICE = (
    "A NaN in the data makes every likelihood NaN: leave missing values out of the sum, as "
    "lajax.Observations does."
)


def completed(posterior: Posterior) -> Posterior:
    """With a density that can read the simulator's outputs, and knowing of any stated noise.

    Outputs that have been NaN at every point so far are missing values, if the density skips them.
    The evaluator then leaves them out of all its values, so read those again.
    """
    evaluator = posterior.evaluator
    if len(evaluator.positions) == 0:
        raise ValueError("max_evaluations must be at least 1, unless evaluations are given.")
    gapped, structure = evaluator.structure(missing=True), evaluator.structure()
    if gapped is not None and gapped.missing:
        positions, values = _working(posterior, gapped)
        if len(values) and posterior.density.skips(gapped, positions, values):
            structure = gapped
    positions, values = _working(posterior, structure)
    if len(values):
        density = posterior.density.tried_on(positions[0], values[0], structure)
        posterior = replace(posterior, density=density)
    return posterior.having(states_noise=bool(np.any(evaluator.sds > 0)))


def why_zero(posterior: Posterior, position: np.ndarray, value: np.ndarray) -> str:
    """Why a call that gave `value` means zero density. `posterior` has been `completed`."""
    if failed_rows(value[None])[0]:
        structure = posterior.evaluator.structure_in_use
        return f"the model returned {describe_failure(value, structure)}"
    is_nan = _likelihood_is_nan(posterior, position[None], value[None])[0]
    return "logdensity_fn is not finite" + " (it returned NaN)" * bool(is_nan)


def refuse_if_all_nan(posterior: Posterior) -> None:
    """Raise if NaN is all that has come of the calls so far, as when the data hold one.

    A simulator that fails outright, or in different places, is not blamed on the data.
    """
    positions, values = posterior.evaluator.positions, posterior.evaluator.values
    failed = failed_rows(values)
    if not posterior.has_simulator:
        is_hopeless = np.isnan(values).all()
    elif failed.all():
        gaps = np.isnan(values)
        is_hopeless = (gaps == gaps[0]).all() and gaps[0].any() and not gaps[0].all()
    else:
        is_hopeless = _likelihood_is_nan(posterior, positions[~failed], values[~failed]).all()
        is_hopeless &= failed.mean() < 0.5
    if is_hopeless and len(values):
        row = failed.argmin()
        raise ValueError(
            f"The likelihood is NaN at all {len(values)} draws of the prior that were tried: "
            f"{why_zero(posterior, positions[row], values[row])}. {NAN_ADVICE} If the model only "
            "works in a small part of the prior, give an initial_position there."
        )


def _working(posterior: Posterior, structure: Structure | None) -> tuple[np.ndarray, np.ndarray]:
    """Put `structure` to use, and return the positions and values of the calls that worked."""
    evaluator = posterior.evaluator
    evaluator.use(structure)
    positions, values = evaluator.positions, evaluator.values
    works = ~failed_rows(values) & may_call(posterior.density, posterior.coordinates.box, positions)
    return positions[works], values[works]


def _likelihood_is_nan(
    posterior: Posterior, positions: np.ndarray, values: np.ndarray
) -> np.ndarray:
    function = posterior.density.output_logdensity_fn
    return np.isnan(values if function is None else function.rows(positions, values))
