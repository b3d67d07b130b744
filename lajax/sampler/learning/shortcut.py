"""Spare the particles the cost of a density over very many outputs.

The particles read the emulator some 10⁵ times, and each reading would expand every output. So the
emulator's own log-density is fitted by a second regression, from a few hundred readings. That only
steers warm-up: the chains use the density itself.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from lajax.sampler.emulator import HEADROOM, MAX_EXCESS_DEPTH, Emulator
from lajax.surrogate.gp.regression import Observations, Regression
from lajax.surrogate.gp.whitening import Whitening

MIN_OUTPUTS = 5000
"""With fewer, reading the density itself is as quick."""
NUM_READINGS, READINGS_PER_DIM = 60, 40
STRETCHES = np.array([1.0, 1.0, 1.5, 2.5])
"""Of the cloud, in turn for each reading, so that the tails are covered too."""


def with_shortcut(emulator: Emulator, cloud: Float[np.ndarray, "n d"]) -> Emulator:
    """`emulator`, with a shortcut fitted around `cloud` if it has use for one."""
    posterior = emulator.posterior
    if math.prod(posterior.density.output_shape) < MIN_OUTPUTS or posterior.has_many_inputs:
        return emulator
    whitening = Whitening.of(cloud)
    points = whitening.whiten(
        cloud[
            np.linspace(0, len(cloud) - 1, NUM_READINGS + READINGS_PER_DIM * posterior.dim).astype(
                int
            )
        ]
    )
    points *= np.resize(STRETCHES, len(points))[:, None]
    points = points[posterior.allows(whitening.restore(points))]
    # The prior is cheap, and may be rough, so it is left out of the fit.
    values = emulator.smooth(whitening.restore(points))
    excess = np.maximum(values.max(initial=-np.inf) - values - posterior.depth, 0)
    if (rows := excess <= MAX_EXCESS_DEPTH * posterior.depth).sum() <= posterior.dim:
        return emulator

    def logprior(positions: np.ndarray) -> np.ndarray:
        user = posterior.density.logprior_rows(posterior.to_user(positions))
        return user + posterior.coordinates.log_jacobian(positions)

    targets = (values[rows] - logprior(whitening.restore(points[rows])))[:, None]
    regression = Regression.fit(
        Observations(points[rows], targets, excess[rows], whitening.axes), None
    )
    trend = regression.trend(targets, targets.max() + HEADROOM)
    return replace(emulator, shortcut=lambda x: trend(whitening.whiten(x))[:, 0] + logprior(x))
