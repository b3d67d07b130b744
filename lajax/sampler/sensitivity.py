"""How much each of a simulator's outputs matters to the log-density."""

import numpy as np
from jaxtyping import Float

from lajax.sampler.posterior import Data, Posterior

MAX_ROWS = 32
"""Evaluations at which the gradient is taken. More are steadier, and slower with many outputs."""
MAX_DIFFERENCES = 1024
"""Calls of a plain-Python density that one estimate may cost. Past it, outputs go in blocks."""
RELATIVE_STEP = 1e-3
"""Of an output's spread over the evaluations."""


def sensitivity(posterior: Posterior, data: Data) -> Float[np.ndarray, " outputs"]:
    """The root mean square, over `data`, of the log-density's derivative by each output."""
    function = posterior.density.output_logdensity_fn
    if function is None:
        return np.ones(1)
    data = data.select(slice(MAX_ROWS))
    if function.is_traced:
        slopes = function.output_gradients(data.user_positions, data.values)
    else:
        slopes = _differences(posterior, data)
    slopes = np.where(np.isfinite(slopes), slopes, 0).reshape(len(slopes), -1)
    return np.sqrt(np.mean(slopes**2, axis=0))


def _differences(posterior: Posterior, data: Data) -> Float[np.ndarray, "n outputs"]:
    """Step a block of outputs at once, with random signs, and share the change out among them."""
    outputs = data.values.reshape(len(data.values), -1)
    size = outputs.shape[1]
    num_blocks = min(size, MAX_DIFFERENCES // 8)
    data = data.select(slice(MAX_DIFFERENCES // num_blocks))
    blocks = np.arange(size) * num_blocks // size
    steps = RELATIVE_STEP * outputs.std(axis=0) + 1e-9 * np.abs(outputs).max(axis=0) + 1e-300
    lengths = np.sqrt(np.bincount(blocks, steps**2)) + 1e-300
    rng, slopes = np.random.default_rng(0), []
    for position, value in zip(data.user_positions, data.values, strict=True):
        moves = (blocks == np.arange(-1, num_blocks)[:, None]) * steps * rng.choice([-1, 1], size)
        moved = value + moves.reshape(-1, *value.shape)
        heights = posterior.density.logdensity_rows(np.tile(position, (len(moved), 1)), moved)
        with np.errstate(all="ignore"):
            slopes.append(((heights[1:] - heights[0]) / lengths)[blocks])
    return np.array(slopes)
