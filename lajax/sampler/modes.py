"""List the modes of a learned posterior, by the persistence of its peaks.

A component is only a unit of learning: it may hold several modes, or part of one. So draws of the
surrogate are joined by edges, each as high as the lowest point on it, and merged from the highest
edge down. A peak that stands well above the edge that would join it to a higher one is a mode.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import minimize
from scipy.special import softmax

from lajax.results.result import Mode
from lajax.sampler.learning.components import Components
from lajax.surrogate.component import Basin
from lajax.surrogate.gp.trend import squared_distances

NODES_PER_COMPONENT = 150
NUM_NEIGHBORS = 4
"""A node has edges to this many of the nearest, and of the nearest that are higher."""
WAYPOINTS = np.array([0.25, 0.5, 0.75])
PERSISTENCE = 1.5
"""The dip in log-density that parts two modes. Lower lists the surrogate's ripples."""
LEAST_WEIGHT = 1e-3
POLISHING_STEPS, DIFFERENCE = 30, 1e-4


def find_modes(rng: np.random.Generator, components: Components) -> tuple[Mode, ...]:
    """Heaviest first."""
    components = components.pruned()
    basins, log_weights = components.basins, components.log_weights
    picks = [
        np.unique(rng.choice(len(each), NODES_PER_COMPONENT, p=softmax(each)))
        for each in log_weights
        if each.max() > -np.inf
    ]
    if len(picks) < len(basins):
        return ()
    nodes = np.concatenate(
        [
            component.positions[rows]
            for component, rows in zip(components.members, picks, strict=True)
        ]
    )
    homes = np.repeat(np.arange(len(picks)), list(map(len, picks)))
    peaks = _peaks(components, nodes, homes)

    masses, total = np.zeros(len(nodes)), np.concatenate(log_weights).max()
    for index, (component, weights) in enumerate(zip(components.members, log_weights, strict=True)):
        own = np.flatnonzero(homes == index)
        points, centers = (component.basin.whiten(x)[0] for x in (component.positions, nodes[own]))
        np.add.at(
            masses,
            peaks[own[squared_distances(points, centers).argmin(axis=1)]],
            np.exp(weights - total),
        )
    listed = [peak for peak in np.argsort(-masses) if masses[peak] >= LEAST_WEIGHT * masses.sum()]
    layout = components.members[0].state.posterior.density.layout
    tops = [_polished(components, basins[homes[peak]], nodes[peak]) for peak in listed]
    weights = masses[listed] / masses[listed].sum()
    return tuple(map(Mode, layout.each(np.array(tops)), weights.tolist()))


def _peaks(
    components: Components, nodes: Float[np.ndarray, "n full"], homes: np.ndarray
) -> Int[np.ndarray, " n"]:
    """The highest node of each node's mode."""
    heights, edges = components.logdensity(nodes), list[tuple[float, int, int]]()
    for index, basin in enumerate(components.basins):
        own = np.flatnonzero(homes == index)
        with np.errstate(all="ignore"):
            points = np.clip(np.nan_to_num(basin.whiten(nodes)[0]), -1e6, 1e6)
        distances = squared_distances(points[own], points)
        to_higher = np.where(heights > heights[own, None], distances, np.inf)
        ends = np.c_[
            np.argsort(distances)[:, 1 : NUM_NEIGHBORS + 1],
            np.argsort(to_higher)[:, :NUM_NEIGHBORS],
        ]
        starts, ends = np.repeat(own, ends.shape[1]), ends.ravel()
        way = points[starts] + WAYPOINTS[:, None, None] * (points[ends] - points[starts])
        along = _heights(components, basin, way.reshape(-1, way.shape[-1])).reshape(
            len(WAYPOINTS), -1
        )
        edges += zip(
            np.min([*along, heights[starts], heights[ends]], axis=0), starts, ends, strict=True
        )
    sets, peak_of = DisjointSet(range(len(nodes))), np.arange(len(nodes))
    for height, start, end in sorted(edges, reverse=True):
        lower, higher = sorted((peak_of[sets[start]], peak_of[sets[end]]), key=heights.__getitem__)
        if heights[lower] - height < PERSISTENCE:
            sets.merge(start, end)
            peak_of[sets[start]] = higher
    return np.array([peak_of[sets[node]] for node in range(len(nodes))])


def _heights(components: Components, basin: Basin, points: np.ndarray) -> np.ndarray:
    """The log-density at whitened `points`, each moved within the bounds."""
    coordinates = basin.coordinates
    with np.errstate(all="ignore"):
        positions = coordinates.to_user(basin.whitening.restore(points))
    return components.logdensity(coordinates.box.clip(np.nan_to_num(positions)))


def _polished(components: Components, basin: Basin, position: np.ndarray) -> np.ndarray:
    start = basin.whiten(position)[0]
    stencil = DIFFERENCE * np.r_[np.zeros((1, len(start))), np.eye(len(start))]
    height = _heights(components, basin, start[None])[0]

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        depths = np.minimum(height - _heights(components, basin, point + stencil), 1e3)
        return depths[0], (depths[1:] - depths[0]) / DIFFERENCE

    near = np.c_[start - 3, start + 3]
    top = minimize(objective, start, jac=True, bounds=near, options={"maxfun": POLISHING_STEPS}).x
    coordinates = basin.coordinates
    return coordinates.box.clip(coordinates.to_user(basin.whitening.restore(top)))
