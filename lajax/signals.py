"""Make an exception from a signal handler end the run as itself, wherever it is raised.

Python runs a handler in the main thread, between any two instructions. Its exception, such as
Ctrl-C's or that of a batch job's SIGTERM, may therefore land where it is swallowed (a model's own
``except``, a finalizer), where it is changed (a callback from compiled code), or in the middle of
bookkeeping. Inside the scopes below each handler is wrapped, so that its exception is remembered
and raised again when the scope ends. In other threads they do nothing.
"""

import signal
import threading
from collections.abc import Callable
from enum import Enum, auto
from types import FrameType
from typing import Any

TIMERS = {getattr(signal, name, None) for name in ("SIGALRM", "SIGVTALRM", "SIGPROF")}
"""A model may use these to limit its own run time, and then it decides what the exception means."""


class _Mode(Enum):
    WATCHED = auto()
    HELD = auto()
    IN_MODEL = auto()


class _State(threading.local):
    mode: _Mode | None = None
    error: BaseException | None = None


_state = _State()


def watched() -> "_Scope":
    """A handler's exception is raised at once, and again at the end if it got lost on the way."""
    return _Scope(_Mode.WATCHED)


def held() -> "_Scope":
    """A handler's exception waits for the end. Code that may take long should look at `caught`."""
    return _Scope(_Mode.HELD)


def in_model() -> "_Scope":
    """Like `watched`, except that the exception of one of the `TIMERS` is the model's own."""
    return _Scope(_Mode.IN_MODEL)


def caught() -> BaseException | None:
    """The first exception that a handler has raised since the outermost scope began."""
    return _state.error


def raise_caught() -> None:
    if _state.error is not None:
        raise _state.error


class _Scope:
    """A class, since a handler could interrupt `contextlib` before it resumes a generator."""

    def __init__(self, mode: _Mode) -> None:
        self._mode = mode
        self._wrappers: dict[int, _Wrapper] = {}

    def __enter__(self) -> None:
        self._outer, _state.mode = _state.mode, _Mode.HELD
        try:
            if self._outer is None and threading.current_thread() is threading.main_thread():
                self._wrap_handlers()
        except BaseException as error:  # From a handler that was not wrapped yet.
            _state.error = error
        _state.mode = self._mode
        if _state.error is not None and (self._mode is not _Mode.HELD or self._outer is None):
            self.__exit__(None, None, None)

    def __exit__(self, kind: Any, raised: BaseException | None, traceback: Any) -> None:
        _state.mode = _Mode.HELD
        try:
            for number, wrapper in self._wrappers.items():
                original = wrapper.handler
                if signal.getsignal(number) == wrapper:  # A handler may have replaced itself.
                    signal.signal(number, original)
        finally:
            error, _state.mode = _state.error, self._outer
            if self._outer is None:
                _state.error = None
        if error is not None and error is not raised:
            raise error

    def _wrap_handlers(self) -> None:
        for number in signal.Signals:
            if callable(handler := signal.getsignal(number)):
                self._wrappers[number] = _Wrapper(handler)
                signal.signal(number, self._wrappers[number])


class _Wrapper:
    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            is_changing_scope = frame is not None and frame.f_code in _SCOPE_CHANGES
            is_models_own = _state.mode is _Mode.IN_MODEL and number in TIMERS
            if _state.mode is None or (is_models_own and not is_changing_scope):
                raise
            if _state.error is None:
                _state.error = error
            if _state.mode is not _Mode.HELD and not is_changing_scope:
                raise


_SCOPE_CHANGES = (_Scope.__enter__.__code__, _Scope.__exit__.__code__)
