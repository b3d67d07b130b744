"""The one place where `sample`, `tune` and `AskTell` reach the model.

The driver answers a stage's requests through the evaluator, which keeps the store and retries
failed calls. It alone spends the budget, counts the rounds and reports progress.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from lajax.models.evaluator import Evaluator, ReplayEnded
from lajax.sampler.progress import Progress
from lajax.sampler.stages import Request, Running, Stage, Value
from lajax.target.structure import StructureChanged


class Table:
    """What a stage may know of the evaluator: all that it has recorded, but no way to call it."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._evaluator, name)


class Driver:
    """Runs one stage to its end. The model is called within `model_context`."""

    def __init__(
        self,
        evaluator: Evaluator,
        progress: Progress,
        model_context: Callable[[], AbstractContextManager] = nullcontext,
    ) -> None:
        self._evaluator, self._progress = evaluator, progress
        self._model_context = model_context
        self._running: Running | None = None
        self.calls_by_stage: Counter[str] = Counter()
        """The evaluations that each stage has asked for, stored ones included."""

    def run(self, begin: Callable[[], Stage[Value]]) -> Value:
        """The result of the stage that `begin` makes.

        If the evaluator raises, another `run` goes on with the same stage, from the same request.
        """
        while True:
            if self._running is None:
                self._running = Running(begin())
            if (request := self._running.request) is None:
                return self._running.result
            try:
                values = self._evaluate(request)
            except (ReplayEnded, StructureChanged):
                # A store's rows stay hidden for as long as this run retraces the one that wrote
                # them. It has gone another way, so it begins again with all of them in hand.
                # So it does if outputs that were taken for missing values turn out to be failures.
                self._running = None
            else:
                self._running.answer(values)

    def _evaluate(self, request: Request) -> np.ndarray:
        """The values at as many of the first positions as leave the request's reserve."""
        evaluator, wanted = self._evaluator, request.positions
        if request.stages:
            self._progress.stage(request.stages[0])
        known, done = len(evaluator.positions), 0
        # A stored point is free, so the budget may stretch further than it first seems to.
        while done < len(wanted) and evaluator.remaining > request.reserve:
            count = int(min(len(wanted) - done, evaluator.remaining - request.reserve))
            with self._model_context():
                values = evaluator(wanted[done : done + count], request.repeat)
            done += len(values)
            if len(values) < count:
                break
        if not request.repeat or done == 0:  # One array, of one shape, whatever the slices were.
            values = evaluator(wanted[:done])
        elif done > len(values):
            values = evaluator.values[-done:]
        if added := len(evaluator.positions) - known:
            self.calls_by_stage.update(request.stages[:done][-added:])
            self._progress.workers(evaluator.num_rounds, evaluator.num_workers)
            self._progress.round(*request.status)
        return values
