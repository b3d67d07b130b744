"""Learn as many components as it takes to cover the posterior, and weigh them.

The components divide the space between them by their basins. The heaviest optimum is learned
first. Another gets a component only if none so far covers it or lies next to it, so that many
optima along one ridge cost no more than one. A component's mass is found by importance sampling of
its emulator.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from lajax.results.problems import Kind
from lajax.results.thresholds import COVERAGE_DIM, MIN_COVERAGE, NEGLIGIBLE_LOG_MASS, TOO_LOW
from lajax.sampler.learning import state as steps
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Effort, Learner, Report, report
from lajax.sampler.learning.particles import Particles
from lajax.sampler.learning.state import Neighbourhood, State
from lajax.sampler.learning.tail_probes import is_surprising
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.search.explore import Explorer
from lajax.sampler.search.optimum import LocalOptimum
from lajax.sampler.settings import WIDE
from lajax.sampler.stages import BudgetSpent, Stage
from lajax.surrogate.component import Basin, Component, owners
from lajax.surrogate.gp.whitening import Whitening

MAX_COMPONENTS = 8
"""Each costs about as many calls as a whole posterior, and slows every step of the chains."""
NUM_WEIGHTED = 6000
"""Importance draws from each component. More weigh it more exactly, and cost time in proportion."""
LIGHT, MAX_SLACK = 0.1, 3.0
"""A component with less than this weight may miss the aim by √(this / weight), up to the slack."""
SHARED_MASS_AIM = 0.7
"""With several components, their masses set their weights, so the aim for those is this much
lower."""
UNREACHED = 3.0
"""An optimum is not covered if the log-posterior there exceeds the basins' by this much."""
NEGLIGIBLE_DESIGN_SHARE = 0.005
"""A point of the design that stands for less of the mass than this is let be."""
MAX_ADOPTION_RADIUS = 30.0
"""An uncovered evaluation within this many standard deviations of a component is fitted as part of
it."""
NEAR = 6.0
"""So is an optimum within this many along every parameter: it is on a branch of the same ridge."""
MAX_ALARMS = 12
"""Uncovered evaluations that are followed up before the run gives in."""


class Member(NamedTuple):
    """One component, as last learned. `positions` are importance draws, in the user's units."""

    state: State
    effort: Effort
    obstacle: Kind | None
    basin: Basin
    positions: Float[np.ndarray, "n full"]
    log_weights: Float[np.ndarray, " n"]
    """They sum to the component's mass, were it to own every one of the `positions`."""


class Components(NamedTuple):
    """The components, and the leads that have been followed up."""

    members: tuple[Member, ...] = ()
    followed: frozenset[bytes] = frozenset()
    num_alarms: int = 0
    uncovered: tuple[np.ndarray, ...] = ()
    """Positions, in the user's units, that may hold mass and that were left without a component."""
    num_too_many: int = 0
    """Optima among them, if there were more than `MAX_COMPONENTS`."""

    @property
    def basins(self) -> list[Basin]:
        return [component.basin for component in self.members]

    @property
    def log_weights(self) -> list[np.ndarray]:
        """Those of each component's draws, with -inf for the ones that another component owns."""
        return [
            np.where(
                owners(self.basins, component.positions) == index,
                component.log_weights,
                -np.inf,
            )
            for index, component in enumerate(self.members)
        ]

    @property
    def log_masses(self) -> Float[np.ndarray, " components"]:
        return np.maximum([logsumexp(each) for each in self.log_weights], -1e300)

    @property
    def is_covered(self) -> bool:
        """Whether the particles, by which the errors were judged, reached the surrogate's mass."""
        if self.members[0].state.posterior.dim > COVERAGE_DIM:
            return True
        weights = softmax(np.maximum(np.concatenate(self.log_weights), -1e301))
        return bool(weights @ weights * MIN_COVERAGE * NUM_WEIGHTED < 1)

    def logdensity(self, positions: Float[np.ndarray, "n full"]) -> Float[np.ndarray, " n"]:
        """The emulated log-posterior, in the user's units."""
        values, owner = np.full(len(positions), -np.inf), owners(self.basins, positions)
        for index, component in enumerate(self.members):
            coordinates = component.basin.coordinates
            rows = (owner == index) & coordinates.box.contains(positions)
            u = coordinates.from_user(positions[rows])
            values[rows] = _feasible_logdensity(component.state, u) - coordinates.log_jacobian(u)
        return values

    def by_owner(self, positions: Float[np.ndarray, "n full"]) -> list[tuple[State, np.ndarray]]:
        """Each component's state, with those of `positions` that it owns, in its coordinates."""
        owner = owners(self.basins, positions)
        return [
            (component.state, component.basin.coordinates.from_user(positions[owner == index]))
            for index, component in enumerate(self.members)
        ]

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count full"]:
        positions = np.concatenate([component.positions for component in self.members])
        return rng.choice(
            positions, count, p=softmax(np.maximum(np.concatenate(self.log_weights), -1e301))
        )

    def pruned(self) -> "Components":
        """Without the components that turned out to weigh nothing."""
        matters = self.log_masses > self.log_masses.max() - NEGLIGIBLE_LOG_MASS
        matters[self.log_masses.argmax()] = True
        return self._replace(members=tuple(itertools.compress(self.members, matters)))

    def frozen(self) -> list[Component]:
        log_weights = self.log_masses - logsumexp(self.log_masses)
        return [
            component.state.emulator.component(component.basin, log_weight)
            for component, log_weight in zip(self.members, log_weights, strict=True)
        ]

    def aims(self, aim: Errors) -> list[Errors]:
        """Each component's own."""
        return [_aim_for(aim, weight, len(self.members)) for weight in softmax(self.log_masses)]

    def reports(self, aim: Errors) -> list[Report]:
        """Those of the components that matter and were not learned, heaviest first."""
        log_masses, aims = self.log_masses, self.aims(aim)
        return [
            report(component.state, component.effort, component.obstacle, aims[index])
            for index in np.argsort(-log_masses)
            if (component := self.members[index]).obstacle
            and log_masses[index] > log_masses.max() - NEGLIGIBLE_LOG_MASS
        ]


