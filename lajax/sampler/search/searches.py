"""Whole searches, from a start to an optimum, and the means to run several side by side."""

from collections.abc import Generator
from typing import Any

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.climb import Climb, LocalOptimum, climb
from lajax.sampler.search.gauss_newton import gauss_newton
from lajax.sampler.search.probe import MAX_PROBE_ROUNDS, probe
from lajax.sampler.stages import BudgetSpent, Stage
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import LINEAR, WRAPPED

MAX_CLIMBS = 5
"""Fresh starts of one search. An improper posterior would rise for ever."""
QUICK_PROBE = 2
"""Rounds of probing for a search whose first steps come from a known mode."""
NEAR_SEAM = 0.4
"""A climb that ends this share of a period from its start is tried again with the cut moved."""
SLOPE_DEPTHS = (0.5, 2.0)
"""Evaluations in hand map a component if they lie more than the first below its top, and within the
second times the posterior's depth."""


class Search:
    """A climb under way, which waits for the evaluation of `wanted`."""

    def __init__(self, steps: Climb) -> None:
        self._steps, self.num_calls = steps, 0
        self.wanted: np.ndarray | None = None
        self.path: list[LocalOptimum] = []
        self.receive(None)

    @property
    def optimum(self) -> LocalOptimum:
        return self.path[-1]

    def receive(self, batch: Data | None) -> None:
        try:
            self.wanted, optimum = self._steps.send(batch)  # type: ignore[arg-type]
        except StopIteration as end:
            self.wanted, optimum = None, end.value
        self.path.append(optimum)


def advance(posterior: Posterior, searches: list[Search]) -> Stage[None]:
    """Evaluate, in one batch, what the `searches` want. They end if the budget does."""
    if not (waiting := [search for search in searches if search.wanted is not None]):
        return
    wanted = [s.optimum.posterior.to_user(s.wanted) for s in waiting]  # type: ignore[arg-type]
    try:
        batch = yield from posterior.evaluate_user(np.concatenate(wanted))
    except BudgetSpent:
        for search in waiting:
            search.wanted = None
        return
    ends = np.cumsum([0, *map(len, wanted)])
    for search, start, stop in zip(waiting, ends, ends[1:], strict=False):
        search.num_calls += stop - start
        search.receive(search.optimum.posterior.converted(batch.select(slice(start, stop))))


def search_from(
    posterior: Posterior, position: Float[np.ndarray, " full"], steps: np.ndarray, batch_size: int
) -> Stage[tuple[LocalOptimum, LocalOptimum]]:
    """The optimum above an evaluated `position`, and that position with its local curvature."""
    data = posterior.data()
    site = data.select([(data.user_positions == position).all(axis=1).argmax()])
    search = Search(searching(posterior, site, steps, batch_size))
    while search.wanted is not None:
        yield from advance(posterior, [search])
    return search.optimum, next((s for s in search.path if s.promised < np.inf), search.path[0])


def searching(
    posterior: Posterior,
    data: Data,
    steps: Float[np.ndarray, " full"],
    batch_size: int,
    known: LocalOptimum | None = None,
) -> Climb:
    """Climb from the best of `data`, with first `steps` in the user's units.

    A search sees only these points and its own, or it would leap to the best component found so
    far.
    """
    for attempt in range(MAX_CLIMBS):
        best = data.user_positions[data.logdensities.argmax()]
        posterior = posterior.using(posterior.coordinates.centered_on(best))
        data = posterior.converted(data)
        if (extent := _mapped_extent(posterior, data)) is not None:
            return (
                yield from climb(
                    posterior, _around(extent, data), extent, batch_size, is_mapped=True
                )
            )
        if _suits_gauss_newton(posterior, is_first=known is None):
            site = data.select([data.logdensities.argmax()])
            scale = (
                posterior.extent
                if posterior.extent is not None
                else 4 * _in_coordinates(posterior, site, steps)
            )
            optimum = yield from gauss_newton(
                posterior,
                site,
                scale,
                known.jacobian if known and posterior.extent is not None else None,
            )
            if attempt == 0 and _is_at_seam(optimum):
                data = yield optimum.whitening.center[None], optimum
                continue
            return optimum
        height, origin = data.logdensities.max(), _probe_origin(data)
        scale = _in_coordinates(posterior, origin, steps)
        so_far = LocalOptimum(posterior, Whitening.spanned(data.best, np.diag(scale)), height)
        rounds = MAX_PROBE_ROUNDS if known is None else QUICK_PROBE
        probes, widths = yield from _beside(probe(posterior, origin, scale, rounds), so_far)
        data = data.join(probes)
        optimum = yield from climb(
            posterior, data, Whitening.spanned(data.best, np.diag(widths)), batch_size
        )
        # A search that rose far and then stalled has a metric from far below, and starts afresh.
        has_stalled = not optimum.is_top and optimum.logdensity > height + 2 * posterior.depth
        if not has_stalled and not (attempt == 0 and _is_at_seam(optimum)):
            break
        data = yield optimum.whitening.center[None], optimum
        if not np.isfinite(data.logdensities).all():
            break
    return optimum


