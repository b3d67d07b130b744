"""Learn as many hills as it takes to cover the posterior, and weigh them.

The hills divide the space between them by their territories. The heaviest summit is learned first.
Another gets a hill only if the hills so far do not already cover it, so that many summits along
one ridge cost no more than one. A hill's mass is found by importance sampling of its emulator.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from lajax.results.problems import Kind
from lajax.sampler.learning import state as steps
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Effort, Learner, Report, report
from lajax.sampler.learning.particles import Particles
from lajax.sampler.learning.state import Neighbourhood, State
from lajax.sampler.posterior import Posterior
from lajax.sampler.search.climb import Summit
from lajax.sampler.search.findings import NEGLIGIBLE_LOG_MASS, Findings
from lajax.sampler.search.searches import search_from
from lajax.surrogate.patch import Patch, Territory, owners

MAX_HILLS = 8
"""Each costs about as many calls as a whole posterior, and slows every step of the chains."""
NUM_WEIGHTED = 6000
"""Importance draws from each hill. More weigh it more exactly, and cost time in proportion."""
LIGHT, MAX_SLACK = 0.1, 3.0
"""A hill with less than this weight may miss the aim by √(this / weight), up to the slack."""
SHARED_MASS_AIM = 0.7
"""With several hills, their masses set their weights, so the aim for those is this much lower."""
TOO_LOW = 2.0
"""An evaluation that the surrogate puts this much lower, beyond its noise, is not covered."""
UNREACHED = 3.0
"""Nor is a summit at which the posterior exceeds the territories' density by e to this."""
NEGLIGIBLE_DESIGN_SHARE = 0.005
"""A point of the design that stands for less of the mass than this is let be."""
MAX_ADOPTION_RADIUS = 30.0
"""An uncovered evaluation within this many standard deviations of a hill is fitted as part of
it."""
MAX_ALARMS = 12
"""Uncovered evaluations that are followed up before the run gives in."""


class Hill(NamedTuple):
    """One hill, as last learned. `positions` are importance draws, in the user's units."""

    state: State
    effort: Effort
    obstacle: Kind | None
    territory: Territory
    positions: Float[np.ndarray, "n full"]
    log_weights: Float[np.ndarray, " n"]
    """They sum to the hill's mass, were it to own every one of the `positions`."""


class Atlas(NamedTuple):
    """The hills, and the leads that have been followed up."""

    hills: tuple[Hill, ...] = ()
    followed: frozenset[bytes] = frozenset()
    num_alarms: int = 0
    uncovered: tuple[np.ndarray, ...] = ()
    """Positions, in the user's units, that may hold mass and that were left without a hill."""
    num_too_many: int = 0
    """Summits among them, if there were more than `MAX_HILLS`."""

    @property
    def territories(self) -> list[Territory]:
        return [hill.territory for hill in self.hills]

    @property
    def log_weights(self) -> list[np.ndarray]:
        """Those of each hill's draws, with -inf for the ones that another hill owns."""
        return [
            np.where(owners(self.territories, hill.positions) == index, hill.log_weights, -np.inf)
            for index, hill in enumerate(self.hills)
        ]

    @property
    def log_masses(self) -> Float[np.ndarray, " hills"]:
        return np.maximum([logsumexp(each) for each in self.log_weights], -1e300)

    def logdensity(self, positions: Float[np.ndarray, "n full"]) -> Float[np.ndarray, " n"]:
        """The emulated log-posterior, in the user's units."""
        values, owner = np.full(len(positions), -np.inf), owners(self.territories, positions)
        for index, hill in enumerate(self.hills):
            coordinates = hill.territory.coordinates
            rows = (owner == index) & coordinates.box.contains(positions)
            u = coordinates.from_user(positions[rows])
            values[rows] = _feasible_logdensity(hill.state, u) - coordinates.log_jacobian(u)
        return values

    def by_owner(self, positions: Float[np.ndarray, "n full"]) -> list[tuple[State, np.ndarray]]:
        """Each hill's state, with those of `positions` that it owns, in its coordinates."""
        owner = owners(self.territories, positions)
        return [
            (hill.state, hill.territory.coordinates.from_user(positions[owner == index]))
            for index, hill in enumerate(self.hills)
        ]

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count full"]:
        positions = np.concatenate([hill.positions for hill in self.hills])
        return rng.choice(
            positions, count, p=softmax(np.maximum(np.concatenate(self.log_weights), -1e301))
        )

    def pruned(self) -> "Atlas":
        """Without the hills that turned out to weigh nothing."""
        matters = self.log_masses > self.log_masses.max() - NEGLIGIBLE_LOG_MASS
        matters[self.log_masses.argmax()] = True
        return self._replace(hills=tuple(itertools.compress(self.hills, matters)))

    def patches(self) -> list[Patch]:
        log_weights = self.log_masses - logsumexp(self.log_masses)
        return [
            hill.state.emulator.patch(hill.territory, log_weight)
            for hill, log_weight in zip(self.hills, log_weights, strict=True)
        ]

    def aims(self, aim: Errors) -> list[Errors]:
        """Each hill's own."""
        return [_aim_for(aim, weight, len(self.hills)) for weight in softmax(self.log_masses)]

    def reports(self, aim: Errors) -> list[Report]:
        """Those of the hills that matter and were not learned, heaviest first."""
        log_masses, aims = self.log_masses, self.aims(aim)
        return [
            report(hill.state, hill.effort, hill.obstacle, aims[index])
            for index in np.argsort(-log_masses)
            if (hill := self.hills[index]).obstacle
            and log_masses[index] > log_masses.max() - NEGLIGIBLE_LOG_MASS
        ]


