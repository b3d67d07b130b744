"""Measure whether a run can be trusted: how its chains mixed, and how true its surrogate is."""

from typing import NamedTuple

import jax
import numpy as np
from blackjax import diagnostics as blackjax_diagnostics
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

from lajax.results.problems import Problem
from lajax.results.thresholds import MAX_RHAT, MIN_ESS
from lajax.target.coordinates import Box, emptiest_point

MIN_WEIGHTS = 25
"""The fewest importance weights that give a Pareto k."""

_ess = jax.jit(blackjax_diagnostics.effective_sample_size)
_scale_reduction = jax.jit(blackjax_diagnostics.potential_scale_reduction)
_psis = jax.jit(blackjax_diagnostics.psis_weights)


class Diagnostics(NamedTuple):
    """The figures behind `Result.converged`.

    Attributes
    ----------
    rhat, ess_bulk, ess_tail
        Rank-normalised split R-hat and effective sample sizes, one for each coordinate.
    predicted, actual
        The surrogate's and the model's log-density at draws the surrogate was not fitted to.
    error_spread
        The standard deviation of ``actual - predicted``.
    weight_efficiency
        The effective fraction of the importance weights ``exp(actual - predicted)``.
    pareto_k
        The shape of those weights' tail; NaN with fewer than 25 draws. It decides nothing.
    num_nan
        How many evaluations were NaN, and so taken as zero density.
    problems
        Each reason not to trust the draws, with its remedy. Empty for a converged run.
    notes
        What was vouched for, how widely the run looked, and what it saw of the model.
    derived_errors
        Each derived quantity's error at the held-out draws, in its standard deviations.
    periods
        The period of each coordinate, or zero.
    num_rounds, num_workers
        How many times the run waited for a batch of calls, and how many calls could run at once.
        Zero if that was not recorded.
    worker_use
        The calls, as a share of ``num_rounds * num_workers``.
    calls_by_stage
        The calls that each stage of the run made, by the stage's name.
    """

    rhat: Float[np.ndarray, " d"]
    ess_bulk: Float[np.ndarray, " d"]
    ess_tail: Float[np.ndarray, " d"]
    predicted: Float[np.ndarray, " n"]
    actual: Float[np.ndarray, " n"]
    error_spread: float
    weight_efficiency: float
    pareto_k: float
    num_nan: int
    problems: tuple[Problem, ...]
    notes: tuple[str, ...] = ()
    derived_errors: dict[str, float] = {}
    periods: Float[np.ndarray, " d"] | None = None
    num_rounds: int = 0
    num_workers: int = 0
    worker_use: float = np.nan
    calls_by_stage: dict[str, int] = {}


class Mixing(NamedTuple):
    """How well the chains explored the surrogate."""

    rhat: Float[np.ndarray, " d"]
    ess_bulk: Float[np.ndarray, " d"]
    ess_tail: Float[np.ndarray, " d"]
    is_free: np.ndarray

    @property
    def least_ess(self) -> float:
        return float(np.minimum(self.ess_bulk, self.ess_tail)[self.is_free].min())

    @property
    def passed(self) -> bool:
        return bool(self.rhat[self.is_free].max() <= MAX_RHAT and self.least_ess >= MIN_ESS)


class Check(NamedTuple):
    """How well the surrogate matched the model on held-out draws."""

    predicted: Float[np.ndarray, " n"]
    actual: Float[np.ndarray, " n"]
    error_spread: float
    weight_efficiency: float
    pareto_k: float

    @property
    def num_impossible(self) -> int:
        """Draws at which the model has no density at all."""
        return int(np.isneginf(self.actual).sum())


def measure_mixing(draws: Float[np.ndarray, "chain draw d"], box: Box | None = None) -> Mixing:
    """R-hat and ESS of each coordinate; NaN for a fixed one, or if the chains are too short."""
    box = box or Box.unbounded(draws.shape[2])
    figures, is_free = np.full((3, draws.shape[2]), np.nan), box.lower < box.upper
    if draws.shape[1] >= 8:
        columns = np.moveaxis(unwrapped(draws, periods_of(box))[..., is_free], 2, 0)
        with jax.enable_x64(True):
            figures[:, is_free] = np.transpose([_mixing(chains) for chains in columns])
    return Mixing(figures[0], figures[1], figures[2], is_free)


def periods_of(box: Box) -> Float[np.ndarray, " d"]:
    return np.where(box.is_periodic, box.upper - box.lower, 0)


def unwrapped(draws: Float[np.ndarray, "... d"], periods: np.ndarray) -> Float[np.ndarray, "... d"]:
    """Cut each periodic coordinate's circle where it is emptiest, and move the lesser part over."""
    draws = np.array(draws)
    for index in np.flatnonzero(periods):
        column, period = draws[..., index], periods[index]
        turns = np.floor((column - emptiest_point(column.ravel(), period)) / period)
        column -= period * (turns - np.round(np.median(turns)))
    return draws


def compare(predicted: Float[np.ndarray, " n"], actual: Float[np.ndarray, " n"]) -> Check:
    """Summarise the surrogate's errors at held-out draws; NaN where they are too few."""
    errors = actual - predicted
    finite = errors[np.isfinite(errors)]
    if len(finite) < 2:
        return Check(predicted, actual, np.nan, np.nan, np.nan)
    weights = _weights(errors)
    with jax.enable_x64(True):
        pareto_k = float(_psis(errors - finite.max())[1]) if len(errors) >= MIN_WEIGHTS else np.nan
    with np.errstate(over="ignore"):
        spread = float(finite.std(ddof=1))
    efficiency = float(weights.mean() ** 2 / np.mean(weights**2))
    return Check(predicted, actual, spread, efficiency, pareto_k if pareto_k < np.inf else np.nan)


def _weights(errors: np.ndarray) -> np.ndarray:
    return np.exp(errors - errors.max())


def _mixing(chains: Float[np.ndarray, "chain draw"]) -> tuple[float, float, float]:
    # BlackJAX's own rank-normalised versions take seconds to compile; ranking on the host does not.
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    tails = [(split <= edge).astype(float) for edge in np.quantile(split, [0.05, 0.95])]
    return (
        float(np.max([_scale_reduction(bulk), _scale_reduction(folded)])),
        float(_ess(bulk)),
        float(np.min([_ess(tail) for tail in tails])),
    )


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(values).reshape(values.shape) - 3 / 8) / (values.size + 1 / 4))
