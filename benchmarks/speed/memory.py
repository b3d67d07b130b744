"""Peak memory of `lajax.run` on the paper's one-dimensional example."""

import resource
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import lajax


def peak_megabytes(lengths: list[int], num_draws: int) -> Iterator[float]:
    """The process's peak after a run of each length. It rises only if a longer run needs more."""
    kernel = lajax.la_mcmc(
        lambda x: -0.5 * x**2 + np.sin(4 * np.pi * x),
        1.0,
        gamma0=0.1,
        num_neighbors=6,
        log_lyapunov_fn=jnp.abs,
        capacity=16,
    )
    state = kernel.init(0.0, jax.random.key(0))
    for num_steps in lengths:
        lajax.run(jax.random.key(1), kernel, state, num_steps, thin=num_steps // num_draws)
        yield peak_so_far()


def peak_so_far() -> float:
    """The most megabytes that this process has held."""
    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_a_unit / 1e6
