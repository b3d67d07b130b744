"""Time `kernel.step` in a scan, with the model behind its callback and the safeguards on."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lajax
from benchmarks.speed.workload import Job, Workload, logdensity
from lajax.kernel.base import LAMCMC
from lajax.kernel.state import LAState
from lajax.kernel.step import make_state
from lajax.surrogate.local.cache import build_cache

NEVER, ALWAYS = 1e30, 1e-30  # Values of γ₀.
NUM_REFINEMENTS = 20


class KernelJobs(NamedTuple):
    """One compiled chain, run with no step refining and with every step refining."""

    stepping: Job
    refining: Job
    compile_seconds: float


def kernel_jobs(workload: Workload) -> KernelJobs:
    def chain(key: jax.Array, state: LAState, gamma0: float, num_steps: int) -> tuple:
        kernel = _kernel(workload, gamma0)
        keys = jax.random.split(key, workload.num_steps)

        def step(number: jax.Array, carry: tuple[LAState, jax.Array]) -> tuple[LAState, jax.Array]:
            state, _ = kernel.step(keys[number], carry[0])
            return state, carry[1].at[number].set(state.position)

        positions = jnp.zeros((workload.num_steps, workload.dim))
        return jax.lax.fori_loop(0, num_steps, step, (state, positions))

    key, state = jax.random.key(0), _filled_state(workload)
    if workload.num_chains > 1:
        chain = jax.vmap(chain, (0, 0, None, None))
        key = jax.random.split(key, workload.num_chains)
        state = jax.tree.map(lambda leaf: jnp.stack([leaf] * workload.num_chains), state)
    started = time.process_time()
    # Donating the state keeps a copy of the cache, which a run makes once, out of a short timing.
    compiled = jax.jit(chain, donate_argnums=1).lower(key, state, NEVER, 1).compile()
    compile_seconds = time.process_time() - started

    def advance(state: LAState, gamma0: float, num_steps: int, num_added: int) -> LAState:
        state, _ = compiled(key, state, gamma0, num_steps)
        added = np.asarray(state.cache.size) - workload.size
        if (added != num_added).any():
            raise RuntimeError(f"Meant to time {num_added} refinements, but made {added}.")
        return state

    walking = jax.tree.map(jnp.copy, state)

    def walk_on() -> None:
        nonlocal walking
        walking = advance(walking, NEVER, workload.num_steps, 0)

    def refine() -> None:
        advance(jax.tree.map(jnp.copy, state), ALWAYS, NUM_REFINEMENTS, NUM_REFINEMENTS)

    return KernelJobs(
        Job(walk_on, workload.num_steps * workload.num_chains),
        Job(refine, NUM_REFINEMENTS * workload.num_chains),
        compile_seconds,
    )


def _kernel(workload: Workload, gamma0: float) -> LAMCMC:
    return lajax.la_mcmc(
        logdensity, workload.sigma, gamma0=gamma0, num_neighbors=workload.num_neighbors
    )


def _filled_state(workload: Workload) -> LAState:
    """A chain at the mode, on a cache that holds the workload's points and the mode itself."""
    points, values = workload.evaluations()
    points[0], values[0] = 0, 0
    cache, kernel = build_cache(points, values, workload.capacity), _kernel(workload, NEVER)
    position, key = jnp.zeros(workload.dim), jax.random.key(0)
    blank = jax.eval_shape(kernel.init, position, key)
    return make_state(position, cache, key, kernel.algorithm(blank._replace(cache=cache)))
