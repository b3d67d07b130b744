"""What every lajax kernel has in common, and all that `run` asks of one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import as_key
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.arguments import as_state
from lajax.kernel.batching import all_chains, beneath_vmap, is_eager, select
from lajax.kernel.keys import convert_key
from lajax.kernel.state import LAInfo, LAState
from lajax.kernel.step import la_step
from lajax.models.callback import ModelCallback
from lajax.surrogate.local.cache import Cache
from lajax.target.host import raise_kept_error
from lajax.target.layout import Layout


class LAMCMC(SamplingAlgorithm):
    """The pair ``(init, step)``, which can also give its settings to the pure functions."""

    def algorithm(self, state: LAState) -> Algorithm:
        """What `la_step` and `check_and_refine` need, for the one chain in `state`."""
        kernel = kernel_of(self)
        kernel.meet(state)
        return kernel.algorithm(state.position, state.cache)


class Kernel(ABC):
    """The host's side of a kernel: it compiles the pure functions, and raises what they cannot.

    A subclass supplies `init`, `algorithm` and `input_layout`. If its chains move in coordinates
    of their own, it also overrides `encode` and `decode`. Where a method takes a `position`, that
    is one chain's, in the user's structure, and stands only for that structure.

    Parameters
    ----------
    callback
        The way to the model, which the algorithm's `model` goes through.
    is_traceable
        Whether the model runs on the device instead.
    """

    def __init__(self, callback: ModelCallback, is_traceable: bool = False) -> None:
        self.callback, self.is_traceable = callback, is_traceable
        # What `run` compiles for separate chains is kept here, to be freed with the kernel.
        self.stretches: dict[Any, Callable] = {}
        self._step = jax.jit(self._step_with)

    @abstractmethod
    def init(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> LAState:
        """Start one chain."""

    @abstractmethod
    def algorithm(self, position: PyTree, cache: Cache) -> Algorithm:
        """The settings of `la_step` on `cache`. Equal structures share compiled code."""

    @abstractmethod
    def input_layout(self, position: PyTree) -> Layout:
        """The structure of the points that are sent to `callback`, as a store records it."""

    def encode(self, positions: PyTree) -> PyTree:
        """The user's positions in the coordinates of the algorithm. Leading axes are kept."""
        return positions

    def decode(self, positions: PyTree) -> PyTree:
        """The inverse of `encode`."""
        return positions

    def advance(self, state: LAState) -> tuple[LAState, LAInfo]:
        """Take one step of one chain, on the state's own key. It is always traced."""
        algorithm, before = self.algorithm(state.position, state.cache), state.position
        state, info = la_step(state._replace(position=self.encode(before)), algorithm)
        # There and back again rounds a position, and a rejected step must not move it at all.
        position = select(info.is_accepted, self.decode(state.position), before)
        return state._replace(position=position), info

    def next_metric_reset(self, num_steps: int) -> float:
        """The first step after `num_steps` at which a shared cache is due for `reset_metric`."""
        return math.inf

    def reset_metric(self, position: PyTree, chains: LAState, cache: Cache) -> Cache:
        """The shared `cache`, with distances measured by what the batch of `chains` has learnt."""
        return cache

    def meet(self, state: LAState) -> None:  # noqa: B027
        """Learn what `init` would have, from a `state` that may have come from a file."""

    def resume(self, state: LAState) -> LAState:
        """Let chains that the model stopped go on."""
        return state._replace(model_failed=jnp.zeros_like(state.model_failed))

    def step(self, rng_key: PRNGKeyArray, state: LAState) -> tuple[LAState, LAInfo]:
        """Take one step. It calls the model at most once."""
        state, rng_key = as_state(state), as_key(rng_key)
        self.meet(state)
        if is_known_to_have_failed(state):
            state = self.resume(state)
        return self.call(self._step, rng_key, state)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function`, and unless that only traces it, raise what the model raised.

        It returns a state, or a tuple that starts with one.
        """
        return beneath_vmap(self._attend, function, *args) if is_eager() else function(*args)

    def as_sampling_algorithm(self) -> LAMCMC:
        """What the user is given."""
        return LAMCMC(self.init, self.step)

    def _step_with(self, rng_key: PRNGKeyArray, state: LAState) -> tuple[LAState, LAInfo]:
        stepped, info = self.advance(state._replace(rng_key=rng_key))
        # The state keeps its own kind of key, because a scan's carry may not change type.
        next_key = convert_key(stepped.rng_key, jax.random.key_impl(state.rng_key))
        return stepped._replace(rng_key=next_key), info

    def _attend(self, compute: Callable[[], Any]) -> Any:
        result = self.callback.attend(
            lambda: jax.block_until_ready(compute()),
            state_of=lambda result: result if isinstance(result, LAState) else result[0],
        )
        raise_kept_error()
        return result


def kernel_of(kernel: Any) -> Kernel:
    """The `Kernel` behind what the user was given."""
    owner = getattr(getattr(kernel, "step", None), "__self__", None)
    if not isinstance(owner, Kernel):
        raise TypeError(f"kernel must be a lajax kernel, such as la_mcmc returns; got {kernel!r}.")
    return owner


def is_known_to_have_failed(state: LAState) -> bool:
    return is_eager() and bool(all_chains(state.model_failed).any())
