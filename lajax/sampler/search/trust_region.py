"""The search: a trust-region method on a local model of the evaluations, one round at a time.

Each round tries the model's best point within one or more multiples of the trust radius. The best
of them sets the next radius. After a poor step the model is repaired if it can be, and otherwise
the radius shrinks. The search only has to come among the posterior's draws, and then ends.
"""

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.emulated import EmulatedModel
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.search.probe import probe
from lajax.sampler.search.secant import SecantModel
from lajax.sampler.search.taylor import TaylorModel
from lajax.sampler.stages import Running, Stage, one_round
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import LINEAR, WRAPPED

LocalModel = TaylorModel | SecantModel | EmulatedModel

STEP_LENGTHS = np.array([1 / 3, 1, 3])
"""Multiples of the trust radius that are tried at once, if each can have its surround."""
POOR, EXPANSION, CONTRACTION = 0.1, 2.2, 3.0
"""A step that gains less than this share of what was predicted is poor. After a better one the
radius is the step times the second figure, and after a poor one the step over the third."""
PATIENCE, MAX_ROUNDS = 5, 150
"""A search has stalled after this many steps that together gain too little to matter."""
HOPELESS = 0.03
"""A gain is too little to matter if it is below this share of what the search lacks."""
MAX_RESTARTS = 4
"""A search that rose far and then stalled has a metric from far below, and starts afresh. So does
one that ends near the cut of a periodic parameter."""
FALSE_TOP = 10
"""If most points around a top lie this many times deeper than a Gaussian's draws ever do, the
metric is wrong and the search has stalled."""
MAX_LOGDENSITY = 1e15
"""Beyond this, float64 cannot tell log-densities apart that differ by less than 1."""


