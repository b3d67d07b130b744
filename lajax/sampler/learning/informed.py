"""The steps of learning that differ for a simulator with many inputs."""

from typing import Any

import jax
import numpy as np

from lajax.sampler.emulator import Emulator
from lajax.sampler.posterior import Data, Posterior
from lajax.sampler.sensitivity import sensitivity
from lajax.surrogate import hamiltonian
from lajax.surrogate.component import Basin
from lajax.surrogate.frozen import Frozen, stacked
from lajax.surrogate.gp.informed import informed_whitening
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.mixture import Mixture


def input_whitening(
    emulator: Emulator, posterior: Posterior, data: Data, cloud: np.ndarray
) -> Whitening:
    """From the slopes of `emulator`, or of a new one if that has other coordinates."""
    inputs = posterior.inputs(cloud)
    if posterior.coordinates is not emulator.posterior.coordinates:
        emulator = Emulator.fit(posterior, data, Whitening.of(inputs), None)
    weights = np.ones(1)  # Components are weighted already.
    if emulator.compression is None:
        weights = sensitivity(posterior, data.select(np.argsort(-data.logdensities)))
    return informed_whitening(
        lambda x: emulator.trend(emulator.whitening.whiten(x)) * weights, inputs
    )


def moved(
    rng: np.random.Generator,
    emulator: Emulator,
    positions: np.ndarray,
    metric: Whitening,
    step_size: float,
    count: int,
) -> tuple[np.ndarray, float]:
    """`positions` after `count` Hamiltonian transitions, and the step size that they ended with."""
    posterior, dim = emulator.posterior, positions.shape[1]
    basin = Basin(posterior.coordinates, metric, np.zeros(()), Mixture.standard(dim))
    frozen = Frozen(
        stacked([emulator.component(basin, 0.0)]),
        posterior.to_user(positions[:1])[0],
        posterior.density,
    )
    points: Any = metric.whiten(positions)
    with jax.enable_x64(True):
        frozen = jax.device_put(frozen)
        for _ in range(count):
            normals = rng.normal(size=(len(points), dim + hamiltonian.NUM_EXTRA_NORMALS))
            points, acceptances = hamiltonian.transitions(frozen, points, normals, step_size)
            step_size = hamiltonian.adapted(step_size, float(np.mean(np.asarray(acceptances))))
    return metric.restore(np.asarray(points)), step_size
