"""Turn what a run measured into reasons not to trust it, each with a remedy."""

import warnings

import numpy as np

from lajax.results.diagnostics import MAX_RHAT, MIN_ESS, Mixing
from lajax.results.problems import Kind, Problem
from lajax.sampler.check import FIRST_DRAWS, MAX_IMPOSSIBLE, HeldOut
from lajax.sampler.derived import MAX_ERROR, Derived
from lajax.sampler.learning.components import MAX_COMPONENTS
from lajax.sampler.learning.loop import Report
from lajax.sampler.warmup import Account

MANY_MODES = 4
"""If this many modes matter and more were still turning up, the list is taken to be incomplete."""

MORE_CALLS = "Raise max_evaluations, and pass store= or evaluations= to keep what is paid for."
GO_ON = "To go on regardless, set a larger max_evaluations and pass evaluations=result.evaluations."
NARROWER = (
    "Narrow the prior or the bounds, break a symmetry by ordering parameters in logprior_fn, or "
    "use nested sampling."
)


class ConvergenceWarning(UserWarning):
    """`sample` returned draws that should not be trusted. The message says why."""


def warn(problems: tuple[Problem, ...] | list[Problem], subject: str) -> None:
    if problems:
        message = " ".join([f"{subject} should not be trusted.", *problems])
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def warmup_problems(account: Account) -> list[Problem]:
    if account.fault is not None:
        return [_fault(account)]
    found = [problem for report in account.reports for problem in _obstacle(report, account)][:1]
    if account.fails_at_random:
        text = (
            "The model fails at random: called again at a point where it had failed, it worked. "
            "lajax takes a failure for zero density, and cannot tell a real edge from an accident, "
            "so here it ignored them all. Retry inside the model, or mend what makes it fail."
        )
        found.append(Problem(text, Kind.RANDOM_FAILURES))
    if account.has_too_many_modes or (account.is_open and account.num_modes >= MANY_MODES):
        text = (
            f"The posterior has too many modes to learn: {account.num_modes} that may hold mass "
            f"were found{', with more still turning up' * account.is_open}, and lajax learns up to "
            f"{MAX_COMPONENTS}. {NARROWER} A larger explore= makes more searches."
        )
        found.append(Problem(text, Kind.MODES))
    elif account.uncovered:
        text = (
            f"The draws leave out a region where the model's density is high, near "
            f"{account.uncovered[0]}. Pass that position in extra_starts. {MORE_CALLS}"
        )
        found.append(Problem(text, Kind.MISSING_MASS))
    return found


def _fault(account: Account) -> Problem:
    if account.fault == Kind.NEGATED:
        text = (
            "The log-density rises ever faster away from the start, like the wall of a bowl. The "
            "model probably returns a negative log-likelihood, a χ² or another cost. Change its "
            "sign: lajax needs the log-density, which is highest where the fit is best."
        )
        return Problem(text, Kind.NEGATED)
    text = (
        f"The model returned the same value, {account.plateau:g}, at every point around the start. "
        "That looks like a constant penalty, a floor for impossible parameters, and the draws "
        "would only show the prior. Start where the model works, and return -inf in place of a "
        "penalty."
    )
    return Problem(text, Kind.FLOOR)


def _obstacle(report: Report, account: Account) -> list[Problem]:
    shortfall = ", and ".join(report.shortfalls)
    if report.obstacle == Kind.IMPROPER and account.plateau is not None:
        text = (
            f"The model returned the same constant value, {account.plateau:g}, at every point. If "
            "that is a penalty or a floor, start where the model works. If the likelihood is "
            "really flat, the posterior is improper: add a proper prior or bounds."
        )
        return [Problem(text, Kind.FLOOR)]
    if report.obstacle == Kind.IMPROPER:
        text = (
            f"The posterior kept widening, most along {report.widest}, so it is probably improper: "
            "the data leave some parameter, or combination of parameters, free. Add a proper prior "
            "or bounds."
        )
        return [Problem(text, Kind.IMPROPER)]
    if report.obstacle == Kind.ROUNDED:
        text = (
            f"The model's values are rounded to steps of {report.quantum:.2g}, which hides the "
            "posterior's shape. Return more digits: check the format of any file that they pass "
            "through, and avoid float32 for a large log-density."
        )
        return [Problem(text, Kind.ROUNDED)]
    if not shortfall:
        return []
    if report.noise:
        needed = float(f"{max(report.calls_needed, 1.5 * report.num_evaluations):.2g}")
        text = (
            f"The model is noisy: its log-density scatters by about {report.noise:.2g}, and "
            f"{report.num_evaluations} evaluations left {shortfall}. Averaging that away needs "
            f"about {needed:,.0f} calls in all. {MORE_CALLS} Or make the model less noisy."
        )
        return [Problem(text, Kind.NOISE)]
    if report.obstacle == Kind.BUDGET:
        return [
            Problem(
                f"The budget ran out during warm-up, with {shortfall}. {MORE_CALLS}", Kind.BUDGET
            )
        ]
    text = (
        f"Warm-up gave up after {report.num_evaluations} evaluations, with {shortfall}. The "
        "density may be rough, as from rounded inputs or a loose solver, or have very heavy "
        f"tails. A ForwardModel needs far fewer calls. {GO_ON}"
    )
    return [Problem(text, Kind.GAVE_UP)]


