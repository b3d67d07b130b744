"""Several chains on one shared cache: tune them, draw from them, refine between stretches."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from lajax.kernel.algorithm import Algorithm
from lajax.results.diagnostics import measure_mixing
from lajax.sampler.chains.frozen import FrozenEmulator
from lajax.sampler.chains.proposal import MixtureProposal
from lajax.sampler.chains.residuals import choose_basis, refinements, residual_cache
from lajax.sampler.chains.segment import SEGMENT, Trace, run_segment
from lajax.sampler.emulator import Emulator
from lajax.sampler.mixture import Mixture
from lajax.sampler.posterior import BudgetSpent
from lajax.surrogate.gp.whitening import Whitening

PILOT_SEGMENTS = 4
THIN_PER_AUTOCORRELATION = 1.5
"""Steps between draws, in autocorrelation times. At 1.5 a draw is worth 0.9 independent ones."""
MAX_THIN = 100
FIRST_DUE_SHARE = 1e-3
"""The first threshold is exceeded by this share of draws: those in the widest gaps."""
HEAD_START = 8000
"""The draws that a surrogate just within tolerance is worth before its threshold must fall."""
LEAST_ERROR = 0.25
"""No surrogate is believed to be better than this share of the tolerance, so all are refined."""
MAX_STEPS = 2**30
NEVER = 1e100
"""A threshold that no draw exceeds, until `tune` sets the real one."""


class Chains:
    """Chains that sample `emulator` plus local polynomials of its residuals."""

    def __init__(
        self,
        rng: np.random.Generator,
        emulator: Emulator,
        cloud: Float[np.ndarray, "n d"],
        num_chains: int,
    ) -> None:
        """Start from, and adapt the proposal to, a `cloud` of draws from the emulator."""
        self.rng, self.emulator, self.posterior = rng, emulator, emulator.posterior
        self.whitening = Whitening.of(cloud)
        whitened = self.whitening.whiten(cloud)
        self.cache = residual_cache(emulator, self.posterior.data())
        basis = choose_basis(len(emulator.whitening.center), int(self.cache.size))
        self.algorithm = Algorithm(
            basis=basis,
            num_neighbors=2 * basis.size,
            proposal=MixtureProposal(Mixture.fit(rng, whitened)),
            gamma0=NEVER,
            gamma1=0.5,
            tau0=np.inf,
            **self._hooks(basis.degree),
        )
        self.positions = rng.choice(whitened[emulator.is_feasible(cloud)], num_chains)
        self.thin, self.num_steps = 2, 0

    def tune(self, relative_error: float | None) -> None:
        """Set the thinning and the schedule from pilot runs, which call no model.

        `relative_error` is the emulator's error over the tolerance. With None, nothing is refined.
        """
        while True:
            pilot = _joined([self._segment() for _ in range(PILOT_SEGMENTS)])
            time = pilot.lp.size / np.nan_to_num(measure_mixing(pilot.position).least_ess, nan=1)
            # Draws that look independent say nothing of how much less thinning would do.
            wanted = self.thin * (1 if time < 1.3 else THIN_PER_AUTOCORRELATION * time)
            self.thin = int(min(np.ceil(wanted), MAX_THIN))
            if time < 10 or self.thin == MAX_THIN:
                break
        if relative_error is not None:
            self._schedule(pilot, relative_error)

    def sample(
        self, num_draws: int, report: Callable[[int, int], None]
    ) -> tuple[Float[np.ndarray, "chain draw d"], dict[str, np.ndarray]]:
        """Draws in the user's coordinates, and their statistics."""
        traces: list[Trace] = []
        calls = []
        for done in range(0, num_draws, SEGMENT):
            report(done, num_draws)
            if traces:
                self._refine(traces[-1])
            traces.append(self._segment())
            calls.append(self.posterior.evaluator.num_evaluations)
        report(num_draws, num_draws)
        stats = {name: x[:, :num_draws] for name, x in _joined(traces)._asdict().items()}
        per_chain = partial(np.tile, reps=(len(self.positions), 1))
        stats["num_steps"] = per_chain(self.thin * np.arange(1, num_draws + 1))
        stats["num_evaluations"] = per_chain(np.repeat(calls, SEGMENT)[:num_draws])
        draws = self.whitening.restore(stats.pop("position"))
        return np.clip(draws, self.posterior.lower, self.posterior.upper), stats

    def _hooks(self, degree: int) -> dict[str, Any]:
        with jax.enable_x64(True):
            frozen = jax.device_put(FrozenEmulator.freeze(self.emulator, self.whitening))
        return {
            "inputs_fn": Partial(FrozenEmulator.point, frozen),
            "logdensity_fn": Partial(FrozenEmulator.logdensity, frozen),
            "log_lyapunov_fn": Partial(FrozenEmulator.log_lyapunov, frozen, degree + 1),
        }

    def _schedule(self, pilot: Trace, relative_error: float) -> None:
        """Start the paper's schedule part-way, at the step that warm-up's accuracy is worth.

        The threshold then falls as 1/√t. The cache grows as t to the power `growth`, so where
        that is steep the start is later.
        """
        basis = self.algorithm.basis
        growth = basis.dim / (2 * basis.degree + 2)
        draws = HEAD_START * (max(1, growth) / np.clip(relative_error, LEAST_ERROR, 1)) ** 2
        self.num_steps = int(min(draws * self.thin / len(self.positions), MAX_STEPS))
        first = np.quantile(pilot.error_indicator / (pilot.threshold / NEVER), 1 - FIRST_DUE_SHARE)
        gamma0 = float(first * np.sqrt(self.num_steps))
        self.algorithm = replace(self.algorithm, gamma0=gamma0, tau0=1.0)

    def _segment(self) -> Trace:
        with jax.enable_x64(True):
            key = jax.random.key(self.rng.integers(2**32))
            trace = jax.device_get(
                run_segment(
                    key, self.positions, self.cache, self.algorithm, self.num_steps, self.thin
                )
            )
        self.positions = trace.position[:, -1]
        self.num_steps = min(self.num_steps + SEGMENT * self.thin, MAX_STEPS)
        return trace

    def _refine(self, trace: Trace) -> None:
        """Call the model, side by side, wherever a draw's Δ^(p+1) exceeded its threshold."""
        excess = (trace.error_indicator / trace.threshold).ravel()
        rows = np.argsort(-excess)[: int(min(np.sum(excess > 1), self.posterior.affordable))]
        if len(rows) == 0:
            return
        basis = self.algorithm.basis
        due = self.whitening.restore(trace.position.reshape(excess.size, -1)[rows])
        radii = trace.error_indicator.ravel()[rows] ** (1 / (basis.degree + 1))
        with suppress(BudgetSpent):
            self.posterior.evaluate(
                refinements(self.rng, self.emulator, self.whitening, due, radii)
            )
        data = self.posterior.data()
        self.cache = residual_cache(self.emulator, data)
        self.emulator = self.emulator.with_feasibility(data)
        self.algorithm = replace(self.algorithm, **self._hooks(basis.degree))


def _joined(traces: list[Trace]) -> Trace:
    return Trace(*(np.concatenate(parts, axis=1) for parts in zip(*traces, strict=True)))