def _suits_gauss_newton(posterior: Posterior, is_first: bool) -> bool:
    """It is the cheaper climb, but its points teach the trend less, and noise would swamp them."""
    is_large = posterior.has_many_inputs
    return (
        posterior.has_simulator
        and not posterior.irregularities.noise
        and (is_large or not is_first)
    )


def _beside(
    requests: Generator[np.ndarray, Data, Any], optimum: LocalOptimum
) -> Generator[Any, Data, Any]:
    """Pass on what `requests` yields, each time with the `optimum` so far."""
    try:
        wanted = next(requests)
        while True:
            wanted = requests.send((yield wanted, optimum))
    except StopIteration as end:
        return end.value


def _in_coordinates(
    posterior: Posterior, origin: Data, steps: np.ndarray
) -> Float[np.ndarray, " d"]:
    """Steps in the user's units, as steps in the coordinates: a logarithm's, no more than 1."""
    coordinates = posterior.coordinates
    scale = steps[coordinates.free] / np.exp(coordinates.log_slopes(origin.positions[0]))
    return np.where(np.isin(coordinates.kinds, [LINEAR, WRAPPED]), scale, np.minimum(scale, 1))


def _is_at_seam(optimum: LocalOptimum) -> bool:
    coordinates = optimum.posterior.coordinates
    offsets = np.abs(optimum.whitening.center - coordinates.a) / np.abs(coordinates.b)
    return bool(np.any((coordinates.kinds == WRAPPED) & (offsets > NEAR_SEAM)))


def _probe_origin(data: Data) -> Data:
    """The best point, unless an earlier run has already paid for probes around the first."""
    was_probed = np.any(np.count_nonzero(data.positions - data.positions[0], axis=1) == 1)
    is_usable = was_probed and np.isfinite(data.logdensities[0]) and data.positions.shape[1] > 1
    return data.select([0 if is_usable else data.logdensities.argmax()])


def _mapped_extent(posterior: Posterior, data: Data) -> Whitening | None:
    """The best component's rough extent, if enough of `data` lie on its slopes, in every
    direction."""
    dim, depths = posterior.dim, data.logdensities.max() - data.logdensities
    on_slopes = (depths > SLOPE_DEPTHS[0]) & (depths < SLOPE_DEPTHS[1] * posterior.depth)
    needed = 3 * dim + 8
    if on_slopes.sum() < needed:
        return None
    # Pulled in to where a Gaussian's draws would lie, which is dim / 2 below its mode.
    offsets = (data.positions - data.best)[on_slopes] * np.sqrt(dim / 2 / depths[on_slopes, None])
    # Other components may be among the data, so the extent comes from the nearest of them.
    extent = Whitening.spanned(data.best, offsets / np.sqrt(len(offsets)))
    radii = np.linalg.norm(extent.whiten(data.best + offsets), axis=1)
    offsets = offsets[radii <= 3 * np.sort(radii)[needed // 2]]
    extent = Whitening.spanned(data.best, offsets / np.sqrt(len(offsets)))
    return None if np.linalg.cond(extent.axes) > 1e6 else extent


def _around(extent: Whitening, data: Data) -> Data:
    """Leave out what is far too high for its distance from the top, and so another component's."""
    radii = np.linalg.norm(extent.whiten(data.positions), axis=1) - 3 * len(extent.center) ** 0.5
    return data.select((radii < 0) | (data.logdensities.max() - data.logdensities > radii**2 / 8))
