"""Where calls run: in this thread, in local processes, or on the user's executor."""

import concurrent.futures as cf
import contextlib
import os
import queue
import threading
import warnings
from numbers import Integral
from typing import Any, Protocol

import cloudpickle
import jax
import loky

from lajax import signals
from lajax.models import call, pools
from lajax.models.task import ByValue, Job, Task

# OpenMP reads this, and so do OpenBLAS, MKL and BLIS unless they find a variable of their own.
# Setting no other therefore overrides no limit of the user's.
THREAD_LIMIT = "OMP_NUM_THREADS"
# loky restarts a worker that grows by 300 MB, as one does whose model loads its data when called.
NO_MEMORY_LIMIT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


class Workers(Protocol):
    @property
    def size(self) -> int:
        """How many calls run at once."""

    @property
    def size_is_known(self) -> bool:
        """If not, `size` is only the number of this machine's cores."""

    @property
    def capacity(self) -> float:
        """How many calls to have submitted at once."""

    def submit(self, argument: Any) -> cf.Future:
        """Start one call. The future holds a reply for `task.unpack`."""

    def close(self) -> None:
        """Stop whatever lajax itself started."""


def choose_workers(job: Job, executor: cf.Executor | int | None) -> Workers:
    """The workers that `sample`'s `executor` and `timeout` ask for. Nothing is started yet."""
    if isinstance(executor, Integral) and not isinstance(executor, bool):
        if int(executor) < 1:
            raise ValueError(f"executor must be at least 1 local process; got {executor}.")
        return LocalProcesses(job, int(executor))
    if isinstance(executor, cf.Executor):
        return UsersExecutor(job, executor)
    if executor is not None:
        hint = " Pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise TypeError(
            "executor must be a number of local processes or a concurrent.futures.Executor; "
            f"got {executor!r}.{hint}"
        )
    if job.timeout is None:
        return ThisThread(job)
    try:
        # Only a process can be ended whatever it is stuck in.
        return LocalProcesses(job, 1)
    except TypeError:
        return ThisThread(job)


def warn_if_size_is_unknown(workers: Workers, batch_size: int) -> None:
    """For the start of a run whose user left `batch_size` to lajax."""
    if not workers.size_is_known:
        warnings.warn(
            "The executor does not say how many calls it runs at once, so lajax gives it batches "
            f"of {batch_size}. Set batch_size to the number of its workers, or the rest stay idle.",
            stacklevel=2,
        )


class ThisThread:
    """Calls the model at once, where debuggers and the model's side effects work as usual."""

    size = capacity = 1
    size_is_known = True

    def __init__(self, job: Job) -> None:
        self._job = job

    def submit(self, argument: Any) -> cf.Future:
        future: cf.Future = cf.Future()
        # Undo the 64-bit mode that lajax turns on for its own arithmetic.
        is_ours = jax.enable_x64.value and not (self._job.x64 or jax.enable_x64.get_global())
        with jax.enable_x64(False) if is_ours else contextlib.nullcontext():
            try:
                with signals.in_model():
                    reply = Task(self._job, argument)()
                future.set_result(reply)
            except Exception as error:
                future.set_exception(error)
        return future

    def close(self) -> None:
        pass


class LocalProcesses:
    """Worker processes, each in a pool of its own, so that ending one disturbs no other."""

    size_is_known = True

    def __init__(self, job: Job, size: int) -> None:
        self.size = self.capacity = size
        threads = str(max(1, loky.cpu_count() // size))
        environment = {THREAD_LIMIT: os.environ.get(THREAD_LIMIT) or threads} | NO_MEMORY_LIMIT
        environment["JAX_ENABLE_X64"] = str(int(job.x64))
        self._processes = [_Process(job, environment) for _ in range(size)]
        self._idle: queue.LifoQueue[_Process] = queue.LifoQueue()
        for process in self._processes:
            self._idle.put(process)
        self._minders = cf.ThreadPoolExecutor(size, thread_name_prefix="lajax")

    def submit(self, argument: Any) -> cf.Future:
        return self._minders.submit(self._run, argument)

    def _run(self, argument: Any) -> Any:
        process = self._idle.get()
        try:
            return process.run(argument)
        finally:
            self._idle.put(process)

    def close(self) -> None:
        with cf.ThreadPoolExecutor(self.size) as closers:
            list(closers.map(_Process.close, self._processes))
        self._minders.shutdown(cancel_futures=True)


class _Process:
    """One loky worker, started when first needed and replaced when it dies or overruns."""

    def __init__(self, job: Job, environment: dict[str, str]) -> None:
        self._job, self._environment = job, environment
        self._start = ByValue(call.start_local_worker, job.packed, os.getpid())
        self._pool: loky.ProcessPoolExecutor | None = None
        self._lock = threading.Lock()
        self._has_loaded = self._is_busy = self._is_closed = False

    def run(self, argument: Any) -> Any:
        try:
            self._is_busy = True
            if not self._has_loaded:
                self._submit(ByValue(call.load_in_local_worker)).result()
                self._has_loaded = True
            future = self._submit(ByValue(call.call_in_local_worker, cloudpickle.dumps(argument)))
            if cf.wait([future], self._job.timeout).done:
                return future.result()
            self._stop()
            return self._job.expired(), None, ""
        except cf.BrokenExecutor:
            self._stop()
            raise
        finally:
            self._is_busy = False

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _submit(self, task: Any) -> cf.Future:
        with self._lock:
            if self._is_closed:
                raise cf.CancelledError
            if self._pool is None:
                self._pool = loky.ProcessPoolExecutor(
                    1, initializer=self._start, env=self._environment
                )
            return self._pool.submit(task)

    def _stop(self) -> None:
        with self._lock:
            if self._pool is not None:
                # loky needs psutil for this, which is why lajax depends on it.
                self._pool.shutdown(kill_workers=self._is_busy)
            self._pool, self._has_loaded = None, False


class UsersExecutor:
    """Any `concurrent.futures.Executor`. It is the user's, so it is never shut down."""

    def __init__(self, job: Job, executor: cf.Executor) -> None:
        self._job, self._executor = job, executor
        self._is_process_pool = isinstance(
            executor, cf.ProcessPoolExecutor | loky.ProcessPoolExecutor
        )
        self._replacement: LocalProcesses | None = None
        self._stated_size = pools.stated_size(executor)
        self.size = self._stated_size or loky.cpu_count()
        self.size_is_known = self._stated_size is not None
        if self._is_process_pool:
            _ = job.packed  # A pool would report a model that cannot be pickled late and badly.

    @property
    def capacity(self) -> float:
        return pools.capacity(self._executor, self._stated_size)

    def submit(self, argument: Any) -> cf.Future:
        if self._replacement is None:
            try:
                # Only a pool's worker may be ended. The exit of an MPI rank ends the whole job.
                task = Task(self._job, argument, may_exit=self._is_process_pool)
                return self._executor.submit(task)
            except cf.BrokenExecutor:
                if not self._is_process_pool:
                    raise
            warnings.warn(
                "A worker died and broke the process pool passed as executor. "
                f"lajax carries on with {self.size} local processes of its own.",
                stacklevel=2,
            )
            self._replacement = LocalProcesses(self._job, self.size)
        return self._replacement.submit(argument)

    def close(self) -> None:
        if self._replacement is not None:
            self._replacement.close()
