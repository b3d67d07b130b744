"""The tuned kernel: `la_step` on local polynomials of a frozen trend's residuals.

    L̂(x) = logdensity(x, trend(z) + local polynomial(z)) - extrapolation_penalty

Chains move in the user's units. The proposal and the surrogate each map a position to the
coordinates of the component that owns it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from lajax.checks import as_key
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.base import Kernel
from lajax.kernel.defaults import BALL_FRACTION
from lajax.kernel.keys import convert_key
from lajax.kernel.proposals import Proposal
from lajax.kernel.state import LAState
from lajax.kernel.step import make_state
from lajax.models.callback import EVALUATE, SKIP, WARN_CACHE_FULL, ModelCallback
from lajax.sampler.chains.residuals import SPACING
from lajax.surrogate.frozen import Frozen
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.fit import LocalFit
from lajax.surrogate.precision import in_float64
from lajax.target.layout import Layout

NEVER = 1e30
"""A first threshold that no step exceeds, until a pilot run has set the real one."""


class TunedKernel(Kernel):
    """What `tune` returns, and what `sample` runs. It is built in JAX's present precision."""

    def __init__(
        self,
        frozen: Frozen,
        proposal: Proposal,
        cache: Cache,
        basis: Basis,
        num_neighbors: int,
        callback: ModelCallback,
        offset: float,
    ) -> None:
        """`offset` is taken off the log-density."""
        super().__init__(callback)
        self.layout, self.cache, self.head_start = frozen.density.layout, cache, 0
        self._algorithm = Algorithm(
            basis=basis,
            num_neighbors=num_neighbors,
            proposal=proposal,
            inputs_fn=in_float64(_point, frozen),
            logdensity_fn=in_float64(_logdensity, frozen, np.asarray(offset)),
            log_lyapunov_fn=in_float64(_log_lyapunov(basis.degree + 1), frozen),
            in_support_fn=in_float64(_is_within_limits, frozen),
            model=Partial(self._refine),
            ball_fraction=BALL_FRACTION,
            gamma0=NEVER,
            gamma1=0.5,
            tau0=np.inf,
        )

    def start_schedule(self, gamma0: float, head_start: int) -> None:
        """Let the threshold fall as γ₀/√t, from t = `head_start`. Call it before any `step`."""
        self._algorithm = dataclasses.replace(self._algorithm, gamma0=gamma0, tau0=1.0)
        self.head_start = head_start

    def init(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> LAState:
        """Start a chain on the tuned surrogate. No model is called."""
        key = convert_key(as_key(0 if rng_key is None else rng_key))
        flat = self.layout.ravel(position, "position").astype(self.cache.points.dtype)
        if flat.ndim != 1:
            raise ValueError(
                "position must be one chain's. For several, use jax.vmap(kernel.init)."
            )
        state = make_state(flat, self.cache, key, self._algorithm, self.head_start)
        return state._replace(position=self.decode(flat))

    def algorithm(self, position: PyTree, cache: Cache) -> Algorithm:
        return self._algorithm

    def input_layout(self, position: PyTree) -> Layout:
        return self.layout

    def encode(self, positions: PyTree) -> Float[Array, "... full"]:
        return self.layout.ravel(positions, "The state's position")

    def decode(self, positions: Float[Any, "... full"]) -> PyTree:
        return self.layout.unflatten(positions)

    def _refine(self, cache: Cache, point: Array, is_due: Array) -> tuple[Array, Bool[Array, ""]]:
        request = jnp.where(cache.size < cache.capacity, EVALUATE, WARN_CACHE_FULL)
        requests = jnp.where(is_due, request, SKIP)[None]
        values, is_ok = self.callback.evaluate(
            self.layout, cache.values.shape[1:], point[None], requests
        )
        return values[0], is_ok[0]


def _point(frozen: Frozen, position: Array) -> Float[Array, " points"]:
    """Where a chain stands in the cache's space."""
    owner, point = frozen.locate(position)
    return (
        jnp.clip(jnp.nan_to_num(point), -SPACING / 2, SPACING / 2)
        + owner * SPACING * np.eye(1, point.size)[0]
    )


def _logdensity(frozen: Frozen, offset: Array, position: Array, fit: LocalFit) -> Float[Array, ""]:
    owner, point = frozen.locate(position)
    # Clipped, because a polynomial can swing far outside its data between sparse points.
    value = frozen.trend(owner, point) + jnp.clip(fit.value, fit.lowest, fit.highest)
    logdensity = frozen.logdensity(position, owner, point, value, fit.nearest_distance) - offset
    return jnp.where(jnp.isfinite(fit.nearest_value).all(), logdensity, -jnp.inf)


@functools.cache
def _log_lyapunov(order: int) -> Callable[[Frozen, Array], Array]:
    """One function for each order, so that kernels with the same share compiled code."""

    def log_lyapunov(frozen: Frozen, position: Array) -> Float[Array, ""]:
        """log V, which lets Δ grow in proportion to the distance from the centre, and no faster."""
        point = frozen.of(
            frozen.owner(position), lambda component: component.basin.whiten(position)[0]
        )
        return order / 2 * jnp.log1p(jnp.mean(point**2))

    return log_lyapunov


def _is_within_limits(frozen: Frozen, point: Array) -> Bool[Array, ""]:
    owner = jnp.round(point[0] / SPACING).astype(jnp.int32)
    point -= owner * SPACING * np.eye(1, point.size)[0]
    return frozen.of(
        owner,
        lambda component: component.input_coordinates.contains(
            component.input_whitening.restore(point)
        ),
    )
