"""A metric for a simulator with many inputs, of which the data inform only a few combinations.

With J the Jacobian of the outputs, in units that matter to the log-density, let G = E[J Jᵀ]. Each
input is first scaled according to its own effect, √Gᵢᵢ, so that those which do little lie close
together and cost few evaluations. The leading eigenvectors of G are the informed directions. The
posterior is thin along them, so they are stretched to count as much as the rest do together.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp.whitening import Whitening

NUM_SITES = 8
"""Draws at which J is taken. More follow directions that turn across the posterior."""
MAX_INFORMED = 12
LEAST_EFFECT = 1e-3
"""No input is taken to have less effect than this share of the largest."""
EFFECT_POWER = 0.5
"""Inputs are scaled by this power of their effect. Two that do little alone often do more together,
which a power of 1 would hide, while 0 would treat all alike."""
STEP = 1e-2
"""Of a difference, in each input's standard deviations."""
SHARE = 0.15
"""Each of the two blocks gets this share of d as its total variance. Lower trusts the trend further
from the evaluations."""


def num_informed(dim: int) -> int:
    return min(MAX_INFORMED, dim // 2)


def informed_whitening(
    outputs: Callable[[np.ndarray], np.ndarray], cloud: Float[np.ndarray, "n d"]
) -> Whitening:
    """The first `num_informed` axes are the informed ones."""
    dim, spread = cloud.shape[1], cloud.std(axis=0) + 1e-300
    gram = np.zeros((dim, dim))
    for site in cloud[:: 1 + len(cloud) // NUM_SITES]:
        values = outputs(site + STEP * np.r_[np.zeros((1, dim)), np.diag(spread)])
        gram += (values[1:] - values[0]) @ (values[1:] - values[0]).T
    effects = np.sqrt(gram.diagonal()) + 1e-300
    effects = np.maximum(effects, LEAST_EFFECT * effects.max()) ** EFFECT_POWER
    strengths, directions = np.linalg.eigh(gram / np.outer(effects, effects))
    strengths, directions, count = strengths[::-1], directions[:, ::-1], num_informed(dim)
    scale = spread / effects
    rotated = (cloud - cloud.mean(axis=0)) / scale @ directions
    # Among the informed, each counts by its effect on the outputs.
    stretches = np.r_[
        np.sqrt(np.maximum(strengths[:count], LEAST_EFFECT**2 * strengths[0]) + 1e-300),
        np.ones(dim - count),
    ]
    for block in slice(count), slice(count, None):
        stretches[block] *= np.sqrt(
            SHARE * dim / ((rotated * stretches)[:, block].var(axis=0).sum() + 1e-300)
        )
    return Whitening(cloud.mean(axis=0), scale, (directions / stretches).T, directions * stretches)
