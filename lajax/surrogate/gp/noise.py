"""How far the trend may miss each observation. The variance of a value is

    σ₀² exp(2 ψ(z) · slopes)  +  σ₁² (excess depth)²  +  the variance that the model stated

where the first term is scatter, and the second lets points far below the posterior be fitted
loosely. An adjoint solver is inexact in its own way, so that of each part of a gradient g is

    τ₀²  +  τ₁² (excess depth)²  +  τ₂² ‖g‖² / d
"""

import numpy as np
from jaxtyping import Float

from lajax.surrogate.gp.hyperparameters import Hyperparameters
from lajax.surrogate.gp.observations import Observations


def noise_features(observations: Observations) -> Float[np.ndarray, "n d+1"]:
    """ψ: each coordinate, and the radius. Zero unless the model is noisy."""
    points = observations.points
    radii = np.log1p((points**2).mean(axis=1)) - np.log(2)
    return np.c_[np.arcsinh(points), radii] * (observations.noise > 0)


def value_terms(
    hyperparameters: Hyperparameters, observations: Observations
) -> Float[np.ndarray, "2 n"]:
    """The two terms of each value's variance that are learned."""
    scatter = np.exp(2 * noise_features(observations) @ hyperparameters.noise_slopes)
    return np.exp(2 * hyperparameters.noise)[:, None] * [scatter, observations.excess_depth**2]


def slope_terms(
    hyperparameters: Hyperparameters, observations: Observations
) -> Float[np.ndarray, "3 sloped"]:
    """The three terms of the variance of each part of each gradient."""
    depths = observations.excess_depth[observations.sloped]
    sizes = (observations.known_gradients**2).sum(axis=(1, 2)) / observations.points.shape[1]
    terms = np.array([np.ones(len(depths)), depths**2, sizes])
    return np.exp(2 * hyperparameters.gradient_noise)[:, None] * terms


def variances(
    hyperparameters: Hyperparameters, observations: Observations, num_directions: int
) -> Float[np.ndarray, " rows"]:
    """Of every value, and then of the derivatives along each direction."""
    values = value_terms(hyperparameters, observations).sum(axis=0) + observations.stated_variances
    slopes = slope_terms(hyperparameters, observations).sum(axis=0)
    return np.r_[values, np.tile(slopes, num_directions)]