def cover(
    learner: Learner, components: Components, explorer: Explorer, aim: Errors
) -> Stage[Components]:
    """Learn components until each is within its aim, and no optimum or evaluation is left out."""
    while True:
        components = yield from _improved(learner, components, aim)
        optima = _open_optima(components, explorer)
        if (
            optima
            and components.members
            and (index := _host(components, optima[0].position)) is not None
        ):
            near = [o.position for o in optima if _host(components, o.position) == index]
            components = components._replace(followed=components.followed | {*map(bytes, near)})
            components = yield from _relearned(learner, components, index, aim, *near)
            continue
        if optima and _can_take(components, optima):
            components = yield from _with_component(
                learner, _following(components, optima[0].position), optima[0], explorer, aim
            )
            continue
        if optima:
            too_many = len(optima) * (len(components.members) + len(optima) > MAX_COMPONENTS)
            return components._replace(
                uncovered=tuple(s.position for s in optima), num_too_many=too_many
            )
        alarms = _uncovered_evaluations(components, explorer)
        fresh = [alarm for alarm in alarms if alarm[0].tobytes() not in components.followed]
        is_stuck = (
            any(component.obstacle for component in components.members)
            or len(components.members) == MAX_COMPONENTS
        )
        if not fresh or is_stuck or components.num_alarms == MAX_ALARMS:
            return components._replace(uncovered=tuple(position for position, _ in fresh))
        components = _following(components, fresh[0][0])._replace(
            num_alarms=components.num_alarms + 1
        )
        components = yield from _answered(learner, components, *fresh[0], explorer, aim)


def refitted(learner: Learner, components: Components, held_out: Data, probes: Data) -> Components:
    """Test the components at the check's points, and then fit them to those too."""
    basins, rng = components.basins, learner.rng
    for index, component in enumerate(components.members):
        state, effort = _among_rivals(components, index), component.effort
        own, own_probes = (
            state.posterior.converted(data.select(owners(basins, data.user_positions) == index))
            for data in (held_out, probes)
        )
        if is_surprising(state, own.join(own_probes)) and state.posterior.affordable:
            effort = effort._replace(cloud_at_probes=None)
        elif learner.defers_probes:
            effort = effort._replace(cloud_at_probes=state.posterior.to_user(state.bulk.positions))
        state = steps.record(state, own) if len(own.values) else state
        state, cloud = steps.settle(rng, steps.refit(state, state.posterior))
        components = _with(
            components, index, _surveyed(rng, state, effort, cloud, component.obstacle)
        )
    return components


def _improved(learner: Learner, components: Components, aim: Errors) -> Stage[Components]:
    for index, own_aim in enumerate(components.aims(aim) if components.members else []):
        component, state = components.members[index], _among_rivals(components, index)
        if component.obstacle:
            continue
        if not components.is_covered:  # The heaviest draws lie where no particle has been.
            heaviest = np.argsort(-components.log_weights[index])[: steps.SUSPECTS_A_ROUND]
            suspects = np.r_[state.suspects, component.positions[heaviest]]
            state = steps.move(learner.rng, state._replace(suspects=suspects))
        is_unprobed = component.effort.cloud_at_probes is None and not learner.defers_probes
        if state.shortfalls(own_aim) or is_unprobed:
            learned = yield from learner.improve(state, component.effort, own_aim)
            components = _with(components, index, _surveyed(learner.rng, *learned))
    return components


