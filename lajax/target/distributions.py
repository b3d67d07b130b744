"""One factor of a prior: a normalised log-density, the limits of its support, and its quantiles.

These are the kinds that need no library. See `scipy_priors` and `numpyro_priors` for the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

EXTREME = 1e280
"""No draw is larger than this, or nearer to a limit than its inverse. That leaves room to divide
by a scale without overflow or underflow."""


@dataclass(frozen=True)
class Periodic:
    """A uniform prior on a range whose ends are joined, such as an angle's.

    Examples
    --------
    >>> prior = {"phase": Periodic(0, 2 * np.pi)}
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        low, high = np.asarray(self.low), np.asarray(self.high)
        is_real = low.dtype.kind in "iuf" and high.dtype.kind in "iuf"
        if not is_real or not np.all(np.isfinite(low) & np.isfinite(high) & (low < high)):
            raise ValueError(f"Periodic needs finite numbers with low < high; got {self}.")


class Distribution:
    """A density on arrays. Unless `is_joint`, their entries are independent, and it broadcasts."""

    is_joint = False
    calls_host = False
    lower: Any = -np.inf
    upper: Any = np.inf
    description: tuple[str, tuple] | None = None
    """A name and numbers from which `from_description` builds it again, if there are any."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.quantile(np.array(0.5)))

    def logpdf(self, x: Array) -> Array:
        """Terms that sum to the log-density of `x`, which lies within the limits."""
        raise NotImplementedError

    def quantile(self, levels: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Turn uniform numbers into draws."""
        raise NotImplementedError

    def marginal_quantile(self, levels: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The quantiles of each entry by itself."""
        return self.quantile(levels)


class Fixed(Distribution):
    def __init__(self, value: Any) -> None:
        self.written = value if np.isscalar(value) else np.array(value)
        self.lower = self.upper = np.asarray(value, float)
        self.description = "fixed", (self.written,)

    @property
    def is_float(self) -> bool:
        return np.asarray(self.written).dtype.kind == "f"

    def logpdf(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.lower + 0 * levels


class Circular(Distribution):
    """A density on a circle, of which `base` covers one turn. Any other turn stands for it too."""

    def __init__(self, base: Distribution, lower: Any = None) -> None:
        self.base, self.period = base, base.upper - base.lower
        self.is_joint, self.calls_host = base.is_joint, base.calls_host
        self.shape, self.description = base.shape, base.description
        self.lower, self.upper = base.lower, base.upper
        if lower is not None:
            self.lower, self.upper = lower, lower + self.period

    def turned_to(self, lower: np.ndarray, upper: np.ndarray) -> "Circular":
        """The nearest turn that lies within these bounds, or that holds them if they are less."""
        first, last = np.sort([lower, upper - self.period], axis=0)
        return Circular(self.base, np.clip(self.lower, first, last))

    def logpdf(self, x: Array) -> Array:
        lower, upper = (jnp.asarray(side, x.dtype) for side in (self.base.lower, self.base.upper))
        wrapped = lower + (x - lower) % (upper - lower)
        return self.base.logpdf(jnp.where(wrapped > upper, upper, wrapped))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.lower + (self.base.quantile(levels) - self.lower) % self.period

    def marginal_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Counted from the start of the base's turn, so they rise but for one step down."""
        return self.lower + (self.base.marginal_quantile(levels) - self.lower) % self.period


def inside(x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """`x`, kept off the limits of a support, at which the density may be zero or infinite.

    Half of the quantiles of a vague gamma distribution, for one, round to zero.
    """
    low = np.maximum(np.maximum(np.nextafter(lower, np.inf), lower + 1 / EXTREME), -EXTREME)
    high = np.minimum(np.minimum(np.nextafter(upper, -np.inf), upper - 1 / EXTREME), EXTREME)
    return np.where(low < high, np.clip(x, low, high), x)
