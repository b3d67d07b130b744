"""What warm-up knows of one component, and the steps that update it without calling the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import Emulator
from lajax.sampler.learning import informed
from lajax.sampler.learning.error import ErrorEstimate, Errors, cautious, optimistic
from lajax.sampler.learning.particles import NUM_PARTICLES, NUM_SWEEPS, Particles
from lajax.sampler.learning.shortcut import with_shortcut
from lajax.sampler.posterior import Data, Posterior
from lajax.surrogate import hamiltonian
from lajax.surrogate.component import Basin, owners
from lajax.surrogate.gp.regression import Hyperparameters
from lajax.surrogate.gp.trend import squared_distances
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.warp import Warp

TUNING_WORK, MIN_TUNING_STEPS = 2000, 4
"""A fit tunes the last one's hyperparameters for the first figure over its points, in steps."""
DAMPING = 0.2
"""The share of the old whitening kept each round. More is steadier, and slower to open up."""
EXTRA_TEMPERATURE, MAX_TEMPERATURE = 2.0, 3.0
"""The tempered particles' temperature is 1 + this / √d. Hotter reaches further into the tails, and
leaves fewer particles where there is mass."""
GLIDING_DIM = 24
"""Past this, a log-density with gradients gets Hamiltonian moves and no tempered particles."""
MIN_HELD_OUT = 8
"""Predictions that must have been tested before the regression's uncertainty is believed."""
CALIBRATION_WINDOW, CALIBRATION_SHARE = 16, 0.2
"""The uncertainty is scaled by at least this many of the latest held-out errors, or this share of
them all. More is steadier, and staler."""
DIMS_PER_TEST = 3
"""And by one for every so many parameters, where a few lucky draws say less about the rest."""
LEAST_CALIBRATION = 0.1
"""A run of lucky predictions may shrink the uncertainty this much, and no more."""
MAX_RESIDUAL = 10.0
"""One standardized residual counts as no more than this, so that a single cliff is soon
forgotten."""
RELEVANT_DEPTH = 1.5
"""Being wrong about a point more than this many posterior depths below the top does no harm."""
UNDECIDED_PER_QUANTILE = 0.4
"""Misplacing a share s of the posterior at an edge moves a quantile by about s / 0.4."""
HIDDEN_PER_QUANTILE = 0.025
"""The same for a far tail that is cut off, which pulls harder."""
NEAR = 2.0
"""Evaluations within this of the particles, beyond the usual gap of √d, are surely this
component's."""
MAX_LANDMARKS, SUSPECTS_A_ROUND = 128, 16
"""Points that are kept to guide the particles' jumps. Each costs a reading of the emulator."""
SETTLING_SWEEPS = 6
"""Of the tempered particles before warm-up may end. More look harder for a missed tail."""
NUM_SNAPSHOTS = 8
"""Copies of the particles, a sweep apart, that make up the final cloud."""

SHORTFALLS = (
    "an estimated error of {:.2g} in the log-density (aim {:.2g})",
    "a likely error of {:.2g} standard deviations in a mean (aim {:.2g})",
    "a likely error of {:.2g} standard deviations in a quantile (aim {:.2g})",
    "a likely error of {:.2g} in the log-evidence (aim {:.2g})",
)


class Neighbourhood(NamedTuple):
    """What a component must know of the others."""

    rivals: tuple[Basin, ...] = ()
    is_alone: bool = True
    """Whether every evaluation is this component's, as no search has found another."""
    adopted: tuple[np.ndarray, ...] = ()
    """Positions in the user's units that are this component's, however far from its particles."""


