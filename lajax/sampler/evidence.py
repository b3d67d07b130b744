"""The evidence Z, the integral of the posterior as given, from the surrogate alone.

Importance sampling gives the integral of each component's emulator. The emulator is the mean of an
uncertain log-density, with variance v, so the expected Z is higher by a factor of about exp(v / 2).
"""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from lajax.sampler.learning.components import Components

LEAST_ERROR = 0.01
"""For what neither the regression nor the particles can see, such as the far tails."""


def log_evidence(components: Components) -> tuple[float, float]:
    """log Z, and its standard error."""
    log_weights = np.concatenate(components.log_weights)
    shares, estimates = (
        softmax(components.log_masses),
        [component.state.estimate for component in components.members],
    )
    convexity = shares @ [min(estimate.errors.logdensity, 1) ** 2 / 2 for estimate in estimates]
    unseen = shares @ [estimate.hidden + estimate.undecided / 2 for estimate in estimates]
    errors = [
        *shares * [estimate.errors.mass for estimate in estimates],
        np.linalg.norm(softmax(log_weights)),
        convexity / 2,
        unseen,
        LEAST_ERROR,
    ]
    return float(logsumexp(log_weights) + convexity / 2), float(math.hypot(*errors))
