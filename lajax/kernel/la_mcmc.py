"""Local approximation MCMC as a BlackJAX sampling algorithm."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, PRNGKeyArray, PyTree

from lajax import checks
from lajax.kernel import arguments
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.batching import all_chains, beneath_vmap, is_eager
from lajax.kernel.metric import follow_proposal
from lajax.kernel.options import Options
from lajax.kernel.start import first_state
from lajax.kernel.state import LAInfo, LAState
from lajax.kernel.step import la_step
from lajax.kernel.target import Target
from lajax.models.callback import ModelCallback
from lajax.target.density import Density
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout


def la_mcmc(
    model: Callable[[PyTree], Any] | ForwardModel,
    proposal: Any,
    *,
    gamma0: float | None = None,
    gamma1: float = 1.0,
    tau0: float = 1.0,
    eta: float = 0.0,
    max_poisedness: float = math.inf,
    degree: int = 2,
    sparsity: float = 1.0,
    num_neighbors: int | None = None,
    log_lyapunov_fn: Callable[[PyTree], Array] | None = None,
    logprior_fn: Callable[[PyTree], Array] | None = None,
    capacity: int | None = None,
    safeguards: bool = True,
    traceable: bool = False,
    output_shape: tuple[int, ...] | None = None,
) -> "LAMCMC":
    """Metropolis-Hastings on a local polynomial surrogate that is refined as the chain runs.

    The model is called when Δ(x)^(p+1) exceeds γ₀ ℓ^(-γ₁) V(x), where Δ(x) is the distance to the
    k-th nearest evaluation and the level ℓ grows as (t/τ₀)^(1/(2γ₁)).

    Parameters
    ----------
    model
        ``position -> log-density``, any Python function of NumPy float64 arrays, or a
        `ForwardModel`. -inf and NaN mean zero density.
    proposal
        A random walk's sigma, as in ``blackjax.mcmc.random_walk.normal``; or
        `AdaptiveMetropolis`, `MALA` or `CustomProposal`.
    gamma0
        γ₀, the first error threshold. By default it follows from the proposal's sigma.
    gamma1, tau0
        γ₁, the threshold's decay with the level, and τ₀, the length of the first level.
    eta
        η, the strength of the tail correction.
    max_poisedness
        Λ̄. If finite, every step also measures the neighbours' poisedness, and refines above it.
    degree, sparsity, num_neighbors
        p; ν of the ℓ^ν basis; and k, by default twice the number of terms.
    log_lyapunov_fn
        ``position -> log V``, traceable by JAX, used as it is. The default V is bounded.
    logprior_fn
        ``position -> log-prior``, traceable by JAX and exact. `model` is then the log-likelihood.
    capacity
        Rows in the cache at first. `run` and `grow` double it.
    safeguards
        False gives Algorithm 1 as published, which can run away on a poor surrogate.
    traceable
        True traces a model written in JAX, so that it runs on the device with no callback.
    output_shape
        The shape of a `ForwardModel`'s output. Needed only to call `init` under `jax.jit`.

    Returns
    -------
    A ``SamplingAlgorithm`` with ``init(position, rng_key)`` and ``step(rng_key, state)``.

    Examples
    --------
    >>> kernel = lajax.la_mcmc(lambda x: -0.5 * x @ x, 1.5)
    >>> state = kernel.init(jnp.zeros(2), jax.random.key(0))
    >>> state, (positions, infos) = lajax.run(jax.random.key(1), kernel, state, 10_000)
    """
    if not callable(model) and not isinstance(model, ForwardModel):
        raise TypeError(f"model must be a function or a lajax.ForwardModel; got {model!r}.")
    if output_shape is not None and not isinstance(model, ForwardModel):
        raise ValueError("output_shape applies only to a lajax.ForwardModel.")
    checks.check_function("logprior_fn", logprior_fn)
    options = Options(
        proposal=arguments.as_proposal(proposal),
        gamma0=gamma0,
        gamma1=gamma1,
        tau0=tau0,
        eta=eta,
        max_poisedness=max_poisedness,
        degree=degree,
        sparsity=sparsity,
        num_neighbors=num_neighbors,
        log_lyapunov_fn=log_lyapunov_fn,
        capacity=capacity,
        safeguards=safeguards,
    )
    kernel = Kernel(model, logprior_fn, options, traceable, arguments.as_shape(output_shape))
    return LAMCMC(kernel.init, kernel.step)


class LAMCMC(SamplingAlgorithm):
    """The pair ``(init, step)``, which can also give its settings to the pure functions."""

    def algorithm(self, state: LAState) -> Algorithm:
        """What `la_step` and `check_and_refine` need, for the one chain in `state`."""
        kernel = kernel_of(self)
        return kernel.options.algorithm(kernel.target(Layout.of(state.position)), state.cache)


def kernel_of(kernel: Any) -> "Kernel":
    owner = getattr(getattr(kernel, "step", None), "__self__", None)
    if not isinstance(owner, Kernel):
        raise TypeError(f"kernel must be what lajax.la_mcmc returned; got {kernel!r}.")
    return owner


class Kernel:
    """The host's side of `la_mcmc`: it compiles the pure functions, and raises what they cannot."""

    def __init__(
        self,
        model: Callable[[PyTree], Any] | ForwardModel,
        logprior_fn: Callable[[PyTree], Array] | None,
        options: Options,
        is_traceable: bool,
        output_shape: tuple[int, ...] | None,
    ) -> None:
        self.options = options
        self.callback = ModelCallback(model)
        callback = None if is_traceable else self.callback
        # One Target a layout, so that functions jitted on its methods compile once.
        self.target = functools.cache(
            lambda layout: Target(model, callback, Density.of(layout, model, logprior_fn))
        )
        # What `run` compiles is kept here, to be freed with the kernel.
        self.stretches: dict[Any, Callable] = {}
        self._output_shape = output_shape
        self._first_state = jax.jit(functools.partial(first_state, options), static_argnums=(0, 1))
        self._advance = jax.jit(self.advance)

    def init(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> LAState:
        """Evaluate the model at `position` and at k - 1 points around it."""
        rng_key = jax.random.key(0) if rng_key is None else checks.as_key(rng_key)
        layout, flat = arguments.flatten_position(position)
        target = self.target(layout)
        self.options.check_against(target, flat)
        if is_eager() and not all_chains(target.in_support(flat)).all():
            raise ValueError("logprior_fn is not finite at the initial position.")
        point = target.inputs(flat)
        shape = self._value_shape(target, point)
        state = self._call(
            functools.partial(self._first_state, target, shape), flat, point, rng_key
        )
        if _is_known_to_have_failed(state):
            raise ValueError(
                "The log-density is not finite at the initial position. Start where the density "
                "is positive."
            )
        return state

    def step(self, rng_key: PRNGKeyArray, state: LAState) -> tuple[LAState, LAInfo]:
        """Take one step. It calls the model at most once."""
        state = arguments.as_state(state)._replace(rng_key=checks.as_key(rng_key))
        if _is_known_to_have_failed(state):
            state = self.resume(state)
        return self._call(self._advance, state)

    def advance(self, state: LAState) -> tuple[LAState, LAInfo]:
        """Take one step on the state's own key."""
        target = self.target(Layout.of(state.position))
        algorithm_for = functools.partial(self.options.algorithm, target)
        state, info = la_step(state, algorithm_for(state.cache))
        if self.options.learns_metric:
            state = follow_proposal(state, target, algorithm_for)
        return state, info

    def resume(self, state: LAState) -> LAState:
        """Let a chain that the model stopped go on, unless it never got started."""
        _, num_neighbors, _ = self.options.sizes(state.cache.points.shape[-1])
        size, logdensity = all_chains(state.cache.size), all_chains(state.logdensity)
        if np.any((size < num_neighbors) | ((size == 1) & ~np.isfinite(logdensity))):
            self.callback.raise_error(state)
            raise ValueError(
                f"state has too few evaluations for num_neighbors={num_neighbors}. Its init did "
                "not finish: the model raised, or the log-density is not finite at the start."
            )
        return state._replace(model_failed=jnp.zeros_like(state.model_failed))

    def _value_shape(self, target: Target, point: Array) -> tuple[int, ...]:
        if not isinstance(target.model, ForwardModel):
            return ()
        layout = target.input_layout(point.dtype)
        if target.callback is None:
            return jax.eval_shape(target.traced_model, layout.unflatten(point)).shape
        if self._output_shape is None:
            if not is_eager():
                raise ValueError(
                    "Under jit, init cannot learn the shape of the simulator's output. Pass "
                    "output_shape to la_mcmc, or call init outside jit."
                )
            first = all_chains(point).reshape(-1, layout.size)[0]
            self._output_shape = self.callback.probe(layout, first)
        return self._output_shape

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function`, and unless that only traces it, raise what the model raised."""
        if not is_eager() or checks.is_traced(vars(self.options)):
            return function(*args)
        return beneath_vmap(self._attend, function, *args)

    def _attend(self, compute: Callable[[], Any]) -> Any:
        return self.callback.attend(
            lambda: jax.block_until_ready(compute()),
            state_of=lambda result: result if isinstance(result, LAState) else result[0],
        )


def _is_known_to_have_failed(state: LAState) -> bool:
    return is_eager() and bool(all_chains(state.model_failed).any())
