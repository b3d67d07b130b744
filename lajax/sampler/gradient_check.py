"""Test the model's derivatives against its values, and go on without them if they are wrong.

Over a short step δ from x, the trapezoid rule holds to third order:

    f(x + δ) - f(x) = ½ (J(x) + J(x + δ)) δ

So derivatives that are right cost one call for each step. A step that fails is tried again, longer
and shorter, since noise spoils a short step and curvature a long one. An error in J is what remains
in proportion to δ.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior, may_call
from lajax.sampler.sensitivity import sensitivity
from lajax.sampler.stages import BudgetSpent, Stage
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import Coordinates

INEXACTNESS = 0.05
"""Derivatives that are off by less than this share are used, and their noise is learned."""
HARMLESS = 0.05
"""So are those off by this much log-density for each posterior standard deviation, which would move
a mean by as many standard deviations if the values did not correct it."""
FIRST_STEP, POSTERIOR_STEP = 1e-3, 0.05
"""In each parameter's scale, and in posterior standard deviations."""
RETRIES = np.array([0.1, 10.0])
"""Multiples of a step that failed."""
STEADY = 0.2
"""Two steps show the same error if it differs by less than this share."""
RECHECK_GROWTH = 2
"""While learning, the test is repeated each time that the gradients have grown by this factor."""


class Comparison(NamedTuple):
    """Over some steps from one evaluation, in the user's units."""

    site: Data
    ends: Data
    weights: Float[np.ndarray, " outputs"]
    """Turn each output into about a log-density."""

    @property
    def actual(self) -> Float[np.ndarray, "steps outputs"]:
        return (self.ends.values - self.site.values).reshape(-1, len(self.weights)) * self.weights

    def terms(
        self, at_site: np.ndarray, at_ends: np.ndarray
    ) -> Float[np.ndarray, "steps outputs inputs"]:
        """Each input's part of the change, if these were the derivatives."""
        moves = self.ends.inputs - self.site.inputs
        return (at_site + at_ends) / 2 * moves[:, None] * self.weights[:, None]

    @property
    def errors(self) -> Float[np.ndarray, "steps outputs"]:
        return self.actual - self.terms(self.site.gradients, self.ends.gradients).sum(axis=2)

    @property
    def sizes(self) -> Float[np.ndarray, " steps"]:
        """Of the change, had the inputs' parts not cancelled."""
        terms = self.terms(self.site.gradients, self.ends.gradients)
        return np.maximum(np.linalg.norm(terms, axis=(1, 2)), np.linalg.norm(self.actual, axis=1))


def at_start(
    posterior: Posterior, site: Data, scale: Float[np.ndarray, " full"]
) -> Stage[Posterior]:
    """Test at one evaluated `site`, for one call. Derivatives are left out only if surely wrong."""
    if not _sloped(site).any():
        return posterior
    step = _first_step(posterior, scale)[None]
    return (yield from _tested(posterior, site, site, step, 0.0))


def first_point(
    posterior: Posterior, start: Float[np.ndarray, " full"], scale: Float[np.ndarray, " full"]
) -> Float[np.ndarray, "1 full"]:
    """What `at_start` will ask for, should the model turn out to give derivatives."""
    return _moved(posterior, start[None], _first_step(posterior, scale)[None])


def in_posterior(
    posterior: Posterior, data: Data, whitening: Whitening, num_tested: int
) -> Stage[tuple[Posterior, int]]:
    """Test where the mass is, if that is due. Derivatives are kept only if they pass.

    An error that was lost in the steep slopes at the start may be all that there is at the mode.
    `whitening` is of the posterior's positions. `num_tested` is 0 at first, and then what this
    returned the last time.
    """
    data = data.select(_sloped(data))
    if len(data.values) <= RECHECK_GROWTH * num_tested:
        return posterior, num_tested
    highest = data.select(np.argsort(-data.logdensities))
    depths = highest.logdensities[0] - highest.logdensities
    typical = np.abs(depths - posterior.dim / 2).argmin()
    # One direction may by chance miss the error of a log-density, but hardly that of every output.
    sites = highest.select([0, typical] if posterior.has_simulator else [0, 0, typical])
    directions = np.random.default_rng(len(data.values)).normal(size=sites.positions.shape)
    if not posterior.has_simulator:  # Uphill, a wrong factor cannot cancel.
        directions[-1] = np.copysign(directions[-1], whitening.rows @ sites.gradients[-1, 0])
    nudge = 1e-3  # Short enough that no step passes through the cut of a periodic parameter.
    ends = posterior.to_user(sites.positions + nudge * directions @ whitening.rows)
    steps = (ends - posterior.to_user(sites.positions)) * POSTERIOR_STEP / nudge
    tested = yield from _tested(posterior, highest, sites, steps, HARMLESS * POSTERIOR_STEP)
    return tested, len(data.values)


def _tested(
    posterior: Posterior, highest: Data, sites: Data, steps: np.ndarray, harmless: float
) -> Stage[Posterior]:
    """If `harmless` is 0, the posterior's scale is not known, and a later test will be sharper."""
    plain = posterior.using(Coordinates.plain(posterior.coordinates.box))
    sites, weights = plain.converted(sites), sensitivity(posterior, highest)
    with suppress(BudgetSpent):
        first = yield from _compared(plain, sites, steps, weights)
        for row in reversed(range(len(steps))):
            if not _fails(first[row], harmless):
                continue
            site = sites.select([row])
            taken = first[row].ends.user_positions - site.user_positions
            shorter, longer = yield from _compared(
                plain, site.join(site), RETRIES[:, None] * taken, weights
            )
            tried = [(RETRIES[0], shorter), (1.0, first[row]), (RETRIES[1], longer)]
            tried = [(size, each) for size, each in tried if len(each.ends.values)]
            if not all(_fails(each, size * harmless) for size, each in tried):
                continue
            if size := _steady_size(tried):
                fault = yield from _diagnosis(plain, site, size * steps, weights)
                return _without_gradients(posterior, fault)
            if harmless:
                return _without_gradients(posterior, "the values are too rough to confirm them")
    return posterior


