"""Choose the coordinates in which a cloud of positions is most nearly Gaussian.

As in a Box-Cox transformation, coordinates are scored by the mean log-likelihood of the best
Gaussian in them, Jacobian included:

    score = -½ log det Cov(u) - mean log |dx/du|

A gain in the score is a fall in the Kullback-Leibler divergence from that Gaussian.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from lajax.surrogate.gp.whitening import Whitening
from lajax.target.coordinates import (
    LINEAR,
    LOG,
    LOGIT,
    SINH,
    WRAPPED,
    Box,
    Coordinates,
    emptiest_point,
)
from lajax.target.coupling import NUM_DIRECTIONS, Coupling, bend_terms

MAP_COST = {LINEAR: 0.0, WRAPPED: 0.0, LOG: 0.04, SINH: 0.08, LOGIT: 0.22}
"""The gain that each map must bring. A logit's is above the 0.16 that it gains on a uniform
density, which the trend follows better as it is. Lower costs follow the cloud's noise."""
COUPLING_COST = 0.12
"""The same for each coupling, besides what its coefficients would gain on noise alone."""
POLE_OFFSETS = (0.0, 0.1, 0.4)
"""How far beyond a bound a logarithm's pole may lie, as a share of the way to the median."""
SINH_WIDTHS = (0.25, 1.0)
"""Over how many half interquartile ranges a sinh is still linear."""
MAX_COUPLED_DIM = 20
"""Past this, the d²/2 terms of a bend are too many for the cloud to determine."""

Cloud = Float[np.ndarray, "n full"]


def score(coordinates: Coordinates, cloud: Cloud, strictness: float = 1.0) -> float:
    """Less the costs of the maps, times `strictness`."""
    u = coordinates.from_user(cloud)
    cost = sum(map(MAP_COST.__getitem__, coordinates.kinds)) + COUPLING_COST * len(
        coordinates.couplings
    )
    with np.errstate(all="ignore"):
        value = -Whitening.of(u).log_volume - coordinates.log_jacobian(u).mean() - strictness * cost
    return value if np.isfinite(value) and np.ptp(u, axis=0).all() else -np.inf


def with_best_maps(coordinates: Coordinates, cloud: Cloud, strictness: float = 1.0) -> Coordinates:
    """Choose each parameter's map, in turn and given the others'. There are no couplings."""
    current = logarithmic = coordinates._replace(couplings=())
    options = [list(_maps(current, axis, cloud[:, i])) for axis, i in enumerate(current.free)]
    # A ridge on which a product is constant is straightened only by all logarithms at once.
    for axis, maps in enumerate(options):
        if logs := [each for each in maps if each[0] == LOG]:
            logarithmic = logarithmic.with_map(axis, *logs[0])
    found = [_improved(start, options, cloud, strictness) for start in (current, logarithmic)]
    return max(found, key=lambda each: score(each, cloud, strictness))


def with_couplings(coordinates: Coordinates, cloud: Cloud) -> Coordinates:
    """Add couplings, the most useful first, for as long as they are worth their cost."""
    u = coordinates.from_user(cloud)
    axes = [axis for axis, kind in enumerate(coordinates.kinds) if kind != WRAPPED]
    while 1 < u.shape[1] <= MAX_COUPLED_DIM and axes:
        fits = {axis: _fit_coupling(u, axis) for axis in axes}
        axis = max(fits, key=lambda axis: fits[axis][0])
        gain, coupling = fits[axis]
        if not gain > COUPLING_COST:
            break
        u, axes = (
            coupling.forward(u),
            [a for a in axes if a != axis and fits[a][0] > COUPLING_COST / 2],
        )
        coordinates = coordinates._replace(couplings=(*coordinates.couplings, coupling))
    return coordinates


def _improved(
    coordinates: Coordinates, options: list[list[tuple]], cloud: Cloud, strictness: float
) -> Coordinates:
    u = coordinates.from_user(cloud)
    for axis, maps in enumerate(options):
        others = np.linalg.qr(np.c_[np.ones(len(u)), _standardized(np.delete(u, axis, 1))])[0]
        alone = Coordinates.plain(Box(*(x[coordinates.free[[axis]]] for x in coordinates.box)))
        present = coordinates.kinds[axis], coordinates.a[axis], coordinates.b[axis]
        trials = []
        for each in [present, *maps]:
            mapped = alone.with_map(0, *each)
            column = mapped.from_user(cloud[:, coordinates.free[[axis]]])
            residual = column - others @ (others.T @ column)
            value = -np.log(residual.std() + 1e-300) - mapped.log_jacobian(column).mean()
            trials.append((value - strictness * MAP_COST[each[0]], each, column[:, 0]))
        _, best, u[:, axis] = max(trials, key=lambda trial: trial[0])
        coordinates = coordinates.with_map(axis, *best)
    return coordinates


