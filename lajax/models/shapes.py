"""The shapes of what a model returns, which are learned from its values and must not change."""

from collections.abc import Sequence

import numpy as np

from lajax.models.outputs import Outcome, check_output_shape, is_placeholder
from lajax.target.structure import Structure, StructureChanged


class Shapes:
    """Checks each outcome against those before it, and stacks outcomes into arrays."""

    def __init__(self, structure: Structure | None = None) -> None:
        """Given a `structure`, outcomes are put in its order and lose its missing entries."""
        self._labelled = None if structure is None or structure.is_plain else structure.without(())
        self._output = None if structure is None else structure.full_shape
        self._in_use = structure
        self._derived: dict[str, tuple[int, ...]] = {}
        self._names_returned: list[str] | None = None
        self._has_returned_labels = False

    @property
    def missing(self) -> tuple[int, ...]:
        return self._in_use.missing if self._in_use else ()

    def structure(self, missing: Sequence[int] | None = None) -> Structure | None:
        """That of the outputs, by default less those left out now. None for a plain array."""
        missing = self.missing if missing is None else missing
        if self._labelled is None and len(missing) == 0:
            return None
        return (self._labelled or Structure.plain(self._output or ())).without(missing)

    def adopt(self, structure: Structure) -> None:
        """Put later outcomes in the order of these labels, unless an order is already set."""
        self._labelled = self._labelled or structure

    def use(self, structure: Structure | None, outcomes: Sequence[Outcome]) -> None:
        """Leave its missing entries out of all values from now on. `outcomes` are those so far."""
        self._in_use = structure or (
            None if self._output is None else Structure.plain(self._output)
        )
        for outcome in outcomes:
            self._note_derived(outcome)

    def check_use(self, outcomes: Sequence[Outcome]) -> None:
        """Raise `StructureChanged`, once, if these show that the structure in `use` was wrong."""
        in_use, self._in_use = self._in_use, None
        if in_use is not None and in_use.is_plain and self._labelled is not None:
            raise StructureChanged(
                "The simulator's outputs have labels, which the evaluations in hand did not show."
            )
        if in_use is not None and in_use.missing:
            in_use.check_missing(self.full_values(outcomes))
        self._in_use = in_use

    def note(self, outcome: Outcome) -> Outcome:
        """Take in an outcome of an earlier run, and return it in the order of the first.

        That run may have derived other quantities, and may not have recorded the labels.
        """
        outcome = self.matched(outcome)
        if is_placeholder(outcome.value):
            return outcome
        check_output_shape(outcome.value, self._output)
        self._output, self._labelled = outcome.value.shape, self._labelled or outcome.structure
        self._note_derived(outcome)
        return outcome

    def note_returned(self, outcome: Outcome) -> Outcome:
        """The same for this run, in which the structure and the derived quantities are fixed."""
        self._has_returned_labels |= outcome.structure is not None
        if self._has_returned_labels and outcome.structure is None:
            outcome = outcome._replace(structure=Structure.plain(outcome.value.shape))
        outcome = self.matched(outcome)
        names, has_failed = list(outcome.derived), self.has_failed(outcome)
        if self._names_returned is None and not has_failed:
            self._names_returned = names
        if not has_failed and set(names) != set(self._names_returned or ()):
            raise ValueError(
                f"The model returned the derived quantities {names}, but earlier "
                f"{self._names_returned}. Return the same names whenever the value is finite."
            )
        return self.note(outcome)

    def matched(self, outcome: Outcome) -> Outcome:
        if self._labelled is None:
            return outcome
        if not np.isfinite(outcome.value).any():  # A failure need not keep to the structure.
            return Outcome(np.array(outcome.value.flat[0]), None, {})
        return outcome.matched_to(self._labelled)

    def has_failed(self, outcome: Outcome) -> bool:
        return outcome.excusing(self.missing).is_failure

    def full_values(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return _stack([outcome.value for outcome in outcomes], self._output or ())

    def full_sds(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        sds = [None if x.sd is None or self.has_failed(x) else x.sd for x in outcomes]
        return _stack(sds, self._output or ())

    def values(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return self._reduced(self.full_values(outcomes))

    def sds(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return self._reduced(self.full_sds(outcomes))

    def full_gradients(self, outcomes: Sequence[Outcome], num_inputs: int) -> np.ndarray | None:
        """None if there are none. One that was taken by other inputs is left out."""
        gradients = [
            x.gradient
            if x.gradient is not None
            and x.gradient.shape[1] == num_inputs
            and not self.has_failed(x)
            else None
            for x in outcomes
        ]
        shape = next((gradient.shape for gradient in gradients if gradient is not None), None)
        return None if shape is None else _stack(gradients, shape)

    def gradients(self, outcomes: Sequence[Outcome], num_inputs: int) -> np.ndarray | None:
        full = self.full_gradients(outcomes, num_inputs)
        if full is None or self._in_use is None or not self.missing:
            return full
        return full[:, self._in_use.kept]

    def derived(self, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
        each = [{} if not x.derived or self.has_failed(x) else x.derived for x in outcomes]
        return {
            name: _stack([derived.get(name) for derived in each], self._derived[name])
            for name in dict.fromkeys([*(self._names_returned or ()), *self._derived])
        }

    def _reduced(self, full: np.ndarray) -> np.ndarray:
        return self._in_use.reduce(full) if self._in_use else full

    def _note_derived(self, outcome: Outcome) -> None:
        if not outcome.derived or self.has_failed(outcome):
            return
        for name, quantity in outcome.derived.items():
            if quantity.shape != self._derived.setdefault(name, quantity.shape):
                raise ValueError(
                    f"The derived quantity {name!r} has shape {quantity.shape}, but earlier had "
                    f"shape {self._derived[name]}. The shape must never change."
                )


def _stack(arrays: Sequence[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
    """None becomes NaN, and a lone number fills its row."""
    stacked = np.full((len(arrays), *shape), np.nan)
    for index, array in enumerate(arrays):
        if array is not None:
            stacked[index] = array
    return stacked