def cover(learner: Learner, atlas: Atlas, findings: Findings, aim: Errors) -> Atlas:
    """Learn hills until each is within its aim, and no summit or evaluation is left out."""
    while True:
        atlas = _improved(learner, atlas, aim)
        summits = _open_summits(atlas, findings)
        if summits and _can_take(atlas, summits):
            atlas = _with_hill(
                learner, _following(atlas, summits[0].position), summits[0], findings, aim
            )
            continue
        if summits:
            too_many = len(summits) * (len(atlas.hills) + len(summits) > MAX_HILLS)
            return atlas._replace(
                uncovered=tuple(s.position for s in summits), num_too_many=too_many
            )
        if reserved := [
            i
            for i, hill in enumerate(atlas.hills)
            if len(hill.state.neighbourhood.rivals) >= len(atlas.hills)
        ]:
            atlas = _relearned(
                learner, atlas, reserved[0], aim
            )  # A summit that it made way for got no hill.
            continue
        alarms = _uncovered_evaluations(atlas, findings)
        fresh = [alarm for alarm in alarms if alarm[0].tobytes() not in atlas.followed]
        is_stuck = any(hill.obstacle for hill in atlas.hills) or len(atlas.hills) == MAX_HILLS
        if not fresh or is_stuck or atlas.num_alarms == MAX_ALARMS:
            return atlas._replace(uncovered=tuple(position for position, _ in fresh))
        atlas = _following(atlas, fresh[0][0])._replace(num_alarms=atlas.num_alarms + 1)
        atlas = _answered(learner, atlas, *fresh[0], findings, aim)


def refitted(
    rng: np.random.Generator, atlas: Atlas, held_out: Float[np.ndarray, "n full"]
) -> Atlas:
    """Take in the evaluations made since the hills were learned, and test them at `held_out`."""
    owner = owners(atlas.territories, held_out)
    for index, hill in enumerate(atlas.hills):
        state = _among_rivals(atlas, index)
        if len(own := held_out[owner == index]):
            state = steps.record(state, state.posterior.recall(own))
        state, cloud = steps.settle(rng, steps.refit(state, state.posterior))
        atlas = _with(atlas, index, _surveyed(rng, state, hill.effort, cloud, hill.obstacle))
    return atlas


def _improved(learner: Learner, atlas: Atlas, aim: Errors) -> Atlas:
    for index, own_aim in enumerate(atlas.aims(aim) if atlas.hills else []):
        hill = atlas.hills[index]
        if hill.state.shortfalls(own_aim) and not hill.obstacle:
            learned = learner.improve(_among_rivals(atlas, index), hill.effort, own_aim)
            atlas = _with(atlas, index, _surveyed(learner.rng, *learned))
    return atlas


