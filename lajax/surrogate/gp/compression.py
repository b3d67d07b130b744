"""Describe many outputs, such as an image or a field, by their few principal components.

    outputs ≈ offset + components @ basis

The outputs are first weighted by their effect on the log-density, so that what is dropped is
bounded in its units.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

MANY_OUTPUTS = 200
"""Fewer than this are fitted as they are."""
MANY_OUTPUTS_WITH_GRADIENTS = 32
"""The same with a Jacobian, which makes each output d times as dear."""
NUM_STEPPED = 256
"""Steps along the gradients that the components must span too."""
DROPPED = 3e-3
"""The most log-density that the components left out may stand for, at any one evaluation."""
RANK_STEP = 16
"""Ranks are multiples of this, so that most runs share compiled code."""


class Expansion(NamedTuple):
    """Takes NumPy or JAX arrays."""

    offset: Float[Any, " outputs"]
    basis: Float[Any, "components outputs"]

    def __call__(self, components: Float[Any, "... components"]) -> Float[Any, "... outputs"]:
        outputs = components @ self.basis
        outputs += self.offset
        return outputs


class Compression(NamedTuple):
    """A unit of a component is about a unit of log-density."""

    expansion: Expansion
    weights: Float[np.ndarray, " outputs"]

    @classmethod
    def fit(
        cls,
        outputs: Float[np.ndarray, "n outputs"],
        weights: np.ndarray,
        excess_depth: np.ndarray,
        gradients: Float[np.ndarray, "n outputs d"] | None = None,
    ) -> "Compression":
        """An evaluation may be missed by more, the deeper it lies."""
        # An output that the density ignores is still wanted for predictions.
        spread = np.ptp(outputs, axis=0) + 1e-300
        weights = np.maximum(weights, 1e-3 * np.median(weights * spread) / spread.max()) + 1e-150
        offset = outputs[excess_depth.argmin()]
        rows = (outputs - offset) * weights
        rows /= 1 + excess_depth[:, None]
        if gradients is not None:
            sloped = np.flatnonzero(np.isfinite(gradients).all(axis=(1, 2)))
            rng, dim = np.random.default_rng(0), gradients.shape[2]
            steps = [
                gradients[row] @ rng.normal(size=dim) * weights / (1 + excess_depth[row])
                for row in rng.choice(sloped, NUM_STEPPED)
            ]
            rows = np.r_[rows, steps]
        energies, vectors = np.linalg.eigh(rows @ rows.T)
        energies, vectors = np.maximum(energies[::-1], 0), vectors[:, ::-1]
        left_out = np.cumsum((vectors**2 * energies)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
        rank = max(1, np.sum((left_out > DROPPED**2) & (energies > 1e-15 * energies[0])))
        basis = np.zeros((-(-rank // RANK_STEP) * RANK_STEP, len(offset)))
        basis[:rank] = np.linalg.qr((vectors[:, :rank].T @ rows).T)[0].T / weights
        return cls(Expansion(offset, basis), weights)

    def __call__(
        self, outputs: Float[np.ndarray, "n outputs"]
    ) -> Float[np.ndarray, "n components"]:
        return (outputs - self.expansion.offset) * self.weights**2 @ self.expansion.basis.T

    def gradients(
        self, of_outputs: Float[np.ndarray, "n outputs d"]
    ) -> Float[np.ndarray, "n components d"]:
        return self.expansion.basis * self.weights**2 @ of_outputs
