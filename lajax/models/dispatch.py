"""Run a batch of calls side by side, within a budget, losing none that finish."""

import concurrent.futures as cf
import contextlib
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lajax import signals
from lajax.models.call import DOUBTFUL_FAILURE
from lajax.models.outputs import bare_value
from lajax.models.task import unpack
from lajax.models.workers import Workers

# Seconds between wake-ups while waiting. It bounds how late Ctrl-C is seen on any platform.
POLL_SECONDS = 0.2


class Dispatcher:
    """Starts every model call of a run, and so counts them.

    `num_rounds` counts the model's run times that were waited for. A batch of n calls on w workers
    takes ceil(n / w), or more if a retry has to wait for the try before it. An executor of unknown
    size is taken to run a whole batch at once.
    """

    def __init__(
        self, workers: Workers, budget: float, on_call: Callable[[int], Any] | None
    ) -> None:
        self.workers = workers
        self.num_calls = self.num_rounds = 0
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
            with signals.watched():
                while self._start_calls(batch, make_arguments):
                    self._collect_finished(batch)
        except BaseException:
            batch.salvage()
            raise
        finally:
            width = self.workers.size if self.workers.size_is_known else math.inf
            self.num_rounds += batch.count_rounds(width)
        return batch.first_failure()

    def _start_calls(self, batch: "_Batch", make_arguments: Sequence[Callable[[], Any]]) -> bool:
        """Fill the free workers, and say whether any call is under way."""
        while batch.wants_call() and self._has_room(batch):
            index = batch.waiting.popleft()
            argument = make_arguments[index]()
            self._count(batch, index, 1)
            try:
                batch.running[self.workers.submit(argument)] = index
            except Exception as error:  # It was shut down, say. Its calls under way still count.
                self._count(batch, index, -1)
                batch.failures[index] = error
            signals.raise_caught()
        for index in batch.withdraw_queued():
            self._count(batch, index, -1)
        return bool(batch.running)

    def _collect_finished(self, batch: "_Batch") -> None:
        cf.wait(batch.running, POLL_SECONDS, cf.FIRST_COMPLETED)
        # `wait` leaves out a cancelled future until its executor has noticed, which it may never.
        for future in [future for future in batch.running if future.done()]:
            with signals.held():  # So that an evaluation is not lost on its way to the store.
                if future.cancelled():
                    self._count(batch, batch.running[future], -1)
                batch.collect(future)
            if self._on_call is not None:
                self._on_call(self.num_calls)
        signals.raise_caught()

    def _count(self, batch: "_Batch", index: int, change: int) -> None:
        self.num_calls += change
        batch.tries[index] += change

    def _has_room(self, batch: "_Batch") -> bool:
        return self.remaining > 0 and len(batch.running) < self.workers.capacity


class _Batch:
    def __init__(self, size: int, keep: Callable[[int, Any], None]) -> None:
        self.waiting = deque(range(size))
        self.running: dict[cf.Future, int] = {}
        self.tries: Counter[int] = Counter()
        self.failures: dict[int, BaseException] = {}
        self._keep = keep
        self._awaiting_retry: dict[int, BaseException] = {}
        self._retried: set[int] = set()
        self._doubted: set[int] = set()
        self._cancelled: set[int] = set()

    def wants_call(self) -> bool:
        return bool(self.waiting) and all(self.waiting[0] < index for index in self.failures)

    def collect(self, future: cf.Future) -> None:
        index = self.running[future]
        self._awaiting_retry.pop(index, None)
        try:
            if future.cancelled():
                self._note_cancellation(index)
            elif isinstance(future.exception(), cf.BrokenExecutor):
                self._note_death(index, future.exception())
            else:
                self._accept(index, unpack(future.result()))
        except (Exception, SystemExit) as error:
            self.failures[index] = error
        del self.running[future]

    def count_rounds(self, width: float) -> int:
        return max([math.ceil(self.tries.total() / width), *self.tries.values()])

    def withdraw_queued(self) -> list[int]:
        """After a failure, cancel the later calls that have not started, and say which."""
        # Dask never marks a call as running, and cancelling one that is would lose its result.
        if not self.failures or not any(future.running() for future in self.running):
            return []
        first = min(self.failures)
        later = [future for future, index in self.running.items() if index > first]
        return [self.running.pop(future) for future in later if _cancel(future)]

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

    def _note_cancellation(self, index: int) -> None:
        """A cluster that restarts cancels its calls, and then takes new ones."""
        if index in self._cancelled:
            raise RuntimeError("The executor cancelled a call of the model, and its retry too.")
        self._cancelled.add(index)
        self._call_again(index)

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
        failures = self.failures or self._awaiting_retry
        return min(failures.items(), key=lambda item: item[0], default=None)

    def salvage(self) -> None:
        """Keep what has finished and cancel the rest, without waiting."""
        for future, index in self.running.items():
            if future.done():
                with contextlib.suppress(Exception, KeyboardInterrupt, SystemExit):
                    value = unpack(future.result())
                    # Ctrl-C also kills a model's subprocesses, which can look like zero density.
                    if np.isfinite(bare_value(value)).any():
                        self._keep(index, value)
            else:
                _cancel(future)


def _cancel(future: cf.Future) -> bool:
    try:
        return future.cancel()
    except NotImplementedError:  # Parsl's cannot be.
        return False