def _relearned(
    learner: Learner, atlas: Atlas, index: int, aim: Errors, *adopted: np.ndarray
) -> Atlas:
    """Learn one hill further, among its present rivals and with any `adopted` evaluations."""
    state = _among_rivals(atlas, index, *adopted)
    state = steps.move(learner.rng, steps.refit(state, state.posterior))
    learned = learner.improve(state, atlas.hills[index].effort, atlas.aims(aim)[index])
    return _with(atlas, index, _surveyed(learner.rng, *learned))


def _with_hill(
    learner: Learner, atlas: Atlas, summit: Summit, findings: Findings, aim: Errors
) -> Atlas:
    posterior, weight = summit.posterior, 1.0
    if atlas.hills:
        posterior = atlas.hills[-1].state.posterior.using(posterior.coordinates)
        weight = softmax(np.r_[summit.log_mass, atlas.log_masses])[0]
    # Other summits keep this hill off their ground, or one trend would have to serve two modes.
    waiting = [
        s for s in findings.mattering if s.is_top and s.position.tobytes() not in atlas.followed
    ]
    reserved = [s.territory for s in waiting if not atlas.hills or not _covers(atlas, s)]
    is_alone = not atlas.hills and len(findings.summits) == 1
    neighbourhood = Neighbourhood((*atlas.territories, *reserved[:MAX_HILLS]), is_alone)
    state = steps.init(learner.rng, posterior, summit.whitening, neighbourhood)
    learned = learner.improve(state, Effort.on(state), _aim_for(aim, weight, len(atlas.hills) + 1))
    return _with(atlas, len(atlas.hills), _surveyed(learner.rng, *learned))


def _surveyed(
    rng: np.random.Generator, state: State, effort: Effort, cloud: Particles, obstacle: Kind | None
) -> Hill:
    """Fit the hill's territory to `cloud`, and draw from that to weigh it."""
    posterior, marks = state.posterior, state.landmarks
    territory = steps.territory(rng, posterior, cloud, Particles(marks, state.emulator(marks), 1.0))
    points = territory.mixture.draw(rng, NUM_WEIGHTED)
    u = territory.whitening.restore(points)
    drawn = territory.mixture.logpdf(points) - territory.log_volume + np.log(NUM_WEIGHTED)
    log_weights = _feasible_logdensity(state, u) - drawn
    # One particle stands in, with next to no weight, should every draw have missed.
    u, log_weights = np.r_[u, cloud.positions[:1]], np.r_[log_weights, -1e300]
    kept = log_weights > -np.inf
    return Hill(state, effort, obstacle, territory, posterior.to_user(u[kept]), log_weights[kept])


def _feasible_logdensity(state: State, positions: np.ndarray) -> np.ndarray:
    """The emulator as the chains use it, with no benefit of the doubt at an edge."""
    values = replace(state.emulator, owns=None)(positions)
    rows = np.flatnonzero(np.isfinite(values))
    values[rows[state.emulator.margin(positions[rows]) <= 0]] = -np.inf
    return values


def _aim_for(aim: Errors, weight: float, num_hills: int) -> Errors:
    if num_hills > 1:
        aim = aim._replace(mass=SHARED_MASS_AIM * aim.mass)
    return aim.scaled(float(np.clip(np.sqrt(LIGHT / (weight + 1e-300)), 1, MAX_SLACK)))


def _among_rivals(atlas: Atlas, index: int, *adopted: np.ndarray) -> State:
    state, others = atlas.hills[index].state, atlas.territories
    del others[index]
    old = state.neighbourhood
    new = Neighbourhood(tuple(others), old.is_alone and not others, (*old.adopted, *adopted))
    return state._replace(neighbourhood=new)


def _with(atlas: Atlas, index: int, hill: Hill) -> Atlas:
    return atlas._replace(hills=(*atlas.hills[:index], hill, *atlas.hills[index + 1 :]))


