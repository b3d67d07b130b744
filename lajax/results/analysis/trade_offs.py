"""Find combinations of parameters that are known far better than their members.

Each parameter is regressed on the others over the draws. The *gain* is its spread over that of the
residual: 1 for independent parameters, and 1 / √(1 - ρ²) for a pair with correlation ρ. A high gain
is a ridge. It is sought as a plane in the logarithms, which is a product of powers; as a plane in
the parameters, which is a sum; and failing those as a cubic surface. The fits leave out the worst
tenth of the draws, so that a ridge is still seen when a little of the mass lies off it.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

MAX_DRAWS = 2000
MIN_DRAWS_PER_TERM = 20
"""With fewer distinct draws than this for each coefficient, a fit could find a ridge in noise."""
MIN_DRAWS = 200
TRIMMED = 0.1
MINOR = 0.1
"""A member is dropped from a plane if it explains less than this share of the remaining variance;
or if its term is below this share of the first member's, and the gain is enough without it."""
WORTH_IT = 1.5
"""A longer or less tidy description must raise the gain by this factor."""
MAX_CURVED_MEMBERS, MAX_CANDIDATES = 4, 6
"""A curved ridge grows one member at a time, from the likeliest few. More find more, slowly."""
MAX_SPELLED = 6
"""A combination of more members is not written out."""
LOGARITHM = re.compile(r"(?:log|ln|lg)(?:10|2)?(?:[_ (]+|(?=[A-Z]))(.+?)\)?")


class TradeOff(NamedTuple):
    """Parameters that the data determine together far better than alone.

    Attributes
    ----------
    names
        The members, as the summary names them.
    expression
        What is known well, such as ``a × b`` or ``a - 2 b``. Empty for a curved ridge, or for more
        than a few members.
    gain
        How many times narrower a member's posterior would be if the others were known.
    value, sd
        The median of the expression over the draws, and its spread. NaN if there is none.
    """

    names: tuple[str, ...]
    expression: str
    gain: float
    value: float = np.nan
    sd: float = np.nan

    def __str__(self) -> str:
        members, times = in_words(self.names), f"about {self.gain:,.0f} times"
        if not self.expression:
            return (
                f"{members} trade off along a ridge: knowing the rest would narrow one of them "
                f"{times}."
            )
        return (
            f"{members} trade off: {self.expression} = {rounded(self.value, self.sd)} ± "
            f"{self.sd:.2g} is known {times} better than they are.{_as_product(self)}"
        )


class Plane(NamedTuple):
    """Σ weights · (x or log |x|) over the members, of which the first was regressed on the rest."""

    members: list[int]
    weights: np.ndarray
    is_log: np.ndarray
    gain: float


def find_trade_offs(
    names: list[str], draws: Float[np.ndarray, "n d"], least_gains: Float[np.ndarray, " d"]
) -> list[TradeOff]:
    """A parameter counts as trading off if its gain is at least its entry in `least_gains`."""
    draws = np.unique(draws, axis=0)
    draws = np.random.default_rng(0).permutation(draws)[:MAX_DRAWS]
    varying = np.flatnonzero(_spread(draws) > 0)
    if len(varying) < 2 or len(draws) < max(MIN_DRAWS, 5 * len(varying)):
        return []
    names, draws, least = [names[i] for i in varying], draws[:, varying], least_gains[varying]
    has_sign = (draws > 0).all(axis=0) | (draws < 0).all(axis=0)
    may_log = has_sign & np.array([LOGARITHM.fullmatch(name) is None for name in names])
    found: list[TradeOff] = []
    for target, name in enumerate(names):
        if not any(name in each.names for each in found):
            plane = _best_plane(draws, may_log, target, least[target])
            found += [_described(plane, names, draws)] if plane else []
    curves = _Curves(_least_skewed(draws, may_log))
    for target, name in enumerate(names):
        if not any(name in each.names for each in found):
            members, gain = curves.ridge(target)
            if gain >= least[target]:
                found.append(TradeOff(tuple(names[i] for i in sorted(members)), "", gain))
    return found


def in_words(names: tuple[str, ...] | list[str], most: int = MAX_SPELLED) -> str:
    """``a, b and c``."""
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def rounded(value: float, sd: float) -> str:
    """To the second digit of `sd`."""
    if not sd > 0:
        return f"{value:.6g}"
    place = int(np.floor(np.log10(sd))) - 1
    digits = int(np.floor(np.log10(max(abs(value), sd)))) - place
    return f"{value:z.{max(0, -place)}f}" if -7 <= place <= 3 else f"{value:.{min(digits, 15)}e}"


