"""Several chains on one shared cache: start them, set their schedule, and draw from them."""

from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lajax.kernel.keys import THREEFRY
from lajax.kernel.running.caches import share
from lajax.kernel.running.draws import Draws
from lajax.kernel.running.shared import run_shared
from lajax.kernel.state import LAState
from lajax.results.diagnostics import measure_mixing
from lajax.sampler.chains.kernel import NEVER, TunedKernel
from lajax.sampler.chains.proposal import HamiltonianProposal, MixtureProposal
from lajax.sampler.chains.residuals import ResidualCallback, Unanswered, residual_cache
from lajax.sampler.learning.components import Components
from lajax.sampler.posterior import Posterior
from lajax.sampler.stages import Request, Stage
from lajax.surrogate.frozen import Frozen, stacked
from lajax.target.host import raise_kept_error

SEGMENT = 250
"""Draws between two reports of progress."""
PILOT_DRAWS, MIN_PILOT_DRAWS = 4000, 100
"""Of all the chains together, and of each."""
BURN_IN = 20
"""Draws before the pilot. The chains start at importance draws, so few are needed."""
THIN_PER_AUTOCORRELATION = 1.5
"""Steps between draws, in autocorrelation times. At 1.5 a draw is worth 0.9 independent ones."""
INDEPENDENT, MEASURABLE = 1.3, 10.0
"""Autocorrelation times, in draws. Below the first, thinning is left as it is. Above the second,
the pilot was too short to tell, and is run again."""
FIRST_THIN, MAX_THIN = 2, 100
THRESHOLD_MARGIN, WIDE_MARGIN = 1.25, 4.0
"""The first threshold is this much above every step of the pilot. Lower refines sooner. The second
is for wide batches, where a stray step would cost a round of every worker."""
HEAD_START = 8000
"""The draws that a surrogate just within its aim is worth before its threshold must fall."""
LEAST_ERROR = 0.25
"""No surrogate is believed to be better than this share of the aim, so all are refined."""
MAX_FLOAT32_HEIGHT = 1e3
"""A log-density larger than this has a constant taken off in float32, or it would be rounded
away."""
MAX_STEPS = 2**30


class Chains(NamedTuple):
    """A tuned kernel, a batch of its states, and the steps between nearly independent draws."""

    kernel: TunedKernel
    states: LAState
    thin: int

    def run(self, num_draws: int) -> tuple["Chains", Draws]:
        """Positions come back flat."""
        states, draws = self.kernel.callback.attend(
            lambda: run_shared(self.kernel, self.states, num_draws * self.thin, self.thin),
            lambda result: result[0],
        )
        raise_kept_error()
        flat = self.kernel.layout.flatten(draws.position, "draws", batch_axes=2)
        return self._replace(states=states), draws._replace(position=flat)