def check_problems(held_out: HeldOut, shifted: list[str]) -> list[Problem]:
    check, count = held_out.check, len(held_out.rows)
    if held_out.is_too_small:
        text = (
            f"Only {count} draws could be checked against the model, and {FIRST_DRAWS} are needed. "
            "Raise max_evaluations or num_draws, whichever held it back."
        )
        return [Problem(text, Kind.UNCHECKED)]
    findings, found = [], []
    if check.num_impossible > MAX_IMPOSSIBLE:
        findings.append(f"{check.num_impossible} have zero density")
    if not check.error_spread <= held_out.limit:
        findings.append(
            f"its log-density error has spread {check.error_spread:.2g} (limit "
            f"{held_out.limit:.2g})"
        )
    if findings:
        text = (
            f"The surrogate disagrees with the model at {count} draws: {', and '.join(findings)}."
        )
        found.append(Problem(f"{text} {MORE_CALLS}", Kind.MISMATCH))
    if shifted:
        text = (
            f"The draws miss some of the mass: with the final check's evaluations, the surrogate "
            f"puts {', '.join(shifted[:5])} elsewhere. {MORE_CALLS}"
        )
        found.append(Problem(text, Kind.MISSING_MASS))
    return found


def mixing_problems(mixing: Mixing, num_draws: int) -> list[Problem]:
    if mixing.passed:
        return []
    text = (
        f"The {num_draws} draws are too few or too correlated: R-hat is up to "
        f"{np.max(mixing.rhat[mixing.is_free]):.3f} (limit {MAX_RHAT}) and ESS down to "
        f"{mixing.least_ess:.0f} (needed: {MIN_ESS}). Raise num_draws."
    )
    return [Problem(text, Kind.MIXING)]


def derived_problems(derived: Derived) -> list[Problem]:
    remedy = "The parameters' draws are not affected. Lower tolerance, or compute it at the draws."
    return [
        Problem(
            f"The derived quantity {name!r} is poorly approximated: "
            + (
                f"it is off by {error:.2g} of its standard deviation at held-out draws (limit "
                f"{MAX_ERROR})"
                if np.isfinite(error)
                else "it is missing, or not finite, at too many evaluations"
            )
            + f". {remedy}",
            Kind.DERIVED,
        )
        for name, error in derived.poor.items()
    ]


def notes(account: Account) -> list[str]:
    """What a reader should know of a run, converged or not."""
    searches = f"{account.num_searches} search{'es' * (account.num_searches > 1)}"
    further = f"explore={max(10, 3 * account.num_searches)}"
    if account.num_design_points:
        cut = " The budget cut this short; raise max_evaluations." * account.is_cut_short
        scope = (
            f"Looked for modes at {account.num_design_points} points spread over the prior and "
            f"bounds, with {searches}.{cut} To look further, pass {further}."
        )
    elif account.is_cut_short:
        scope = (
            f"Made {searches}, and the budget left no calls to explore. To look further, raise "
            "max_evaluations."
        )
    else:
        scope = (
            f"Made {searches}, from the start alone, so other modes may exist. To look further, "
            "give a prior or finite bounds with explore=True, or extra_starts."
        )
    found = [scope]
    if account.plateau is not None and account.fault is None:
        found.append(f"The model returned a constant, {account.plateau:g}, all around the start.")
    if account.quantum:
        found.append(f"The model's values are rounded to steps of {account.quantum:.2g}.")
    elif account.noise:
        found.append(
            f"The model is noisy, with a scatter of about {account.noise:.2g} in log-density. The "
            "draws follow the exponential of its mean."
        )
    return found
