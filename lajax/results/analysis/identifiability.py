"""Which parameters the data determined, by comparing the draws with the prior.

But for `contraction`, the comparison is of u = F(x), where F is the prior's distribution function.
Under the prior u is uniform, so the posterior density of u is the parameter's marginal likelihood,
and nothing depends on whether x is a rate or its logarithm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.analysis.trade_offs import (
    MIN_DRAWS,
    TradeOff,
    find_trade_offs,
    in_words,
    rounded,
)
from lajax.results.diagnostics import unwrapped
from lajax.target.layout import Layout

SAME_DISTRIBUTION, SAME_VARIANCE = 0.1, 0.15
"""A posterior is its prior if u's distribution function and variance are this near the uniform's.
At the least ESS that converges, Monte Carlo error alone gives up to 0.07 and 0.09."""
RULED_OUT = 0.2
"""The data rule out an end of the prior where the likelihood is below this share of its peak. A 95%
likelihood interval ends at 0.15; this is more, as an end is judged from draws inside it."""
PINNED = 0.9
"""A parameter is well determined if the variance of its u has fallen by this share."""
LOOSE_GAIN, PINNED_GAIN = 3.0, 10.0
"""The gain that makes a trade-off: for a pair, correlations of 0.94 and 0.995. Well-determined
parameters are often strongly correlated, which troubles nobody, so for them it takes more."""
MAX_NAMED = 12

SIDES = ("lower", "upper")


@dataclass(frozen=True, eq=False)
class Identifiability:
    """What the data determined. `print` gives it in words. Parameters are named as in a summary.

    Attributes
    ----------
    contraction
        Like the position: 1 - posterior variance / prior variance. NaN for a fixed parameter, or
        where the prior is improper or unknown.
    free
        The parameters whose posterior is still their prior, and that are in no trade-off.
    one_sided
        For each parameter that the data limit on one side only, that side: ``"lower"`` or
        ``"upper"``.
    at_bound
        For each parameter that presses on one of its bounds, which one.
    trade_offs
        Combinations that are known far better than their members, which are their ``names``.
    """

    contraction: PyTree
    free: tuple[str, ...]
    one_sided: dict[str, str]
    at_bound: dict[str, str]
    trade_offs: tuple[TradeOff, ...]
    _verdicts: dict[str, str]
    """A word or two for every parameter."""
    _sentences: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self._sentences)


class _Marginal(NamedTuple):
    """One parameter's draws against its prior."""

    name: str
    draws: np.ndarray
    limits: np.ndarray
    narrowing: float = np.nan
    """The contraction of u."""
    is_as_prior: bool = False
    open_side: int | None = None
    """The one end of the prior that the data do not rule out."""
    is_at_bound: bool = False


def identifiability(
    layout: Layout,
    draws: Float[np.ndarray, "n d"],
    priors: MarginalPriors,
    periods: Float[np.ndarray, " d"],
    modes: Float[np.ndarray, "modes d"],
) -> Identifiability:
    names, order, joined = layout.names, layout.order, unwrapped(draws, periods)
    contraction = next(layout.each(1 - joined.var(axis=0)[None] / priors.variances))
    if len(np.unique(draws, axis=0)) < MIN_DRAWS:
        sentence = "There are too few distinct draws to say what the data determined."
        return Identifiability(contraction, (), {}, {}, (), dict.fromkeys(names, ""), (sentence,))
    marginals = [_marginal(names[i], draws[:, i], priors, i, periods[i]) for i in order]
    least = np.array([LOOSE_GAIN if m.narrowing < PINNED else PINNED_GAIN for m in marginals])
    found: dict[tuple[str, ...], TradeOff] = {}
    for rows in _by_mode(joined, unwrapped(np.r_[draws, modes], periods)[len(draws) :]):
        for each in find_trade_offs([m.name for m in marginals], joined[rows][:, order], least):
            found.setdefault(each.names, each)
    traded = {name for members in found for name in members}
    verdicts = {m.name: _verdict(m, m.name in traded) for m in marginals}
    sided = [(m, m.open_side) for m in marginals if m.open_side is not None]
    return Identifiability(
        contraction,
        tuple(name for name in verdicts if verdicts[name] == "free"),
        {m.name: SIDES[1 - side] for m, side in sided},
        {m.name: SIDES[side] for m, side in sided if m.is_at_bound},
        tuple(found.values()),
        verdicts,
        tuple(_sentences(list(found.values()), sided, verdicts)),
    )


