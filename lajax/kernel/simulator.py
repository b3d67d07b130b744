"""A simulator behind a kernel's callback, which hands compiled code plain arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lajax.models.callback import ModelCallback
from lajax.models.evaluator import Evaluator
from lajax.models.outputs import Outcome, is_placeholder, read_output
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.structure import Structure


class SimulatorCallback(ModelCallback):
    """Puts each output in the order of `structure`, and leaves out its missing entries."""

    def __init__(self, model: ForwardModel) -> None:
        super().__init__(replace(model, simulate=self._values))
        self.structure: Structure | None = None
        # Not None, for which a ForwardModel would take an sd out of the inputs again.
        self._own = replace(model, inputs=lambda inputs: inputs)
        self._first: Callable[[Any], Outcome | None] = lambda _: None

    def first_output(self, layout: Layout, point: np.ndarray) -> Outcome:
        """Call the simulator to learn what it returns. The chain's start reuses this call."""
        point = point.astype(np.float64)
        outcome = self._call(layout.unflatten(point.copy()))
        if is_placeholder(outcome.value):
            raise ValueError("The simulator's output is not finite at the initial position.")
        unused = {point.tobytes(): outcome}
        self._first = lambda x: (
            unused.pop(layout.flatten(x, "x").tobytes(), None) if unused else None
        )
        return outcome

    def evaluator(self, layout: Layout, **options: Any) -> Evaluator:
        return Evaluator(self._own, layout, structure=self.structure, **options)

    def _call(self, argument: Any) -> Outcome:
        structure, value = read_output(self._own.simulate(argument))
        return Outcome(value, None, {}, structure)

    def _values(self, argument: Any) -> np.ndarray:
        outcome = self._first(argument) or self._call(argument)
        if self.structure is None and outcome.structure is not None:
            if not outcome.structure.part.is_array_like:
                raise TypeError(
                    "The simulator's output is not one array, so la_mcmc has to learn its "
                    "structure. Leave out output_shape, and call init outside jit."
                )
            self.structure = replace(outcome.structure, as_array=True)
        if self.structure is None:
            return outcome.value
        if not np.isfinite(outcome.value).any():
            return np.array(outcome.value.flat[0])
        own = outcome.structure or Structure.plain(outcome.value.shape)
        full = outcome._replace(structure=own).matched_to(self.structure).value
        self.structure.check_missing(full)
        return self.structure.reduce(full)