def _relearned(
    learner: Learner, components: Components, index: int, aim: Errors, *adopted: np.ndarray
) -> Stage[Components]:
    """Learn one component further, among its present rivals and with any `adopted` evaluations."""
    state = _among_rivals(components, index, *adopted)
    state = steps.move(learner.rng, steps.refit(state, state.posterior))
    learned = yield from learner.improve(
        state, components.members[index].effort, components.aims(aim)[index]
    )
    return _with(components, index, _surveyed(learner.rng, *learned))


def _with_component(
    learner: Learner, components: Components, optimum: LocalOptimum, explorer: Explorer, aim: Errors
) -> Stage[Components]:
    posterior, weight = optimum.posterior, 1.0
    if components.members:
        posterior = components.members[-1].state.posterior.using(posterior.coordinates)
        weight = softmax(np.r_[optimum.log_mass, components.log_masses])[0]
    is_alone = not components.members and len(explorer.optima) == 1
    neighbourhood = Neighbourhood(tuple(components.basins), is_alone)
    state = steps.init(
        learner.rng, posterior, optimum.whitening, neighbourhood, learner.batch_size >= WIDE
    )
    learned = yield from learner.improve(
        state, Effort.on(state), _aim_for(aim, weight, len(components.members) + 1)
    )
    return _with(components, len(components.members), _surveyed(learner.rng, *learned))


def _surveyed(
    rng: np.random.Generator, state: State, effort: Effort, cloud: Particles, obstacle: Kind | None
) -> Member:
    """Fit the component's basin to `cloud`, and draw from that to weigh it."""
    posterior, marks = state.posterior, state.landmarks
    basin = steps.basin(rng, posterior, cloud, Particles(marks, state.emulator(marks), 1.0))
    points = basin.mixture.draw(rng, NUM_WEIGHTED)
    u = basin.whitening.restore(points)
    drawn = basin.mixture.logpdf(points) - basin.log_volume + np.log(NUM_WEIGHTED)
    log_weights = _feasible_logdensity(state, u) - drawn
    # One particle stands in, with next to no weight, should every draw have missed.
    u, log_weights = np.r_[u, cloud.positions[:1]], np.r_[log_weights, -1e300]
    kept = log_weights > -np.inf
    return Member(state, effort, obstacle, basin, posterior.to_user(u[kept]), log_weights[kept])


def _feasible_logdensity(state: State, positions: np.ndarray) -> np.ndarray:
    """The emulator as the chains use it, with no benefit of the doubt at an edge."""
    values = replace(state.emulator, owns=None)(positions)
    rows = np.flatnonzero(np.isfinite(values))
    values[rows[state.emulator.margin(positions[rows]) <= 0]] = -np.inf
    return values


def _aim_for(aim: Errors, weight: float, num_components: int) -> Errors:
    if num_components > 1:
        aim = aim._replace(mass=SHARED_MASS_AIM * aim.mass)
    return aim.scaled(float(np.clip(np.sqrt(LIGHT / (weight + 1e-300)), 1, MAX_SLACK)))


def _among_rivals(components: Components, index: int, *adopted: np.ndarray) -> State:
    state, others = components.members[index].state, components.basins
    del others[index]
    old = state.neighbourhood
    new = Neighbourhood(tuple(others), old.is_alone and not others, (*old.adopted, *adopted))
    return state._replace(neighbourhood=new)


def _with(components: Components, index: int, component: Member) -> Components:
    return components._replace(
        members=(*components.members[:index], component, *components.members[index + 1 :])
    )


def _following(components: Components, position: np.ndarray) -> Components:
    return components._replace(followed=components.followed | {position.tobytes()})


def _open_optima(components: Components, explorer: Explorer) -> list[LocalOptimum]:
    """Those that may hold mass and that no component covers, heaviest first."""
    optima = [s for s in explorer.optima if s.position.tobytes() not in components.followed]
    if not components.members:
        return optima[:1]
    total = logsumexp(components.log_masses)
    return [
        s for s in optima if s.may_matter(total, explorer.optima[0]) and not _covers(components, s)
    ]


def _covers(components: Components, optimum: LocalOptimum) -> bool:
    position, log_masses = optimum.position[None], components.log_masses
    value, noise = (
        components.logdensity(position)[0],
        components.members[0].state.posterior.irregularities.noise,
    )
    with np.errstate(all="ignore"):
        proposed = logsumexp([t.logpdf(position)[0] for t in components.basins] + log_masses)
    return bool(
        optimum.user_logdensity - value < TOO_LOW + 3 * noise and value - proposed < UNREACHED
    )