class Search:
    """A search from the best of `data`, with first `steps` in the user's units.

    It moves only to points of its own, or it would leap to the best mode found so far. On a
    log-density, one that `is_near` a mode climbs the emulator, whose points learning can use.
    """

    def __init__(
        self, posterior: Posterior, data: Data, steps: Float[np.ndarray, " full"], is_near: bool
    ) -> None:
        # No key: every run then asks for the same points, which a store already holds.
        self._rng, self._steps = np.random.default_rng(0), steps
        self.num_calls, self._num_rounds, self.is_done = 0, 0, False
        self._radius, self._was_poor, self._is_repaired = 0.0, False, False
        self._is_hopeless, self._is_far = False, not is_near
        self._restarts_left = MAX_RESTARTS
        self._begin(posterior, data)

    @property
    def has_model(self) -> bool:
        return self._model is not None

    @property
    def most_workers(self) -> float:
        """That one round can use: a model fitted to differences wants them only at its steps."""
        is_fitted = not isinstance(self._model, TaylorModel | SecantModel)
        return np.inf if is_fitted else len(STEP_LENGTHS) * (self.optimum.posterior.dim + 1)

    def advance(self, width: int, target: float) -> Stage[None]:
        """One round, on about `width` workers. `target` is the height that would matter."""
        self._num_rounds += 1
        if self._model is None:
            yield from self._probe(width)
            return
        posterior, model = self.optimum.posterior, self._model
        lacking = HOPELESS * (target - model.height)
        self._is_hopeless = lacking > enough_gain(posterior)
        enough = model.tolerance * max(enough_gain(posterior), lacking)
        promise = model.promise(self._radius)
        seems_top = promise < 2 * enough
        is_doubted = not self._is_repaired and (self._was_poor or seems_top or promise == np.inf)
        if is_doubted and len(repairs := model.repairs(self._rng, self._radius, seems_top)):
            self._was_poor, self._is_repaired = False, True
            self._move_to(model.updated((yield from self._evaluate(repairs)), self._radius))
            return

        steps, predicted = self._trial_steps(model, width)
        surround = model.surround(self._rng, steps, self._radius, width)
        batch = yield from self._evaluate(np.r_[steps, surround])
        radius = self._next_radius(model, steps, predicted, batch.logdensities[: len(steps)])
        self._radius, self._is_repaired = max(radius, model.least_radius), False
        self._move_to(model.updated(batch, self._radius))

        self._heights.append(height := self.optimum.logdensity)
        has_gained = height - model.height - 2 * posterior.irregularities.noise >= enough
        progress = (
            height - self._heights[-1 - PATIENCE] if len(self._heights) > PATIENCE else np.inf
        )
        has_stalled = progress < (lacking if self._is_hopeless else enough)
        if has_stalled or (not has_gained and (seems_top or radius < model.least_radius)):
            self._end(seems_top and not has_gained and not _is_false_top(model, batch))
        self.is_done |= self._num_rounds >= MAX_ROUNDS or height > MAX_LOGDENSITY

    def _next_radius(
        self, model: LocalModel, steps: np.ndarray, predicted: np.ndarray, reached: np.ndarray
    ) -> float:
        lengths, gains = model.length(steps), reached - model.height
        is_good = gains + model.posterior.irregularities.noise > POOR * np.maximum(predicted, 0)
        self._was_poor = not is_good.any()
        if is_good.any():
            best = np.where(is_good, gains, -np.inf).argmax()
            return max(EXPANSION * lengths[best], self._radius / CONTRACTION)
        if self._is_repaired or not len(model.repairs(self._rng, self._radius)):
            return min(self._radius, lengths.max(initial=0)) / CONTRACTION
        return self._radius

    def _begin(self, posterior: Posterior, data: Data) -> None:
        best = data.user_positions[data.logdensities.argmax()]
        posterior, self._scale = around(posterior, best, self._steps)
        self._data = data = posterior.converted(data)
        whitening = mapped_extent(posterior, data)
        first = whitening or Whitening.spanned(data.best, np.diag(self._scale))
        self.optimum = LocalOptimum(
            posterior, first, data.logdensities.max(), data.select([data.logdensities.argmax()])
        )
        self._model: LocalModel | None = None
        self._probing: Running | None = None
        self._heights, self._was_poor, self._is_repaired = [self.optimum.logdensity], False, False
        is_plain = not posterior.has_simulator and not posterior.irregularities.noise
        if whitening is not None:
            self._end(True)
        elif posterior.extent is not None and not needs_probe(posterior):
            self._start(
                TaylorModel.start(posterior, data, np.minimum(posterior.extent, 4 * self._scale))
            )
        elif (self._is_far or data.gradients.size) and is_plain:
            extent = 4 * self._scale if posterior.extent is None else posterior.extent
            self._start(SecantModel.start(posterior, data, extent))

    def _probe(self, width: int) -> Stage[None]:
        posterior, site = self.optimum.posterior, self.optimum.site
        self._probing = self._probing or Running(probe(posterior, site, self._scale, width))
        yield from one_round([self._probing])
        if self._probing.request is not None:
            return
        probes, widths, steps = self._probing.result
        data, self.num_calls = self._data.join(probes), self.num_calls + len(probes.values)
        if posterior.has_simulator and not posterior.irregularities.noise:
            self._start(TaylorModel.start(posterior, data, 4 * steps))
        else:
            self._start(
                EmulatedModel.start(posterior, data, Whitening.spanned(data.best, np.diag(widths)))
            )

    def _start(self, model: LocalModel) -> None:
        self._radius = model.first_radius
        self._move_to(model)

    def _move_to(self, model: LocalModel) -> None:
        self._model = model
        self.optimum = LocalOptimum(model.posterior, model.whitening, model.height, model.site)

    def _end(self, is_top: bool) -> None:
        posterior, whitening, height = self.optimum[:3]
        coordinates = posterior.coordinates
        offsets = np.abs(whitening.center - coordinates.a) / np.abs(coordinates.b)
        is_at_cut = np.any((coordinates.kinds == WRAPPED) & (offsets > 0.4))
        has_risen = height > self._heights[0] + 2 * posterior.depth
        is_lost = has_risen and not is_top and isinstance(self._model, EmulatedModel)
        if (is_lost or is_at_cut) and self._model and self._restarts_left and not self._is_hopeless:
            self._restarts_left, self._is_far = self._restarts_left - 1, self._is_far or is_lost
            self._begin(posterior, self.optimum.site)
        else:
            self.optimum, self.is_done = self.optimum._replace(is_top=is_top), True

    def _evaluate(self, positions: np.ndarray) -> Stage[Data]:
        self.num_calls += len(positions)
        return self.optimum.posterior.evaluate(positions)

    def _trial_steps(
        self, model: LocalModel, width: int
    ) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
        """The distinct best points within the multiples of the radius, and the gain foreseen."""
        posterior = model.posterior
        is_thrifty = not isinstance(model, EmulatedModel) and width <= max(posterior.dim + 2, 4)
        steps, gains, last = list[np.ndarray](), list[float](), 0.0
        for radius in self._radius * (STEP_LENGTHS[1:2] if is_thrifty else STEP_LENGTHS):
            step, gain = model.step(radius)
            length = model.length(step[None])[0]
            if length > 1.1 * last and posterior.allows(step[None])[0]:
                steps, gains, last = [*steps, step], [*gains, gain], length
            if length < 0.9 * radius:
                break  # A wider region has the same best point.
        return np.reshape(steps, (-1, posterior.dim)), np.array(gains)


