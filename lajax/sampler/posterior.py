"""The user's posterior as `sample` sees it: flat float64 vectors, in batches, on the host."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from lajax.models.evaluator import Evaluator
from lajax.models.outputs import failed_rows
from lajax.target.density import Density

CHUNK = 128
"""The cheap functions are compiled for this many positions, whatever the size of a batch."""


class BudgetSpent(Exception):
    """`max_evaluations` allows no further call."""


class Data(NamedTuple):
    """The evaluations in hand."""

    positions: Float[np.ndarray, "n d"]
    inputs: Float[np.ndarray, "n inputs"]
    values: Float[np.ndarray, "n *output"]
    logdensities: Float[np.ndarray, " n"]

    @property
    def failed(self) -> Bool[np.ndarray, " n"]:
        return failed_rows(self.values)

    @property
    def best(self) -> Float[np.ndarray, " d"]:
        return self.positions[self.logdensities.argmax()]

    def select(self, rows: Any) -> "Data":
        return Data(*(column[rows] for column in self))

    def join(self, other: "Data") -> "Data":
        return Data(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Posterior:
    """A density, its bounds, and the evaluator that pays for model calls."""

    density: Density
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    evaluator: Evaluator
    reserve: int = 0
    """Calls of the budget that are kept back for the final check."""
    model_context: Callable[[], AbstractContextManager] = nullcontext

    @property
    def affordable(self) -> float:
        return max(self.evaluator.remaining - self.reserve, 0)

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def has_simulator(self) -> bool:
        return self.density.has_simulator

    def inside(self, positions: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        return np.all((self.lower <= positions) & (positions <= self.upper), axis=1)

    def allows(self, positions: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        """Whether the bounds and the prior leave any reason to call the model."""
        if self.density.logprior_fn is None:
            return self.inside(positions)
        return self.inside(positions) & np.isfinite(self._map(Density.logprior, positions))

    def inputs(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n inputs"]:
        return positions if self.density.inputs_fn is None else self._map(Density.inputs, positions)

    def logdensity(self, positions: np.ndarray, values: np.ndarray) -> Float[np.ndarray, " n"]:
        """The log-posterior given the model's values, with -inf for anything not finite."""
        if self.has_simulator or self.density.logprior_fn is not None:
            values = self._map(Density.logdensity, positions, values)
        return np.where(np.isfinite(values), values, -np.inf)

    def sensitivity(self, data: Data) -> Float[np.ndarray, " outputs"]:
        """The typical change in log-density for a unit change in each of the model's outputs."""
        if not self.has_simulator:
            return np.ones(1)
        slopes = self._map(Density.output_gradient, data.positions, data.values).reshape(
            len(data.values), -1
        )
        return np.sqrt(np.mean(np.where(np.isfinite(slopes), slopes, 0) ** 2, axis=0))

    def evaluate(self, positions: Float[np.ndarray, "n d"]) -> Data:
        """Call the model at all `positions`, or raise `BudgetSpent` after as many as are paid."""
        with self.model_context():
            values = self.evaluator(positions[: int(min(len(positions), self.affordable))])
        if len(values) < len(positions):
            raise BudgetSpent
        return self.describe(positions, values)

    def data(self) -> Data:
        return self.describe(self.evaluator.positions, self.evaluator.values)

    def describe(self, positions: np.ndarray, values: np.ndarray) -> Data:
        data = Data(positions, self.inputs(positions), values, np.full(len(values), -np.inf))
        usable = ~data.failed & self.inside(positions)
        if usable.any():
            data.logdensities[usable] = self.logdensity(positions[usable], values[usable])
        return data

    def _map(self, method: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
        count = len(arrays[0])
        if count == 0:
            return self._map(method, *(np.zeros((1, *a.shape[1:])) for a in arrays))[:0]
        chunks = np.arange(-(-count // CHUNK) * CHUNK).reshape(-1, CHUNK) % count
        with jax.enable_x64(True):
            parts = [_mapped(method, self.density, *(a[rows] for a in arrays)) for rows in chunks]
        return np.concatenate(parts)[:count]


@partial(jax.jit, static_argnums=0)
def _mapped(method: Callable[..., Array], density: Density, *arrays: Array) -> Array:
    return jax.vmap(partial(method, density))(*arrays)
