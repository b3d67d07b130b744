"""What a stage of a run is, and how stages combine.

A stage is a generator. It yields a `Request` for the points that it wants, is sent the model's
values there, and returns its result. It never calls the model and keeps no count of calls, so the
same stage serves `sample`, `tune` and `AskTell`, and several can share one round.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

Value = TypeVar("Value")


class BudgetSpent(Exception):
    """A stage was sent fewer values than it asked for: `max_evaluations` allows no more."""


class Status(NamedTuple):
    """What the progress line shows while a request is evaluated."""

    best_logdensity: float | None = None
    error: float | None = None
    aim: float | None = None
    calls_needed: float | None = None
    """The further calls that the stage expects to make."""


class Request(NamedTuple):
    """Points to evaluate side by side, the most wanted first, in the user's units."""

    positions: Float[np.ndarray, "n full"]
    repeat: bool = False
    """Whether to call the model again where its value is known, as is worth it if it is random."""
    reserve: float = 0
    """The calls of the budget that must be left afterwards."""
    stages: tuple[str, ...] = ()
    """The name of the stage that wants each point."""
    status: Status = Status()


Stage = Generator[Request, np.ndarray, Value]
"""It is sent the values at as many of the first positions as the budget pays for."""


class Running:
    """A stage under way. It waits for the answer to `request`, or else has its `result`."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self.request: Request | None = None
        self.result: Any = None
        self.answer(None)

    def answer(self, values: Any) -> None:
        try:
            self.request = self._stage.send(values)
        except StopIteration as end:
            self.request, self.result = None, end.value


def labelled(stage: Stage[Value], name: str = "", status: Status | None = None) -> Stage[Value]:
    """`stage`, with this name and status on each of its requests that has none yet."""
    running = Running(stage)
    while (request := running.request) is not None:
        if name and not request.stages:
            request = request._replace(stages=(name,) * len(request.positions))
        if status and request.status == Status():
            request = request._replace(status=status)
        running.answer((yield request))
    return running.result


def one_round(stages: Sequence[Running]) -> Stage[None]:
    """Join what the waiting `stages` want in one request, and answer each."""
    waiting = [(stage, stage.request) for stage in stages if stage.request is not None]
    if not waiting:
        return
    first = waiting[0][1]
    waiting = [(stage, request) for stage, request in waiting if request.repeat == first.repeat]
    requests = [request for _, request in waiting]
    values = yield first._replace(
        positions=np.concatenate([request.positions for request in requests]),
        reserve=max(request.reserve for request in requests),
        stages=sum((request.stages for request in requests), ()),
    )
    for stage, request in waiting:
        own, values = np.split(values, [len(request.positions)])
        stage.answer(own)


def together(*stages: Stage) -> Stage[list]:
    """Run `stages` side by side, sharing each round. Returns their results."""
    running = [Running(stage) for stage in stages]
    while any(each.request is not None for each in running):
        yield from one_round(running)
    return [each.result for each in running]
