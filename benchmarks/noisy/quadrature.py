"""The exponential of a noisy log-density's mean, by averaging repeats on a grid.

`python -m benchmarks.noisy.quadrature` writes the Ricker model's reference again, in minutes.

A first grid narrows the bounds to a box round the mass. Every node of a grid over that box is
evaluated a few times, to share out the repeats. The repeats replace those values, so that luck in
them does not bias the nodes that matter. A cubic spline through the means is then integrated on a
finer grid. All of it is done twice, the box included, to measure its accuracy.
"""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from benchmarks.calibration.reference import Reference
from benchmarks.noisy import ricker
from benchmarks.problems.problem import TAILS

RICKER_PATH = Path(__file__).parents[1] / "results" / "ricker_reference.json"
NODES = (19, 22)  # on each axis: the two estimates differ in it, to expose the spline's error
DEPTH = 10.0  # in log-density, below the best node: the box leaves out what is lower
CELLS = 160  # on each axis of the finer grid
PILOT_REPEATS = 2
POWER = 0.5  # repeats go as this power of the density: less favours the tails

Bounds = tuple[np.ndarray, np.ndarray]


def compute(
    logdensity: Callable[[np.random.Generator, np.ndarray], float], bounds: Bounds, repeats: int
) -> Reference:
    """Average two independent estimates, each of `repeats` calls besides its first passes."""
    first, second = (
        _estimate(partial(logdensity, np.random.default_rng(seed)), bounds, nodes, repeats)
        for seed, nodes in enumerate(NODES, start=1)
    )
    gaps = *first.gaps(second.mean, second.tails), abs(first.log_evidence - second.log_evidence)
    return Reference(
        mean=(first.mean + second.mean) / 2,
        sd=(first.sd + second.sd) / 2,
        tails=(first.tails + second.tails) / 2,
        log_evidence=(first.log_evidence + second.log_evidence) / 2,
        disagreement=max(gaps),
    )


def _estimate(logdensity: Callable, bounds: Bounds, size: int, repeats: int) -> Reference:
    def average(node: np.ndarray, count: int) -> float:
        return np.mean([logdensity(node) for _ in range(count)])

    box = _narrow(logdensity, bounds, size)
    nodes = _grid(box, size)
    means = np.array([average(node, PILOT_REPEATS) for node in nodes])
    counts = np.round(repeats * softmax(POWER * means)).astype(int)
    for index in np.flatnonzero(counts > PILOT_REPEATS):
        means[index] = average(nodes[index], counts[index])
    return _integrate(means.reshape([size] * nodes.shape[1]), box)


def _narrow(logdensity: Callable, bounds: Bounds, size: int) -> Bounds:
    nodes, step = _grid(bounds, size), (bounds[1] - bounds[0]) / (size - 1)
    values = np.array([logdensity(node) for node in nodes])
    high = nodes[values > values.max() - DEPTH]
    return np.maximum(high.min(0) - step, bounds[0]), np.minimum(high.max(0) + step, bounds[1])


def _grid(bounds: Bounds, size: int) -> np.ndarray:
    return np.array(list(itertools.product(*np.linspace(*bounds, size).T)))


def _integrate(values: np.ndarray, bounds: Bounds) -> Reference:
    # Depths that hold no mass are compressed, or the spline would ring from the corners' cliffs.
    depths = (values.max() - values) / (2 * DEPTH)
    values = values.max() - 2 * DEPTH * (np.minimum(depths, 1) + np.log(np.maximum(depths, 1)))
    edges = np.linspace(*bounds, CELLS + 1).T
    centres = (edges[:, 1:] + edges[:, :-1]) / 2
    for axis, nodes in enumerate(np.linspace(*bounds, len(values)).T):
        values = CubicSpline(nodes, values, axis=axis)(centres[axis])
    mass, axes = softmax(values), set(range(values.ndim))
    marginals = np.array([mass.sum(tuple(axes - {axis})) for axis in range(values.ndim)])
    mean = np.vecdot(marginals, centres)
    tails = [
        np.interp(TAILS, np.r_[0, np.cumsum(marginal)], edge)
        for marginal, edge in zip(marginals, edges, strict=True)
    ]
    sd = np.sqrt(np.vecdot(marginals, (centres - mean[:, None]) ** 2))
    log_evidence = logsumexp(values) + np.log(edges[:, 1] - edges[:, 0]).sum()
    return Reference(mean, sd, np.transpose(tails), float(log_evidence))


if __name__ == "__main__":
    answer = compute(lambda rng, x: ricker.estimate(rng, x)[0], ricker.BOUNDS, repeats=120_000)
    RICKER_PATH.write_text(answer.to_json(), encoding="utf-8")
    print(answer)
