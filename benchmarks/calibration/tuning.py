"""The families that lajax's defaults may be tuned on."""

from functools import partial

import numpy as np
from numpy import ndarray as Array

from benchmarks.calibration.family import Family, Statement, uneven
from benchmarks.calibration.kinetics import DETECTION_LIMIT, Network, end_to_end, rate_priors
from benchmarks.calibration.noise import Gaussian, Poisson, Student
from benchmarks.calibration.priors import Angle, Exponential, LogNormal, LogUniform, Normal, Uniform

FIELDS = np.linspace(-3, 3, 9)
STATIONS = np.array([[-8.0, 0.3], [-4.0, -0.2], [0.0, 0.25], [3.0, -0.3], [8.0, 0.1]])
SUBSTRATES = np.array([0.25, 0.5, 1, 1.5, 2.5, 4, 6])
NIGHTS = uneven(-5, 5, 24)
WASHOUT_TIMES = np.geomspace(0.1, 24, 12)
CHANNELS = np.linspace(0, 10, 25)
DOSES = np.repeat(np.geomspace(1e-3, 1e2, 8), 2)
EPOCHS = uneven(-20, 20, 18)
BANDS = np.exp(-0.5 * ((np.linspace(0, 1, 20) - np.linspace(0.1, 0.9, 6)[:, None]) / 0.13) ** 2)
COVARIATES = np.random.default_rng(0).multivariate_normal(np.zeros(7), 0.4 + 0.6 * np.eye(7), 30)
KEPLER_STEPS = 3  # of Newton's method: the anomaly is then within 1e-8 up to an eccentricity of 0.6


def level_crossing(centre: Array, coupling: Array) -> Array:
    """The gap between two coupled energy levels, which does not show the coupling's sign."""
    return np.sqrt((FIELDS - centre) ** 2 + 4 * coupling**2)


def ranging(east: Array, north: Array, bias: Array) -> Array:
    """Biased ranges to stations nearly in a line: the source has a mirror image, or an arc."""
    return np.sqrt((east - STATIONS[:, 0]) ** 2 + (north - STATIONS[:, 1]) ** 2) + bias


def michaelis_menten(top_rate: Array, half_saturation: Array) -> Array:
    """Seven rates of unknown noise, which often stop short of saturation: a ridge and a funnel."""
    return top_rate * SUBSTRATES / (half_saturation + SUBSTRATES)


def sinusoid(amplitude: Array, frequency: Array, phase: Array, offset: Array) -> Array:
    """A periodic signal at uneven times: one main frequency among side lobes."""
    return offset + amplitude * np.sin(2 * np.pi * frequency * NIGHTS + phase)


def biexponential(fast: Array, fast_rate: Array, slow: Array, slow_rate: Array) -> Array:
    """The log-concentration of a drug in two compartments, whose rates span decades."""
    return np.log(
        fast * np.exp(-fast_rate * WASHOUT_TIMES) + slow * np.exp(-slow_rate * WASHOUT_TIMES)
    )


def doublet(
    centre_1: Array, height_1: Array, centre_2: Array, height_2: Array, width: Array
) -> Array:
    """Two Lorentzian lines with the same priors: swapped labels, or a blend."""
    first = height_1 / (1 + ((CHANNELS - centre_1) / width) ** 2)
    return first + height_2 / (1 + ((CHANNELS - centre_2) / width) ** 2)


def dose_response(bottom: Array, top: Array, ec50: Array, slope: Array) -> Array:
    """A Hill curve with outliers, whose midpoint is known only to three decades."""
    return bottom + (top - bottom) / (1 + np.exp(slope * (np.log(ec50) - np.log(DOSES))))


def orbit(
    period: Array,
    amplitude: Array,
    eccentricity: Array,
    periastron: Array,
    longitude: Array,
    drift: Array,
) -> Array:
    """A star's radial velocity. The angle of periastron is lost as the orbit becomes circular."""
    mean_anomaly = 2 * np.pi * EPOCHS / period + longitude - periastron
    anomaly = mean_anomaly + eccentricity * np.sin(mean_anomaly)
    for _ in range(KEPLER_STEPS):
        excess = anomaly - eccentricity * np.sin(anomaly) - mean_anomaly
        anomaly = anomaly - excess / (1 - eccentricity * np.cos(anomaly))
    cosine, flattening = np.cos(anomaly), np.sqrt(1 - eccentricity**2)
    along = flattening * cosine * np.cos(periastron) - np.sin(anomaly) * np.sin(periastron)
    return drift + amplitude * flattening * along / (1 - eccentricity * cosine)


