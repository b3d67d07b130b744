"""The shared cache of residuals, and its refinement on the host."""

import jax
import numpy as np
from jaxtyping import Float

from lajax.sampler.chains.frozen import padded_size
from lajax.sampler.emulator import Emulator, excess_depth
from lajax.sampler.posterior import Data
from lajax.surrogate.gp.design import spread_out
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache, build_cache

MIN_CAPACITY = 512
MAX_LOCAL_TERMS = 30
"""A step's QR costs the cube of this. The trend has the cross terms that a larger basis would."""
BALL_FRACTION = 0.25
"""New points lie this share of Δ from a draw. On the rim they would be far out in the tails."""
NUM_CANDIDATES = 16


def choose_basis(dim: int, num_points: int) -> Basis:
    """The richest polynomial that is cheap to fit, and needs at most half of the points."""
    for degree, sparsity in (2, 1.0), (2, 0.0):
        basis = Basis(dim, degree, sparsity)
        if 4 * basis.size <= num_points and (basis.size <= MAX_LOCAL_TERMS or sparsity == 0):
            return basis
    return Basis(dim, 1 if num_points > 2 * dim + 2 else 0)


def residual_cache(emulator: Emulator, data: Data) -> Cache:
    """What the trend leaves of each evaluation, weighted down below the posterior's depth."""
    remote = excess_depth(emulator.posterior, data, emulator.whitening)
    data, remote = data.select(np.isfinite(remote)), remote[np.isfinite(remote)]
    points = emulator.whitening.whiten(data.inputs)
    trend = [emulator.trend(part) for part in np.array_split(points, 1 + len(points) // 1024)]
    residuals = data.values.reshape(len(points), -1) - np.concatenate(trend)
    with jax.enable_x64(True):
        capacity = padded_size(len(points), MIN_CAPACITY)
        return build_cache(points, residuals, capacity, weights=(1 + remote) ** -4)


def refinements(
    rng: np.random.Generator,
    emulator: Emulator,
    whitening: Whitening,
    due: Float[np.ndarray, "n d"],
    radii: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "m d"]:
    """A new position near each of the draws that are `due`, but only one where they crowd.

    Each is the one farthest from all evaluations, which keeps the neighbours well poised. Unlike
    the Lagrange search, this works on positions, where the bounds are, and compiles nothing.
    """
    posterior, points, positions = emulator.posterior, emulator.points(due), []
    evaluated = emulator.whitening.whiten(posterior.data().inputs)
    waiting = np.ones(len(due), bool)
    while waiting.any():
        row = waiting.argmax()
        waiting &= np.linalg.norm(points - points[row], axis=1) > radii[row] / 2
        moves = rng.normal(size=(NUM_CANDIDATES, posterior.dim)) / np.sqrt(posterior.dim)
        candidates = due[row] + BALL_FRACTION * radii[row] * moves @ whitening.rows
        candidates = np.r_[due[[row]], candidates[posterior.allows(candidates)]]
        positions.append(candidates[spread_out(emulator.points(candidates), evaluated, 1)[0]])
    return np.array(positions)
