"""Hamiltonian Monte Carlo on one component's trend, for dimensions in which nothing else mixes.

The gradient is the trend's, so it costs no model calls. A transition leaves the trend's density
unchanged, and is reversible, so a chain can use it as a proposal for the full surrogate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import integrators
from jaxtyping import Array, Float

from lajax.surrogate.frozen import Frozen

DURATION = 1.8
"""Of a trajectory, in standard deviations. A quarter period, π/2, decorrelates a Gaussian."""
MAX_LEAPS = 32
TARGET_ACCEPTANCE = 0.8
NUM_EXTRA_NORMALS = 2
"""A transition takes these besides the momentum: to jitter the step, and to accept."""


def first_step_size(dim: int) -> float:
    return 0.6 * dim**-0.25


def adapted(step_size: float, acceptance: float) -> float:
    return float(np.clip(step_size * np.exp(acceptance - TARGET_ACCEPTANCE), 1e-3, 1))


def transition(
    frozen: Frozen, point: Float[Array, " d"], normals: Array, step_size: Any
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The next whitened point of the first component, and the probability with which it was
    accepted."""
    coordinates, whitening = frozen.first.basin[:2]

    def logdensity(point: Array) -> Array:
        u = whitening.restore(point)
        value = frozen.smooth(
            coordinates.box.clip(coordinates.to_user(u))
        ) + coordinates.log_jacobian(u)
        return jnp.where(coordinates.contains(u), value, -jnp.inf)

    def kinetic(momentum: Array, position: Any = None) -> Array:
        return momentum @ momentum / 2

    jitter, uniform = jax.scipy.special.ndtr(normals[-NUM_EXTRA_NORMALS:])
    # One step in ten is less than half the usual length, which frees a chain from a stiff corner.
    leap, size = integrators.velocity_verlet(logdensity, kinetic), step_size * 1.3 * jitter**0.4
    num_leaps = jnp.minimum(jnp.ceil(DURATION / step_size), MAX_LEAPS).astype(jnp.int32)
    start = integrators.new_integrator_state(logdensity, point, normals[: point.size])
    end = jax.lax.fori_loop(jnp.int32(0), num_leaps, lambda _, state: leap(state, size), start)
    gain = end.logdensity - kinetic(end.momentum) - start.logdensity + kinetic(start.momentum)
    acceptance = jnp.exp(jnp.minimum(jnp.nan_to_num(gain, nan=-jnp.inf), 0))
    return jnp.where(uniform < acceptance, end.position, point), acceptance


transitions = jax.jit(jax.vmap(transition, (None, 0, 0, None)))
