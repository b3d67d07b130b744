"""A family of problems: a prior, a simulator, its noise, and the way a user would state them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial, update_wrapper
from typing import Any

import numpy as np

from benchmarks.calibration.noise import Noise
from benchmarks.calibration.priors import Prior


class Statement(Enum):
    PRIOR_DICT = auto()
    PRIOR_LIST = auto()
    BOUNDS = auto()  # and nothing else, so every prior must be uniform
    LOGPRIOR = auto()  # a JAX `logprior_fn`, with bounds


@dataclass(frozen=True)
class Family:
    simulate: Callable[..., np.ndarray]
    """Takes each parameter but the noise level with shape (..., 1), and returns (..., data)."""
    priors: dict[str, Prior]
    noise: Noise
    noise_scale: float | None
    """None if it is unknown, and then it is the last parameter."""
    statement: Statement
    forward: bool = False
    """Whether lajax is given a `ForwardModel` instead of a log-likelihood."""
    sloppy: bool = False
    """Whether the posterior is made of sheets and plateaus, so that its reference needs chains."""
    structure: Callable[[np.random.Generator], Any] | None = None
    """Draws what else varies between problems, such as a network: `simulate`'s first argument."""

    def with_structure(self, rng: np.random.Generator) -> "Family":
        if self.structure is None:
            return self
        simulate = update_wrapper(partial(self.simulate, self.structure(rng)), self.simulate)
        return replace(self, simulate=simulate, structure=None)

    @property
    def name(self) -> str:
        return self.simulate.__name__

    @property
    def dimension(self) -> int:
        return len(self.priors)

    @property
    def num_inputs(self) -> int:
        return self.dimension - (self.noise_scale is None)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Turn standard normal draws, of shape (..., dimension), into draws from the prior."""
        columns = [prior.from_normal(z[..., i]) for i, prior in enumerate(self.priors.values())]
        return np.stack(columns, axis=-1)

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self.simulate(*(x[..., i, None] for i in range(self.num_inputs)))

    def scale(self, x: np.ndarray) -> np.ndarray | float:
        return x[..., -1] if self.noise_scale is None else self.noise_scale


def uneven(low: float, high: float, count: int) -> np.ndarray:
    """Fixed, irregular times of observation: one at random in each of `count` equal spans."""
    jitter = np.random.default_rng(count).uniform(size=count)
    return low + (high - low) * (np.arange(count) + jitter) / count
