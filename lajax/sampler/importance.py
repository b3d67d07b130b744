"""Sample by importance weights from the model itself, where no surrogate was good enough.

Draws x of the components' mixture q are cheap. Each is kept with a probability a(x) that follows
the surrogate, given the benefit of the doubt, and the model is called only at those. The weights

    w(x) = p(x) / (q(x) a(x))

are exact whatever the surrogate's errors, which only set how many calls an effective draw costs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from lajax.results import thresholds
from lajax.results.diagnostics import Check, compare
from lajax.sampler.learning.components import Components
from lajax.sampler.learning.error import optimistic
from lajax.sampler.learning.particles import resample
from lajax.sampler.posterior import Posterior
from lajax.sampler.stages import Request, Stage, Status

FIRST_CALLS, MAX_CALLS = 256, 8000
"""The first show how many are needed. Without a budget, a run that needs over the second stops."""
BLOCK = 4096
"""Draws of the mixture that are judged at once."""
KEPT_QUANTILE, DEFENSIVE_SHARE = 0.98, 0.1
"""A draw is surely kept from this quantile of the surrogate's weights. This share of the calls goes
to draws kept whatever it says, which bounds the weights where it is far too low."""


class Weighted(NamedTuple):
    """Positions, in the user's units, at which the model was called."""

    positions: Float[np.ndarray, "n full"]
    log_weights: Float[np.ndarray, " n"]
    """They sum to the evidence."""
    logdensities: Float[np.ndarray, " n"]
    predicted: Float[np.ndarray, " n"]

    @property
    def ess(self) -> float:
        if self.log_weights.max(initial=-np.inf) == -np.inf:
            return 0.0
        return float(1 / np.sum(softmax(self.log_weights) ** 2))

    @property
    def calls_needed(self) -> float:
        """Further ones, to be worth enough independent draws."""
        return len(self.positions) * (thresholds.MIN_IMPORTANCE_ESS / max(self.ess, 1) - 1)

    @property
    def check(self) -> Check:
        """The surrogate's errors there, and the efficiency and tail of the weights."""
        of_weights = compare(np.zeros(len(self.positions)), self.log_weights)
        return compare(self.predicted, self.logdensities)._replace(
            weight_efficiency=of_weights.weight_efficiency, pareto_k=of_weights.pareto_k
        )

    @property
    def has_passed(self) -> bool:
        return self.calls_needed <= 0 and not self.check.pareto_k > thresholds.MAX_PARETO_K

    def log_evidence(self) -> tuple[float, float]:
        return float(logsumexp(self.log_weights)), self.ess**-0.5

    def resampled(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The rows of `count` equally weighted draws, in random order."""
        return rng.permutation(resample(rng, softmax(self.log_weights), count))


def weigh(
    rng: np.random.Generator, posterior: Posterior, components: Components, batch_size: int
) -> Stage[Weighted]:
    """Call the model until the weights are worth enough draws, or that is out of reach."""
    proposal = _Proposal(rng, components)
    limit = MAX_CALLS if posterior.affordable == np.inf else posterior.affordable
    columns, count, status = [], FIRST_CALLS, Status()
    while True:
        count = batch_size * -(-count // batch_size)
        positions, log_proposals = proposal.draw(count)
        values = yield Request(positions, reserve=posterior.reserve, status=status)
        data = posterior.describe(positions[: len(values)], values)
        heights = data.logdensities - posterior.coordinates.log_jacobian(data.positions)
        predicted = components.logdensity(data.user_positions)
        columns.append(
            (data.user_positions, heights - log_proposals[: len(values)], heights, predicted)
        )
        found = Weighted(*map(np.concatenate, zip(*columns, strict=True)))
        size, needed = len(found.positions), found.calls_needed
        found = found._replace(
            log_weights=found.log_weights + proposal.log_share - np.log(max(size, 1))
        )
        is_hopeless = size + max(needed, 0.25 * size) > limit and posterior.affordable == np.inf
        if found.has_passed or len(values) < count or is_hopeless:
            return found
        # The efficiency tends to fall as rare large weights turn up, so it is measured again.
        count = int(min(max(needed * 1.05, 0.25 * size * (needed <= 0), 1), size))
        status = Status(calls_needed=needed)


class _Proposal:
    """The thinned mixture, whose density is q a / (the share that is kept)."""

    def __init__(self, rng: np.random.Generator, components: Components) -> None:
        self._rng, self._components = rng, components.pruned()
        self._shares = softmax(self._components.log_masses)
        self._num_drawn = self._num_kept = 0
        ratios = self._block()[2]
        self._sure = np.quantile(np.maximum(ratios, -1e300), KEPT_QUANTILE)
        usual = np.exp(np.minimum(ratios - self._sure, 0)).mean()
        self._least = DEFENSIVE_SHARE * max(usual, 1 - KEPT_QUANTILE)

    @property
    def log_share(self) -> float:
        return float(np.log(self._num_kept / self._num_drawn))

    def draw(
        self, count: int
    ) -> tuple[Float[np.ndarray, "count full"], Float[np.ndarray, " count"]]:
        """Positions, and log(q a) at each."""
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        while sum(len(part[0]) for part in parts) < count:
            positions, log_mixture, ratios = self._block()
            chances = np.maximum(np.exp(np.minimum(ratios - self._sure, 0)), self._least)
            is_kept = self._rng.uniform(size=len(chances)) < chances
            self._num_drawn, self._num_kept = (
                self._num_drawn + BLOCK,
                self._num_kept + is_kept.sum(),
            )
            parts.append((positions[is_kept], (log_mixture + np.log(chances))[is_kept]))
        positions, log_proposals = map(np.concatenate, zip(*parts, strict=True))
        return positions[:count], log_proposals[:count]

    def _block(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of `BLOCK` draws that the prior allows, log q, and the surrogate's log-weights."""
        members, parts = self._components.members, []
        for member, count in zip(members, self._rng.multinomial(BLOCK, self._shares), strict=True):
            u = member.basin.whitening.restore(member.basin.mixture.draw(self._rng, count))
            parts.append(member.state.posterior.to_user(u[member.state.posterior.allows(u)]))
        positions = self._rng.permutation(np.concatenate(parts))
        with np.errstate(all="ignore"):
            each = np.nan_to_num(
                [member.basin.logpdf(positions) for member in members], nan=-np.inf
            )
        log_mixture = logsumexp(each, axis=0, b=self._shares[:, None])
        heights = np.full(len(positions), -np.inf)
        for index, member in enumerate(members):
            rows, coordinates = each.argmax(axis=0) == index, member.basin.coordinates
            u = coordinates.from_user(positions[rows])
            emulator = replace(member.state.emulator, owns=None)
            heights[rows] = optimistic(emulator, 1.0, u) - coordinates.log_jacobian(u)
        is_drawn = np.isfinite(log_mixture)
        return positions[is_drawn], log_mixture[is_drawn], heights[is_drawn] - log_mixture[is_drawn]
