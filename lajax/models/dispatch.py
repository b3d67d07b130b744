"""Run a batch of calls side by side, within a budget, losing none that finish."""

import concurrent.futures as cf
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lajax.models.call import DOUBTFUL_FAILURE
from lajax.models.outputs import bare_value
from lajax.models.task import unpack
from lajax.models.workers import Workers

# Seconds between wake-ups while waiting. It bounds how late Ctrl-C is seen on any platform.
POLL_SECONDS = 0.2


class Dispatcher:
    """Starts every model call of a run, and so counts them."""

    def __init__(
        self, workers: Workers, budget: float, on_call: Callable[[int], Any] | None
    ) -> None:
        self.workers = workers
        self.num_calls = 0
        self._budget, self._on_call = budget, on_call

    @property
    def remaining(self) -> float:
        return self._budget - self.num_calls

    def run(
        self,
        make_arguments: Sequence[Callable[[], Any]],
        keep: Callable[[int, Any], None],
    ) -> tuple[int, BaseException] | None:
        """Make calls in order until the budget ends, and ``keep(index, value)`` as each finishes.

        After a failure no new call starts, but those under way are waited for. The failure
        returned is the first in the order asked, so it does not depend on which worker was faster.
        """
        batch = _Batch(len(make_arguments), keep)
        try:
            while True:
                while batch.wants_call() and self._has_room(batch):
                    index = batch.waiting.popleft()
                    argument = make_arguments[index]()
                    self.num_calls += 1
                    batch.running[self.workers.submit(argument)] = index
                self.num_calls -= batch.withdraw_queued()
                if not batch.running:
                    return batch.first_failure()
                for future in cf.wait(batch.running, POLL_SECONDS, cf.FIRST_COMPLETED).done:
                    batch.collect(future)
                    if self._on_call is not None:
                        self._on_call(self.num_calls)
        except BaseException:
            batch.salvage()
            raise

    def _has_room(self, batch: "_Batch") -> bool:
        return self.remaining > 0 and len(batch.running) < self.workers.capacity


class _Batch:
    def __init__(self, size: int, keep: Callable[[int, Any], None]) -> None:
        self.waiting = deque(range(size))
        self.running: dict[cf.Future, int] = {}
        self._keep = keep
        self._failures: dict[int, BaseException] = {}
        self._awaiting_retry: dict[int, BaseException] = {}
        self._retried: set[int] = set()
        self._doubted: set[int] = set()

    def wants_call(self) -> bool:
        return bool(self.waiting) and all(self.waiting[0] < index for index in self._failures)

    def collect(self, future: cf.Future) -> None:
        index = self.running[future]
        self._awaiting_retry.pop(index, None)
        try:
            if not future.cancelled() and isinstance(future.exception(), cf.BrokenExecutor):
                self._note_death(index, future.exception())
            else:
                self._accept(index, unpack(future.result()))
        except (Exception, SystemExit) as error:
            self._failures[index] = error
        del self.running[future]

    def withdraw_queued(self) -> int:
        """After a failure, cancel the later calls that have not started, and say how many."""
        # Dask never marks a call as running, and cancelling one that is would lose its result.
        if not self._failures or not any(future.running() for future in self.running):
            return 0
        first = min(self._failures)
        later = [future for future, index in self.running.items() if index > first]
        withdrawn = [future for future in later if future.cancel()]
        for future in withdrawn:
            del self.running[future]
        return len(withdrawn)

    def _accept(self, index: int, returned: Any) -> None:
        """A doubtful failure is believed the second time, and dropped if the budget ends first."""
        if not isinstance(returned, str) or returned != DOUBTFUL_FAILURE:
            self._keep(index, returned)
        elif index in self._doubted:
            self._keep(index, -np.inf)
        else:
            self._doubted.add(index)
            self._call_again(index)

    def _call_again(self, index: int) -> None:
        self.waiting = deque(sorted([index, *self.waiting]))

    def _note_death(self, index: int, cause: BaseException | None) -> None:
        is_second = index in self._retried
        error = RuntimeError(
            "A worker died while running the model, "
            + ("and so did the retry." if is_second else "and max_evaluations allows no retry.")
            + " The usual causes are a segmentation fault, a call to exit, or too little memory."
        )
        error.__cause__ = cause
        if is_second:
            raise error
        self._retried.add(index)
        self._awaiting_retry[index] = error
        self._call_again(index)

    def first_failure(self) -> tuple[int, BaseException] | None:
        failures = self._failures or self._awaiting_retry
        return min(failures.items(), key=lambda item: item[0], default=None)

    def salvage(self) -> None:
        """Keep what has finished and cancel the rest, without waiting."""
        for future, index in self.running.items():
            if future.done():
                with contextlib.suppress(Exception, KeyboardInterrupt, SystemExit):
                    value = unpack(future.result())
                    # Ctrl-C also kills a model's subprocesses, which can look like zero density.
                    if np.isfinite(bare_value(value)).all():
                        self._keep(index, value)
            else:
                future.cancel()
