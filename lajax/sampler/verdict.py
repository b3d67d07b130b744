"""Turn what a run measured into reasons not to trust it, each with a remedy."""

import warnings

import numpy as np

from lajax.results.diagnostics import Mixing
from lajax.results.problems import Kind, Problem
from lajax.results.thresholds import (
    FIRST_DRAWS,
    MANY_MODES,
    MAX_DERIVED_ERROR,
    MAX_IMPOSSIBLE,
    MAX_PARETO_K,
    MAX_RHAT,
    MIN_ESS,
    MIN_IMPORTANCE_ESS,
)
from lajax.sampler import gradient_check
from lajax.sampler.check import HeldOut
from lajax.sampler.derived import Derived
from lajax.sampler.faults import Fault
from lajax.sampler.importance import Weighted
from lajax.sampler.learning.components import MAX_COMPONENTS
from lajax.sampler.learning.error import Errors
from lajax.sampler.learning.loop import Report
from lajax.sampler.warmup import Account

MORE_CALLS = "Raise max_evaluations, and pass store= or evaluations= to keep what is paid for."
GO_ON = "To go on regardless, set a larger max_evaluations and pass evaluations=result.evaluations."
SIGN = (
    "If the model returns a negative log-likelihood, a χ² or another cost, change its sign: lajax "
    "needs the log-density, which is highest where the fit is best."
)
IN_A_CORNER = (
    f"The posterior lies in a corner of the bounds, where the model's value is large. {SIGN}"
)
UNCOMPARED = (
    "The draws could not be compared with importance sampling of the surrogate, which is too "
    "inefficient here. So that check for missing mass was not made."
)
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


def warn_of_hints(notes: tuple[str, ...]) -> None:
    """A guess at a mistake spoils no verdict, but should not wait to be read in a summary."""
    if IN_A_CORNER in notes:
        warnings.warn(IN_A_CORNER, stacklevel=4)


def warmup_problems(account: Account) -> list[Problem]:
    if account.fault is not None:
        return [_fault(account.fault)]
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
    elif not account.is_covered and not found:
        text = (
            "The posterior is a thin, branching sheet whose ends warm-up did not reach, so the "
            "draws may miss some of its mass. Narrow the priors of parameters that the data do not "
            "see, or fix them."
        )
        found.append(Problem(text, Kind.MISSING_MASS))
    return found


def _fault(fault: Fault) -> Problem:
    if fault.kind == Kind.NEGATED:
        text = f"The log-density is shaped like a bowl: it rises ever faster, to {fault.level:.3g}."
        return Problem(f"{text} {SIGN}", Kind.NEGATED)
    text = (
        f"The model returned the same value, {fault.level:g}, wherever it was highest. That looks "
        "like a constant penalty, or a floor under a density that underflows, and the draws would "
        "only show the prior. Start where the model works, and return -inf in place of a penalty."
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


def weight_problems(weighted: Weighted) -> list[Problem]:
    if weighted.has_passed:
        return []
    count = len(weighted.positions)
    needed = float(f"{max(weighted.calls_needed, count):.2g}")
    text = (
        f"Warm-up gave up on the surrogate, and weights from the model at {count:,} points are "
        f"worth {weighted.ess:.0f} draws (needed: {MIN_IMPORTANCE_ESS:,}), with a Pareto k of "
        f"{weighted.check.pareto_k:.2f} (limit {MAX_PARETO_K}). Expect to need about {needed:,.0f} "
        f"more calls. The density may be rough, or have very heavy tails. A ForwardModel needs far "
        f"fewer calls. {GO_ON}"
    )
    return [Problem(text, Kind.GAVE_UP)]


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
    remedy = "The parameters' draws are not affected. Compute it at the draws, or lower tolerance."
    return [
        Problem(
            f"The derived quantity {name!r} is poorly approximated: "
            + (
                f"it may be off by {error:.2g} of its standard deviation (limit "
                f"{MAX_DERIVED_ERROR}), as happens where one is rough, jumps, or is NaN in places"
                if np.isfinite(error)
                else "it is missing, or not finite, at too many evaluations"
            )
            + f". {remedy}",
            Kind.DERIVED,
        )
        for name, error in derived.poor.items()
    ]


def derived_notes(derived: Derived) -> list[str]:
    return [
        f"The derived quantity {name!r} had one value at every evaluation, so a rare other value "
        "may have been missed."
        for name in derived.constant
    ]


def vouched(errors: Errors, tolerance: float | None) -> str:
    text = (
        f"The surrogate's likely error is {max(errors.mean, 0.01):.2f} standard deviations in a "
        f"mean and {max(errors.quantile, 0.01):.2f} in a 5% or 95% quantile"
    )
    return f"{text}." if tolerance is None else f"{text}, and within {tolerance:g} in log-density."


def weighted_note(weighted: Weighted) -> str:
    return (
        f"The surrogate was not accurate enough, so the draws are resampled from "
        f"{len(weighted.positions):,} points, weighted by the model itself. They are worth "
        f"{weighted.ess:,.0f} independent draws. result.surrogate and result.modes are rough."
    )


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
    found = [scope] + [IN_A_CORNER] * (account.is_in_a_corner and not account.fault)
    if account.wrong_gradients:
        found.append(gradient_check.note(account.wrong_gradients))
    if names := account.missing_outputs:
        listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        found.append(f"Outputs that were NaN at every point were left out: {listed}.")
    if account.plateau is not None and account.fault is None:
        found.append(
            f"The model returned a constant, {account.plateau:g}, wherever it was highest."
        )
    if account.quantum:
        found.append(f"The model's values are rounded to steps of {account.quantum:.2g}.")
    elif account.noise:
        found.append(
            f"The model is noisy, with a scatter of about {account.noise:.2g} in log-density. The "
            "draws follow the exponential of its mean."
        )
    return found
