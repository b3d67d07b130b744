"""Predict a function that may jump, or be undefined in places, at the draws of one mode.

Each entry of the function has *classes* of evaluations: one for each *atom*, which is a value that
it takes over a whole region (the 0 and 1 of an indicator, the 0 of a clipped flux, NaN), and one
for the rest, which are fitted by Gaussian-process regression. A classifier gives each class c a
probability p_c at each draw. The draw gets the value f of the likeliest, with the squared error

    Σ_c p_c (f_c - f)²  +  the regression's own, where f comes from that.

A few random draws cannot see a rare event. The first term does: it is large wherever draws lie
between evaluations of different classes.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cho_solve

from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.regression import Observations, Regression
from lajax.surrogate.gp.trend import squared_distances
from lajax.surrogate.gp.whitening import Whitening

MIN_POINTS = 3
"""The fewest evaluations that make a regression, or an atom."""
MAX_POINTS = 2048
"""Only this many evaluations are used, the nearest to the draws. A fit costs their number cubed."""
HORIZON = 10.0
"""Evaluations this many standard deviations from every draw could only spoil a fit."""
NUM_LANDMARKS = 1024
"""How many of the draws stand for the posterior, in distances and in averages."""
MAX_ATOMS = 12
"""With more, the steps are small beside the spread, and a regression follows them better."""
MAX_REGRESSIONS = 8
"""Entries whose atoms lie in different places need a regression each, up to this many. As many
entries of each, the roughest, are searched for jumps."""
GOOD_ENOUGH = 0.02
"""No other transformation is tried once the error is this many standard deviations."""
STANDARD_ERRORS = 3.0
"""The margin on a mean of leave-one-out errors. It matters where a few evaluations carry that mean,
as those beside a jump do."""
RAMP_STEEPNESS = 3.0
"""A slope may hide a jump if it is this many times that over a standard deviation either way."""
SMOOTH = -1
"""The class of the values that are no atom."""


class Prediction(NamedTuple):
    """The function at the draws, and the mean over the draws of each kind of error."""

    values: Float[np.ndarray, "draw entry"]
    squared_error: Float[np.ndarray, " entry"]
    """Of the regression. NaN if there were too few evaluations for one."""
    squared_jump: Float[np.ndarray, " entry"]
    """From taking the wrong one of two finite classes."""
    misplaced: Float[np.ndarray, " entry"]
    """The chance of taking the wrong one of two finite classes."""
    misdefined: Float[np.ndarray, " entry"]
    """The chance of taking the wrong class, where either is not finite."""


class Frame(NamedTuple):
    """Evaluations and draws, in coordinates in which the draws are whitened."""

    points: Float[np.ndarray, "n d"]
    draws: Float[np.ndarray, "draw d"]
    axes: Float[np.ndarray, "d d"]
    remoteness: Float[np.ndarray, " n"]
    """How much further each evaluation is from the draws than they are from one another."""

    @classmethod
    def of(cls, points: np.ndarray, draws: np.ndarray) -> "Frame":
        cloud, enough = _landmarks(draws), 5 * (draws.shape[1] + 1)
        if len(np.unique(cloud, axis=0)) < enough:  # A minor mode's evaluations show its shape.
            offsets = (points - cloud.mean(axis=0)) / (points.std(axis=0) + 1e-300)
            cloud = np.r_[cloud, points[np.argsort(np.linalg.norm(offsets, axis=1))[:enough]]]
        whitening = Whitening.of(cloud)
        points, cloud = whitening.whiten(points), np.unique(whitening.whiten(cloud), axis=0)
        apart = squared_distances(cloud, cloud) + np.diag(np.full(len(cloud), np.inf))
        spacing = np.sqrt(np.abs(apart.min(axis=1))).max()
        gaps = np.sqrt(np.abs(squared_distances(points, cloud).min(axis=1)))
        return cls(points, whitening.whiten(draws), whitening.axes, np.maximum(gaps - spacing, 0))

    def select(self, rows: np.ndarray) -> "Frame":
        return self._replace(points=self.points[rows], remoteness=self.remoteness[rows])


def predict(
    inputs: Float[np.ndarray, "n d"],
    values: Float[np.ndarray, "n entry"],
    is_held_out: Bool[np.ndarray, " n"],
    draws: Float[np.ndarray, "draw d"],
) -> Prediction:
    """The function at `draws`, given its `values` at `inputs`, of which some are random draws."""
    found = Prediction(
        np.full((len(draws), values.shape[1]), np.nan), *np.zeros((4, values.shape[1]))
    )
    if len(inputs) < MIN_POINTS:
        return found._replace(squared_error=found.squared_error + np.nan)
    if (varies := np.ptp(inputs, axis=0) > 0).any():
        inputs, draws = inputs[:, varies], draws[:, varies]
    frames = list(_frames(inputs, draws))
    remoteness = frames[0].remoteness
    count = np.clip(np.sum(remoteness < HORIZON), MIN_POINTS, MAX_POINTS)
    rows = np.sort(np.lexsort((-np.arange(len(inputs)), remoteness))[:count])
    frames = [frame.select(rows) for frame in frames]
    inputs, values, is_held_out = inputs[rows], values[rows], is_held_out[rows]

    classes = np.column_stack([_classes(inputs, column) for column in values.T])
    for is_fitted, entries in _regressions(classes, values):
        found.values[:, entries], found.squared_error[entries] = _regress(
            [frame.select(is_fitted) for frame in frames],
            values[is_fitted][:, entries],
            is_held_out[is_fitted],
        )
    is_whole = np.all((values == np.round(values)) | np.isnan(values), axis=0)
    found.values[:, is_whole] = np.round(found.values[:, is_whole])
    for labels, entries in _alike(classes):
        if (labels != SMOOTH).any():
            kinds, chances = _classify(frames[0], labels)
            for entry in entries:
                _place_atoms(found, entry, values[:, entry], kinds, chances)
    return found


def _frames(inputs: np.ndarray, draws: np.ndarray) -> Iterator[Frame]:
    """With each input mapped to make its draws most nearly normal; then, as the user has them."""
    both = np.r_[inputs, draws]
    mapped = np.column_stack([_most_normal(column, len(inputs)) for column in both.T])
    yield Frame.of(mapped[: len(inputs)], mapped[len(inputs) :])
    if not np.array_equal(mapped, both):
        yield Frame.of(inputs, draws)


def _most_normal(x: np.ndarray, first_draw: int) -> np.ndarray:
    """x, log |x| or asinh x: the one under which a normal law gives the draws most likelihood."""
    low, middle, high = np.quantile(x[first_draw:], [0.1, 0.5, 0.9])
    if low == high:
        return x
    scaled = (x - middle) / (high - low)
    maps = [(x, np.ones_like(x)), (np.arcsinh(scaled), (high - low) * np.hypot(1, scaled))]
    if np.all(x[first_draw:] * middle > 0):
        size = np.maximum(x * np.sign(middle), 1e-300)
        maps.append((np.log(size), size))
    costs = [np.log(u[first_draw:].std()) + np.log(dx_du[first_draw:]).mean() for u, dx_du in maps]
    costs[0] -= 0.02  # A map must gain more than chance would give it.
    return maps[np.argmin(costs)][0]


def _classes(inputs: np.ndarray, values: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """For each evaluation, the first row that has its atom; or `SMOOTH`."""
    levels, first, which, counts = np.unique(
        values, return_index=True, return_inverse=True, return_counts=True
    )
    is_atom = np.zeros(len(levels), bool)
    for level in np.flatnonzero(counts >= MIN_POINTS):
        # A smooth function repeats too, by symmetry or where only inputs that it ignores have
        # changed. But such points come from stencils, and so share coordinates.
        is_lone = np.all([_is_unique(column) for column in inputs[which == level].T], axis=0)
        is_atom[level] = is_lone.sum() >= MIN_POINTS
    is_finite = np.isfinite(levels)
    if np.sum(is_atom & is_finite) > MAX_ATOMS:
        is_atom[:] = False
    elif np.sum(~is_atom & is_finite) < MIN_POINTS:
        is_atom[:] = True
    return np.where((is_atom | ~is_finite)[which], first[which], SMOOTH)


def _is_unique(x: np.ndarray) -> Bool[np.ndarray, " n"]:
    _, which, counts = np.unique(x, return_inverse=True, return_counts=True)
    return counts[which] == 1


def _alike(table: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """Each distinct column, and where it stands."""
    places: dict[bytes, list[int]] = {}
    for index, column in enumerate(table.T):
        places.setdefault(column.tobytes(), []).append(index)
    return [(table[:, indices[0]], indices) for indices in places.values()]


def _regressions(classes: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """The rows and the entries of each regression."""
    groups = [group for group in _alike(classes == SMOOTH) if group[0].any()]
    if len(groups) <= MAX_REGRESSIONS:
        return groups
    entries = [entry for _, members in groups for entry in members]
    return [(np.isfinite(values[:, entries]).all(axis=1), entries)]


def _classify(frame: Frame, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and the probability of each at each draw.

    An edge is as likely to lie anywhere in the margin that the evaluations leave between classes.
    A classifier's margin is only as wide as the narrowest such gap, so neighbours have a say too.
    """
    kinds = np.unique(labels)
    if len(kinds) == 1:
        return kinds, np.ones((len(frame.draws), 1))
    regions = [FeasibleRegion.fit(frame.points, labels == kind) for kind in kinds]
    scores = np.column_stack([_in_parts(region, frame.draws) for region in regions])
    chances = np.clip((1 + scores) / 2, 0, 1)
    by_neighbours = _in_parts(partial(_neighbours_chances, frame.points, labels), frame.draws)
    chances = np.maximum(chances, by_neighbours)
    chances[np.arange(len(scores)), scores.argmax(axis=1)] *= 1 + 1e-9  # It settles a tie.
    return kinds, chances / chances.sum(axis=1, keepdims=True)


