"""Package a model call so that any executor can run it, and unpack what comes back."""

import contextlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import cloudpickle

from lajax.models import call, faults

cloudpickle.register_pickle_by_value(call)
cloudpickle.register_pickle_by_value(faults)


@dataclass(frozen=True)
class Job:
    """What every call in a run has in common."""

    function: Callable[[Any], Any]
    zero_density_errors: faults.ErrorTypes
    x64: bool
    timeout: float | None

    def run(self, argument: Any) -> Any:
        """Call the model in this process."""
        once = partial(call.call_model, self.function, self.zero_density_errors, self.x64, argument)
        if self.timeout is None:
            return once()
        return call.limit_in_thread(once, self.timeout, self.expired)

    def expired(self) -> float:
        assert self.timeout is not None
        return call.timed_out(self.timeout, self.zero_density_errors)

    @cached_property
    def packed(self) -> tuple[str, bytes, bool]:
        """The model as `call.load_model` takes it."""
        try:
            pickled = cloudpickle.dumps((self.function, self.zero_density_errors))
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to another process: {error}. Open files, locks and "
                "connections inside the model, or pass a ThreadPoolExecutor as executor."
            ) from error
        return uuid.uuid4().hex, pickled, self.x64


class ByValue:
    """A function call that survives the plain pickle of a standard executor."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = partial(function, *arguments)

    def __call__(self) -> Any:
        return self._call()

    def named(self, name: str) -> Self:
        vars(self._call)["__name__"] = name
        return self

    def __reduce__(self) -> tuple:
        return cloudpickle.loads, (cloudpickle.dumps(self._call),)


class Task:
    """One call. In a thread it uses the model itself; pickled, it uses the worker's copy.

    Dask and executorlib run equal tasks only once, which would void a retry and hide noise. So each
    task has a name of its own, which is in its pickle too.
    """

    # Parsl would copy a `__dict__` to its own wrapper, and so send the job's modules by name.
    __slots__ = ("__name__", "__weakref__", "_argument", "_job", "_may_exit")

    def __init__(self, job: Job, argument: Any, may_exit: bool = False) -> None:
        self._job, self._argument, self._may_exit = job, argument, may_exit
        self.__name__ = f"lajax-{uuid.uuid4().hex}"  # A cluster's dashboard shows the first word.

    def __call__(self) -> tuple[Any, None, str]:
        return self._job.run(self._argument), None, ""

    def __reduce__(self) -> tuple:
        job, argument = self._job, cloudpickle.dumps(self._argument)
        remote = ByValue(call.call_in_worker, job.packed, argument, job.timeout, self._may_exit)
        return remote.named(self.__name__).__reduce__()


class WorkerTraceback(Exception):
    """Shows where in the worker the model raised."""


def unpack(reply: tuple[Any, list[bytes] | None, str]) -> Any:
    """The value in a task's reply. Raises the model's error if it holds one instead."""
    value, pickles, trace = reply
    if pickles is None:
        return value
    for pickled in pickles:
        with contextlib.suppress(Exception):
            error = cloudpickle.loads(pickled)()
            break
    raise error from WorkerTraceback(f"\n{trace}")
