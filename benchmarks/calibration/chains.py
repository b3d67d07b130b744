"""Draws from a sloppy posterior, by many exact Markov chains in the prior's unit cube.

Such a posterior is made of thin sheets and plateaus, which no mixture covers well enough for
importance sampling. A rough mixture still makes a good Metropolis proposal, and carries chains
between modes. The evidence is by bridge sampling between the draws and that mixture.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, softmax

from benchmarks.calibration.mixture import Mixture
from benchmarks.calibration.tempering import next_power, resample

CHAINS = 2000
TEMPERING_SWEEPS = 6  # at each temperature and the least effort: more lose fewer modes
WARM_UP_EPOCHS = 6  # the mixture is refitted after each
FRESH_FITS = 3  # epochs that place the components anew, while mass is still moving between modes
EPOCH_SWEEPS = 20  # at the least effort
KEPT_SWEEPS = 200  # at the least effort
KEPT_STATES = 100  # of each chain, evenly spaced
COMPONENTS = 30  # and a third as many while tempering, which has fewer points to fit
FITTED_POINTS = 12_000
SHRINKAGE = 0.05  # in points; more would thicken the thin sheets
SHORTEST_SHIFT = 0.01  # of the cube's side
BRIDGE_DRAWS = 40_000

Loglikelihood = Callable[[np.ndarray], np.ndarray]


@dataclass
class Chains:
    """Each leaves the likelihood to the `power` invariant."""

    rng: np.random.Generator
    loglikelihood: Loglikelihood
    points: np.ndarray
    power: float = 0.0

    def __post_init__(self) -> None:
        self.values = self.loglikelihood(self.points)

    def run(self, mixture: Mixture, sweeps: int, kept: int = 1) -> np.ndarray:
        """The states after `kept` evenly spaced sweeps, end to end."""
        states = []
        for _ in range(kept):
            for _ in range(sweeps // kept):
                self._step(*mixture.move(self.rng, self.points))
                self._step(self.points + _shifts(self.rng, *self.points.shape))
                self._step(self.points + _shifts(self.rng, *self.points.shape))
            states.append(self.points.copy())
        return np.concatenate(states)

    def _step(self, proposed: np.ndarray, correction: np.ndarray | float = 0.0) -> None:
        values = _within_cube(self.loglikelihood, proposed)
        gain = self.power * (values - self.values) + correction
        accepted = gain > -self.rng.exponential(size=len(gain))
        self.points[accepted], self.values[accepted] = proposed[accepted], values[accepted]


def sample(
    rng: np.random.Generator,
    loglikelihood: Loglikelihood,
    truth: np.ndarray,
    truth_share: float,
    effort: int,
) -> tuple[np.ndarray, float]:
    """Draws, and the log evidence. That share of the chains starts at the truth, not the prior."""
    tempered = _temper(Chains(rng, loglikelihood, rng.random((CHAINS, len(truth)))), effort)
    count = round(truth_share * CHAINS)
    from_truth = Chains(rng, loglikelihood, np.tile(truth, (count, 1)), 1.0)
    from_truth.run(_fit(rng, tempered, COMPONENTS // 3), 2 * EPOCH_SWEEPS)

    draws = np.r_[from_truth.points, rng.permutation(tempered)[count:]]
    chains = Chains(rng, loglikelihood, draws.copy(), 1.0)
    for epoch in range(WARM_UP_EPOCHS):
        if epoch < FRESH_FITS:
            mixture = _fit(rng, draws, COMPONENTS)
        draws = chains.run(mixture, effort * EPOCH_SWEEPS, EPOCH_SWEEPS)
        mixture = mixture.refit(rng.permutation(draws)[:FITTED_POINTS], SHRINKAGE)
    draws = chains.run(mixture, effort * KEPT_SWEEPS, KEPT_STATES)
    return draws, _bridge(rng, loglikelihood, mixture, draws)


def _temper(chains: Chains, effort: int) -> np.ndarray:
    while chains.power < 1:
        power = next_power(chains.values, chains.power)
        chosen = resample(chains.rng, softmax((power - chains.power) * chains.values), CHAINS)
        chains = Chains(chains.rng, chains.loglikelihood, chains.points[chosen], power)
        chains.run(_fit(chains.rng, chains.points, COMPONENTS // 3), effort * TEMPERING_SWEEPS)
    return chains.points


def _fit(rng: np.random.Generator, points: np.ndarray, size: int) -> Mixture:
    return Mixture.fit(rng, rng.permutation(points)[:FITTED_POINTS], size, SHRINKAGE)


def _shifts(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """One length along one to three axes. In logarithms, that keeps a ratio or product of rates."""
    shifts, rows = np.zeros((count, dimension)), np.arange(count)
    lengths = rng.choice([-1, 1], count) * SHORTEST_SHIFT ** (rng.random(count) ** 2)
    for signs in ([0, 0, 0, 1], [0, 0, 0, 1, 1, -1], [1]):
        shifts[rows, rng.integers(dimension, size=count)] = lengths * rng.choice(signs, count)
    return shifts


def _within_cube(loglikelihood: Loglikelihood, points: np.ndarray) -> np.ndarray:
    values, inside = np.full(len(points), -np.inf), (abs(points - 0.5) < 0.5).all(-1)
    if inside.any():
        values[inside] = loglikelihood(points[inside])
    return values


def _bridge(
    rng: np.random.Generator, loglikelihood: Loglikelihood, mixture: Mixture, draws: np.ndarray
) -> float:
    """The log evidence at which either sample is as likely to be mistaken for the other."""
    posterior, proposal = (
        _within_cube(loglikelihood, points) - mixture.logpdf(points)
        for points in (rng.choice(draws, BRIDGE_DRAWS), mixture.draw(rng, BRIDGE_DRAWS))
    )

    def imbalance(log_evidence: float) -> float:
        return expit(proposal - log_evidence).sum() - expit(log_evidence - posterior).sum()

    return brentq(imbalance, posterior.min() - 50, posterior.max() + 50)
