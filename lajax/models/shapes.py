"""The shapes of what a model returns, which are learned from its values and must not change."""

from collections.abc import Sequence

import numpy as np

from lajax.models.outputs import Outcome, check_output_shape, is_placeholder


class Shapes:
    """Checks each outcome against those before it, and stacks outcomes into arrays."""

    def __init__(self) -> None:
        self._output: tuple[int, ...] | None = None
        self._derived: dict[str, tuple[int, ...]] = {}
        self._names_returned: list[str] | None = None

    def note(self, outcome: Outcome) -> None:
        """Take in an outcome of an earlier run, whose model may have derived other quantities."""
        if not is_placeholder(outcome.value):
            check_output_shape(outcome.value, self._output)
            self._output = outcome.value.shape
        for name, quantity in outcome.derived.items():
            if quantity.shape != self._derived.setdefault(name, quantity.shape):
                raise ValueError(
                    f"The derived quantity {name!r} has shape {quantity.shape}, but earlier had "
                    f"shape {self._derived[name]}. The shape must never change."
                )

    def note_returned(self, outcome: Outcome) -> None:
        """Take in an outcome of this run, in which the names of derived quantities are fixed."""
        names = list(outcome.derived)
        if self._names_returned is None and not outcome.is_failure:
            self._names_returned = names
        if not outcome.is_failure and set(names) != set(self._names_returned or ()):
            raise ValueError(
                f"The model returned the derived quantities {names}, but earlier "
                f"{self._names_returned}. Return the same names whenever the value is finite."
            )
        self.note(outcome)

    def values(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return _stack([outcome.value for outcome in outcomes], self._output or ())

    def sds(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return _stack([outcome.sd for outcome in outcomes], self._output or ())

    def derived(self, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
        return {
            name: _stack([outcome.derived.get(name) for outcome in outcomes], self._derived[name])
            for name in dict.fromkeys([*(self._names_returned or ()), *self._derived])
        }


def _stack(arrays: Sequence[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
    """None becomes NaN, and a lone number fills its row."""
    stacked = np.full((len(arrays), *shape), np.nan)
    for index, array in enumerate(arrays):
        if array is not None:
            stacked[index] = array
    return stacked