def start_chains(
    rng: np.random.Generator,
    components: Components,
    callback_for: Callable,
    num_chains: int,
    relative_error: float | None,
    is_wide: bool = False,
) -> Chains:
    """Freeze `components`, and tune chains on it by pilot runs, which call no model.

    `relative_error` is the emulator's error over its aim. With None, nothing is ever refined.
    """
    components = components.pruned()
    states = [component.state for component in components.members]
    starts = components.draw(rng, num_chains)
    frozen = Frozen(stacked(components.frozen()), starts[0], states[0].posterior.density)
    step_size = states[0].step_size if len(states) == 1 else None
    proposal = (
        HamiltonianProposal.with_step(frozen, step_size)
        if step_size
        else MixtureProposal.of(frozen)
    )
    height = float(components.logdensity(starts[:1])[0])
    offset = (
        round(height)
        if MAX_FLOAT32_HEIGHT < abs(height) < np.inf and not jax.enable_x64.value
        else 0
    )
    callback: ResidualCallback = callback_for(states)
    kernel = TunedKernel(frozen, proposal, *residual_cache(states), callback, float(offset))
    chains, box = (
        Chains(kernel, _unassessed(rng, kernel, starts), FIRST_THIN),
        frozen.first.basin.coordinates.box,
    )
    length = max(PILOT_DRAWS // num_chains, MIN_PILOT_DRAWS)
    chains, _ = chains.run(BURN_IN)
    while True:
        chains, pilot = chains.run(length)
        least_ess = np.nan_to_num(measure_mixing(pilot.position, box).least_ess, nan=1)
        time = pilot.info.threshold.size / least_ess
        wanted = chains.thin * (1 if time < INDEPENDENT else THIN_PER_AUTOCORRELATION * time)
        chains = chains._replace(thin=int(min(np.ceil(wanted), MAX_THIN)))
        if time < MEASURABLE or chains.thin == MAX_THIN:
            break
    margin = WIDE_MARGIN if is_wide else THRESHOLD_MARGIN
    return chains if relative_error is None else _scheduled(chains, pilot, relative_error, margin)


def draw(
    chains: Chains,
    posterior: Posterior,
    num_draws: int,
    width: int,
    report: Callable[[int, int], None],
) -> Stage[tuple[Chains, Float[np.ndarray, "chain draw full"], dict[str, np.ndarray]]]:
    """Flat draws in the user's units, and their statistics.

    Compiled code cannot wait for the driver. So a segment that needs a refinement is abandoned, and
    run again, from the same keys, once the point has been evaluated. To fill `width` workers, the
    chains first run on without its value: most of the points that they then ask for are the very
    ones that they will ask for with it.
    """
    callback: Any = chains.kernel.callback
    callback.width = width
    callback.answers, segments, calls, length = {}, [], list[int](), SEGMENT
    while len(calls) < num_draws:
        report(len(calls), num_draws)
        length = min(length, num_draws - len(calls))
        callback.wanted, left = [], num_draws - len(calls) - length
        with jax.enable_x64(True), suppress(Unanswered):
            ahead, segment = chains.run(length)
            if callback.wanted and left:
                ahead.run(left)
        if callback.wanted:
            positions, length = np.array(callback.wanted), max(length // 4, 1)
            values = yield Request(positions, reserve=posterior.reserve)
            callback.answers |= zip_longest(map(bytes, positions), values)
            continue
        chains = ahead
        segments.append(segment)
        calls += [posterior.evaluator.num_evaluations] * length
        length = min(2 * length, SEGMENT)
    report(num_draws, num_draws)
    positions, info, logdensities = jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=1), *segments
    )
    per_chain = (len(positions), 1)
    return (
        chains,
        positions,
        {
            "lp": logdensities,
            "acceptance_rate": info.acceptance_rate,
            "error_indicator": info.error_indicator,
            "threshold": info.threshold,
            "num_steps": np.tile(chains.thin * np.arange(1, num_draws + 1), per_chain),
            "num_evaluations": np.tile(calls, per_chain),
        },
    )


def _unassessed(rng: np.random.Generator, kernel: TunedKernel, starts: np.ndarray) -> LAState:
    """Chains that accept their first move, which spares compiling a fit just to start them."""
    flat, zeros = (
        starts.astype(kernel.cache.points.dtype),
        np.zeros(len(starts), kernel.cache.points.dtype),
    )
    bits: Any = rng.integers(2**32, size=(len(starts), 2), dtype=np.uint32)
    fields: dict[str, Any] = {
        "position": kernel.decode(flat),
        "logdensity": zeros - np.inf,
        "gradient": 0 * flat,
        "radius": zeros,
        "doubt": zeros,
        "num_steps": zeros.astype(np.int32),
        "level": zeros.astype(np.int32) + 1,
        "rng_key": jax.random.wrap_key_data(bits, impl=THREEFRY),
        "cache": None,
        "tuning": (),
        "cache_full": zeros.astype(bool),
        "model_failed": zeros.astype(bool),
    }
    return share(LAState(**fields), kernel.cache)


def _scheduled(chains: Chains, pilot: Draws, relative_error: float, margin: float) -> Chains:
    """Start the paper's schedule part-way, at the step that warm-up's accuracy is worth.

    The threshold then falls as 1/√t. The cache grows as t to the power `growth`, so where that is
    steep the start is later.
    """
    kernel, states = chains.kernel, chains.states
    basis, count = kernel.algorithm(None, kernel.cache).basis, len(states.level)
    growth = basis.dim / (2 * basis.degree + 2)
    worth = HEAD_START * (max(1, growth) / np.clip(relative_error, LEAST_ERROR, 1)) ** 2
    head_start = int(np.clip(worth * chains.thin / count, 1, MAX_STEPS))
    first = margin * np.max(pilot.info.error_indicator / (pilot.info.threshold / NEVER))
    kernel.start_schedule(float(first * np.sqrt(head_start)), head_start)
    steps = jax.device_put(np.full(count, head_start, np.int32))
    return chains._replace(states=states._replace(num_steps=steps, level=steps))