def enough_gain(posterior: Posterior) -> float:
    """A search that can gain no more than this is already among the draws."""
    return 1 + posterior.dim / 4


def around(
    posterior: Posterior, position: Float[np.ndarray, " full"], steps: Float[np.ndarray, " full"]
) -> tuple[Posterior, Float[np.ndarray, " d"]]:
    """Coordinates for a search from `position`, and `steps` in them: a logarithm's, at most 1."""
    coordinates = posterior.coordinates.centered_on(position)
    slopes = np.exp(coordinates.log_slopes(coordinates.from_user(position)))
    scale = steps[coordinates.free] / slopes
    is_plain = np.isin(coordinates.kinds, [LINEAR, WRAPPED])
    return posterior.using(coordinates), np.where(is_plain, scale, np.minimum(scale, 1))


def needs_probe(posterior: Posterior) -> bool:
    """A simulator's outputs vary on the prior's scale. Anything else has its scale measured."""
    is_smooth = posterior.has_simulator and not posterior.irregularities.noise
    return not is_smooth or posterior.extent is None


def _is_false_top(model: LocalModel, batch: Data) -> bool:
    is_deep = model.height - batch.logdensities[~batch.failed] > FALSE_TOP * model.posterior.depth
    return isinstance(model, EmulatedModel) and 2 * is_deep.sum() > len(is_deep)


def mapped_extent(posterior: Posterior, data: Data) -> Whitening | None:
    """The best mode's rough extent, if evaluations in hand already lie all over its slopes."""
    dim, depths = posterior.dim, data.logdensities.max() - data.logdensities
    on_slopes, needed = (depths > 0.5) & (depths < 2 * posterior.depth), 3 * dim + 8
    if on_slopes.sum() < needed:
        return None
    # Pulled in to where a Gaussian's draws would lie, which is dim / 2 below its mode.
    offsets = (data.positions - data.best)[on_slopes] * np.sqrt(dim / 2 / depths[on_slopes, None])
    # Other modes may be among the data, so the extent comes from the nearest of them.
    extent = Whitening.spanned(data.best, offsets / np.sqrt(len(offsets)))
    radii = np.linalg.norm(extent.whiten(data.best + offsets), axis=1)
    offsets = offsets[radii <= 3 * np.sort(radii)[needed // 2]]
    extent = Whitening.spanned(data.best, offsets / np.sqrt(len(offsets)))
    return None if np.linalg.cond(extent.axes) > 1e6 else extent
