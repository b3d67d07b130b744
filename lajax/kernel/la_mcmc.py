"""Local approximation MCMC as a BlackJAX sampling algorithm."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from lajax import checks
from lajax.kernel import arguments, metric
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.base import LAMCMC, Kernel, is_known_to_have_failed
from lajax.kernel.batching import all_chains, is_eager
from lajax.kernel.options import Options
from lajax.kernel.simulator import SimulatorCallback
from lajax.kernel.start import first_state
from lajax.kernel.state import LAInfo, LAState
from lajax.kernel.step import la_step
from lajax.kernel.target import Target
from lajax.models.callback import ModelCallback
from lajax.surrogate.local.cache import Cache
from lajax.target.density import Density
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.structure import Structure, always_nan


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
) -> LAMCMC:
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
        The shape of a `ForwardModel`'s output. Needed only to call `init` under `jax.jit`, and
        then the output must be one array.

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
    shape = arguments.as_shape(output_shape)
    return PlainKernel(model, logprior_fn, options, traceable, shape).as_sampling_algorithm()


class PlainKernel(Kernel):
    """The kernel of `la_mcmc`: local polynomials of the model itself, in the user's units."""

    def __init__(
        self,
        model: Callable[[PyTree], Any] | ForwardModel,
        logprior_fn: Callable[[PyTree], Array] | None,
        options: Options,
        is_traceable: bool,
        output_shape: tuple[int, ...] | None,
    ) -> None:
        if isinstance(model, ForwardModel):
            super().__init__(SimulatorCallback(model), is_traceable)
        else:
            super().__init__(ModelCallback(model), is_traceable)
        self.options = options
        callback = None if is_traceable else self.callback
        # One Target a layout, so that functions jitted on its methods compile once.
        self._unread_target = functools.cache(
            lambda layout: Target(model, callback, Density.of(layout, model, logprior_fn))
        )
        # A simulator's, once they know how to read its output.
        self._targets: dict[Layout, Target] = {}
        # JAX sorts the keys of a state's dicts, so the user's order is kept from `init`.
        self._layouts: dict[Hashable, Layout] = {}
        self._output_shape = output_shape
        self._first_state = jax.jit(functools.partial(first_state, options), static_argnums=(0, 1))
        self._follow_proposals = jax.jit(metric.follow_proposals, static_argnums=0)

    def init(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> LAState:
        """Evaluate the model at `position` and at k - 1 points around it."""
        rng_key = jax.random.key(0) if rng_key is None else checks.as_key(rng_key)
        layout, flat = arguments.flatten_position(position)
        structure = arguments.structure_of(layout.unflatten(np.zeros(layout.size)))
        layout = self._layouts.setdefault(structure, layout)
        target = self._target(layout)
        self.options.check_against(target, flat)
        if is_eager() and not all_chains(target.in_support(flat)).all():
            raise ValueError("logprior_fn is not finite at the initial position.")
        point = target.inputs(flat)
        if target.density.has_simulator and layout not in self._targets:
            target = self._keep(target, self._first_reading(target, flat, point))
        shape = target.density.output_shape
        state = self.call(functools.partial(self._first_state, target, shape), flat, point, rng_key)
        if is_known_to_have_failed(state):
            raise ValueError(
                "The log-density is not finite at the initial position. Start where the density "
                "is positive."
            )
        return state

    def algorithm(self, position: PyTree, cache: Cache) -> Algorithm:
        return self.options.algorithm(self._target_of(position), cache)

    def input_layout(self, position: PyTree) -> Layout:
        return self._target_of(position).input_layout(jax.tree.leaves(position)[0].dtype)

    def advance(self, state: LAState) -> tuple[LAState, LAInfo]:
        target = self._target_of(state.position)
        algorithm_for = functools.partial(self.options.algorithm, target)
        state, info = la_step(state, algorithm_for(state.cache))
        if self.options.learns_metric:
            state = metric.follow_proposal(state, target, algorithm_for)
        return state, info

    def next_metric_reset(self, num_steps: int) -> float:
        return metric.next_reset(num_steps) if self.options.learns_metric else math.inf

    def reset_metric(self, position: PyTree, chains: LAState, cache: Cache) -> Cache:
        return self._follow_proposals(self._target_of(position), chains, cache)

    def meet(self, state: LAState) -> None:
        batch = state.level.ndim
        one = jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)[batch:]), state.position)
        target = self._target_of(one)
        if not target.density.has_simulator or target.layout in self._targets:
            return
        structure, shape = state.structure, state.cache.values.shape[batch + 1 :]
        if structure is None or checks.is_traced(state):
            self._keep(target, target.density.reading(structure, shape))
        else:
            position = target.layout.flatten(state.position, "The state's position", batch)
            first = (0,) * batch
            value = np.array(state.cache.values[*first, 0], float)
            self._keep(target, target.density.tried_on(position[first], value, structure))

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
        return super().resume(state)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        if checks.is_traced(vars(self.options)):
            return function(*args)
        return super().call(function, *args)

    def _target_of(self, position: PyTree) -> Target:
        layout = self._layouts.get(arguments.structure_of(position))
        return self._target(layout or Layout.of(position))

    def _target(self, layout: Layout) -> Target:
        return self._targets.get(layout) or self._unread_target(layout)

    def _keep(self, target: Target, density: Density) -> Target:
        assert isinstance(self.callback, SimulatorCallback)
        self.callback.structure = density.structure
        return self._targets.setdefault(target.layout, replace(target, density=density))

    def _first_reading(self, target: Target, position: Array, point: Array) -> Density:
        """The density of `target`, for what the simulator returns at the chain's start."""
        density, layout = target.density, target.input_layout(point.dtype)
        if not isinstance(target.callback, SimulatorCallback):
            output = target.traced_output(point)
            return density.traced_reading(output.structure, output.value.shape)
        if self._output_shape is not None:
            return density.reading(None, self._output_shape)
        if not is_eager():
            raise ValueError(
                "Under jit, init cannot learn the shape of the simulator's output. Pass "
                "output_shape to la_mcmc, or call init outside jit."
            )
        output = target.callback.first_output(layout, all_chains(point).reshape(-1, layout.size)[0])
        start = all_chains(position).reshape(-1, target.layout.size)[:1].astype(float)
        structure, value = output.structure, output.value
        if len(missing := always_nan([value])):
            gapped = (structure or Structure.plain(value.shape)).without(missing)
            if density.skips(gapped, start, gapped.reduce(value[None])):
                structure, value = gapped, gapped.reduce(value)
        if structure is None or not np.isfinite(value).all():
            return density.reading(structure, value.shape)
        return density.tried_on(start[0], value, structure)
