"""From the user's starting points, and any evaluations in hand, to the modes they lead to."""

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import posterior_depth
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.climb import Mode, climb
from lajax.sampler.search.probe import probe
from lajax.surrogate.gp.whitening import Whitening

MAX_CLIMBS = 5
"""Fresh starts of one search. An improper posterior would rise for ever."""


def find_modes(
    posterior: Posterior, starts: Data, scale: Float[np.ndarray, " d"], batch_size: int
) -> list[Mode]:
    """One mode for each start, heaviest first. Several may be tops of the same hill."""
    in_hand = posterior.data()
    if len(starts.positions) <= 1:
        return [_climb_from(posterior, starts.join(in_hand), scale, batch_size)]
    # Each search sees only its own points, or it would leap to the best hill found so far.
    modes = [
        _climb_from(posterior, starts.select([row]), scale, batch_size)
        for row in range(len(starts.positions))
    ]
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _climb_from(posterior: Posterior, data: Data, scale: np.ndarray, batch_size: int) -> Mode:
    if (whitening := _mapped_extent(data)) is not None:
        return climb(posterior, data, whitening, batch_size, is_mapped=True)
    for _ in range(MAX_CLIMBS):
        height = data.logdensities.max()
        probes, widths = probe(posterior, _probe_origin(data), scale)
        data = data.join(probes.select(slice(1, None)))
        mode = climb(posterior, data, Whitening.spanned(data.best, np.diag(widths)), batch_size)
        has_risen = mode.logdensity > height + 2 * posterior_depth(posterior.dim)
        if mode.is_top or not has_risen or not posterior.affordable:
            break
        # It stalled on a metric learned far below. Start afresh; this evaluation is already paid.
        data = posterior.evaluate(mode.whitening.center[None])
    return mode


def _probe_origin(data: Data) -> Data:
    """The best point, unless an earlier run has already paid for probes around the first."""
    was_probed = np.any(np.count_nonzero(data.positions - data.positions[0], axis=1) == 1)
    is_usable = was_probed and np.isfinite(data.logdensities[0])
    return data.select([0 if is_usable else data.logdensities.argmax()])


def _mapped_extent(data: Data) -> Whitening | None:
    """The posterior's rough extent, if enough of `data` lie on its slopes, in every direction."""
    dim = data.positions.shape[1]
    depths = data.logdensities.max() - data.logdensities
    on_slopes = (depths > 0.5) & (depths < 2 * posterior_depth(dim))
    if on_slopes.sum() < 3 * dim + 8:
        return None
    # Pulled in to where a Gaussian's draws would lie, which is dim / 2 below its mode.
    offsets = (data.positions - data.best)[on_slopes] * np.sqrt(dim / 2 / depths[on_slopes, None])
    whitening = Whitening.spanned(data.best, offsets / np.sqrt(len(offsets)))
    is_flat = np.linalg.cond(whitening.axes) > 1e6
    return None if is_flat else whitening
