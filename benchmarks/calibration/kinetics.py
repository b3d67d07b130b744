"""Random networks of first-order reactions, and their amounts over time: dx/dt = A x.

The rates are sampled as base-10 logarithms, as is usual when they are known only to decades.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.calibration.priors import Prior, Uniform

DECADES = Uniform(-3, 3)
SHORTEST_STEP = -15  # as a power of two: the fastest rate then moves 3% of a species in a step
TAYLOR_TERMS = 4
DETECTION_LIMIT = 1e-3


class Network(NamedTuple):
    """Species 0 holds everything at first. A reaction whose product is `size` is a loss."""

    size: int
    reactants: np.ndarray
    products: np.ndarray
    observed: np.ndarray

    @classmethod
    def draw(
        cls, rng: np.random.Generator, size: int, num_reactions: int, num_observed: int
    ) -> "Network":
        """A random tree that reaches every species, one loss, and the other reactions anywhere."""
        needed = [(rng.integers(species), species) for species in range(1, size)]
        needed.append((rng.integers(size), size))
        others = [(i, j) for i, j in np.ndindex(size, size + 1) if i != j and (i, j) not in needed]
        extra = rng.choice(others, num_reactions - len(needed), replace=False)
        return cls(size, *np.r_[needed, extra].T, rng.choice(size, num_observed, replace=False))

    def amounts(self, log_rates: np.ndarray, doublings: range) -> np.ndarray:
        """The observed species at the times 2 ** doublings, with shape (..., time, species).

        Squaring exp(A t) doubles t, so one scaling and squaring passes through every time.
        """
        identity = np.eye(self.size + 1, self.size)
        changes = identity[self.products] - identity[self.reactants]
        generators = changes[:, :, None] * identity[self.reactants, None]
        step = np.tensordot(10**log_rates * 2.0**SHORTEST_STEP, generators, 1)
        propagator = identity[:-1] + step / TAYLOR_TERMS
        for term in range(TAYLOR_TERMS - 1, 0, -1):
            propagator = identity[:-1] + step @ propagator / term
        amounts = []
        for power in range(SHORTEST_STEP + 1, doublings[-1] + 1):
            propagator = propagator @ propagator
            if power in doublings:
                amounts.append(propagator[..., self.observed, 0])
        return np.stack(amounts, axis=-2)


def rate_priors(count: int) -> dict[str, Prior]:
    return {f"log_rate_{index}": DECADES for index in range(count)}


def end_to_end(table: np.ndarray) -> np.ndarray:
    """Join the last two axes into one of outputs."""
    return table.reshape(*table.shape[:-2], -1)
