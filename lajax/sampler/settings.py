"""The checked arguments of `sample` and `tune`, and the aims that follow from them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lajax.checks import as_key, check_count, check_number
from lajax.models.evaluator import Evaluator
from lajax.results.thresholds import (
    LARGE_DIM,
    LOGDENSITY_AIM,
    MASS_AIM,
    MAX_LOGDENSITY_AIM,
    MEAN_AIM,
    PLAIN_DIM,
    QUANTILE_AIM,
)
from lajax.sampler.learning.error import Errors
from lajax.sampler.options import Options
from lajax.sampler.region import Region

MIN_BATCH_SIZE = 4
"""Batches of 8 cost nearly a tenth more calls. Smaller ones refit more often."""
CHECK_RESERVE = 14
"""Calls of a budget that are kept for the first part of the final check, or a third if less."""
WIDE = 32
"""From this batch size, one round has room for tail probes beside the learning or the check."""
QUANTILE_PER_TOLERANCE = 0.4
"""A given tolerance also limits a quantile's likely error, to this many times itself."""


@dataclass(frozen=True)
class Settings:
    seed: list[int]
    region: Region
    batch_size: int
    tolerance: float | None
    explore: int
    """The least number of searches; 0 for no exploring, and 1 to leave it to lajax."""
    reserve: int
    has_simulator: bool = False

    @classmethod
    def of(
        cls,
        rng_key: Any,
        region: Region,
        evaluator: Evaluator,
        options: Options,
        is_checked: bool,
    ) -> "Settings":
        batch_size, tolerance, explore = options.batch_size, options.tolerance, options.explore
        if (key := as_key(rng_key)).shape:
            raise TypeError(f"rng_key must be one JAX key; got {key.shape[0]} of them.")
        if batch_size is None:
            batch_size = evaluator.num_workers * -(-MIN_BATCH_SIZE // evaluator.num_workers)
        if tolerance is not None:
            check_number("tolerance", tolerance)
        if not isinstance(explore, bool | np.bool_):
            check_count("explore, if not True or False,", explore, minimum=0)
        return cls(
            np.asarray(jax.random.key_data(key)).tolist(),
            region,
            check_count("batch_size", batch_size),
            None if tolerance is None else float(tolerance),
            int(explore),
            int(min(CHECK_RESERVE, evaluator.remaining / 3)) * is_checked,
        )

    @property
    def aim(self) -> Errors:
        if self.tolerance is not None:
            return Errors(
                self.tolerance, np.inf, QUANTILE_PER_TOLERANCE * self.tolerance, self.tolerance / 3
            )
        dim = np.sum(self.region.box.lower < self.region.box.upper)
        growth = max(1.0, dim / PLAIN_DIM) ** 0.5 * max(1.0, dim / LARGE_DIM) ** 0.25
        logdensity = min(
            growth * LOGDENSITY_AIM, np.inf if self.has_simulator else MAX_LOGDENSITY_AIM
        )
        return Errors(logdensity, MEAN_AIM, QUANTILE_AIM, growth * MASS_AIM)

    @property
    def is_wide(self) -> bool:
        return self.batch_size >= WIDE
