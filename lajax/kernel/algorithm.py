"""The settings of Algorithm 1, and the surrogate log-density that they define."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from lajax.kernel.proposals import Proposal
from lajax.kernel.state import Site
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.fit import LocalFit, fit_local_poly


def _identity(position: Array) -> Array:
    return position


def _zero(position: Array) -> Array:
    return jnp.zeros((), position.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """Everything that `la_step` and `check_and_refine` need besides the state.

    It is a pytree. Numbers, and arrays held by a `jax.tree_util.Partial`, can change without
    compiling again. All positions here are flat vectors.

    Parameters
    ----------
    basis, num_neighbors
        The polynomial space (p, ν) and k.
    proposal
        The proposal q.
    logdensity_fn
        ``(position, LocalFit) -> log-density``: all that stands between the fit and L̂(x).
    gamma0, gamma1, tau0, eta
        γ₀, γ₁, τ₀ and η.
    max_poisedness
        Λ̄, or None to skip that test.
    log_lyapunov_fn
        ``position -> log V``.
    inputs_fn
        ``position ->`` the point in the cache's space.
    model
        ``(cache, point, is_due) -> (value, is_ok)``, which runs the model if `is_due` and the
        cache has room. With None, steps never refine and only report the indicator and threshold.
    ball_fraction
        New points lie within this share of Δ from the chain. The paper's is 1.
    in_support_fn
        ``point -> bool``. New points are kept to where it holds.
    error_fn
        ``(position, LocalFit) ->`` the likely error of the log-density. A move that hangs on a
        large one is settled by the model. The paper has none.
    """

    basis: Basis = field(metadata={"static": True})
    num_neighbors: int = field(metadata={"static": True})
    proposal: Proposal
    logdensity_fn: Callable[[Array, LocalFit], Array]
    gamma0: Array | float
    gamma1: Array | float = 1.0
    tau0: Array | float = 1.0
    eta: Array | float = 0.0
    max_poisedness: Array | float | None = None
    log_lyapunov_fn: Callable[[Array], Array] = _zero
    inputs_fn: Callable[[Array], Array] = _identity
    model: Callable[[Cache, Array, Array], tuple[Array, Array]] | None = None
    ball_fraction: Array | float = 1.0
    in_support_fn: Callable[[Array], Array] | None = None
    error_fn: Callable[[Array, LocalFit], Array] | None = None

    def __post_init__(self) -> None:
        # A bare function cannot be a leaf under jit; as a Partial it is part of the structure.
        for name in (item.name for item in fields(self) if not item.metadata):
            value = getattr(self, name)
            if callable(value) and jax.tree_util.all_leaves([value]):
                object.__setattr__(self, name, Partial(value))


def assess(position: Float[Array, " d"], cache: Cache, algorithm: Algorithm) -> Site:
    """Evaluate the surrogate at `position`, with one local fit."""
    point = algorithm.inputs_fn(position)
    fit = fit_local_poly(cache, point, algorithm.basis, algorithm.num_neighbors)
    logdensity = algorithm.logdensity_fn(position, fit)
    gradient, error = jnp.zeros_like(position), jnp.zeros(())

    def along_polynomial(nearby: Array) -> Array:
        value = fit.value + fit.gradient @ (algorithm.inputs_fn(nearby) - point)
        return algorithm.logdensity_fn(nearby, fit._replace(value=value))

    if algorithm.proposal.needs_gradient:
        gradient = jnp.nan_to_num(jax.grad(along_polynomial)(position), posinf=0, neginf=0)
    if algorithm.error_fn is not None:
        error = algorithm.error_fn(position, fit)
    logdensity = jnp.where(jnp.isfinite(logdensity), logdensity, -jnp.inf)
    site = Site(position, logdensity, gradient, fit.radius, error)
    return jax.tree.map(lambda array: array.astype(position.dtype), site)