def _spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of a normal distribution with the same central 80%."""
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    return (high - low) / 2.563


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - np.median(values, axis=0)) / _spread(values)


def _scaled(draws: np.ndarray, is_log: Bool[np.ndarray, " d"]) -> np.ndarray:
    return np.where(is_log, np.log(np.abs(np.where(is_log, draws, 1))), draws)


def _least_skewed(draws: np.ndarray, may_log: np.ndarray) -> np.ndarray:
    plain, logs = _standardised(draws), _standardised(_scaled(draws, may_log))
    skews = [np.abs(np.quantile(x, [0.02, 0.98], axis=0).sum(axis=0)) for x in (plain, logs)]
    return np.where(skews[1] < skews[0], logs, plain)


def _trimmed_fit(features: np.ndarray, target: np.ndarray) -> tuple[float, Bool[np.ndarray, " n"]]:
    """The gain of a regression with an intercept, and the draws that it kept."""
    design = np.c_[np.ones(len(target)), features]
    kept = np.abs(target) <= np.quantile(np.abs(target), 1 - TRIMMED / 4)
    for _ in range(3):
        rows = design[kept]
        gram = rows.T @ rows
        gram[np.diag_indices_from(gram)] *= 1 + 1e-13
        residuals = target - design @ np.linalg.lstsq(gram, rows.T @ target[kept], rcond=1e-15)[0]
        kept = np.abs(residuals) <= np.quantile(np.abs(residuals), 1 - TRIMMED)
    return float(_spread(target) / max(_spread(residuals), 1e-12)), kept


def _best_plane(draws: np.ndarray, may_log: np.ndarray, target: int, least: float) -> Plane | None:
    """Where a product and a sum do about as well, the one with the rounder numbers."""
    planes = []
    for is_log in [may_log, may_log & False] if may_log.any() else [may_log]:
        if members := _members(_standardised(_scaled(draws, is_log)), target, least):
            own = is_log[members]
            # Such as log A - E / RT, where both are positive.
            flips = np.eye(len(members), dtype=bool)[own] if len(members) <= MAX_SPELLED else []
            planes += [_plane(draws, members, x) for x in (own, *(own ^ flip for flip in flips))]

    def merit(plane: Plane) -> float:
        is_mixed, is_round = np.ptp(plane.is_log * 1), np.all(plane.weights % 0.5 == 0)
        return plane.gain * WORTH_IT ** (int(is_round) - is_mixed) * 1.1 ** plane.is_log.all()

    return max((plane for plane in planes if plane.gain >= least), key=merit, default=None)


def _members(values: np.ndarray, target: int, least: float) -> list[int]:
    """The target and the few others that predict it, by backward elimination. Empty if none do."""
    members = [target, *np.delete(np.arange(values.shape[1]), target).tolist()]
    gain, kept = _trimmed_fit(values[:, members[1:]], values[:, target])
    if gain < least:
        return []
    covariance = np.cov(values[kept].T) + 1e-14 * np.eye(len(members))
    while len(members) > 2:
        precision = np.linalg.inv(covariance[np.ix_(members, members)])
        partial = precision[0, 1:] ** 2 / (precision[0, 0] * precision.diagonal()[1:])
        weakest = 1 + int(partial.argmin())
        rest = gain * np.sqrt(max(1 - partial.min(), 0))
        is_minor = abs(precision[0, weakest]) < MINOR * precision[0, 0]
        is_needed = rest < least if is_minor else partial.min() > MINOR
        if is_needed and partial.min() > MIN_DRAWS_PER_TERM / kept.sum():
            break
        gain = rest
        del members[weakest]
    return members


def _plane(draws: np.ndarray, members: list[int], is_log: np.ndarray) -> Plane:
    values = _scaled(draws[:, members], is_log)
    standard = _standardised(values)
    gain, kept = _trimmed_fit(standard[:, 1:], standard[:, 0])
    # The direction of least variance favours no member, as a regression would.
    weights = np.linalg.eigh(np.cov(standard[kept].T))[1][:, 0] / _spread(values)
    weights /= weights[np.argmin(members)]
    widest = 1.15 * _spread(values @ weights)
    tidy = next((w for w in _roundings(weights) if _spread(values @ w) <= widest), weights)
    return Plane(members, tidy, is_log, gain)


def _roundings(weights: np.ndarray) -> Iterator[np.ndarray]:
    """From the simplest numbers to the most exact."""
    for step in (1, 0.5):
        if np.all(tidy := np.round(weights / step) * step) and np.abs(tidy).max() < 10:
            yield tidy
    for digits in range(2, 12):
        yield np.array([float(f"{weight:.{digits}g}") for weight in weights])


def _described(plane: Plane, names: list[str], draws: np.ndarray) -> TradeOff:
    order = np.argsort(plane.members)
    members, weights, is_log = (np.array(each)[order] for each in plane[:3])
    own, draws = tuple(names[i] for i in members), draws[:, members]
    if len(own) > MAX_SPELLED:
        return TradeOff(own, "", plane.gain)
    values = _scaled(draws, is_log) @ weights
    terms = [
        f"|{n}|" if log and x < 0 else n for n, log, x in zip(own, is_log, draws[0], strict=True)
    ]
    if is_log.all() and np.abs(values).max() < 300:
        expression, values = _product(terms, weights), np.exp(values)
    else:
        terms = [f"log({term})" if log else term for term, log in zip(terms, is_log, strict=True)]
        expression = _sum(terms, weights)
    return TradeOff(own, expression, plane.gain, float(np.median(values)), float(_spread(values)))


def _product(terms: list[str], powers: np.ndarray) -> str:
    factors = [
        f"{'×' if power > 0 else '/'} {term}{'' if abs(power) == 1 else f'^{abs(power):.12g}'}"
        for term, power in zip(terms, powers, strict=True)
    ]
    return " ".join(factors).removeprefix("× ")


def _sum(terms: list[str], weights: np.ndarray) -> str:
    parts = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.12g} '}{term}"
        for term, weight in zip(terms, weights, strict=True)
    ]
    return " ".join(parts).removeprefix("+ ")


def _as_product(trade_off: TradeOff) -> str:
    """What a plain sum or difference means if its members are logarithms."""
    names = list(trade_off.names)
    for signs in itertools.product([1, -1], repeat=len(names) - 1):
        if _sum(names, powers := np.array([1, *signs])) == trade_off.expression:
            matches = [LOGARITHM.fullmatch(name) for name in names]
            if all(matches):
                return f" That is {_product([match[1] for match in matches if match], powers)}."
            return f" If they are logarithms, that is a {'ratio' if -1 in signs else 'product'}."
    return ""


class _Curves:
    """Cubic regressions among standardised parameters."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values = np.clip(values, -10, 10)
        # Parameters whose ranks are unrelated, in size as well as in sign, are not tried together.
        ranks = np.c_[values, np.abs(values)].argsort(axis=0).argsort(axis=0)
        size = values.shape[1]
        self._affinity = np.abs(np.corrcoef(ranks.T)).reshape(2, size, 2, size).max(axis=(0, 2))
        np.fill_diagonal(self._affinity, 0)

    def ridge(self, target: int) -> tuple[list[int], float]:
        """The target and the others that best predict it, by forward selection; and the gain."""
        closest = np.argsort(-self._affinity[target])[:MAX_CANDIDATES].tolist()
        candidates = [i for i in closest if self._affinity[target, i] > 0.1]
        path = [([target], 1.0)]
        if self._affinity[target].max() < 0.25:
            return path[0]
        for _ in range(min(MAX_CURVED_MEMBERS - 1, len(candidates))):
            tries = [[*path[-1][0], i] for i in candidates if i not in path[-1][0]]
            path.append(max(((x, self._gain(x)) for x in tries), key=lambda pair: pair[1]))
        best = max(gain for _, gain in path)
        return next(step for step in path if step[1] * WORTH_IT >= best)

    def _gain(self, members: list[int]) -> float:
        """Of the target or of its square, for on a ring no member is a function of the others."""
        target, others = self._values[:, members[0]], self._values[:, members[1:]].T
        products = (itertools.combinations_with_replacement(others, n) for n in (1, 2, 3))
        features = np.transpose([np.prod(x, axis=0) for x in itertools.chain(*products)])
        if len(target) < MIN_DRAWS_PER_TERM * features.shape[1]:
            return 1.0
        square = (target - np.quantile(target, [0.02, 0.98]).mean()) ** 2
        return max(_trimmed_fit(features, x)[0] for x in (target, _standardised(square)))
