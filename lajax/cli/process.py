"""Run one command in its folder, with no shell. A Slurm job imports this module and no other."""

import contextlib
import json
import os
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

# The folders, within the output folder, that hold calls' folders.
RUNNING, FAILED, REQUESTS = "running", "failed", "requests"
STANDARD_OUTPUT, STANDARD_ERROR = "lajax-stdout.txt", "lajax-stderr.txt"
PROCESS_FILE, ENDING_FILE = "lajax-process.json", "lajax-ending.json"
# What a shell reports for a program that cannot be started.
CANNOT_START = 127
# Seconds between looks at the clock and at Ctrl-C. Shorter reacts sooner, and wakes more often.
POLL_SECONDS = 0.2


class Stopped(Exception):
    """The whole run is ending, so this call was cut short."""


class Ending(NamedTuple):
    status: int | None
    """The exit status, or minus the signal's number. None if the program did not end by itself."""
    job_state: str | None = None
    """What Slurm says of a job that it did not complete."""

    @property
    def is_timeout(self) -> bool:
        return self.status is None and self.job_state is None


def execute(
    command: Sequence[str], folder: Path, timeout: float | None, stop: threading.Event
) -> Ending:
    deadline = time.monotonic() + (timeout or float("inf"))
    with (folder / STANDARD_OUTPUT).open("wb") as out, (folder / STANDARD_ERROR).open("wb") as err:
        try:
            process = psutil.Popen(
                command,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )
        except OSError as error:
            err.write(f"Cannot start {command[0]!r}: {error.strerror}.".encode(errors="replace"))
            return Ending(CANNOT_START)
    try:
        with contextlib.suppress(psutil.Error):
            (folder / PROCESS_FILE).write_text(json.dumps([process.pid, process.create_time()]))
        while not stop.is_set() and time.monotonic() < deadline:
            with contextlib.suppress(psutil.TimeoutExpired):
                status = int(process.wait(POLL_SECONDS))
                # Ctrl-C reaches the program too, which may then seem to have failed by itself.
                if status == 0 or not stop.wait(POLL_SECONDS):
                    return Ending(status)
    finally:
        _kill_tree(process)
    if stop.is_set():
        raise Stopped
    return Ending(None)


def execute_as_job(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Leave the `Ending` in the folder, unless Slurm ends the job first."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # submitit would carry on.
    ending = execute(command, folder, timeout, threading.Event())
    partial = folder / f"{ENDING_FILE}.part"
    partial.write_text(json.dumps(ending))
    partial.replace(folder / ENDING_FILE)


def end_orphan(folder: Path) -> None:
    """End the program that a killed run left running in `folder`."""
    with contextlib.suppress(OSError, ValueError, psutil.Error):
        pid, began = json.loads((folder / PROCESS_FILE).read_text())
        if (process := psutil.Process(pid)).create_time() == began:
            _kill_tree(process)


def _kill_tree(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.Error):
        if process.is_running():
            for member in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            process.wait(POLL_SECONDS)
