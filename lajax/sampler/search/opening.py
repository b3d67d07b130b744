"""Make the first model calls, and refuse a start that cannot work before spending more."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from lajax.sampler import first_calls, gaussianize
from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.region import Region, start_name
from lajax.sampler.search.design import Design
from lajax.sampler.stages import Request, Stage
from lajax.target.coordinates import LINEAR, LOG, WRAPPED, Box
from lajax.target.density import Density

DECADES = 1e3
"""A range whose ends differ by this factor is searched in its logarithm."""
PRIOR_STRICTNESS = 12.0
"""A map must gain this many times more on the prior than on the posterior, which is narrower."""
CLOUD_SIZE = 512
MAX_BLIND_BLOCKS = 8
"""Without a start, this many blocks of the design are tried for a point with any density."""


def input_sources(
    density: Density, box: Box, start: np.ndarray, steps: np.ndarray
) -> Int[np.ndarray, " inputs"] | None:
    """For each of a ForwardModel's `inputs`, the parameter that it is a copy of, or -1."""
    if density.inputs_fn is None:
        return None
    moves = 1e-3 * steps * np.random.default_rng(0).uniform(0.1, 1, (3, len(start)))
    positions = box.clip(np.where(start + moves <= box.upper, start + moves, start - moves))
    is_copy = (density.inputs_rows(positions)[:, :, None] == positions[:, None]).all(axis=0)
    return np.where(is_copy.any(axis=1), is_copy.argmax(axis=1), -1)


def with_first_coordinates(
    posterior: Posterior, design: Design | None, starts: np.ndarray
) -> Posterior:
    """Search in the logarithm of a parameter whose prior, or whose range, spans decades."""
    plain = coordinates = posterior.coordinates
    if design is not None and posterior.density.has_prior and design.is_spread[plain.free].all():
        cloud = design.positions[:CLOUD_SIZE]
        coordinates = gaussianize.with_best_maps(plain, cloud, PRIOR_STRICTNESS)
    lower, upper = plain.limits
    is_wide = (plain.kinds != WRAPPED) & (lower > 0) & (DECADES * lower <= upper) & (upper < np.inf)
    coordinates = coordinates.with_map(is_wide & (coordinates.kinds == LINEAR), LOG, 0.0, 1.0)
    at_pole = (np.abs(coordinates.from_user(starts)) > 30).any(axis=0) & (
        coordinates.kinds != WRAPPED
    )
    coordinates = coordinates.with_map(at_pole, LINEAR, 0.0, 1.0)
    if design is None or not design.is_spread[plain.free].all():
        return posterior.using(coordinates)
    low, high = np.quantile(coordinates.from_user(design.positions), [0.16, 0.84], axis=0)
    return replace(posterior, coordinates=coordinates, extent=(high - low) / 2)


def evaluate_starts(
    posterior: Posterior, starts: Float[np.ndarray, "n full"]
) -> Stage[tuple[Posterior, Data]]:
    """The evaluated starts, and the posterior completed with what they show of the model."""
    is_allowed = may_call(posterior.density, posterior.coordinates.box, starts)
    prior = "logprior_fn" if posterior.density.prior is None else "the log-prior"
    _refuse_unless(is_allowed, lambda _: f"{prior} is not finite there")
    yield Request(starts)
    posterior = first_calls.completed(posterior)
    values = yield Request(starts)  # Already paid for, and now without any missing outputs.
    data = posterior.describe(starts[: len(values)], values)
    _refuse_unless(
        np.isfinite(data.logdensities),
        lambda row: f"{first_calls.why_zero(posterior, starts[row], values[row])} there",
    )
    if len(values) == 0 and not np.isfinite(posterior.data().logdensities).any():
        raise ValueError("None of the evaluations has positive density, and max_evaluations is 0.")
    return posterior, data


def best_of_design(
    posterior: Posterior, region: Region, design: Design | None, size: int, batch_size: int
) -> Stage[np.ndarray]:
    """A start for a user who gave none: the best of the prior's middle and `size` of its draws."""
    candidates = region.starts[:1] if design is None else np.r_[region.starts[:1], design.positions]
    candidates = candidates[may_call(posterior.density, region.box, candidates)]
    blocks = 1 + size * np.arange(1, MAX_BLIND_BLOCKS + 1)
    nan_calls = batch_size * -(-first_calls.NAN_CALLS // batch_size)
    for count in np.union1d(blocks, min(nan_calls, blocks[-1])):
        yield Request(candidates[:count])
        completed = first_calls.completed(posterior)
        data = completed.data()
        if not np.isfinite(data.logdensities).any():
            if count >= min(nan_calls, blocks[-1]):
                first_calls.refuse_if_all_nan(completed)
        elif count in blocks:
            return data.user_positions[data.logdensities.argmax()]
    raise ValueError(
        f"The posterior has zero density at all {len(posterior.evaluator.values)} draws of the "
        "prior that were tried. Give an initial_position at which the model works."
    )


def _refuse_unless(is_fine: np.ndarray, cause: Callable[[int], str]) -> None:
    if not is_fine.all():
        row = int(is_fine.argmin())
        raise ValueError(f"{start_name(row)} must have a finite log-density, but {cause(row)}.")
