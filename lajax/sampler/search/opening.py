"""Make the first model calls, and refuse a start that cannot work before spending more."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from lajax.sampler import first_calls, gaussianize, gradient_check, irregularities
from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.region import Region, start_name
from lajax.sampler.search.design import Design
from lajax.sampler.search.explore import Explorer
from lajax.sampler.search.probe import first_points
from lajax.sampler.search.starts import profiled
from lajax.sampler.search.trust_region import around, mapped_extent, needs_probe
from lajax.sampler.settings import MIN_BATCH_SIZE, Settings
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


def begin(posterior: Posterior, settings: Settings) -> Stage[Explorer]:
    """Evaluate the starts, test the model's noise and derivatives, and set up the searches."""
    region, batch_size = settings.region, settings.batch_size
    starts, steps = region.starts, region.first_steps(region.starts[0])
    in_hand, design = len(posterior.evaluator.positions), None
    if settings.explore or not region.is_start_given:
        design = Design.of(posterior, starts[0], steps)
    posterior = with_first_coordinates(posterior, design, starts[not region.is_start_given :])
    if not region.is_start_given:
        size = design.block_size(batch_size) if design and settings.explore else batch_size
        size = int(min(size, max(posterior.evaluator.remaining / 4, 1)))
        best = yield from best_of_design(posterior, region, design, size, batch_size)
        starts, steps = np.r_[[best], starts[1:]], region.first_steps(best)
    if batch_size > MIN_BATCH_SIZE and not in_hand:
        yield _first_round(posterior, settings, design, starts, steps)
    posterior, data = yield from evaluate_starts(posterior, starts)
    posterior = replace(posterior, reserve=settings.reserve)
    given = _with_paid(posterior, data, posterior.data().select(slice(in_hand)))
    heights = given[0].logdensities
    site = given[0].select([0 if heights[0] > -np.inf else heights.argmax()])
    if posterior.irregularities.states_noise:
        posterior = irregularities.with_stated_noise(posterior, posterior.data())
    else:
        posterior = yield from irregularities.with_noise_at(posterior, site, steps)
    posterior = yield from gradient_check.at_start(posterior, site, steps)
    return Explorer(posterior, settings, design, given, steps, in_hand)


def _with_paid(posterior: Posterior, starts: Data, paid: Data) -> list[Data]:
    """What each search begins with. The first also has any evaluations that are already `paid`."""
    given = [starts.select([row]) for row in range(len(starts.values))]
    # A search from where an earlier run began is left to retrace that run's steps, for nothing.
    is_retraced = given and (paid.inputs == given[0].inputs).all(axis=1).any()
    if len(paid.values) and (not is_retraced or mapped_extent(posterior, paid) is not None):
        given[:1] = [starts.select(slice(1)).join(paid)]
    return given


def _first_round(
    posterior: Posterior,
    settings: Settings,
    design: Design | None,
    starts: np.ndarray,
    steps: np.ndarray,
) -> Request:
    """All that the next steps will ask for, whatever the model returns, and more of the design.

    They will then find those points paid for, and take no round of their own.
    """
    density, box, width = posterior.density, posterior.coordinates.box, settings.batch_size
    if not may_call(density, box, starts).all():
        return Request(starts[:0])
    is_given, more = settings.region.is_start_given, starts[:0]
    if design and settings.explore and design.is_spread[box.lower < box.upper].all():
        more = design.positions[len(posterior.evaluator.positions) - (not is_given) :]
    parts = [starts[not is_given :], irregularities.nudged(posterior, starts[0], steps, 1)]
    if needs_probe(posterior):
        centred, scale = around(posterior, starts[0], steps)
        origin = centred.coordinates.from_user(starts[0])
        parts.append(
            centred.to_user(first_points(centred, origin, scale, 0 if len(more) else width))
        )
    positions = np.concatenate([*parts, more])[:width]
    return Request(positions[may_call(density, box, positions)], reserve=settings.reserve)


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
    count = len((yield Request(starts)))
    posterior = first_calls.completed(posterior)
    values = posterior.evaluator.recorded(starts[:count])  # Now without any missing outputs.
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
            data = profiled(completed, data)
            return data.user_positions[data.logdensities.argmax()]
    raise ValueError(
        f"The posterior has zero density at all {len(posterior.evaluator.values)} draws of the "
        "prior that were tried. Give an initial_position at which the model works."
    )


def _refuse_unless(is_fine: np.ndarray, cause: Callable[[int], str]) -> None:
    if not is_fine.all():
        row = int(is_fine.argmin())
        raise ValueError(f"{start_name(row)} must have a finite log-density, but {cause(row)}.")
