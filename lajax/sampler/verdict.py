"""Turn what a run measured into reasons not to trust it, each with a remedy."""

import numpy as np

from lajax.results.diagnostics import MAX_PARETO_K, MAX_RHAT, MIN_ESS, Check, Mixing
from lajax.results.problems import Kind, Problem
from lajax.sampler.learning.loop import Obstacle, Report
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


def warmup_problems(report: Report) -> list[Problem]:
    """Stopping short of a tightened aim is no problem, as long as `tolerance` itself was met."""
    tolerance = report.tolerance
    shortfall = ", and ".join(report.shortfalls)
    match report.obstacle:
        case Obstacle.SPREAD:
            return [
                Problem(
                    f"The posterior kept widening, most along {report.widest}, so it is probably improper: the "
                    "data leave some parameter, or combination of parameters, free. Add a proper "
                    "prior or bounds.",
                    Kind.IMPROPER,
                )
            ]
        case Obstacle.NOISE:
            return [
                Problem(
                    f"The model is noisy: at one point its log-density scatters by about "
                    f"{report.noise:.2g}, above tolerance={tolerance:g}. Fix its random seed, tighten "
                    "its solver, or average repeats.",
                    Kind.NOISE,
                )
            ]
        case Obstacle.BUDGET if shortfall:
            return [
                Problem(
                    f"The budget ran out during warm-up, with {shortfall}. {MORE_CALLS}",
                    Kind.BUDGET,
                )
            ]
        case Obstacle.PATIENCE if shortfall:
            return [
                Problem(
                    f"Warm-up gave up after {report.num_evaluations} evaluations, with {shortfall}. "
                    f"The density may be rough, very heavy-tailed or improper. {SIMPLER} To go on "
                    "regardless, set a larger max_evaluations and pass evaluations=result.evaluations.",
                    Kind.GAVE_UP,
                )
            ]
    return []


def check_problems(check: Check, tolerance: float) -> list[Problem]:
    count = len(check.actual)
    if count < CHECK_SIZE // 2:
        return [
            Problem(
                f"Only {count} draws could be checked against the model, and {CHECK_SIZE // 2} are "
                "needed. Raise max_evaluations or num_draws, whichever held it back.",
                Kind.UNCHECKED,
            )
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
    return [
        Problem(
            f"The surrogate disagrees with the model at {count} draws: {findings}. {MORE_CALLS}",
            Kind.MISMATCH,
        )
    ]


def mixing_problems(mixing: Mixing, num_draws: int) -> list[Problem]:
    if mixing.passed:
        return []
    return [
        Problem(
            f"The {num_draws} draws are too few or too correlated: R-hat is up to "
            f"{mixing.rhat.max():.3f} (limit {MAX_RHAT}) and ESS down to {mixing.least_ess:.0f} "
            f"(needed: {MIN_ESS}). Raise num_draws; if that does not help, look for several modes or "
            "a funnel.",
            Kind.MIXING,
        )
    ]


def mode_problems(sampled: Mode, missed: Mode | None) -> list[Problem]:
    if missed is None:
        return []
    here, there = (np.array2string(m.whitening.center, precision=3) for m in (sampled, missed))
    ratio = np.exp(missed.log_mass - sampled.log_mass)
    return [
        Problem(
            f"The starts lead to separate modes, which this run cannot weigh. The draws cover the one "
            f"near {here}, but not the one near {there}, with very roughly {ratio:.1g} times its mass. "
            "Sample each mode by itself with bounds, or use a sampler made for several modes.",
            Kind.MODES,
        )
    ]
