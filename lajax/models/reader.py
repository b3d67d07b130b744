"""Turn all that a model returned at a position into an `Outcome`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from lajax.models.gradients import Inputs, as_gradient
from lajax.models.outputs import Outcome, as_outcome, taken_apart


class Reader:
    """`argument` gives what the model is given at a position. Its `fixed` numbers never vary."""

    def __init__(
        self,
        argument: Callable[[np.ndarray], Any],
        is_simulator: bool,
        fixed: Bool[np.ndarray, " inputs"] | None,
    ) -> None:
        self.argument, self.is_simulator = argument, is_simulator
        self._fixed = fixed
        self._inputs: Inputs | None = None

    def __call__(self, position: np.ndarray, returned: Any) -> Outcome:
        outcome = as_outcome(returned, self.is_simulator)
        if (gradient := taken_apart(returned).gradient) is None:
            return outcome
        return outcome._replace(gradient=as_gradient(gradient, outcome, self.inputs(position)))

    def inputs(self, position: np.ndarray) -> Inputs:
        """The same at every position."""
        self._inputs = self._inputs or Inputs.of(self.argument(position), self._fixed)
        return self._inputs
