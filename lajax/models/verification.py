"""Tell a changed model from rounding and from noise, by calling it where its value is on record.

A call that reproduces the latest record ends the check. Otherwise the model is called there a few
more times. If those calls agree with each other, it is deterministic and has changed.

If they do not, each entry of the record gets a t-test against them. Noise is seldom Gaussian, so
one test is not trusted far into its tail: the model has changed only if the same entry fails at
several records in a row.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from lajax.models import tolerances
from lajax.models.ledger import Row
from lajax.models.outputs import Outcome, describe_failure

# Calls at a record that is not reproduced. More measure noise better; each costs a call.
NUM_CALLS = 4
# Records at which a noisy value must fail, plus one for each factor of ten in its entries. More
# make a false refusal rarer; fewer catch a smaller change.
NUM_RECORDS = 4
# The level of one t-test. Lower withstands heavier tails; higher catches a smaller change.
TEST_LEVEL = 0.03
# The chance of refusing Gaussian noise, when records are too few for `TEST_LEVEL` to ensure it.
FALSE_REFUSAL = 1e-5
# Values with a smaller share of distinct ones are taken to be discrete, so that equal calls do not
# prove the model deterministic. Higher spends more calls on refusing a deterministic model.
DISCRETE_SHARE = 0.75


class Mismatch(NamedTuple):
    """A record that the model does not reproduce, and what it returned instead."""

    recorded: Outcome
    returned: Outcome

    def __str__(self) -> str:
        """Name the entry that differs most, which a shortened array could hide."""
        if self.returned.is_failure:
            return f"it returns {describe_failure(self.returned.value)}, where it did not fail"
        if self.recorded.is_failure:
            return f"it no longer fails with {describe_failure(self.recorded.value)}"
        parts = [("output", self.returned.value, self.recorded.value)] + [
            (name, self.returned.derived[name], self.recorded.derived[name])
            for name in _shared_names(self.recorded, self.returned)
        ]
        for name, now, before in parts:
            if now.shape != before.shape:
                return f"it returns {name} of shape {now.shape}, not {before.shape}"
        name, now, before = max(parts, key=lambda part: _change(*part[1:]).max())
        index = np.unravel_index(_change(now, before).argmax(), now.shape)
        label = name + (str(list(map(int, index))) if index else "")
        return f"it returns {label} = {now[index]}, not {before[index]}"


class Verification:
    """One check of a model against `records`.

    `calls_at(row)` calls the model at the row once for each item taken, while the budget lasts.
    `is_lenient` lets differences pass that are too small to move a posterior.
    """

    def __init__(
        self,
        records: Sequence[Row],
        calls_at: Callable[[Row], Iterator[Outcome]],
        *,
        is_simulator: bool,
        is_lenient: bool,
    ) -> None:
        self._records, self._calls_at = records, calls_at
        self._is_simulator, self._is_lenient = is_simulator, is_lenient
        self._finite = [row for row in records if not row.outcome.is_failure]

    def find_mismatch(self) -> Mismatch | None:
        rows = self._rows_to_try()
        suspects, mismatch = np.True_, None
        is_random = self._records_look_random()
        for row in rows:
            calls = self._calls_at(row)
            if (first := next(calls, None)) is None:
                return _undecided(mismatch)
            if _has_other_shape(row.outcome, first):
                return Mismatch(row.outcome, first)
            if self._agree(row.outcome, first, is_lenient=False):
                return None
            if self._is_lenient and self._agree(row.outcome, first, is_lenient=True):
                if mismatch is not None:
                    return None
                continue  # A real change can be small at one point by chance.
            outcomes = [first, *islice(calls, NUM_CALLS - 1)]
            is_steady = all(self._agree(first, other, self._is_lenient) for other in outcomes[1:])
            may_fail_at_random = first.is_failure and len(self._finite) < len(self._records)
            if is_steady and not (is_random or may_fail_at_random):
                return Mismatch(row.outcome, first)
            is_random, mismatch = True, Mismatch(row.outcome, first)
            if len(outcomes) < NUM_CALLS:
                return _undecided(mismatch)
            suspects = suspects & self._outliers(row.outcome, outcomes, len(rows))
            if not suspects.any():
                return None
        return mismatch

    def _rows_to_try(self) -> list[Row]:
        """The latest finite rows. Early ones sit on round numbers, where different models agree."""
        rows = self._finite or self._records
        count = NUM_RECORDS + math.ceil(math.log10(self._num_entries(rows[-1].outcome)))
        return list(islice(reversed(rows), count))

    def _num_entries(self, outcome: Outcome) -> int:
        return outcome.value.size + sum(x.size for x in outcome.derived.values())

    def _records_look_random(self) -> bool:
        """Whether noise is stated or was seen, or could hide in values that take few levels."""
        if not self._finite:
            return False
        outcomes = [row.outcome for row in self._finite]
        values = np.array([outcome.value.ravel() for outcome in outcomes])
        num_distinct = len(np.unique(values, axis=0))
        num_pairs = len({(x.position.tobytes(), x.outcome.value.tobytes()) for x in self._finite})
        return (
            any(outcome.sd is not None and outcome.sd.any() for outcome in outcomes)
            or num_pairs > len({row.position.tobytes() for row in self._finite})
            or num_distinct < DISCRETE_SHARE * len(values)
            or bool(np.all(values == values.round()))
        )

    def _agree(self, recorded: Outcome, returned: Outcome, is_lenient: bool) -> bool:
        if recorded.is_failure or returned.is_failure:
            return recorded.is_failure and returned.is_failure
        names = _shared_names(recorded, returned)
        allowed = self._tolerance(recorded, returned, names, is_lenient)
        allowed += np.hypot(_stated_sds(recorded, names), _stated_sds(returned, names))
        return bool(np.all(abs(_entries(returned, names) - _entries(recorded, names)) <= allowed))

    def _outliers(self, recorded: Outcome, outcomes: list[Outcome], num_rows: int) -> np.ndarray:
        """Which entries of the record are unlikely to be one more draw like `outcomes`."""
        finite = [outcome for outcome in outcomes if not outcome.is_failure]
        if recorded.is_failure or not finite:
            return np.array(len(finite) == (len(outcomes) if recorded.is_failure else 0))
        if len(finite) == 1:
            return np.array(False)
        # Rows from different runs may have derived different quantities, so those are left out.
        draws = np.array([_entries(outcome, []) for outcome in finite])
        level = min(TEST_LEVEL, (FALSE_REFUSAL / draws.shape[1]) ** (1 / num_rows))
        stated = np.max([_stated_sds(outcome, []) for outcome in (recorded, *finite)], axis=0)
        # A stated sd has no sampling error to allow for, but it may be too hopeful.
        sd = np.maximum(stated, draws.std(axis=0, ddof=1))
        is_known = (stated > 0) & (level == TEST_LEVEL)
        t = special.stdtrit(np.where(is_known, np.inf, len(draws) - 1), 1 - level / 2)
        allowed = t * sd * math.sqrt(1 + 1 / len(draws))
        allowed += self._tolerance(recorded, finite[0], [], self._is_lenient)
        return np.abs(draws.mean(axis=0) - _entries(recorded, [])) > allowed

    def _tolerance(
        self, recorded: Outcome, returned: Outcome, names: list[str], is_lenient: bool
    ) -> np.ndarray:
        """The difference allowed in each of the `_entries`, noise aside."""
        outcomes = [row.outcome for row in self._finite] or [recorded]
        parts = []
        for name in (None, *names):
            before, now = _part(recorded, name), _part(returned, name)
            table = np.array([_part(x, name) for x in outcomes if name in (None, *x.derived)])
            table = table if len(table) else before[None]
            parts.append(tolerances.rounding(before, now, table))
            if is_lenient:
                is_logdensity = name is None and not self._is_simulator
                parts[-1] += tolerances.harmless(before, table, is_logdensity)
        return np.concatenate(parts)


def _undecided(mismatch: Mismatch | None) -> Mismatch | None:
    """End a check that has run out of calls. It refuses nothing, but does not hide a doubt."""
    if mismatch is not None:
        warnings.warn(
            f"At a point already evaluated, the model gives another value: {mismatch}. "
            "max_evaluations leaves too few calls to tell whether it is noisy or has changed.",
            stacklevel=2,
        )
    return None


def _change(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Differences, as shares of the largest entry."""
    now, before = np.nan_to_num([now, before], nan=0, posinf=0, neginf=0)
    return np.abs(now - before) / (np.abs([now, before]).max() or 1)


def _has_other_shape(recorded: Outcome, returned: Outcome) -> bool:
    if recorded.is_failure or returned.is_failure:
        return False
    return recorded.value.shape != returned.value.shape or any(
        recorded.derived[name].shape != returned.derived[name].shape
        for name in _shared_names(recorded, returned)
    )


def _shared_names(recorded: Outcome, returned: Outcome) -> list[str]:
    return [name for name in recorded.derived if name in returned.derived]


def _part(outcome: Outcome, name: str | None) -> np.ndarray:
    """The value (for None) or a derived quantity, flat. The latter may be undefined in places."""
    array = outcome.value if name is None else outcome.derived[name]
    return np.nan_to_num(array.ravel(), nan=0, posinf=0, neginf=0)


def _entries(outcome: Outcome, names: list[str]) -> np.ndarray:
    return np.concatenate([_part(outcome, name) for name in (None, *names)])


def _stated_sds(outcome: Outcome, names: list[str]) -> np.ndarray:
    """For each of the `_entries`, with zero where none is stated."""
    sds = np.zeros_like(_entries(outcome, names))
    if outcome.sd is not None:
        sds[: outcome.sd.size] = outcome.sd.ravel()
    return sds
