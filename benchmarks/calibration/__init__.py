"""Random inference problems with known answers, to see how often lajax's verdict is right.

problem = make("sinusoid", seed=3)
result = lajax.sample(jax.random.key(3), problem.model(), **problem.options())
problem.reference.errors(problem.flatten(result.draws))
"""

from benchmarks.calibration import held_out, tuning
from benchmarks.calibration.problem import Problem

TUNING = tuple(family.name for family in tuning.FAMILIES)
HELD_OUT = tuple(family.name for family in held_out.FAMILIES)
FAMILIES = {family.name: family for family in tuning.FAMILIES + held_out.FAMILIES}


def make(family: str, seed: int) -> Problem:
    """Draw a truth from the family's prior, data from the truth, and a start from the prior."""
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}; got {family!r}.")
    return Problem.draw(FAMILIES[family], seed)
