"""Tell a fault of the machine or the network, which says nothing of the density, from a model's.

Like `call`, this module travels to workers by value.
"""

import errno
import socket
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from subprocess import CalledProcessError

ErrorTypes = tuple[type[Exception], ...]

FAULT_TYPES = (ConnectionError, socket.gaierror, socket.herror, BrokenExecutor, MemoryError)
FAULT_ERRNOS = {
    getattr(errno, name)
    for names in (
        ("ENETDOWN", "ENETUNREACH", "ENETRESET", "EHOSTDOWN", "EHOSTUNREACH", "ENOTCONN"),
        ("ENOSPC", "EDQUOT", "EIO", "EREMOTEIO", "ESTALE", "EROFS", "ENOLCK"),  # The file system
        ("ENOMEM", "ENOBUFS", "EMFILE", "ENFILE", "EAGAIN"),  # No memory, handles or processes
    )
    for name in names
    if hasattr(errno, name)
}


def _exit_statuses(*signals: int) -> set[int]:
    """How a death by signal is reported: directly, by a shell, and by a Python wrapper script."""
    return {status for signal in signals for status in (-signal, 128 + signal, 256 - signal)}


# SIGINT, SIGKILL, SIGTERM, the limits on CPU time and file size, and SIGHUP, whose third form is
# the doubtful 255. A shell gives 126 or 127 if it cannot start the program.
FAULT_STATUSES = _exit_statuses(2, 9, 15, 24, 25) | {-1, 129, 126, 127}
# SIGABRT, SIGBUS and SIGSEGV come from a solver's own checks, but also from a lack of memory.
# `timeout` gives 124. 255 is a program's own `exit(-1)`, or `ssh` losing its connection.
DOUBTFUL_STATUSES = _exit_statuses(6, 7, 11) | {124, 255}
# Access is denied, or the server is busy, down or out of reach of its gateway.
FAULT_HTTP_STATUSES = {401, 403, 407, 408, 429, 502, 503, 504, 507}
# A server's answer to its model's exception, and a load balancer's to the death of a job.
DOUBTFUL_HTTP_STATUS = 500


def is_fault(error: BaseException, chosen: ErrorTypes, unrelated: BaseException | None) -> bool:
    """Whether the network or the machine failed. A timeout is, unless its own class is `chosen`.

    `unrelated` is an exception that was already being handled when the model was called.
    """
    named_timeouts = tuple(kind for kind in chosen if _is_timeout(kind))
    for link in _causes(error, [unrelated]):
        if isinstance(link, named_timeouts):
            return False
        if (
            isinstance(link, FAULT_TYPES)
            or _is_timeout(type(link))
            or (isinstance(link, OSError) and link.errno in FAULT_ERRNOS)
            or (isinstance(link, CalledProcessError) and link.returncode in FAULT_STATUSES)
            or _http_status(link) in FAULT_HTTP_STATUSES
        ):
            return True
    return False


def is_doubtful(error: BaseException, unrelated: BaseException | None) -> bool:
    """Whether the model and the machine could equally be to blame."""
    return any(
        (isinstance(link, CalledProcessError) and link.returncode in DOUBTFUL_STATUSES)
        or _http_status(link) == DOUBTFUL_HTTP_STATUS
        for link in _causes(error, [unrelated])
    )


def _causes(error: BaseException | None, seen: list) -> Iterator[BaseException]:
    """`error` and all that it wraps: libraries put their own types around the system's."""
    if error is None or any(error is other for other in seen):
        return
    seen.append(error)
    yield error
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    for inner in (*members, error.__cause__ or error.__context__):
        yield from _causes(inner, seen)


def _is_timeout(kind: type) -> bool:
    """By name, since those of subprocess, multiprocessing and HTTP clients share no base class."""
    return any("Timeout" in base.__name__ for base in kind.__mro__)


def _http_status(error: BaseException) -> int | None:
    """Where requests and httpx keep it, or else urllib and aiohttp."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is None and hasattr(error, "headers"):
        status = getattr(error, "status", None)
    return status if isinstance(status, int) else None
