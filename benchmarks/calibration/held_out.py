"""The families kept out of tuning. Whoever tunes lajax should neither read nor debug them."""

from functools import partial

import numpy as np
from numpy import ndarray as Array

from benchmarks.calibration.family import Family, Statement, uneven
from benchmarks.calibration.kinetics import DETECTION_LIMIT, Network, rate_priors
from benchmarks.calibration.noise import Gaussian, Poisson, Student
from benchmarks.calibration.priors import Angle, Exponential, LogNormal, LogUniform, Normal, Uniform

HOURS = np.linspace(-3, 3, 31)
LIMB_DARKENING = 0.5
SENSOR_EAST = np.repeat([4.0, 6.0, 9.0], 4)
SENSOR_NORTH = np.tile([-3.0, -1.0, 1.0, 3.0], 3)
BACKGROUND = 0.02
SIZES = np.linspace(-5, 5, 21)
RING_TIMES = uneven(0, 6, 30)
STIMULI = np.geomspace(1e-3, 1e3, 10)
NUM_KINASES, NUM_LINKS, NUM_BLOTTED = 6, 8, 3


def transit(
    midpoint: Array, radius: Array, impact: Array, crossing: Array, baseline: Array
) -> Array:
    """A small planet on a limb-darkened star, with a smooth ingress: a ridge bent at no impact."""
    distance = np.sqrt(impact**2 + ((HOURS - midpoint) / crossing) ** 2)
    covered = 0.5 * (1 + np.tanh(1.3 * (1 - distance) / radius))
    brightness = 1 - LIMB_DARKENING * np.tanh(distance**2) ** 2
    return baseline * (1 - radius**2 * covered * brightness)


def plume(strength: Array, east: Array, north: Array) -> Array:
    """Log-concentrations downwind of a leak, whose strength trades against its distance."""
    spread = 0.5 + 0.2 * (SENSOR_EAST - east)
    profile = np.exp(-0.5 * ((SENSOR_NORTH - north) / spread) ** 2)
    return np.log(BACKGROUND + strength * profile / spread**2)


def cohorts(share: Array, mean_1: Array, mean_2: Array, spread: Array) -> Array:
    """A histogram of sizes from two cohorts. The share's prior makes the two labellings unequal."""
    first = share * np.exp(-0.5 * ((SIZES - mean_1) / spread) ** 2)
    second = (1 - share) * np.exp(-0.5 * ((SIZES - mean_2) / spread) ** 2)
    return 1e-3 + (first + second) * (SIZES[1] - SIZES[0]) / (np.sqrt(2 * np.pi) * spread)


def ringdown(
    amplitude: Array, damping: Array, frequency: Array, phase: Array, offset: Array, trend: Array
) -> Array:
    """A damped oscillation on a sloping baseline, with outliers of unknown size."""
    wave = np.exp(-damping * RING_TIMES) * np.cos(frequency * RING_TIMES + phase)
    return offset + trend * RING_TIMES + amplitude * wave


def tracer(network: Network, *log_rates: Array) -> Array:
    """The log of a tracer's total in two of five pools, which the detector cannot tell apart."""
    amounts = network.amounts(np.concatenate(log_rates, axis=-1), range(-7, 7))
    return np.log(DETECTION_LIMIT + amounts.sum(-1))


def wiring(rng: np.random.Generator) -> tuple[Array, Array]:
    """Links from earlier nodes to later ones, and the kinases measured. Node 0 is the stimulus."""
    kinases = np.arange(1, NUM_KINASES + 1)
    needed = [(rng.integers(kinase), kinase) for kinase in kinases]
    others = [(i, j) for j in kinases for i in range(j) if (i, j) not in needed]
    links = np.r_[needed, rng.choice(others, NUM_LINKS - NUM_KINASES, replace=False)]
    return links, rng.choice(kinases, NUM_BLOTTED, replace=False)


def cascade(structure: tuple[Array, Array], *log_rates: Array) -> Array:
    """The log of a kinase's steady active share, on / (on + off), against a stimulus."""
    (links, measured), rates = structure, [10**log_rate for log_rate in log_rates]
    active = [STIMULI]
    for kinase, off in enumerate(rates[NUM_LINKS:], start=1):
        on = sum(rates[k] * active[i] for k, (i, j) in enumerate(links) if j == kinase)
        active.append(on / (on + off))
    return np.log(DETECTION_LIMIT + np.concatenate([active[i] for i in measured], axis=-1))


FAMILIES = (
    Family(
        transit,
        {
            "midpoint": Uniform(-0.5, 0.5),
            "radius": Uniform(0.07, 0.15),
            "impact": Uniform(0, 0.85),
            "crossing": Uniform(1.2, 2.4),
            "baseline": Uniform(0.997, 1.003),
        },
        Gaussian(),
        0.0012,
        Statement.BOUNDS,
    ),
    Family(
        plume,
        {
            "strength": LogUniform(0.3, 100),
            "east": Uniform(-5, 2),
            "north": Uniform(-3, 3),
            "sd": LogNormal(0.35, 0.3),
        },
        Gaussian(),
        None,
        Statement.PRIOR_LIST,
        forward=True,
    ),
    Family(
        cohorts,
        {
            "share": Normal(0.42, 0.15, low=0.15, high=0.85),
            "mean_1": Normal(0, 2, low=-4, high=4),
            "mean_2": Normal(0, 2, low=-4, high=4),
            "spread": Normal(0.8, 0.2, low=0.4, high=1.5),
        },
        Poisson(),
        80.0,
        Statement.LOGPRIOR,
    ),
    Family(
        ringdown,
        {
            "amplitude": LogNormal(2, 0.3),
            "damping": Exponential(0.2),
            "frequency": Uniform(2, 5),
            "phase": Angle(-np.pi, np.pi),
            "offset": Normal(0, 0.5),
            "trend": Normal(0, 0.1),
            "scale": LogUniform(0.15, 0.5),
        },
        Student(5),
        None,
        Statement.PRIOR_DICT,
    ),
    Family(
        tracer,
        rate_priors(8) | {"sd": LogUniform(0.1, 0.5)},
        Gaussian(),
        None,
        Statement.PRIOR_DICT,
        forward=True,
        sloppy=True,
        structure=partial(Network.draw, size=5, num_reactions=8, num_observed=2),
    ),
    Family(
        cascade,
        rate_priors(NUM_LINKS + NUM_KINASES) | {"sd": LogUniform(0.1, 0.5)},
        Gaussian(),
        None,
        Statement.PRIOR_LIST,
        forward=True,
        sloppy=True,
        structure=wiring,
    ),
)