def _following(atlas: Atlas, position: np.ndarray) -> Atlas:
    return atlas._replace(followed=atlas.followed | {position.tobytes()})


def _open_summits(atlas: Atlas, findings: Findings) -> list[Summit]:
    """Those that may hold mass and that no hill covers, heaviest first."""
    summits = [s for s in findings.summits if s.position.tobytes() not in atlas.followed]
    if not atlas.hills:
        return summits[:1]
    total = logsumexp(atlas.log_masses)
    return [
        s for s in summits if s.may_matter(total, findings.summits[0]) and not _covers(atlas, s)
    ]


def _covers(atlas: Atlas, summit: Summit) -> bool:
    position, log_masses = summit.position[None], atlas.log_masses
    value, noise = atlas.logdensity(position)[0], atlas.hills[0].state.posterior.quirks.noise
    with np.errstate(all="ignore"):
        proposed = logsumexp([t.logpdf(position)[0] for t in atlas.territories] + log_masses)
    return bool(
        summit.user_logdensity - value < TOO_LOW + 3 * noise and value - proposed < UNREACHED
    )


def _can_take(atlas: Atlas, summits: list[Summit]) -> bool:
    """Whether another hill is worth its calls. One that outweighs the rest always is."""
    if not atlas.hills:
        return True
    if len(atlas.hills) == MAX_HILLS:
        return False
    if summits[0].log_mass > logsumexp(atlas.log_masses) + NEGLIGIBLE_LOG_MASS / 2:
        return True
    # Summits on one ridge may yet be covered together, so their number alone does not decide.
    has_room = len(atlas.hills) < 2 or len(atlas.hills) + len(summits) <= MAX_HILLS + 2
    return has_room and not any(hill.obstacle for hill in atlas.hills)


def _uncovered_evaluations(atlas: Atlas, findings: Findings) -> list[tuple[np.ndarray, bool]]:
    """Where the surrogate is too low and it may matter, highest first; and if the mass is broad."""
    log_masses = atlas.log_masses
    main = atlas.hills[log_masses.argmax()].state
    posterior: Posterior = main.posterior
    data, noise = posterior.data(), posterior.quirks.noise
    # Heights are compared before the couplings, which mean nothing far from the particles.
    plain = posterior.coordinates._replace(couplings=())
    heights = data.logdensities - posterior.coordinates.log_jacobian(data.positions)
    in_plain = heights + plain.log_jacobian(plain.from_user(data.user_positions))
    draws = posterior.to_user(main.bulk.positions)
    typical = np.median(atlas.logdensity(draws) + plain.log_jacobian(plain.from_user(draws)))
    is_high = in_plain > typical + posterior.dim / 2 - posterior.depth + 2 * noise
    shares = findings.design_log_volumes(data.user_positions) + heights - logsumexp(log_masses)
    rows = np.flatnonzero(is_high | (shares > np.log(NEGLIGIBLE_DESIGN_SHARE) + 2 * noise))
    rows = rows[heights[rows] - atlas.logdensity(data.user_positions[rows]) > TOO_LOW + 4 * noise]
    return [
        (data.user_positions[row], not is_high[row]) for row in rows[np.argsort(-in_plain[rows])]
    ]


def _answered(
    learner: Learner,
    atlas: Atlas,
    position: np.ndarray,
    is_broad: bool,
    findings: Findings,
    aim: Errors,
) -> Atlas:
    """Fit an uncovered evaluation as part of its hill, or give it a hill of its own."""
    index = owners(atlas.territories, position[None])[0]
    hill = atlas.hills[index]
    posterior, emulator = hill.state.posterior, hill.state.emulator
    radius = np.linalg.norm(emulator.points(posterior.coordinates.from_user(position[None])))
    if radius < MAX_ADOPTION_RADIUS:
        return _relearned(learner, atlas, index, aim, position)
    start = posterior.using(findings.summits[0].posterior.coordinates)
    summit, first = search_from(start, position, findings.steps_at(position), learner.batch_size)
    return _with_hill(
        learner, atlas, first if is_broad or _covers(atlas, summit) else summit, findings, aim
    )
