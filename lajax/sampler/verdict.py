"""Turn what a run measured into reasons not to trust it, each with a remedy."""

import numpy as np

from lajax.results.diagnostics import MAX_PARETO_K, MAX_RHAT, MIN_ESS, Check, Mixing
from lajax.sampler.learning.loop import Learner, Obstacle
from lajax.sampler.search.climb import Mode

CHECK_SIZE = 25
"""Held-out draws at which the model is called. It is the fewest that give a Pareto k."""
MAX_IMPOSSIBLE = 1
"""An edge is only ever known to within a sliver, so one held-out draw may lie beyond it."""

MORE_CALLS = "Raise max_evaluations, and pass store= or evaluations= to keep what is paid for."
SIMPLER = (
    "A ForwardModel, or a parameterisation in which the posterior is closer to a Gaussian, needs "
    "far fewer calls."
)


class ConvergenceWarning(UserWarning):
    """`sample` returned draws that should not be trusted. The message says why."""


def warmup_problems(obstacle: Obstacle | None, learner: Learner) -> list[str]:
    """Stopping short of a tightened aim is no problem, as long as `tolerance` itself was met."""
    tolerance = learner.tolerance
    shortfall = ", and ".join(learner.shortfalls(tolerance))
    match obstacle:
        case Obstacle.SPREAD:
            widest = np.argmax(learner.frame.scale / learner.mode.scale)
            name = learner.problem.density.layout.names[widest]
            return [
                f"The posterior kept widening, most along {name}, so it is probably improper: the "
                "data leave some parameter, or combination of parameters, free. Add a proper "
                "prior or bounds."
            ]
        case Obstacle.NOISE:
            return [
                f"The model is noisy: at one point its log-density scatters by about "
                f"{learner.noise:.2g}, above tolerance={tolerance:g}. Fix its random seed, tighten "
                "its solver, or average repeats."
            ]
        case Obstacle.BUDGET if shortfall:
            return [f"The budget ran out during warm-up, with {shortfall}. {MORE_CALLS}"]
        case Obstacle.PATIENCE if shortfall:
            return [
                f"Warm-up gave up after {len(learner.data.values)} evaluations, with {shortfall}. "
                f"The density may be rough, very heavy-tailed or improper. {SIMPLER} To go on "
                "regardless, set a larger max_evaluations and pass evaluations=result.evaluations."
            ]
    return []


def check_problems(check: Check, tolerance: float) -> list[str]:
    count = len(check.actual)
    if count < CHECK_SIZE // 2:
        return [
            f"Only {count} draws could be checked against the model, and {CHECK_SIZE // 2} are "
            "needed. Raise max_evaluations or num_draws, whichever held it back."
        ]
    found = []
    if check.num_impossible > MAX_IMPOSSIBLE:
        found.append(f"{check.num_impossible} have zero density")
    if not check.error_spread <= tolerance:
        found.append(
            f"its log-density error has spread {check.error_spread:.2g} (tolerance {tolerance:g})"
        )
    if check.heavy_tailed:
        found.append(f"the weights' Pareto k is {check.pareto_k:.2g} (limit {MAX_PARETO_K})")
    if not found:
        return []
    findings = ", and ".join(found)
    return [f"The surrogate disagrees with the model at {count} draws: {findings}. {MORE_CALLS}"]


def mixing_problems(mixing: Mixing, num_draws: int) -> list[str]:
    if mixing.passed:
        return []
    return [
        f"The {num_draws} draws are too few or too correlated: R-hat is up to "
        f"{mixing.rhat.max():.3f} (limit {MAX_RHAT}) and ESS down to {mixing.least_ess:.0f} "
        f"(needed: {MIN_ESS}). Raise num_draws; if that does not help, look for several modes or "
        "a funnel."
    ]


def mode_problems(sampled: Mode, missed: Mode | None) -> list[str]:
    if missed is None:
        return []
    here, there = (np.array2string(m.frame.center, precision=3) for m in (sampled, missed))
    ratio = np.exp(missed.log_mass - sampled.log_mass)
    return [
        f"The starts lead to separate modes, which this run cannot weigh. The draws cover the one "
        f"near {here}, but not the one near {there}, with very roughly {ratio:.1g} times its mass. "
        "Sample each mode by itself with bounds, or use a sampler made for several modes."
    ]
