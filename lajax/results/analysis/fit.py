"""A posterior predictive check: could the model have given these data?

At a draw θ, each value y has the residual z = Φ⁻¹(F(y | θ)). In data replicated from θ the
residuals are independent standard normals, so the chance of a replicate being worse than the data
is known exactly, and none need be simulated. Three things can be worse:

    size       Σ z², against χ².
    outlier    max |z|, and its share of Σ z².
    pattern    The share of Σ z² in the slowest terms of the residuals' cosine transform, in any two
               neighbouring terms, or in the mean of any run of residuals. They are taken along each
               axis of the data, and in the order of the outputs.

A share has a beta distribution whatever the size of the residuals. So it exposes a model whose
fitted noise level has grown to cover its faults.

The discrepancy is the least of these chances over all data sets, corrected for their number by
Šidák's rule. The p-value is its mean over the draws. Like any posterior predictive p-value it is
conservative: for a right model it is small less often than it says.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from lajax.results.analysis.observed import Observed
from lajax.target.dataset import DataSet

POOR, DOUBTFUL = 0.01, 0.05
NUM_WORST = 5
MIN_FOR_PATTERN = 6
LARGEST_SCORE = 40.0
"""Stands for a residual whose tail probability is too small for float64."""
BAND = (0.05, 0.5, 0.95)

FAULTS = {
    "size": "are larger than the noise allows",
    "outlier": "include an outlier",
    "pattern": "follow a pattern",
}


class Residual(NamedTuple):
    """One value against the median output. `z` is standard normal if the model is right."""

    label: str
    observed: float
    predicted: float
    z: float


class Fit(NamedTuple):
    """One data set against the posterior, for the values that are not missing."""

    outputs: Float[np.ndarray, "3 n"]
    """The quantiles in `BAND`."""
    replicates: Float[np.ndarray, "2 n"]
    """The outer two, of new measurements."""
    residuals: Float[np.ndarray, " n"]
    """Medians over the draws."""
    p_value: float


class GoodnessOfFit(NamedTuple):
    """Whether the model could have given the data. `print` gives it in words.

    Attributes
    ----------
    p_value
        The posterior predictive chance of residuals as bad as these, in their size, their worst
        value or their pattern. A small one says that the model or its noise is wrong.
    worst
        The largest residuals, each with a ``label``, ``observed``, ``predicted`` and ``z``.
    fault
        What is most wrong, in words. It means little unless `p_value` is small.
    """

    p_value: float
    worst: tuple[Residual, ...]
    fault: str
    fits: tuple[Fit, ...]

    def __repr__(self) -> str:
        p = f"p = {self.p_value:.2g}" if self.p_value >= 1e-6 else "p < 1e-06"
        if np.isnan(self.p_value):
            return "The data could not be checked: the surrogate's outputs are not finite."
        if self.p_value >= DOUBTFUL:
            return f"The data are consistent with the model (posterior predictive {p})."
        label, observed, predicted, z = self.worst[0]
        return (
            f"{'Poor' if self.p_value < POOR else 'Doubtful'} fit (posterior predictive {p}): "
            f"{self.fault}. The worst is {label}, {observed:.4g} against {predicted:.4g} from the "
            f"model (z = {z:.1f})."
        )


def goodness_of_fit(
    observed: Sequence[Observed], draws: Float[np.ndarray, "m d"], outputs: np.ndarray
) -> GoodnessOfFit:
    """`outputs` are the simulator's at the `draws`, flattened."""
    rng, fits, worst = np.random.default_rng(0), [], []
    chances: dict[str, np.ndarray] = {}
    for each in observed:
        data, y, (m, s, df) = each.data, each.values, each.given(draws, outputs)
        with np.errstate(all="ignore"):
            z = data.noise.score(rng, y, m, s, df)
            z = np.nan_to_num(z, nan=np.nan, posinf=LARGEST_SCORE, neginf=-LARGEST_SCORE)
            own = _chances(data, z, m)
            replicates = np.quantile(data.noise.draw(rng, m, s, df), BAND[::2], axis=0)
        fit = Fit(np.quantile(m, BAND, axis=0), replicates, np.median(z, axis=0), _mean(own))
        fits.append(fit)
        chances |= {f"the residuals of {data.name} {FAULTS[kind]}": own[kind] for kind in own}
        for i in np.argsort(-np.abs(fit.residuals))[:NUM_WORST]:
            figures = y[i], fit.outputs[1, i], fit.residuals[i]
            worst.append(Residual(data.label(data.observed[i]), *map(float, figures)))
    worst.sort(key=lambda residual: -abs(residual.z))
    fault = min(chances, key=lambda name: chances[name].mean())
    return GoodnessOfFit(_mean(chances), tuple(worst[:NUM_WORST]), fault, tuple(fits))


