"""lajax on the aquifer: `la_mcmc` with the paper's Table 1, and `sample` from a cold start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lajax
from benchmarks.paper.aquifer import model
from benchmarks.paper.aquifer.elements import Array
from benchmarks.paper.chains import Counted, la_segments
from benchmarks.paper.workspace import Record

SEGMENT_LENGTH = 500


class TableRow(NamedTuple):
    degree: int
    sparsity: float
    num_neighbors: int
    gamma0: float


TABLE_1 = (TableRow(1, 1.0, 20, 1.9), TableRow(2, 1.0, 65, 1.0), TableRow(3, 0.75, 75, 1.0))


def table_run(
    row: TableRow, mode: Array, step_factor: Array, safeguards: bool, max_calls: int, max_steps: int
) -> Record:
    """One chain from the mode, up to the end of the segment in which it meets either limit."""
    positions, calls = [], []
    with jax.enable_x64(True):
        for segment in la_segments(
            model.logposterior,
            step_factor,
            mode[None],
            SEGMENT_LENGTH,
            gamma1=0.5,
            log_lyapunov_fn=lambda coefficients: jnp.linalg.norm(coefficients - mode),
            safeguards=safeguards,
            capacity=max_calls + 2 * SEGMENT_LENGTH,
            **row._asdict(),
        ):
            positions.append(segment.positions[0])
            calls.append(segment.calls[0])
            if calls[-1][-1] >= max_calls or len(calls) * SEGMENT_LENGTH >= max_steps:
                break
    calls = np.concatenate(calls)
    return {
        "positions": np.concatenate(positions)[None],
        "steps": np.arange(1, len(calls) + 1),
        "calls": calls,
        "evaluated": np.asarray(segment.state.cache.values)[0, : calls[-1]],
    }


def sample_run(seed: int, num_draws: int, *, on_outputs: bool) -> Record:
    """`sample` from the prior's mean, on the readings or the log-likelihood."""
    counted = Counted(model.simulate if on_outputs else model.loglikelihood)
    forward = lajax.ForwardModel(counted, lambda _, readings: model.loglikelihood_of(readings))
    result = lajax.sample(
        jax.random.key(seed),
        forward if on_outputs else counted,
        np.zeros(model.NUM_TERMS),
        logprior_fn=model.logprior,
        num_draws=num_draws,
        progress=False,
    )
    calls = result.sample_stats["num_evaluations"].max(axis=0)
    # The last draw's total leaves out the calls that check the finished run.
    calls[-1] = counted.calls
    return {
        "positions": result.draws,
        "steps": result.sample_stats["num_steps"].sum(axis=0),
        "calls": calls,
        "converged": np.asarray(result.converged),
    }
