"""Tell whether a search has come onto a component that is already known."""

import numpy as np

from lajax.sampler.search.climb import LocalOptimum
from lajax.sampler.search.findings import Findings
from lajax.sampler.stages import BudgetSpent, Stage

JOINING_DEPTH = 3.0
"""A search within this many posterior depths of a known top may be on that component."""
HEAVIEST_TAIL = 4.0
"""Unless the component's curvature would put it this many times deeper. More ends searches sooner,
and takes more neighbouring modes for the component's own slope."""


def known_component(
    optimum: LocalOptimum, findings: Findings, has_ended: bool
) -> Stage[LocalOptimum | None]:
    """The known optimum on whose component `optimum` stands. It may cost a call or two to tell."""
    posterior = optimum.posterior
    for known in sorted(findings.optima, key=lambda known: float(known.radii(optimum.position))):
        depth = known.logdensity - optimum.logdensity
        is_on_slope = (
            -1 - posterior.irregularities.noise <= depth <= JOINING_DEPTH * posterior.depth
        )
        if not has_ended and (not is_on_slope or _may_lead_higher(known, findings)):
            continue
        expected = known.radii(optimum.position) ** 2 / 2
        if expected < 2 * min(max(depth, 0), posterior.depth) + posterior.dim:
            return known
        if has_ended or expected < HEAVIEST_TAIL * (depth + posterior.dim):
            return known if (yield from _rises_towards(known, optimum, has_ended)) else None
    return None


def _may_lead_higher(known: LocalOptimum, findings: Findings) -> bool:
    """Whether a search stalled at `known` not far below the best mode, short of its own top."""
    lacking = findings.optima[0].logdensity - known.logdensity
    return not known.is_top and 0 < lacking < JOINING_DEPTH * known.posterior.depth


def _rises_towards(known: LocalOptimum, optimum: LocalOptimum, has_ended: bool) -> Stage[bool]:
    """Whether the model shows no dip between the two. Near a narrow top, a dip is close by."""
    posterior, shares = known.posterior, [0.5, 0.15] if has_ended else [0.5]
    start = posterior.coordinates.from_user(optimum.position)
    ends = optimum.logdensity, known.logdensity
    least = (min(ends) if has_ended else np.mean(ends)) - 2 * posterior.irregularities.noise
    between = (start + share * (known.whitening.center - start)[None] for share in shares)
    try:
        for position in between:
            if not posterior.allows(position)[0]:
                return False
            if not (yield from posterior.evaluate(position)).logdensities[0] >= least:
                return False
        return True
    except BudgetSpent:
        return False
