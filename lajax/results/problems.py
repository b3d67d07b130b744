"""A reason not to trust a run: a sentence for a person, with a kind for a program."""

from enum import StrEnum, auto
from typing import Self


class Kind(StrEnum):
    """Why a run did not converge. Each member equals its name in lower case."""

    BUDGET = auto()
    GAVE_UP = auto()
    IMPROPER = auto()
    NOISE = auto()
    MODES = auto()
    MISSING_MASS = auto()
    FLOOR = auto()
    NEGATED = auto()
    RANDOM_FAILURES = auto()
    ROUNDED = auto()
    UNCHECKED = auto()
    MISMATCH = auto()
    MIXING = auto()
    DERIVED = auto()
    OTHER = auto()


class Problem(str):
    """What is wrong and what to do about it. It is a string, with a `kind`."""

    kind: Kind

    def __new__(cls, text: str, kind: Kind = Kind.OTHER) -> Self:
        problem = super().__new__(cls, text)
        problem.kind = kind
        return problem