def _compared(
    plain: Posterior, sites: Data, steps: Float[np.ndarray, "n full"], weights: np.ndarray
) -> Stage[list[Comparison]]:
    """One for each step. It is empty if the step's end has no value or no derivatives."""
    ends, box = _moved(plain, sites.user_positions, steps), plain.coordinates.box
    rows = np.flatnonzero(may_call(plain.density, box, ends))
    found = (yield from plain.evaluate_user(ends[rows])) if len(rows) else sites.select([])
    return [
        Comparison(sites.select([row]), found.select((rows == row) & _sloped(found)), weights)
        for row in range(len(steps))
    ]


def _fails(comparison: Comparison, harmless: float) -> bool:
    return len(comparison.ends.values) > 0 and bool(
        np.linalg.norm(comparison.errors) > INEXACTNESS * comparison.sizes[0] + harmless
    )


def _steady_size(tried: list[tuple[float, Comparison]]) -> float:
    """The length of a step whose error is in proportion to that of a shorter one, or 0."""
    for (short, before), (size, after) in zip(tried, tried[1:], strict=False):
        change = np.linalg.norm(before.errors * size / short - after.errors)
        if before.actual.any() and change < STEADY * np.linalg.norm(after.errors):
            return size
    return 0.0


def _diagnosis(
    plain: Posterior, site: Data, steps: Float[np.ndarray, "n full"], weights: np.ndarray
) -> Stage[str]:
    """Step along each parameter, and say which common mistake explains the changes best."""
    axes = np.diag(np.abs(steps).max(axis=0))[plain.coordinates.free]
    each: list[Comparison] = []
    with suppress(BudgetSpent):
        each = yield from _compared(plain, site.select([0] * len(axes)), axes / 10, weights)
    names = [name for name, one in zip(plain.names, each, strict=False) if len(one.ends.values)]
    if not names:
        return "they disagree with its values"
    ends = site.select([])
    for one in each:
        ends = ends.join(one.ends)
    whole = Comparison(site, ends, weights)
    with np.errstate(all="ignore"):
        for fault, predicted in _mistakes(plain, whole).items():
            misses = np.linalg.norm(whole.actual - predicted, axis=1)
            if np.all(misses <= 2 * INEXACTNESS * np.linalg.norm(whole.actual, axis=1)):
                return fault
    shares = np.linalg.norm(whole.errors, axis=1) / (whole.sizes + 1e-300)
    worst = shares.argmax()
    return f"they disagree with its values, most of all by {shares[worst]:.0%} for {names[worst]}"


def _mistakes(plain: Posterior, whole: Comparison) -> dict[str, np.ndarray]:
    """The changes that the derivatives would predict, were each mistake undone."""
    pair = whole.site, whole.ends
    outputs, inputs = whole.site.gradients.shape[1:]
    undone = {
        "their sign is reversed": [-x.gradients for x in pair],
        "they are by the logarithms of the parameters": [
            x.gradients / x.inputs[:, None] for x in pair
        ],
        "they are by the base-10 logarithms of the parameters": [
            x.gradients / x.inputs[:, None] / np.log(10) for x in pair
        ],
    }
    if plain.has_simulator:
        undone["they are of the logarithms of the outputs"] = [
            x.gradients * x.values.reshape(-1, outputs, 1) for x in pair
        ]
    if outputs == inputs:
        undone["the Jacobian is transposed"] = [x.gradients.transpose(0, 2, 1) for x in pair]
    changes = {fault: whole.terms(*ends).sum(axis=2) for fault, ends in undone.items()}
    given = whole.actual - whole.errors
    factor = np.vdot(given, given) / np.vdot(given, whole.actual)
    changes[f"they are {factor:.2g} times what its values imply"] = given / factor
    if not plain.has_simulator:
        before, after = (plain.density.logprior_rows(x.user_positions) for x in pair)
        changes["they include the prior's, and its values do not"] = (
            given - (after - before)[:, None]
        )
    return changes


def _without_gradients(posterior: Posterior, fault: str) -> Posterior:
    warnings.warn(note(fault), stacklevel=2)
    return posterior.having(wrong_gradients=fault)


def note(fault: str) -> str:
    return (
        f"The model's derivatives are not used, as {fault}. The run takes more calls without them."
    )


def _first_step(posterior: Posterior, scale: np.ndarray) -> Float[np.ndarray, " full"]:
    box, rng = posterior.coordinates.box, np.random.default_rng(0)
    shares = rng.uniform(0.5, 1, len(scale)) * rng.choice([-1, 1], len(scale))
    return FIRST_STEP * shares * np.fmin(scale, box.upper - box.lower)


def _moved(posterior: Posterior, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each parameter goes the other way if it would pass a bound."""
    box = posterior.coordinates.box
    ends = positions + steps
    return box.clip(np.where(box.clip(ends) == ends, ends, positions - steps))


def _sloped(data: Data) -> np.ndarray:
    is_known = np.isfinite(data.gradients).all(axis=(1, 2)) & bool(data.gradients.size)
    return is_known & np.isfinite(data.logdensities)