def _host(components: Components, position: np.ndarray) -> int | None:
    """The component that an optimum lies within or next to, along every parameter, if any does."""
    for index, component in enumerate(components.members):
        state = component.state
        plain = state.posterior.coordinates._replace(couplings=())
        cloud = plain.from_user(state.posterior.to_user(state.bulk.positions))
        is_near = np.abs(plain.from_user(position) - cloud.mean(axis=0)) < NEAR * cloud.std(axis=0)
        if is_near.all() and not component.obstacle:
            return index
    return None


def _can_take(components: Components, optima: list[LocalOptimum]) -> bool:
    """Whether another component is worth its calls. One that outweighs the rest always is."""
    if not components.members:
        return True
    if len(components.members) == MAX_COMPONENTS:
        return False
    if optima[0].log_mass > logsumexp(components.log_masses) + NEGLIGIBLE_LOG_MASS / 2:
        return True
    # Optima on one ridge may yet be covered together, so their number alone does not decide.
    has_room = (
        len(components.members) < 2 or len(components.members) + len(optima) <= MAX_COMPONENTS + 2
    )
    return has_room and not any(component.obstacle for component in components.members)


def _uncovered_evaluations(
    components: Components, explorer: Explorer
) -> list[tuple[np.ndarray, bool]]:
    """Where the surrogate is too low and it may matter, highest first; and if the mass is broad."""
    log_masses = components.log_masses
    main = components.members[log_masses.argmax()].state
    posterior: Posterior = main.posterior
    data, noise = posterior.data(), posterior.irregularities.noise
    # Heights are compared before the couplings, which mean nothing far from the particles.
    plain = posterior.coordinates._replace(couplings=())
    heights = data.logdensities - posterior.coordinates.log_jacobian(data.positions)
    in_plain = heights + plain.log_jacobian(plain.from_user(data.user_positions))
    draws = posterior.to_user(main.bulk.positions)
    typical = np.median(components.logdensity(draws) + plain.log_jacobian(plain.from_user(draws)))
    is_high = in_plain > typical + posterior.dim / 2 - posterior.depth + 2 * noise
    shares = _design_log_volumes(explorer, data.user_positions) + heights - logsumexp(log_masses)
    rows = np.flatnonzero(is_high | (shares > np.log(NEGLIGIBLE_DESIGN_SHARE) + 2 * noise))
    rows = rows[
        heights[rows] - components.logdensity(data.user_positions[rows]) > TOO_LOW + 4 * noise
    ]
    return [
        (data.user_positions[row], not is_high[row]) for row in rows[np.argsort(-in_plain[rows])]
    ]


def _design_log_volumes(
    explorer: Explorer, positions: Float[np.ndarray, "n full"]
) -> Float[np.ndarray, " n"]:
    """Roughly the volume that each position stands for; -inf if it is not of the design."""
    u, coordinates = explorer.queue.pool.positions, explorer.posterior.coordinates
    if len(u) <= 2 * u.shape[1] or not np.ptp(u, axis=0).all():
        return np.full(len(positions), -np.inf)
    each = Whitening.of(u).log_volume + u.shape[1] / 2 * np.log(12) - np.log(len(u))
    known = dict(
        zip(
            map(bytes, explorer.queue.pool.user_positions),
            each + coordinates.log_jacobian(u),
            strict=True,
        )
    )
    return np.array([known.get(bytes(position), -np.inf) for position in positions])


def _answered(
    learner: Learner,
    components: Components,
    position: np.ndarray,
    is_broad: bool,
    explorer: Explorer,
    aim: Errors,
) -> Stage[Components]:
    """Fit an uncovered evaluation as part of its component, or give it a component of its own."""
    index = owners(components.basins, position[None])[0]
    component = components.members[index]
    posterior, emulator = component.state.posterior, component.state.emulator
    radius = np.linalg.norm(emulator.points(posterior.coordinates.from_user(position[None])))
    if radius < MAX_ADOPTION_RADIUS:
        return (yield from _relearned(learner, components, index, aim, position))
    data = explorer.posterior.data()
    site = data.select([(data.user_positions == position).all(axis=1).argmax()])
    try:
        optimum, first = yield from explorer.search_from(site)
    except BudgetSpent:
        return components._replace(
            followed=components.followed - {position.tobytes()}, num_alarms=MAX_ALARMS
        )
    optimum = first if is_broad or _covers(components, optimum) else optimum
    return (yield from _with_component(learner, components, optimum, explorer, aim))
