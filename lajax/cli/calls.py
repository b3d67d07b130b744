"""One call of the program, from its fresh folder to its outputs or an account of its failure."""

import contextlib
import errno
import os
import shlex
import shutil
import signal
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from subprocess import CalledProcessError
from typing import NamedTuple

import numpy as np

from lajax.cli import text
from lajax.cli.errors import BadTable, CallFailed, InputError
from lajax.cli.process import FAILED, RUNNING, STANDARD_ERROR, STANDARD_OUTPUT, Ending
from lajax.cli.program import Program, Values
from lajax.models.faults import is_fault

FAILURE_FILE, JOB_FOLDER = "lajax-failure.txt", "lajax-job"
# How much of the end of a program's output a message quotes.
TAIL_LINES, TAIL_BYTES = 10, 2000
# A program that meets a fault of the machine usually prints the system's words for it.
FAULT_WORDS = (
    *map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EIO, errno.ESTALE)),
    *map(os.strerror, (errno.EROFS, errno.EMFILE)),
    "MemoryError",
    "std::bad_alloc",
)
# With less room than this, a program's failure is put down to the disk.
FULL_DISK_BYTES = 2**20
# A second try of a job that ended like this would end in the same way.
LASTING_JOB_STATES = {"TIMEOUT": "time", "OUT_OF_MEMORY": "memory", "DEADLINE": "time"}


class ProgramFailed(CallFailed):
    """The program's own failure, which the file may take for zero density."""


class ProgramTimedOut(CallFailed):
    """The program overran `timeout`, which the file may take for zero density."""


class CallLost(CallFailed, BrokenExecutor):
    """Something outside ended the call. `sample` tries such a call once more."""


class Finished(NamedTuple):
    contents: dict[str, bytes]
    outputs: np.ndarray


def new_folder(program: Program, values: Values, parent: str = RUNNING) -> Path:
    (home := program.settings.out / parent).mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="call-", dir=home))
    shutil.copymode(home, folder)
    try:
        program.prepare(folder, values)
    except BaseException:
        remove(folder)
        raise
    return folder


def finish(program: Program, folder: Path, values: Values, ending: Ending) -> Finished:
    """Read a call that has ended. If it failed, keep its folder and raise an account of it."""
    kind: Callable[[str], Exception]
    if ending.status == 0:
        try:
            contents = program.collect(folder)
            return Finished(contents, program.pair(contents))
        except InputError as error:
            kind, reason = ProgramFailed if isinstance(error, BadTable) else InputError, str(error)
    else:
        kind, reason = _judge(program, ending)
    if kind is ProgramFailed and (fault := _sign_of_fault(folder)):
        kind, reason = CallFailed, f"{reason} This is a fault of the machine: {fault}."
    if kind is ProgramFailed and program.settings.model.on_failure == "stop":
        reason += ' If such parameters are impossible, set on_failure = "zero_density" in [model].'
    # By its cause, `sample` tells a crash that the machine may have caused, and tries it again.
    cause = CalledProcessError(ending.status, program.command(values)) if ending.status else None
    raise kind(keep_failed(program, folder, values, reason, ending)) from cause


def keep_failed(
    program: Program, folder: Path, values: Values, reason: str, ending: Ending | None = None
) -> str:
    """Move the folder among the failed, with an `account` of the failure, and return that."""
    (home := program.settings.out / FAILED).mkdir(exist_ok=True)
    folder = folder.rename(home / folder.name)
    written = account(program, folder, values, reason, ending)
    with contextlib.suppress(OSError):  # The disk may be full.
        (folder / FAILURE_FILE).write_text(written + "\n", "utf-8", "backslashreplace")
    return written


def account(
    program: Program, folder: Path, values: Values, reason: str, ending: Ending | None = None
) -> str:
    """All that the user needs to find the cause. `ending` is None if lajax did not see it."""
    lines = [
        f"A call failed. {reason}",
        f"  Folder: {folder}",
        f"  Command: {shlex.join(program.command(values))}",
        *([f"  Exit status: {_status_in_words(ending)}"] if ending else []),
        "  Parameters: " + ", ".join(f"{name} = {value!r}" for name, value in values.items()),
    ]
    logs = [
        ("its standard output", folder / STANDARD_OUTPUT),
        ("its standard error", folder / STANDARD_ERROR),
        *(("Slurm's log", path) for path in folder.glob(f"{JOB_FOLDER}/*.err")),
    ]
    for title, path in logs:
        if tail := _tail(path):
            lines += [f"  The end of {title}:", *(f"    {line}" for line in tail)]
    return "\n".join(lines)


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def _judge(program: Program, ending: Ending) -> tuple[type[CallFailed], str]:
    if ending.job_state in LASTING_JOB_STATES:
        key = LASTING_JOB_STATES[ending.job_state]
        return CallFailed, f"Its Slurm job ran out of {key}. Raise {key} in [slurm], and run again."
    if ending.job_state:
        return CallLost, f"Its Slurm job ended as {ending.job_state}: a fault of the machine."
    if ending.status is None:
        model = program.settings.model
        reason = f"It was ended at its timeout of {model.timeout:g} seconds."
        advice = ' Raise that, or set on_timeout = "zero_density" in [model].'
        return ProgramTimedOut, reason + advice * (model.on_timeout == "stop")
    if ending.status in (126, 127):
        return CallFailed, "The program, or one that it runs, could not be started."
    if is_fault(CalledProcessError(ending.status, ""), (), None):
        return CallLost, "The program was ended from outside: a fault of the machine."
    left = ", ".join(program.left_behind())
    hint = f" Its folder lacks {left}, which files in [model] would put there." * bool(left)
    return ProgramFailed, f"The program reported an error.{hint}"


def _status_in_words(ending: Ending) -> str:
    if ending.status is None:
        return "none"
    name = signal.strsignal(-ending.status) if 0 < -ending.status < signal.NSIG else None
    return f"{ending.status} ({name})" if name else str(ending.status)


def _sign_of_fault(folder: Path) -> str | None:
    if shutil.disk_usage(folder).free < FULL_DISK_BYTES:
        return "the disk is full"
    printed = "\n".join([*_tail(folder / STANDARD_OUTPUT), *_tail(folder / STANDARD_ERROR)])
    return next((f"it printed {words!r}" for words in FAULT_WORDS if words in printed), None)


def _tail(path: Path) -> Sequence[str]:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - TAIL_BYTES))
            lines = text.decode(file.read()).split("\n")
    except OSError:
        return []
    return [line.rstrip().replace("\x1b", "") for line in lines if line.strip()][-TAIL_LINES:]