def _neighbours_chances(points: np.ndarray, labels: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Inversely as the distance to each class, or zero if another evaluation stands in the way.

    One does if it lies in the ball whose diameter joins the draw to the class's nearest point.
    """
    squares, weights = np.abs(squared_distances(draws, points)), []
    for kind in np.unique(labels):
        nearest = np.where(labels == kind, squares, np.inf).argmin(axis=1)
        direct = squares[np.arange(len(draws)), nearest]
        detours = squares + squared_distances(points[nearest], points)
        is_clear = detours[:, labels != kind].min(axis=1) >= direct * (1 - 1e-9) - 1e-12
        weights.append(is_clear / np.sqrt(direct + 1e-300))
    return np.transpose(weights / np.sum(weights, axis=0))


def _place_atoms(
    found: Prediction, entry: int, values: np.ndarray, kinds: np.ndarray, chances: np.ndarray
) -> None:
    """Give each draw its likeliest class in `found`, which so far holds the regression."""
    atoms, finite = values[kinds[kinds != SMOOTH]], values[np.isfinite(values)]
    # An atom at an end of the range is a limit at which the function is clipped.
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    smooth = np.clip(
        found.values[:, entry],
        low if len(finite) and low in atoms else -np.inf,
        high if len(finite) and high in atoms else np.inf,
    )
    options = np.where(kinds == SMOOTH, smooth[:, None], values[kinds])
    best = chances.argmax(axis=1)
    chosen = options[np.arange(len(best)), best]
    others = chances * (np.arange(len(kinds)) != best[:, None])
    with np.errstate(invalid="ignore"):
        jumps = options - chosen[:, None]
    are_finite = np.isfinite(jumps)
    found.values[:, entry] = chosen
    found.squared_jump[entry] = np.sum(others[are_finite] * jumps[are_finite] ** 2) / len(best)
    found.misplaced[entry] = others[are_finite].sum() / len(best)
    found.misdefined[entry] = others[~are_finite].sum() / len(best)
    if not (is_smooth := kinds[best] == SMOOTH).any():
        found.squared_error[entry] = 0
    found.squared_error[entry] *= is_smooth.mean()


class _Fit(NamedTuple):
    """A regression of some values, or of their logarithms."""

    regression: Regression
    at: Callable[[np.ndarray], np.ndarray]
    squared_error: Float[np.ndarray, " entry"]
    """The mean over the draws of the nearest evaluation's leave-one-out error, plus a margin."""

    @classmethod
    def of(
        cls, frame: Frame, values: np.ndarray, in_logs: bool, earlier: "_Fit | None" = None
    ) -> "_Fit":
        forward, back = (np.log, _exp) if in_logs else (np.positive, np.positive)
        targets = forward(values)
        spread = _spread(frame, targets) * targets.shape[1] ** 0.5
        scaled = np.divide(targets, spread, out=np.zeros_like(targets), where=spread > 0)
        regression = Regression.fit(
            Observations(frame.points, scaled, frame.remoteness**2, frame.axes),
            earlier.regression.hyperparameters if earlier else None,
        )
        trend = regression.trend(targets, np.inf)
        # Left out, an observation is missed by [K⁻¹y]ᵢ / [K⁻¹]ᵢᵢ.
        inverse = cho_solve((regression.factor, True), np.eye(len(values)), check_finite=False)
        offset = targets[frame.remoteness.argmin()]
        left_out = back(targets - inverse @ (targets - offset) / inverse.diagonal()[:, None])
        nearest = squared_distances(_landmarks(frame.draws), frame.points).argmin(axis=1)
        shares = np.bincount(nearest, minlength=len(values)) / len(nearest)
        terms = shares[:, None] * np.minimum(np.abs(left_out - values), 1e70) ** 2
        error = terms.sum(axis=0) + STANDARD_ERRORS * np.linalg.norm(terms, axis=0)
        return cls(regression, lambda points: back(_in_parts(trend, points)), error)


def _regress(
    frames: list[Frame], values: np.ndarray, is_held_out: np.ndarray
) -> tuple[np.ndarray | float, np.ndarray | float]:
    """The values at the draws, and the larger of two estimates of their mean squared error.

    Leave-one-out errors cover all the ground, but flatter a fit that was tuned on the same
    points. So the fit is chosen without the held-out draws, tested at them, and then given them.
    """
    if len(values) < MIN_POINTS:
        return np.nan, np.nan
    is_tested = is_held_out & (np.sum(~is_held_out) >= MIN_POINTS)
    variances = _spread(frames[0], values) ** 2 + 1e-300
    trials = []
    for frame, in_logs in product(frames, [False, True][: 1 + bool(np.all(values > 0))]):
        fit = _Fit.of(frame.select(~is_tested), values[~is_tested], in_logs)
        trials.append((np.mean(fit.squared_error / variances), frame, in_logs, fit))
        if trials[-1][0] < GOOD_ENOUGH**2:
            break
    _, frame, in_logs, fit = min(trials, key=lambda trial: trial[0])
    tested = 0.0
    if is_tested.any():
        tested = np.mean((fit.at(frame.points[is_tested]) - values[is_tested]) ** 2, axis=0)
        fit = _Fit.of(frame, values, in_logs, fit)
    errors = np.maximum(fit.squared_error, tested)
    roughest = np.argsort(-errors / variances)[:MAX_REGRESSIONS]
    errors[roughest] += _hidden_jumps(frame, lambda points: fit.at(points)[:, roughest])
    return fit.at(frame.draws), errors


def _hidden_jumps(frame: Frame, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean squared error if each short, steep ramp of `function` were really a jump.

    A regression bridges a jump with a ramp across the gap between evaluations, and may then fit
    them all. At worst the jump is at one end. The error then has the same mean square as twice the
    slope times the distance to the nearer end.
    """
    draws, errors = _landmarks(frame.draws), []
    for entry, gradients in enumerate(_gradients(function, draws)):
        slopes = np.linalg.norm(gradients, axis=1)
        uphill = gradients / (slopes[:, None] + 1e-300)
        rise = function(draws + uphill)[:, entry] - function(draws - uphill)[:, entry]
        on_ramp = slopes > RAMP_STEEPNESS * np.abs(rise) / 2
        ramp, uphill = draws[on_ramp], uphill[on_ramp]
        # Without the slope of the ground on either side, the gradient points straight across.
        ground = np.array([_gradients(function, ramp + side * uphill)[entry] for side in (-1, 1)])
        across = gradients[on_ramp] - ground.mean(axis=0)
        is_wave = RAMP_STEEPNESS * np.linalg.norm(ground, axis=2).min(axis=0) > slopes[on_ramp]
        across[is_wave] = 0
        rises = across @ frame.points.T - np.sum(across * ramp, axis=1)[:, None]
        errors.append(np.sum((2 * np.abs(rises).min(axis=1)) ** 2) / len(draws))
    return np.array(errors)


def _gradients(function: Any, points: np.ndarray) -> Float[np.ndarray, "entry n d"]:
    step, middle = 1e-3, function(points)
    moved = [function(points + step * axis) - middle for axis in np.eye(points.shape[1])]
    return np.transpose(moved) / step


def _spread(frame: Frame, values: np.ndarray) -> Float[np.ndarray, " entry"]:
    """The standard deviation over the more central half of the evaluations, or else over all."""
    order = np.argsort(np.linalg.norm(frame.points, axis=1))
    central = values[order[: max(MIN_POINTS, len(order) // 2)]]
    return np.where(np.ptp(central, axis=0) > 0, central.std(axis=0), values.std(axis=0))


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, 300))


def _landmarks(draws: np.ndarray) -> np.ndarray:
    return draws[:: -(-len(draws) // NUM_LANDMARKS)]


def _in_parts(function: Any, points: np.ndarray) -> np.ndarray:
    parts = np.array_split(points, 1 + len(points) // NUM_LANDMARKS)
    return np.concatenate([function(part) for part in parts])
