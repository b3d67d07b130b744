"""The one boundary between the user's units, x, and the coordinates in which lajax works, u.

Fixed parameters are left out of u. Each of the others is mapped by itself, with two numbers a, b:

    LINEAR    x = u
    LOG       x = a + b eᵘ                  b = ±1; for a parameter that spans decades
    LOGIT     x = a + (b - a) / (1 + e⁻ᵘ)   for one that crowds towards both of its limits
    SINH      x = a + b sinh u              for heavy tails
    WRAPPED   x = u, modulo its period      u lies within half a period of a

Couplings may then straighten what is left. All the maps take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lajax.target.coupling import Coupling

LINEAR, LOG, LOGIT, SINH, WRAPPED = range(5)

MAX_EXPONENT = 300.0
"""Keeps eᵘ, and its square, within float64."""
TINY = 1e-300


class Box(NamedTuple):
    """The limits of a flat position. Equal limits fix a coordinate."""

    lower: Float[Any, " full"]
    upper: Float[Any, " full"]
    is_periodic: Bool[Any, " full"]

    @classmethod
    def unbounded(cls, size: int) -> "Box":
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, bool))

    def contains(self, positions: Float[Any, "... full"]) -> Bool[Any, "..."]:
        return ((self.lower <= positions) & (positions <= self.upper)).all(axis=-1)

    def clip(self, positions: Float[Any, "... full"]) -> Float[Any, "... full"]:
        return positions.__array_namespace__().clip(positions, self.lower, self.upper)

    def wrap(self, positions: Float[Any, "... full"]) -> Float[Any, "... full"]:
        """Bring periodic coordinates within their limits."""
        xp = positions.__array_namespace__()
        low = xp.where(self.is_periodic, self.lower, 0)
        period = xp.where(self.is_periodic, self.upper, 1) - low
        is_beyond = self.is_periodic & ((positions < self.lower) | (positions > self.upper))
        return xp.where(is_beyond, low + (positions - low) % period, positions)


class Coordinates(NamedTuple):
    """A choice of map for each free parameter."""

    box: Box
    free: Int[Any, " d"]
    """Where each coordinate stands in a flat position."""
    kinds: Int[Any, " d"]
    a: Float[Any, " d"]
    b: Float[Any, " d"]
    limits: Float[Any, "2 d"]
    """Those of the box, after each parameter's own map and before the couplings."""
    couplings: tuple[Coupling, ...] = ()

    @classmethod
    def plain(cls, box: Box) -> "Coordinates":
        """The user's own units."""
        free = np.flatnonzero(box.lower < box.upper)
        is_periodic, limits = box.is_periodic[free], np.array(box[:2])[:, free]
        lower, upper = np.where(is_periodic, limits, [[-0.5], [0.5]])
        kinds = np.where(is_periodic, WRAPPED, LINEAR)
        return cls(box, free, kinds, (lower + upper) / 2, upper - lower, limits)

    def with_map(self, axis: Any, kind: Any, a: Any, b: Any) -> "Coordinates":
        """These coordinates with another map along `axis`, and no couplings."""
        kinds, a_all, b_all = self.kinds.copy(), self.a.copy(), self.b.copy()
        kinds[axis], a_all[axis], b_all[axis] = kind, a, b
        changed = self._replace(kinds=kinds, a=a_all, b=b_all, couplings=())
        with np.errstate(all="ignore"):
            ends = np.sort(changed.from_user(np.array(self.box[:2])), axis=0)
            ends = np.where((kinds != LINEAR) & (abs(ends) > MAX_EXPONENT), ends * np.inf, ends)
        window = a_all + np.outer([-0.5, 0.5], b_all)
        return changed._replace(limits=np.where(kinds == WRAPPED, window, ends))

    def centered_on(self, position: Float[np.ndarray, " full"]) -> "Coordinates":
        """Cut each periodic parameter's circle opposite `position`."""
        axes = self.kinds == WRAPPED
        return self.with_map(axes, WRAPPED, position[self.free][axes], self.b[axes])

    def contains(self, coordinates: Float[Any, "... d"]) -> Bool[Any, "..."]:
        u = self.uncoupled(coordinates)[0]
        return ((self.limits[0] <= u) & (u <= self.limits[1])).all(axis=-1)

    def from_user(self, positions: Float[Any, "... full"]) -> Float[Any, "... d"]:
        xp, a, b = positions.__array_namespace__(), self.a, self.b
        u = positions[..., self.free]
        if xp is not np or self.kinds.any():
            is_logit = self.kinds == LOGIT
            ratio = xp.where(self.kinds == LINEAR, 1, u - a) / xp.where(is_logit, 1, b)
            rest = xp.where(is_logit, b - u, 1)
            logs = xp.log(xp.maximum(ratio, TINY)) - xp.log(xp.maximum(rest, TINY))
            u = self._select(xp, u, logs, logs, xp.asinh(ratio), u - b * xp.round(ratio))
        for coupling in self.couplings:
            u = coupling.forward(u)
        return u

    def to_user(self, coordinates: Float[Any, "... d"]) -> Float[Any, "... full"]:
        """The position, which lies in the box if `contains` holds, but for rounding."""
        xp, a, b = coordinates.__array_namespace__(), self.a, self.b
        x = self.uncoupled(coordinates)[0]
        if xp is not np or self.kinds.any():
            growth = xp.exp(self._exponent(xp, x))
            logit = xp.where(growth < 1, a + (b - a) / (1 + 1 / growth), b - (b - a) / (1 + growth))
            x = self._select(xp, x, a + b * growth, logit, a + b * (growth - 1 / growth) / 2, x)
        if len(self.free) < len(self.box.lower):
            is_free = self.box.lower < self.box.upper
            x = xp.where(is_free, x[..., xp.cumsum(is_free) - 1], self.box.lower)
        return self.box.wrap(x) if xp is not np or self.box.is_periodic.any() else x

    def log_jacobian(self, coordinates: Float[Any, "... d"]) -> Float[Any, "..."]:
        """log |dx/du|, which a log-density gains on passing from x to u."""
        u, total = self.uncoupled(coordinates)
        if isinstance(u, np.ndarray) and not self.kinds.any():
            return total
        return total + self.log_slopes(u).sum(axis=-1)

    def log_slopes(self, uncoupled: Float[Any, "... d"]) -> Float[Any, "... d"]:
        """log |dx/du| of each parameter's own map."""
        xp = uncoupled.__array_namespace__()
        u, zero = self._exponent(xp, uncoupled), xp.zeros_like(uncoupled)
        width = xp.log(xp.abs(xp.where(self.kinds == LOGIT, self.b - self.a, self.b)))
        logit = width + u - 2 * xp.logaddexp(zero, u)
        return self._select(xp, zero, u, logit, width + xp.logaddexp(u, -u) - np.log(2), zero)

    def uncoupled(self, u: Any) -> tuple[Any, Any]:
        """Undo the couplings. Returns their log-Jacobian too."""
        total = u.__array_namespace__().zeros_like(u[..., 0])
        for coupling in reversed(self.couplings):
            u, total = coupling.inverse(u), total + coupling.log_scale(u)
        return u, total

    def _exponent(self, xp: Any, coordinates: Any) -> Any:
        is_curved = (self.kinds != LINEAR) & (self.kinds != WRAPPED)
        return xp.clip(xp.where(is_curved, coordinates, 0), -MAX_EXPONENT, MAX_EXPONENT)

    def _select(self, xp: Any, *by_kind: Any) -> Any:
        chosen = by_kind[LINEAR]
        for kind in LOG, LOGIT, SINH, WRAPPED:
            chosen = xp.where(self.kinds == kind, by_kind[kind], chosen)
        return chosen


def emptiest_point(values: Float[np.ndarray, " n"], period: float) -> float:
    """The middle of the longest arc that holds a hundredth of the `values`."""
    ordered, count = np.sort(values % period), 1 + len(values) // 100
    lengths = np.r_[ordered[count:], ordered[:count] + period] - ordered
    return float(ordered[lengths.argmax()] + lengths.max() / 2)
