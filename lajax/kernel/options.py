"""The options of `la_mcmc`, checked, and the `Algorithm` and metric that follow from them."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from lajax import checks
from lajax.kernel import arguments, defaults
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.proposals import AdaptiveMetropolis
from lajax.kernel.target import Target
from lajax.surrogate.local.basis import Basis, choose_num_neighbors
from lajax.surrogate.local.cache import Cache


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See `la_mcmc`. What depends on the position's size is checked once that is known."""

    proposal: arguments.PublicProposal
    gamma0: float | None
    gamma1: float
    tau0: float
    eta: float
    max_poisedness: float
    degree: int
    sparsity: float
    num_neighbors: int | None
    log_lyapunov_fn: Callable[[PyTree], Array] | None
    capacity: int | None
    safeguards: bool

    def __post_init__(self) -> None:
        if self.gamma0 is not None:
            checks.check_number("gamma0", self.gamma0, may_be_infinite=True)
        checks.check_number("gamma1", self.gamma1)
        checks.check_number("tau0", self.tau0)
        checks.check_number("eta", self.eta, may_be_zero=True)
        checks.check_number("max_poisedness", self.max_poisedness, may_be_infinite=True)
        checks.check_function("log_lyapunov_fn", self.log_lyapunov_fn)
        if self.capacity is not None:
            checks.check_count("capacity", self.capacity)
        self.sizes(dim=1)  # What fails in one dimension fails in all.
        if not checks.is_traced(self.gamma1) and self.gamma1 < 0.5:
            warnings.warn(
                f"gamma1={self.gamma1} is below 0.5. The level rises at most once a step, so the "
                "surrogate's bias will shrink more slowly than the Monte Carlo error.",
                stacklevel=4,
            )

    @property
    def learns_metric(self) -> bool:
        """Whether distances are in units of a sigma that changes."""
        return self.gamma0 is None and isinstance(self.proposal, AdaptiveMetropolis)

    def check_against(self, target: Target, position: Float[Array, " d"]) -> None:
        """Raise now whatever does not suit this position, before it can cost a model call."""
        self.sizes(target.input_layout(position.dtype).size)
        self.sigma(target, position.dtype)
        if self.log_lyapunov_fn is not None:
            unflatten = target.layout.unflatten
            jax.eval_shape(functools.partial(self._given_log_lyapunov, unflatten), position)

    def sizes(self, dim: int) -> tuple[Basis, int, int]:
        """The basis, k and the first capacity, for a model that reads `dim` numbers."""
        basis = Basis(dim, self.degree, self.sparsity)
        num_neighbors = choose_num_neighbors(basis, self.num_neighbors)
        capacity = self.capacity or max(defaults.CAPACITY, 2 * num_neighbors)
        if capacity < num_neighbors:
            raise ValueError(
                f"capacity must be at least num_neighbors, {num_neighbors}; got {capacity}."
            )
        return basis, num_neighbors, int(capacity)

    def sigma(self, target: Target, dtype: Any) -> Array:
        return arguments.fit_proposal(self.proposal, target.layout, dtype).sigma

    def whitening(self, target: Target, axes: Float[Array, "d d"]) -> Float[Array, "d d"] | None:
        """Distances are in units of a move's `axes`, unless a given γ₀ implies the user's units.

        Even then the safeguards give balls the shape of a move, but keep their volume.
        """
        if self.gamma0 is None:
            return jnp.linalg.inv(axes)
        is_round = self.sigma(target, axes.dtype).size == 1 and target.reads_everything
        if not self.safeguards or len(axes) == 1 or is_round:
            return None
        return jnp.linalg.inv(axes) * jnp.exp(jnp.linalg.slogdet(axes)[1] / len(axes))

    def algorithm(self, target: Target, cache: Cache) -> Algorithm:
        """The settings for a chain on `cache`. Their structure is the same at every call."""
        basis, num_neighbors, _ = self.sizes(cache.origin.size)
        gamma0 = self.gamma0
        if gamma0 is None:
            gamma0 = defaults.default_gamma0(basis, target.layout.size)
        if self.log_lyapunov_fn is None:
            first_radius = gamma0 ** (1 / (self.degree + 1))
            log_lyapunov_fn = Partial(
                defaults.bounded_log_lyapunov,
                Partial(target.inputs),
                cache.origin,
                cache.whitening,
                first_radius,
            )
        else:
            log_lyapunov_fn = Partial(self._given_log_lyapunov, Partial(target.layout.unflatten))
        is_unbounded = not checks.is_traced(self.max_poisedness) and math.isinf(self.max_poisedness)
        return Algorithm(
            basis=basis,
            num_neighbors=num_neighbors,
            proposal=arguments.fit_proposal(self.proposal, target.layout, cache.points.dtype),
            gamma0=gamma0,
            gamma1=self.gamma1,
            tau0=self.tau0,
            eta=self.eta,
            max_poisedness=None if is_unbounded else self.max_poisedness,
            log_lyapunov_fn=log_lyapunov_fn,
            inputs_fn=target.inputs,
            model=target.refine,
            in_support_fn=target.support_test,
            logdensity_fn=target.guarded_logdensity if self.safeguards else target.plain_logdensity,
            error_fn=target.logdensity_error if self.safeguards else None,
            ball_fraction=defaults.BALL_FRACTION if self.safeguards else 1.0,
        )

    def _given_log_lyapunov(self, unflatten: Callable[[Array], PyTree], position: Array) -> Array:
        assert self.log_lyapunov_fn is not None
        return checks.scalar_output("log_lyapunov_fn", self.log_lyapunov_fn, unflatten(position))