def _marginal(
    name: str, draws: np.ndarray, priors: MarginalPriors, index: int, period: float
) -> _Marginal:
    marginal, table = _Marginal(name, draws, priors.limits[:, index]), priors.quantiles[:, index]
    if np.ptp(draws) == 0:
        return marginal
    if np.isnan(table[0]):
        side = _open_side(draws, marginal.limits)
        return marginal._replace(open_side=side, is_at_bound=side is not None)
    u = np.sort(priors.levels(index, draws))
    narrowing = 1 - 12 * unwrapped(u[:, None], np.array([period > 0])).var()
    gap = np.abs(u - np.linspace(0, 1, len(u))).max()
    is_as_prior = gap < SAME_DISTRIBUTION and abs(narrowing) < SAME_VARIANCE
    marginal = marginal._replace(narrowing=narrowing, is_as_prior=bool(is_as_prior))
    if is_as_prior or period:
        return marginal
    # A prior that thins out towards an end, as a log-normal does towards 0, has no bound there.
    widths = np.diff(table)
    is_wall = widths[[0, -1]] <= 1.25 * widths[[1, -2]]
    ends = np.where(np.isfinite(marginal.limits), marginal.limits, table[[0, -1]])
    # The table cannot resolve draws that lie mostly within its first or last step.
    if not table[1] < np.median(draws) < table[-2]:
        side = _open_side(draws, np.where(is_wall, ends, marginal.limits))
    else:
        side = _open_side(u, np.array([0, 1]))
    return marginal._replace(open_side=side, is_at_bound=side is not None and bool(is_wall[side]))


def _open_side(values: np.ndarray, ends: np.ndarray) -> int | None:
    """The end at which the density of `values` is still near its peak, if just one is."""
    with np.errstate(divide="ignore"):
        peak = 0.1 / np.diff(np.quantile(values, np.linspace(0, 1, 11))).min()
        at_ends = 0.01 / np.abs(np.quantile(values, [0.01, 0.99]) - ends)
    is_open = at_ends >= RULED_OUT * peak
    is_clear = at_ends.min() < RULED_OUT * at_ends.max()
    return int(is_open.argmax()) if is_open.sum() == 1 and is_clear else None


def _by_mode(draws: np.ndarray, modes: np.ndarray) -> list[np.ndarray]:
    """The draws nearest to each mode. Two modes together would look like one ridge."""
    if len(modes) < 2:
        return [np.arange(len(draws))]
    scales = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
    nearest = np.argmin([np.sum(((draws - mode) / scales) ** 2, axis=1) for mode in modes], axis=0)
    return [np.flatnonzero(nearest == mode) for mode in np.unique(nearest)]


def _verdict(marginal: _Marginal, is_traded: bool) -> str:
    if np.ptp(marginal.draws) == 0:
        return "fixed"
    if is_traded:
        return "trades off"
    if marginal.is_as_prior:
        return "free"
    if marginal.open_side is not None:
        return f"{SIDES[1 - marginal.open_side]} limit only"
    if np.isnan(marginal.narrowing):
        return "prior unknown"
    return "well determined" if marginal.narrowing >= PINNED else "partly determined"


def _sentences(
    trade_offs: list[TradeOff], sided: list[tuple[_Marginal, int]], verdicts: dict[str, str]
) -> list[str]:
    sentences = list(map(str, trade_offs))
    for marginal, side in sided:
        limit, other = np.quantile(marginal.draws, [[0.95, 0.9], [0.05, 0.1]][side])
        sentences.append(
            f"{marginal.name} is limited from {['above', 'below'][side]} only: 95% of the draws "
            f"are {['below', 'above'][side]} {rounded(limit, 10 * abs(limit - other))}. "
            + (
                f"It presses on its {SIDES[side]} bound, so its estimate depends on that bound."
                if marginal.is_at_bound
                else f"Its {SIDES[side]} limit comes from the prior."
            )
        )
    for verdict, template in {
        "free": "The data say next to nothing about {}: each posterior is still its prior.",
        "partly determined": "The data narrowed {} only in part, so the prior still matters.",
        "well determined": "The data determined {} well.",
        "prior unknown": "No proper prior is known for {}, to compare the draws with.",
    }.items():
        if names := [name for name in verdicts if verdicts[name] == verdict]:
            sentences.append(template.format(in_words(names, MAX_NAMED)))
    return sentences if trade_offs else [*sentences, "No trade-off was found."]