class State(NamedTuple):
    """An emulator, particles that follow it, and a record of how its predictions fared."""

    data: Data
    emulator: Emulator
    whitening: Whitening
    bulk: Particles
    tempered: Particles
    neighbourhood: Neighbourhood
    suspects: Float[np.ndarray, "m full"]
    """Where recent rounds thought that mass might be missing, in the user's units. The tempered
    particles are sent back there, lest they forget it before the model is asked."""
    step_size: float = 0.0
    """Of Hamiltonian moves, if the particles make them."""
    warp: Warp | None = None
    """Of a simulator's outputs, if their logarithms are the smoother."""
    estimate: ErrorEstimate = None  # type: ignore[assignment]
    standardized_residuals: tuple[np.ndarray, ...] = ()
    """Of each batch: (model - emulator) / predicted error, before the batch joined the fit."""

    @property
    def posterior(self) -> Posterior:
        return self.emulator.posterior

    @property
    def has_wide_jacobians(self) -> bool:
        """Among many inputs, each call then covers every direction but the few informed ones."""
        return self.posterior.has_many_inputs and self.data.gradients.size > 0

    @property
    def calibration(self) -> float:
        """How many times larger than the regression expected its recent errors were."""
        batches = self.standardized_residuals
        residuals, latest = np.concatenate([[], *batches]), len(batches[-1]) if batches else 0
        least = max(CALIBRATION_WINDOW, self.posterior.dim // DIMS_PER_TEST)
        window = max(least, latest, int(CALIBRATION_SHARE * len(residuals)))
        if len(residuals) == 0:
            return 1.0
        if (
            self.posterior.irregularities.noise
        ):  # The residuals are then mostly noise, and say little.
            return max(float(np.sqrt(np.mean(residuals[-4 * window :] ** 2))), 1.0)
        return max(float(np.sqrt(np.mean(residuals[-window:] ** 2))), LEAST_CALIBRATION)

    @property
    def landmarks(self) -> Float[np.ndarray, "m d"]:
        """The latest evaluations that are high enough for draws to belong near them, and any
        adopted."""
        heights = self.data.logdensities
        high = self.data.positions[heights >= heights.max() - self.posterior.depth]
        adopted = np.reshape(self.neighbourhood.adopted, (-1, self.data.user_positions.shape[1]))
        return np.r_[high[-MAX_LANDMARKS:], self.posterior.coordinates.from_user(adopted)]

    @property
    def noise(self) -> float:
        """The typical scatter about the trend, if the model is noisy; else zero."""
        scatter = self.emulator.regression.noise_at(self.emulator.points(self.bulk.positions))
        return float(np.median(scatter)) if self.posterior.irregularities.noise else 0.0

    def has_open_edge(self, aim: Errors) -> bool:
        return self.estimate.undecided > UNDECIDED_PER_QUANTILE * aim.quantile

    def shortfalls(self, aim: Errors) -> list[str]:
        """What keeps the emulator from being within `aim`, in words. Empty if it is."""
        estimate, tested = self.estimate, sum(map(len, self.standardized_residuals))
        errors = zip(SHORTFALLS, estimate.errors, aim, strict=True)
        found = [text.format(error, limit) for text, error, limit in errors if not error <= limit]
        others = {
            f"only {tested} held-out points": tested < MIN_HELD_OUT,
            "a tail that reaches beyond the evaluations": (
                estimate.hidden > HIDDEN_PER_QUANTILE * aim.quantile
            ),
            f"{estimate.undecided:.0%} of the draws at an unsure edge": self.has_open_edge(aim),
        }
        return found[:1] + [shortfall for shortfall, applies in others.items() if applies]


def init(
    rng: np.random.Generator,
    posterior: Posterior,
    at_mode: Whitening,
    neighbourhood: Neighbourhood,
    is_local: bool = False,
) -> State:
    """Start from the Gaussian that `at_mode` whitens."""
    cloud = at_mode.restore(rng.normal(size=(NUM_PARTICLES, posterior.dim)))
    inputs = Whitening.of(posterior.inputs(cloud))
    data = _own_data(posterior, inputs, cloud, neighbourhood)
    emulator = with_shortcut(Emulator.fit(posterior, data, inputs, None), cloud)
    emulator = replace(
        emulator, owns=_ownership(rng, posterior, cloud, neighbourhood), is_local=is_local
    )
    temperature = min(MAX_TEMPERATURE, 1 + EXTRA_TEMPERATURE / np.sqrt(posterior.dim))
    bulk, tempered = (Particles.scatter(rng, emulator, at_mode, t) for t in (1.0, temperature))
    is_large = posterior.has_many_inputs or (
        data.gradients.size > 0 and posterior.dim > GLIDING_DIM
    )
    can_glide = is_large and posterior.density.is_traced and not neighbourhood.rivals
    step_size = hamiltonian.first_step_size(posterior.dim) * can_glide
    state = State(
        data, emulator, at_mode, bulk, tempered, neighbourhood, data.user_positions[:0], step_size
    )
    return move(rng, refit(state, posterior))


def record(state: State, batch: Data) -> State:
    """Note how far off the emulator was at new points, relative to its own uncertainty."""
    regression, points = state.emulator.regression, state.emulator.points(batch.positions)
    expected = np.hypot(regression.predictive_sd(points), regression.noise_at(points))
    floor = state.data.logdensities.max() - RELEVANT_DEPTH * state.posterior.depth
    floor -= 6 * state.posterior.irregularities.noise
    actual = np.maximum(batch.logdensities, floor)
    predicted = np.maximum(state.emulator.smooth(batch.positions), floor)
    is_telling = ~batch.failed & (np.maximum(actual, predicted) > floor)
    residuals = ((actual - predicted) / expected)[is_telling]
    if (
        state.posterior.irregularities.noise
        and state.posterior.has_simulator
        and len(residuals) > 1
    ):
        residuals -= residuals.mean()  # Noisy outputs fit the data worse than their mean does.
    residuals = np.clip(residuals, -MAX_RESIDUAL, MAX_RESIDUAL)
    return state._replace(standardized_residuals=(*state.standardized_residuals, residuals))


def refit(state: State, posterior: Posterior) -> State:
    """Fit to every evaluation so far, in the coordinates of `posterior`. No particle moves."""
    bulk, tempered = state.bulk, state.tempered
    whitening, inputs = state.whitening, state.emulator.whitening
    guess: Hyperparameters | None = state.emulator.regression.hyperparameters
    steps = max(MIN_TUNING_STEPS, TUNING_WORK // len(state.data.values))
    if posterior.coordinates is not state.posterior.coordinates:
        bulk, tempered = (_converted(each, state.posterior, posterior) for each in (bulk, tempered))
        whitening, guess = Whitening.of(tempered.positions), None
        inputs = Whitening.of(posterior.inputs(tempered.positions))
    whitening = Whitening.of(bulk.positions).blend(whitening, DAMPING)
    inputs = Whitening.of(posterior.inputs(bulk.positions)).blend(inputs, DAMPING)
    cloud = np.r_[bulk.positions, tempered.positions]
    data = _own_data(posterior, inputs, cloud, state.neighbourhood)
    if posterior.has_many_inputs:
        inputs = informed.input_whitening(state.emulator, posterior, data, bulk.positions)
    emulator = Emulator.fit(posterior, data, inputs, guess, max_steps=steps, warp=state.warp)
    emulator = with_shortcut(replace(emulator, is_local=state.emulator.is_local), cloud)
    # Particles fall back on the centre if a new edge shuts them all out.
    center = bulk.positions[bulk.logdensities.argmax()]
    whitening = whitening._replace(
        center=center if emulator(center[None])[0] > -np.inf else data.best
    )
    return state._replace(
        data=data, emulator=emulator, whitening=whitening, bulk=bulk, tempered=tempered
    )


def move(rng: np.random.Generator, state: State, sweeps: int = NUM_SWEEPS) -> State:
    """Let the particles follow the emulator, and estimate its error anew."""
    owns = _ownership(rng, state.posterior, state.bulk.positions, state.neighbourhood)
    emulator, calibration = replace(state.emulator, owns=owns), state.calibration
    if state.step_size:
        state = _glided(rng, state._replace(emulator=emulator), NUM_SWEEPS)
        # No tail is worth seeking out in so many dimensions, so the bulk stands in.
        tempered = Particles(state.bulk.positions[1::2], state.bulk.logdensities[1::2], 1.0)
        return state._replace(
            tempered=tempered,
            estimate=ErrorEstimate.take(emulator, state.bulk, tempered, calibration),
        )
    bulk = state.bulk.follow(
        rng, partial(cautious, emulator), state.whitening, NUM_SWEEPS, state.landmarks
    )
    suspects = state.posterior.coordinates.from_user(state.suspects)
    tempered = state.tempered.follow(
        rng,
        partial(optimistic, emulator, calibration),
        state.whitening,
        sweeps,
        np.r_[state.landmarks, suspects],
    )
    estimate = ErrorEstimate.take(emulator, bulk, tempered, calibration)
    worst = np.argsort(-estimate.importance * estimate.covariance.diagonal())[:SUSPECTS_A_ROUND]
    suspects = np.r_[state.suspects, state.posterior.to_user(estimate.candidates[worst])][
        -MAX_LANDMARKS:
    ]
    return state._replace(
        emulator=emulator, bulk=bulk, tempered=tempered, estimate=estimate, suspects=suspects
    )


def settle(rng: np.random.Generator, state: State) -> tuple[State, Particles]:
    """Let the particles, which lag behind a changing emulator, catch up. Returns a large cloud."""
    snapshots = []
    for _ in range(NUM_SNAPSHOTS):
        if state.step_size:
            state = _glided(rng, state, 1)
        else:
            density = partial(cautious, state.emulator)
            state = state._replace(
                bulk=state.bulk.follow(rng, density, state.whitening, 1, state.landmarks)
            )
        snapshots.append(state.bulk[:2])
    positions, logdensities = map(np.concatenate, zip(*snapshots, strict=True))
    return move(rng, state, SETTLING_SWEEPS), Particles(positions, logdensities, 1.0)


def _glided(rng: np.random.Generator, state: State, count: int) -> State:
    positions, step_size = informed.moved(
        rng, state.emulator, state.bulk.positions, state.whitening, state.step_size, count
    )
    return state._replace(
        bulk=Particles(positions, cautious(state.emulator, positions), 1.0), step_size=step_size
    )


def _converted(particles: Particles, old: Posterior, new: Posterior) -> Particles:
    positions = new.coordinates.from_user(old.to_user(particles.positions))
    change = new.coordinates.log_jacobian(positions) - old.coordinates.log_jacobian(
        particles.positions
    )
    return particles._replace(positions=positions, logdensities=particles.logdensities + change)


def _own_data(
    posterior: Posterior, inputs: Whitening, cloud: np.ndarray, neighbourhood: Neighbourhood
) -> Data:
    """Leave out evaluations that are too high for their distance from `cloud`: another
    component's."""
    data = posterior.data()
    if neighbourhood.is_alone:
        return data
    adopted = posterior.coordinates.from_user(
        np.reshape(neighbourhood.adopted, (-1, data.user_positions.shape[1]))
    )
    own, points = inputs.whiten(posterior.inputs(np.r_[cloud, adopted])), inputs.whiten(data.inputs)
    with np.errstate(all="ignore"):
        gaps = np.sqrt(np.abs(squared_distances(points, own).min(axis=1))) - own.shape[1] ** 0.5
        is_near = gaps <= max(NEAR, np.nanmin(gaps[np.isfinite(data.logdensities)]))
        depths = data.logdensities[is_near].max() - data.logdensities
        return data.select(is_near | (depths > gaps**2 / 4))


def _ownership(
    rng: np.random.Generator, posterior: Posterior, cloud: np.ndarray, neighbourhood: Neighbourhood
) -> Callable[[np.ndarray], np.ndarray] | None:
    if not neighbourhood.rivals:
        return None
    own = basin(rng, posterior, Particles(cloud, np.zeros(len(cloud)), 1.0))
    return lambda positions: owners([own, *neighbourhood.rivals], positions) == 0


def basin(
    rng: np.random.Generator,
    posterior: Posterior,
    cloud: Particles,
    landmarks: Particles | None = None,
) -> Basin:
    whitening = Whitening.of(cloud.positions)
    mixture = cloud.mixture(rng, whitening, landmarks)
    return Basin(posterior.coordinates, whitening, np.asarray(whitening.log_volume), mixture)