def _chances(data: DataSet, z: Float[np.ndarray, "m n"], outputs: np.ndarray) -> dict:
    """For each kind of fault, the chance at each draw that a replicate is worse."""
    size, total = z.shape[1], np.sum(z**2, axis=1)
    unit = z / np.sqrt(np.maximum(total, np.finfo(float).tiny))[:, None]
    chances = {"size": special.chdtrc(size, total)}
    if size > 1:
        tails = 2 * special.ndtr(-np.abs(z).max(axis=1)), _tail(1, size, (unit**2).max(axis=1))
        chances["outlier"] = _any_of(2 * size, np.minimum(*tails))
    if size >= MIN_FOR_PATTERN:
        by_output = np.take_along_axis(unit, outputs.argsort(axis=1, kind="stable"), axis=1)
        series = [by_output, *(unit[:, order] for order in _orders(data))]
        chances["pattern"] = _least([chance for each in series for chance in _patterns(each)])
    return chances


def _orders(data: DataSet) -> list[np.ndarray]:
    """For each axis, the observed values in series along it, sorted by any numerical labels."""
    places, orders = np.unravel_index(data.observed, data.values.shape), []
    for number, axis in enumerate(data.axes):
        along = places[number]
        if axis.is_numeric:
            along = np.array(axis.labels)[along]
        if data.values.shape[number] > 1:
            orders.append(np.lexsort([along, *places[:number], *places[number + 1 :]]))
    return orders


def _patterns(unit: Float[np.ndarray, "m n"]) -> list[np.ndarray]:
    """The chances of a trend, an oscillation and a bump, in residuals scaled to unit length."""
    size, shares = unit.shape[1], fft.dct(unit, norm="ortho") ** 2
    counts = [2**power for power in range(1, int(np.log2(size / 1.5)) + 1)]
    sums = np.pad(unit.cumsum(axis=1), [(0, 0), (1, 0)])
    runs = {k: np.abs(sums[:, k:] - sums[:, :-k]).max(axis=1) ** 2 / k for k in counts}
    return [
        _least([_tail(k, size, shares[:, :k].sum(axis=1)) for k in counts]),
        _any_of(size - 1, _tail(2, size, (shares[:, 1:] + shares[:, :-1]).max(axis=1))),
        _least([_any_of(size - k + 1, _tail(1, size, runs[k])) for k in counts]),
    ]


def _tail(count: int, size: int, share: np.ndarray) -> np.ndarray:
    """The chance that `count` of `size` independent normals hold this `share` of their squares."""
    return special.betainc((size - count) / 2, count / 2, np.clip(1 - share, 0, 1))


def _any_of(count: int, chance: np.ndarray) -> np.ndarray:
    """1 - (1 - chance)^count."""
    with np.errstate(divide="ignore"):
        return -np.expm1(count * np.log1p(-chance))


def _least(chances: list[np.ndarray]) -> np.ndarray:
    return _any_of(len(chances), np.min(chances, axis=0))


def _mean(chances: dict[str, np.ndarray]) -> float:
    return float(_least(list(chances.values())).mean())
