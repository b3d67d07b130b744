"""A problem's answer, by importance sampling on the true model, checked against a second try.

The work is done in coordinates where the prior is standard normal. Tempering finds the posterior,
a mixture is fitted to it and refitted to its own weighted draws, and fresh draws from that mixture
give the estimates. So the particles' errors affect only the efficiency. A sloppy posterior is
drawn from by `chains` instead.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from benchmarks.calibration import chains
from benchmarks.calibration.mixture import Mixture
from benchmarks.calibration.tempering import resample, temper
from benchmarks.problems.problem import AIM, TAILS, Errors

AGREEMENT = 0.03  # between two estimates: in standard deviations, and in the log evidence
EFFORTS = (1, 2, 4, 8, 16, 32)  # tried in turn, as multiples of the next three
PARTICLES = 1500
PILOT_DRAWS = 12_000
EFFECTIVE_DRAWS = 40_000
MIN_EFFICIENCY = 0.1  # below it, a better proposal is cheaper than more draws
COMPONENTS = 10  # at the least effort, and growing as its square root
REFITS = 2
BATCH = 2000  # small enough to stay in the processor's cache
MAX_TRUTH_WEIGHT = 0.01  # of all the draws' weight; more means that the truth's region was missed
EDGE = 8.0  # the prior has no mass to speak of further out, where its maps round to their limits
NUM_CUTS = 64

CHAIN_AGREEMENT = (AIM.mean / 2, AIM.quantile / 2, 0.1)  # the last is for the log evidence
CHAIN_EFFORTS = (1, 3, 9, 27)
TRUTH_SHARES = (0.05, 0.5)  # of the chains; unequal, so that a mode that traps them shows
NORMAL_SCORES = np.linspace(-3, 3, 121)


class Target(NamedTuple):
    from_normal: Callable[[np.ndarray], np.ndarray]
    loglikelihood: Callable[[np.ndarray], np.ndarray]
    normal_truth: np.ndarray
    periodic: dict[int, tuple[float, float]]  # the range of each periodic coordinate
    log_prior_mass: float

    def normal_loglikelihood(self, z: np.ndarray) -> np.ndarray:
        return self.loglikelihood(self.from_normal(np.clip(z, -EDGE, EDGE)))


@dataclass(frozen=True, eq=False)
class Reference:
    mean: np.ndarray
    sd: np.ndarray
    tails: np.ndarray  # the 5% and 95% quantiles, of shape (2, dimension)
    log_evidence: float
    cuts: np.ndarray | float = 0.0
    """A periodic coordinate is scored on (cut, cut + period), where its variance is least."""
    periods: np.ndarray | float = 0.0  # zero for the other coordinates
    disagreement: float = np.nan  # the worst between the two estimates that were pooled
    quantiles: np.ndarray | None = None
    """A sloppy posterior's, at `NORMAL_SCORES`, with a row for each coordinate.

    A quantile on a thin plateau moves by standard deviations between sets of exact draws. So its
    error is the lesser of its distance, and the distance that misplaces as much of a Gaussian.
    """

    @classmethod
    def from_json(cls, text: str) -> "Reference":
        fields = json.loads(text)
        return cls(**{k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()})

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=np.ndarray.tolist, indent=2) + "\n"

    def errors(self, draws: np.ndarray) -> Errors:
        """Score `draws`, of shape (..., dimension)."""
        points = _unwrap(np.reshape(draws, (-1, len(self.mean))), self.cuts, self.periods)
        return self.gaps(points.mean(0), np.quantile(points, TAILS, axis=0))

    def gaps(self, mean: np.ndarray, tails: np.ndarray) -> Errors:
        misses = abs(tails - self.tails) / self.sd
        if self.quantiles is not None:
            columns = zip(tails.T, self.quantiles, strict=True)
            scores = [np.interp(*column, NORMAL_SCORES, -np.inf, np.inf) for column in columns]
            misses = np.minimum(misses, abs(scores - ndtri(TAILS)).T)
        return Errors(float(np.max(abs(mean - self.mean) / self.sd)), float(np.max(misses)))


class Weighted(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray  # their exponentials sum to the evidence
    truth_weight: float  # the share that a draw at the truth would have had


def compute(target: Target) -> Reference:
    """Pool two independent estimates, made with more effort each time until they agree."""
    for effort in EFFORTS:
        pair = [weighted_draws(np.random.default_rng([effort, i]), target, effort) for i in (0, 1)]
        circles = _circles(pair[0], target.periodic)
        first, second = (_summarise(draws.points, draws.log_weights, *circles) for draws in pair)
        disagreement = np.max(
            [*first.gaps(second.mean, second.tails), abs(first.log_evidence - second.log_evidence)]
        )
        # The truth is an exact draw from the posterior, so it shows a mode that both have missed.
        if disagreement <= AGREEMENT and all(d.truth_weight <= MAX_TRUTH_WEIGHT for d in pair):
            points = np.concatenate([draws.points for draws in pair])
            log_weights = np.concatenate([draws.log_weights for draws in pair]) - np.log(2)
            pooled = _summarise(points, log_weights, *circles)
            return replace(pooled, disagreement=float(disagreement))
    raise RuntimeError(
        f"No reference: at the greatest effort two estimates differ by {disagreement:.3g}, and a "
        f"draw at the truth would have {max(d.truth_weight for d in pair):.2g} of their weight."
    )


def compute_by_chains(target: Target) -> Reference:
    """As `compute`, for a sloppy posterior with no periodic coordinate."""
    for effort in CHAIN_EFFORTS:
        pair = [
            chains.sample(
                np.random.default_rng([effort, index]),
                lambda shares: target.normal_loglikelihood(ndtri(shares)),
                ndtr(target.normal_truth),
                truth_share,
                effort,
            )
            for index, truth_share in enumerate(TRUTH_SHARES)
        ]
        first, second = (_summarise_chains(target, [run]) for run in pair)
        gaps = *first.gaps(second.mean, second.tails), abs(first.log_evidence - second.log_evidence)
        if np.less_equal(gaps, CHAIN_AGREEMENT).all():
            return replace(_summarise_chains(target, pair), disagreement=max(gaps))
    raise RuntimeError(
        f"No reference: at the greatest effort two estimates differ by {max(gaps):.3g}."
    )


def _summarise_chains(target: Target, runs: list[tuple[np.ndarray, float]]) -> Reference:
    draws, log_evidences = zip(*runs, strict=True)
    points = target.from_normal(ndtri(np.concatenate(draws)))
    return Reference(
        points.mean(0),
        points.std(0),
        np.quantile(points, TAILS, axis=0),
        float(np.mean(log_evidences)) + target.log_prior_mass,
        quantiles=np.quantile(np.sort(points.T), ndtr(NORMAL_SCORES), axis=1).T,
    )


def weighted_draws(rng: np.random.Generator, target: Target, effort: int = 1) -> Weighted:
    proposal = _adapt(rng, target, effort)
    wanted = effort * EFFECTIVE_DRAWS
    points, log_weights = _importance(rng, target, proposal, wanted)
    efficiency = max(MIN_EFFICIENCY, 1 / np.sum(softmax(log_weights) ** 2) / len(points))
    more = _importance(rng, target, proposal, int(wanted / efficiency) - wanted + 1)
    points, log_weights = np.r_[points, more[0]], np.r_[log_weights, more[1]]
    at_truth = _log_weights(target, proposal, target.normal_truth[None])[0]
    return Weighted(
        target.from_normal(np.clip(points, -EDGE, EDGE)),
        log_weights - np.log(len(points)) + target.log_prior_mass,
        float(np.exp(at_truth - np.logaddexp(at_truth, logsumexp(log_weights)))),
    )


def _adapt(rng: np.random.Generator, target: Target, effort: int) -> Mixture:
    count, size = effort * PARTICLES, round(COMPONENTS * effort**0.5)
    particles = temper(rng, target.normal_loglikelihood, len(target.normal_truth), count)
    proposal = Mixture.fit(rng, particles, size)
    for _ in range(REFITS):
        points, log_weights = _importance(rng, target, proposal, effort * PILOT_DRAWS)
        proposal = Mixture.fit(rng, points[resample(rng, softmax(log_weights), 2 * count)], size)
    return proposal


def _importance(
    rng: np.random.Generator, target: Target, proposal: Mixture, count: int
) -> tuple[np.ndarray, np.ndarray]:
    points = proposal.draw(rng, count)
    batches = np.array_split(points, -(-count // BATCH))
    return points, np.concatenate([_log_weights(target, proposal, batch) for batch in batches])


def _log_weights(target: Target, proposal: Mixture, points: np.ndarray) -> np.ndarray:
    return target.normal_loglikelihood(points) + proposal.log_prior_ratio(points)


def _summarise(
    points: np.ndarray, log_weights: np.ndarray, cuts: np.ndarray, periods: np.ndarray
) -> Reference:
    points, weights = _unwrap(points, cuts, periods), softmax(log_weights)
    mean = weights @ points
    tails = np.transpose([_tails(column, weights) for column in points.T])
    sd = np.sqrt(weights @ (points - mean) ** 2)
    return Reference(mean, sd, tails, float(logsumexp(log_weights)), cuts, periods)


def _tails(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), TAILS)]]


def _circles(
    draws: Weighted, periodic: dict[int, tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Where to cut each circle open, so that a posterior on the stated seam stays in one piece."""
    cuts, periods = np.zeros((2, draws.points.shape[1]))
    for index, (low, high) in periodic.items():
        mass, edges = np.histogram(
            draws.points[:, index], NUM_CUTS, (low, high), weights=softmax(draws.log_weights)
        )
        variances = [
            np.cov(np.arange(NUM_CUTS), aweights=np.roll(mass, -shift), ddof=0)
            for shift in range(NUM_CUTS)
        ]
        cuts[index], periods[index] = edges[np.argmin(variances)], high - low
    return cuts, periods


def _unwrap(points: np.ndarray, cuts: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Only points in the stated range come out right, so a draw outside it counts as an error."""
    return points + periods * (points < cuts)