def _maps(coordinates: Coordinates, axis: int, values: np.ndarray) -> Iterator[tuple]:
    """The maps, as (kind, a, b), that cover the whole range of this parameter."""
    low, high = (side[coordinates.free[axis]] for side in coordinates.box[:2])
    if coordinates.kinds[axis] == WRAPPED:
        yield WRAPPED, emptiest_point(values, high - low) + (high - low) / 2, high - low
        return
    quartile, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    yield LINEAR, 0.0, 1.0
    if low >= 0:
        yield LOG, 0.0, 1.0
    for bound, sign in (low, 1.0), (high, -1.0):
        if np.isfinite(bound):
            yield from ((LOG, bound - offset * (median - bound), sign) for offset in POLE_OFFSETS)
    if np.isfinite(high - low):
        yield LOGIT, low, high
    if third > quartile:
        yield from ((SINH, median, width * (third - quartile) / 2) for width in SINH_WIDTHS)
        # Like a logarithm, for a positive parameter whose bound was not given.
        yield SINH, 0.0, np.quantile(np.abs(values), 0.02) + 1e-300


def _fit_coupling(u: Float[np.ndarray, "n d"], axis: int) -> tuple[float, Coupling]:
    """The coupling that best standardises one coordinate, and its gain in the score."""
    count, dim = u.shape
    center, others = u.mean(axis=0), Whitening.of(np.delete(u, axis, 1))
    to_white = np.insert(others.inverse_axes / others.scale[:, None], axis, 0, axis=0)
    w, y = (u - center) @ to_white, u[:, axis] - center[axis]
    plain = y - w @ (w.T @ y) / count

    # The directions in which it bends are the main eigenvectors of a quadratic fit.
    rows, columns = np.triu_indices(dim - 1)
    hessian = np.zeros((dim - 1, dim - 1))
    hessian[rows, columns] = _regress(np.c_[w[:, rows] * w[:, columns], w], y)[0][: len(rows)]
    curvatures, vectors = np.linalg.eigh(hessian + hessian.T)
    order = np.argsort(-np.abs(curvatures))[:NUM_DIRECTIONS]
    # A slight bend is mostly noise, which would grow with the square of the distance.
    order = order[np.abs(curvatures[order]) > np.abs(curvatures).max() / 5]
    directions = np.pad(vectors[:, order], ((0, 0), (0, NUM_DIRECTIONS - len(order))))
    terms = np.c_[*bend_terms(w @ directions), w]

    weights, scale_slopes = np.ones(count), np.zeros(dim - 1)
    for _ in range(2):
        coefficients, offset = _regress(terms, y, weights)
        residuals = y - offset - terms @ coefficients
        scale_slopes = _log_scale_slopes(w, residuals)
        weights = np.exp(-w @ scale_slopes)
    squares, cubes, slopes = np.split(coefficients, [NUM_DIRECTIONS, 2 * NUM_DIRECTIONS])
    unit = np.eye(dim)[axis]
    coupling = Coupling(
        unit,
        center + offset * unit,
        to_white @ slopes,
        to_white @ directions,
        squares,
        cubes,
        to_white @ scale_slopes,
    )
    with np.errstate(all="ignore"):
        gain = (
            np.log(plain.std() / coupling.forward(u)[:, axis].std()) - coupling.log_scale(u).mean()
        )
    return np.nan_to_num(gain) - (len(rows) + dim) / count, coupling


def _log_scale_slopes(w: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The most likely g if the residuals' scale is ∝ exp(w·g); zero if that gains too little."""
    squares = residuals**2 / (np.mean(residuals**2) + 1e-300)

    def objective(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        terms = squares * np.exp(np.minimum(-2 * w @ slopes, 50)) + 1e-300
        return np.log(terms.mean()) / 2, -terms @ w / terms.sum()

    found = minimize(objective, np.zeros(w.shape[1]), jac=True, options={"gtol": 1e-2})
    return found.x * (-found.fun > COUPLING_COST / 2)


def _regress(terms: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> tuple:
    """The coefficients of `terms`, and the constant, by least squares."""
    weights = np.ones(len(y)) if weights is None else weights
    design = np.c_[terms, np.ones(len(y))] * weights[:, None]
    gram = design.T @ design
    solution = np.linalg.solve(gram + 1e-8 * len(y) * np.eye(len(gram)), design.T @ (y * weights))
    return solution[:-1], solution[-1]


def _standardized(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
