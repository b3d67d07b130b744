"""One call of the model, in whichever thread or process makes it.

This module and `faults` travel to workers by value, and import nothing else from lajax. A worker
for a NumPy model therefore starts without importing JAX, and a cluster does not need lajax.
"""

import contextlib
import ctypes
import faulthandler
import importlib.util
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from functools import partial
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from lajax.models.faults import ErrorTypes, is_doubtful, is_fault

# Seconds past its timeout at which a worker stuck in compiled code is ended. Longer gives a
# model more time to clean up; shorter frees the worker sooner.
GRACE_SECONDS = 3.0
# Seconds between a worker's looks at whether its parent still lives.
PARENT_POLL_SECONDS = 1.0

# In place of a value: zero density, if a second call agrees. A string survives any pickler.
DOUBTFUL_FAILURE = "lajax: doubtful failure"


def call_model(
    function: Callable[[Any], Any], zero_density_errors: ErrorTypes, x64: bool, argument: Any
) -> Any:
    """What `function` returns, or -inf or `DOUBTFUL_FAILURE` if it raises a chosen error."""
    being_handled = sys.exception()  # If the run was started from an `except` block.
    try:
        with precision(x64):
            return detached(function(argument))
    except Exception as error:
        if is_fault(error, zero_density_errors, being_handled):
            raise
        if isinstance(error, zero_density_errors):
            return DOUBTFUL_FAILURE if is_doubtful(error, being_handled) else -np.inf
        hint = (
            "If this error means that such parameters are impossible, pass "
            f"zero_density_errors={type(error).__name__} to take it for zero density."
        )
        if hint not in (notes := getattr(error, "__notes__", [])):
            vars(error)["__notes__"] = [*notes, hint]
        raise


def detached(value: Any) -> Any:
    """A copy, which waits for JAX's asynchronous results and frees buffers the model reuses."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "xarray" in libraries and hasattr(value, "as_numpy"):
        return value.as_numpy().copy(deep=True)
    if "pandas" in libraries and hasattr(value, "axes"):
        return value.copy(deep=True)
    if hasattr(value, "__array__"):
        return np.array(value, subok=True)
    if isinstance(value, Mapping):
        return {name: detached(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(detached, value))
    return list(map(detached, value)) if isinstance(value, list) else value


def precision(x64: bool) -> contextlib.AbstractContextManager:
    """Carry the user's 64-bit JAX setting to a thread or process that does not have it."""
    will_have_it = "jax" not in sys.modules and os.environ.get("JAX_ENABLE_X64") == "1"
    if not x64 or will_have_it or importlib.util.find_spec("jax") is None:
        return contextlib.nullcontext()
    return importlib.import_module("jax").enable_x64(True)


def timed_out(timeout: float, zero_density_errors: ErrorTypes) -> float:
    """The outcome of a call that ran too long: an error, unless TimeoutError itself was chosen."""
    if TimeoutError in zero_density_errors:
        return -np.inf
    raise TimeoutError(
        f"The model did not return within timeout={timeout:g} seconds. Raise the timeout, or add "
        "TimeoutError to zero_density_errors if such parameters are impossible."
    ) from None


def limit_in_thread(call: Callable[[], Any], timeout: float, expired: Callable[[], Any]) -> Any:
    """Run `call` in a thread of its own, which is abandoned and told to exit if it overruns."""
    future: Future = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    if wait([future], timeout).done:
        return future.result()
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
    return expired()


def limit_by_alarm(call: Callable[[], Any], timeout: float, expired: Callable[[], Any]) -> Any:
    """Interrupt `call` if it overruns, and end this process if it does not react."""

    class Alarm(BaseException):
        """Not an Exception, so that the model's own handlers let it through."""

    def ring(*_: Any) -> None:
        raise Alarm

    previous = signal.signal(signal.SIGALRM, ring)
    faulthandler.dump_traceback_later(timeout + GRACE_SECONDS, exit=True, file=2)
    try:
        signal.setitimer(signal.ITIMER_REAL, timeout)
        return call()
    except Alarm:
        return expired()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        faulthandler.cancel_dump_traceback_later()
        signal.signal(signal.SIGALRM, previous)


def worker_memory() -> dict[str, Any]:
    """What a worker keeps between calls. This module's own globals arrive afresh with each."""
    return vars(sys.modules.setdefault("_lajax_worker", ModuleType("_lajax_worker")))


def load_model(run_id: str, pickled: bytes, x64: bool) -> tuple[Callable[[Any], Any], ErrorTypes]:
    """Unpickle the model once a run, so that it keeps what it has loaded or compiled."""
    loaded = worker_memory().get("loaded")
    if loaded is None or loaded[0] != run_id:
        with precision(x64):
            loaded = worker_memory()["loaded"] = (run_id, cloudpickle.loads(pickled))
    return loaded[1]


def call_in_worker(
    model: tuple[str, bytes, bool], pickled_argument: bytes, timeout: float | None, may_exit: bool
) -> tuple[Any, list[bytes] | None, str]:
    """Return ``(value, None, "")``, or ``(None, the error's pickles, its traceback)``.

    Errors travel as data because one that cannot be unpickled would break the whole executor.
    `may_exit` allows this process to be ended, if nothing else stops a call that has timed out.
    """
    function, zero_density_errors = load_model(*model)
    argument = cloudpickle.loads(pickled_argument)
    call = partial(call_model, function, zero_density_errors, model[-1], argument)
    try:
        if timeout is None:
            return call(), None, ""
        can_ring = may_exit and hasattr(signal, "SIGALRM")
        limit = limit_by_alarm if can_ring else limit_in_thread
        return limit(call, timeout, partial(timed_out, timeout, zero_density_errors)), None, ""
    except BaseException as error:
        return None, list(pickle_error(error)), traceback.format_exc()


def pickle_error(error: BaseException) -> Iterator[bytes]:
    """Pickles of functions that give `error` back, the most faithful first."""
    kind = type(error)
    for rebuild in (
        partial(checked_error, error, error.args),
        partial(rebuild_error, kind, error.args, vars(error)),
        partial(rebuild_error, kind, (str(error),), {}),
        partial(RuntimeError, f"{kind.__name__}: {error}"),
    ):
        with contextlib.suppress(Exception):
            yield cloudpickle.dumps(rebuild)


def checked_error(error: BaseException, args: tuple) -> BaseException:
    # Unpickling calls the constructor on `args`, which garbles a message that it formats itself.
    error.args = args
    return error


def rebuild_error(kind: type[BaseException], args: tuple, attributes: dict) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def start_local_worker(model: tuple[str, bytes, bool], parent: int) -> None:
    """Keep what each call will need, leave Ctrl-C to the parent, and do not outlive it."""

    def watch_parent() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_POLL_SECONDS)
        os._exit(1)

    # A handler rather than SIG_IGN, which the model's own subprocesses would inherit.
    signal.signal(signal.SIGINT, lambda *_: None)
    if os.name == "posix":
        threading.Thread(target=watch_parent, daemon=True).start()
    worker_memory()["load"] = partial(load_model, *model)
    worker_memory()["call"] = partial(call_in_worker, model, timeout=None, may_exit=False)


def load_in_local_worker() -> None:
    """A task apart from the first call, so that importing the model is not held against it."""
    worker_memory()["load"]()


def call_in_local_worker(pickled_argument: bytes) -> tuple[Any, list[bytes] | None, str]:
    return worker_memory()["call"](pickled_argument)
