"""Run a batch of chains on one cache: the host's loop over the compiled parts in `lockstep`."""

import dataclasses

import jax
import numpy as np

from lajax.kernel.base import Kernel
from lajax.kernel.running import caches, lockstep
from lajax.kernel.running.devices import Devices
from lajax.kernel.running.draws import Draws, blank_draw, collect
from lajax.kernel.running.lockstep import Pending
from lajax.kernel.state import LAState
from lajax.surrogate.local.cache import Cache, resize

# Each capacity compiles anew, so a small cache is padded to this many rows while it runs. More
# compiles less often, and makes each search of a nearly empty cache longer.
MIN_SHARED_CAPACITY = 512


def run_shared(kernel: Kernel, states: LAState, num_steps: int, thin: int) -> tuple[LAState, Draws]:
    """The last states, which view one cache, and the draws with their log-densities.

    Call it within ``kernel.callback.attend``. If calls are refused without an error, as past an
    evaluator's budget, the chains go on unrefined with `cache_full` set.
    """
    batch = _Batch(kernel, states, thin)
    like = blank_draw(batch.chains)._replace(logdensity=batch.chains.logdensity)
    draws = collect(batch.run_stretch, like, num_steps, thin, kernel.callback)

    cache, capacity = batch.cache, caches.doubled(states.cache.capacity, int(batch.cache.size))
    chains = batch.chains._replace(position=kernel.decode(batch.chains.position))
    states = caches.share(chains, cache if capacity == cache.capacity else resize(cache, capacity))
    return states, draws._replace(position=kernel.decode(draws.position))


class _Batch:
    """The chains and their one cache, as a run changes them."""

    def __init__(self, kernel: Kernel, states: LAState, thin: int) -> None:
        self.kernel, self.thin, self.devices = kernel, thin, Devices.of(states)
        self.position = caches.one_position(states)
        self.num_steps = int(np.max(np.asarray(states.num_steps)))
        chains = caches.without_cache(states)._replace(
            position=kernel.encode(states.position),
            cache_full=np.zeros(states.level.shape, bool),  # type: ignore[arg-type]
        )
        self.chains = self.devices.split(chains)

        common = caches.common_cache(states.cache)
        cache = caches.merge(states.cache) if common is None else common
        if cache.capacity < MIN_SHARED_CAPACITY:
            cache = resize(cache, MIN_SHARED_CAPACITY)
        self._adopt(cache, needs_refit=common is None)

    def run_stretch(self, buffer: Draws, start: int, stop: int) -> Draws:
        """Take the steps numbered from `start` to `stop`, unless the model fails first."""
        buffer = self.devices.split(buffer)
        while start < stop and self.kernel.callback.error is None:
            reset_at = self.kernel.next_metric_reset(self.num_steps)
            pause = int(min(stop, start + reset_at - self.num_steps))
            buffer, reached = self._walk_and_refine(buffer, start, pause)
            self.num_steps, start = self.num_steps + reached - start, reached
            if self.num_steps == reset_at:
                chains = self.devices.gather(self.chains)
                cache = self.kernel.reset_metric(self.position, chains, self.cache)
                self._adopt(cache, needs_refit=True)
        return buffer

    def _walk_and_refine(self, buffer: Draws, start: int, stop: int) -> tuple[Draws, int]:
        """Step up to `stop`, or through the first step that needs the model."""
        cache, algorithm, devices = self.cache_copies, self.algorithm_copies, self.devices
        (self.chains, buffer), reached = lockstep.walk(
            self.chains, buffer, cache, algorithm, devices, start, stop, self.thin
        )
        if (step := int(reached)) == stop:
            return buffer, stop
        pending = lockstep.begin(self.chains, cache, algorithm, devices)
        while np.asarray(pending.need.is_due).any():
            pending = self._refine(pending)
        self.chains, buffer = lockstep.finish(pending, buffer, algorithm, devices, step, self.thin)
        return buffer, step + 1

    def _refine(self, pending: Pending) -> Pending:
        """Make one round of calls. One device does, so that no call is made twice."""
        chosen = lockstep.choose(self.devices.gather(pending), self.cache, self.algorithm)
        cache, size = self.cache, int(chosen.size)
        if (capacity := caches.doubled(cache.capacity, int(cache.size) + size)) > cache.capacity:
            cache = resize(cache, capacity)
        cache, is_made = lockstep.evaluate(chosen, cache, self.model, self.kernel.is_traceable)
        self._set_cache(cache)

        served = np.asarray(chosen.owners)[np.asarray(is_made)]
        is_refined = np.array(pending.is_refined)
        is_refined[served] = True
        pending = pending._replace(is_refined=self.devices.split(is_refined))  # type: ignore[arg-type]
        if len(served) < size:  # Either flag keeps every chain from asking again.
            flag = "cache_full" if self.kernel.callback.error is None else "model_failed"
            raised = {flag: self.devices.split(np.ones_like(is_refined))}
            pending = pending._replace(chains=pending.chains._replace(**raised))  # type: ignore[arg-type]
        return lockstep.reassess(pending, self.cache_copies, self.algorithm_copies, self.devices)

    def _adopt(self, cache: Cache, needs_refit: bool) -> None:
        """Take up a cache whose metric, and so whose algorithm, may be new."""
        algorithm = jax.device_put(self.kernel.algorithm(self.position, cache))
        self.model, self.algorithm = algorithm.model, dataclasses.replace(algorithm, model=None)
        self.algorithm_copies = self.devices.copy_to_all(self.algorithm)
        self._set_cache(cache)
        if needs_refit:
            self.chains = lockstep.refit_chains(
                self.chains, self.cache_copies, self.algorithm_copies, self.devices
            )

    def _set_cache(self, cache: Cache) -> None:
        self.cache = self.devices.gather(cache)
        self.cache_copies = self.devices.copy_to_all(cache)