def unmixing(*amounts: Array) -> Array:
    """A spectrum of six overlapping bands. Several amounts are usually pressed against zero."""
    return np.concatenate(amounts, axis=-1) @ BANDS


def poisson_regression(intercept: Array, *effects: Array) -> Array:
    """Counts against seven correlated covariates: one plain mode."""
    return np.exp(intercept + np.concatenate(effects, axis=-1) @ COVARIATES.T)


def compartments(network: Network, *log_rates: Array) -> Array:
    """Log-concentrations of a drug in two of four compartments. Some rates are never seen."""
    amounts = network.amounts(np.concatenate(log_rates, axis=-1), range(-4, 5))
    return end_to_end(np.log(DETECTION_LIMIT + amounts))


def reactions(network: Network, *log_rates: Array) -> Array:
    """Three of six species. Where a reaction is fast, the data fix only ratios of rates."""
    return end_to_end(network.amounts(np.concatenate(log_rates, axis=-1), range(-5, 5)))


FAMILIES = (
    Family(
        level_crossing,
        {"centre": Uniform(-2, 2), "coupling": Uniform(-1.5, 1.5)},
        Gaussian(),
        0.25,
        Statement.BOUNDS,
    ),
    Family(
        ranging,
        {"east": Uniform(-10, 10), "north": Uniform(-8, 8), "bias": Uniform(-1, 1)},
        Gaussian(),
        0.35,
        Statement.BOUNDS,
        forward=True,
    ),
    Family(
        michaelis_menten,
        {"top_rate": Uniform(1, 10), "half_saturation": Uniform(0.1, 10), "sd": Uniform(0.05, 0.6)},
        Gaussian(),
        None,
        Statement.BOUNDS,
    ),
    Family(
        sinusoid,
        {
            "amplitude": Uniform(0.5, 2),
            "frequency": Uniform(0.1, 0.7),
            "phase": Angle(),
            "offset": Normal(0, 1),
        },
        Gaussian(),
        0.6,
        Statement.PRIOR_DICT,
    ),
    Family(
        biexponential,
        {
            "fast": LogNormal(10, 0.6),
            "fast_rate": LogUniform(0.3, 10),
            "slow": LogNormal(3, 0.6),
            "slow_rate": LogUniform(0.003, 0.3),
        },
        Gaussian(),
        0.12,
        Statement.PRIOR_LIST,
    ),
    Family(
        doublet,
        {
            "centre_1": Uniform(2, 8),
            "height_1": Uniform(0.5, 2),
            "centre_2": Uniform(2, 8),
            "height_2": Uniform(0.5, 2),
            "width": LogNormal(0.8, 0.25),
        },
        Gaussian(),
        0.15,
        Statement.PRIOR_LIST,
    ),
    Family(
        dose_response,
        {
            "bottom": Normal(0, 10),
            "top": Normal(100, 15),
            "ec50": LogUniform(0.01, 10),
            "slope": LogNormal(1, 0.35),
            "scale": LogNormal(5, 0.4),
        },
        Student(3),
        None,
        Statement.PRIOR_DICT,
        forward=True,
    ),
    Family(
        orbit,
        {
            "period": Normal(12, 0.3),
            "amplitude": Uniform(8, 25),
            "eccentricity": Normal(0, 0.25, low=0, high=0.6),
            "periastron": Angle(),
            "longitude": Angle(-np.pi, np.pi),
            "drift": Normal(0, 10),
        },
        Gaussian(),
        3.0,
        Statement.PRIOR_DICT,
        forward=True,
    ),
    Family(
        unmixing,
        {f"amount_{band}": Exponential(1) for band in range(6)},
        Gaussian(),
        0.25,
        Statement.LOGPRIOR,
    ),
    Family(
        poisson_regression,
        {"intercept": Normal(1.5, 0.5, low=-1, high=4)}
        | {f"effect_{column}": Normal(0, 0.25, low=-1.5, high=1.5) for column in range(7)},
        Poisson(),
        1.0,
        Statement.LOGPRIOR,
    ),
    Family(
        compartments,
        rate_priors(6) | {"sd": LogUniform(0.1, 0.5)},
        Gaussian(),
        None,
        Statement.PRIOR_LIST,
        sloppy=True,
        structure=partial(Network.draw, size=4, num_reactions=6, num_observed=2),
    ),
    Family(
        reactions,
        rate_priors(11) | {"sd": LogUniform(0.02, 0.1)},
        Gaussian(),
        None,
        Statement.PRIOR_LIST,
        forward=True,
        sloppy=True,
        structure=partial(Network.draw, size=6, num_reactions=11, num_observed=3),
    ),
)
