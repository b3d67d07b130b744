"""Tell whether a search has come onto a hill that is already known."""

import numpy as np

from lajax.sampler.posterior import BudgetSpent
from lajax.sampler.search.climb import Summit
from lajax.sampler.search.findings import Findings

JOINING_DEPTH = 3.0
"""A search within this many posterior depths of a known top may be on that hill."""
HEAVIEST_TAIL = 4.0
"""Unless the hill's curvature would put it this many times deeper. More ends searches sooner, and
takes more neighbouring modes for the hill's own slope."""


def known_hill(summit: Summit, findings: Findings, has_ended: bool) -> Summit | None:
    """The known summit on whose hill `summit` stands. It may cost a call or two to tell."""
    posterior = summit.posterior
    for known in sorted(findings.summits, key=lambda known: float(known.radii(summit.position))):
        depth = known.logdensity - summit.logdensity
        is_on_slope = -1 - posterior.quirks.noise <= depth <= JOINING_DEPTH * posterior.depth
        if not has_ended and (not is_on_slope or _may_lead_higher(known, findings)):
            continue
        expected = known.radii(summit.position) ** 2 / 2
        if expected < 2 * min(max(depth, 0), posterior.depth) + posterior.dim:
            return known
        if has_ended or expected < HEAVIEST_TAIL * (depth + posterior.dim):
            return known if _rises_towards(known, summit, has_ended) else None
    return None


def _may_lead_higher(known: Summit, findings: Findings) -> bool:
    """Whether a search stalled at `known` not far below the best mode, short of its own top."""
    lacking = findings.summits[0].logdensity - known.logdensity
    return not known.is_top and 0 < lacking < JOINING_DEPTH * known.posterior.depth


def _rises_towards(known: Summit, summit: Summit, has_ended: bool) -> bool:
    """Whether the model shows no dip between the two. Near a narrow top, a dip is close by."""
    posterior, shares = known.posterior, [0.5, 0.15] if has_ended else [0.5]
    start = posterior.coordinates.from_user(summit.position)
    ends = summit.logdensity, known.logdensity
    least = (min(ends) if has_ended else np.mean(ends)) - 2 * posterior.quirks.noise
    between = (start + share * (known.whitening.center - start)[None] for share in shares)
    try:
        return all(
            posterior.allows(position)[0] and posterior.evaluate(position).logdensities[0] >= least
            for position in between
        )
    except BudgetSpent:
        return False
