"""Where `lajax run` runs the program: on this machine, or as Slurm jobs."""

import getpass
import hashlib
import json
import math
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path

from lajax.cli import calls, process
from lajax.cli.errors import CallFailed, InputError, say
from lajax.cli.process import ENDING_FILE, Ending, Stopped
from lajax.cli.program import CALL_FILE, Program, Values
from lajax.extras import require

JOB_FILE = "lajax-job-id.txt"
ENDED_STATES = {
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "PREEMPTED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE", "REVOKED"),
}
FORGOTTEN = "unknown to Slurm"
# The queue is read after a tenth of the time that a job has taken so far, within these limits.
# Shorter notices its end sooner; longer spares the controller.
LEAST_POLL_SECONDS, MOST_POLL_SECONDS = 0.5, 30.0
# How long a shared file system may take to show a job's last file.
FILE_LAG_SECONDS = 60.0
# How long the controller may stay silent, as it does while it restarts, before the run stops.
SILENCE_SECONDS = 900.0


class LocalRunner:
    """Each `run` blocks its thread until the call has ended, or raises `Stopped` after `stop`."""

    def __init__(self, program: Program) -> None:
        self._program, self._home = program, program.settings.out / process.RUNNING
        self._stop = threading.Event()

    def begin(self) -> None:
        """Clear away what a killed run left."""
        for folder in self._home.glob("call-*"):
            process.end_orphan(folder)
            calls.remove(folder)

    def run(self, values: Values) -> tuple[Path, Ending]:
        folder = calls.new_folder(self._program, values)
        command, timeout = self._program.command(values), self._program.settings.model.timeout
        return folder, process.execute(command, folder, timeout, self._stop)

    def stop(self) -> None:
        self._stop.set()

    def clean_up(self, is_finished: bool) -> None:
        """A job that has ended, but was not read, waits for the next run."""
        for folder in self._home.glob("call-*"):
            if is_finished or not (folder / ENDING_FILE).exists():
                calls.remove(folder)
        calls.remove_if_empty(self._home)


class SlurmRunner(LocalRunner):
    """One job a call, submitted by submitit. A resumed run takes over the jobs of a killed one.

    States come from `squeue`, since submitit's own need Slurm's optional accounting database.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._submitit = require("submitit", extra="slurm")
        if absent := [x for x in ("sbatch", "srun", "squeue", "scancel") if not shutil.which(x)]:
            raise InputError(f"--slurm needs Slurm's commands, but {absent[0]} is not on the PATH.")
        # Only this folder's jobs have this name, so cancelling by name touches no others.
        digest = hashlib.sha256(os.fsencode(program.settings.out)).hexdigest()
        self._name = f"lajax-{digest[:12]}"
        self._ours = [f"--name={self._name}", f"--user={getpass.getuser()}"]
        self._lock = threading.Lock()
        self._left: dict[Path, dict] = {}
        self._states: dict[str, str] = {}
        self._read_at, self._tried_at = time.monotonic(), -math.inf

    def begin(self) -> None:
        for folder in self._home.glob("call-*"):
            if (folder / JOB_FILE).exists() and (folder / JOB_FILE).read_text():
                self._left[folder] = json.loads((folder / CALL_FILE).read_text())
            else:
                process.end_orphan(folder)
                calls.remove(folder)

    def run(self, values: Values) -> tuple[Path, Ending]:
        call = self._program.describe_call(values)
        with self._lock:
            if folder := next((x for x in self._left if self._left[x] == call), None):
                del self._left[folder]
        if folder is None:
            folder = calls.new_folder(self._program, values)
            self._submit(folder, call["command"])
        return folder, self._wait(folder)

    def stop(self) -> None:
        super().stop()
        with self._lock:
            cancelled = subprocess.run(["scancel", *self._ours], capture_output=True, text=True)
        if cancelled.returncode:
            say(f"Warning: scancel failed for the jobs named {self._name}: {cancelled.stderr}")

    def _submit(self, folder: Path, command: list[str]) -> None:
        slurm, timeout = self._program.settings.slurm, self._program.settings.model.timeout
        executor = self._submitit.SlurmExecutor(folder / calls.JOB_FOLDER)
        executor.update_parameters(
            job_name=self._name,
            partition=slurm.partition,
            time=slurm.time,
            cpus_per_task=slurm.cores,
            mem=slurm.memory,
            wckey=None,
            use_srun=False,
            # A requeued job would start among the files of its first try.
            additional_parameters=dict(slurm.options) | {"no-requeue": True},
        )
        with self._lock:
            if self._stop.is_set():
                raise Stopped
            try:
                job = executor.submit(process.execute_as_job, command, folder, timeout)
            except self._submitit.core.utils.FailedJobError as error:
                raise CallFailed(f"Slurm refused a job. Check [slurm].\n{error}".strip()) from None
            (folder / JOB_FILE).write_text(job.job_id)

    def _wait(self, folder: Path) -> Ending:
        job, began = (folder / JOB_FILE).read_text(), time.monotonic()
        while True:
            asked = time.monotonic()
            if self._stop.wait(
                min(max((asked - began) / 10, LEAST_POLL_SECONDS), MOST_POLL_SECONDS)
            ):
                raise Stopped
            if (state := self._state(job, asked)) in ENDED_STATES or state == FORGOTTEN:
                break
        deadline = time.monotonic() + FILE_LAG_SECONDS * (state == "COMPLETED")
        # Listing a folder also makes a network file system look at it afresh.
        while ENDING_FILE not in os.listdir(folder) and time.monotonic() < deadline:
            if self._stop.wait(LEAST_POLL_SECONDS):
                raise Stopped
        if state in ("COMPLETED", FORGOTTEN) and (folder / ENDING_FILE).exists():
            return Ending(*json.loads((folder / ENDING_FILE).read_text()))
        return Ending(None, state)

    def _state(self, job: str, since: float) -> str | None:
        """The job's state at some time after `since`. None if the controller does not answer."""
        with self._lock:
            if self._tried_at < since and not self._stop.is_set():
                self._tried_at = time.monotonic()
                query = ["squeue", *self._ours, "--all", "--states=all", "-h", "--format=%i %T"]
                listed = subprocess.run(query, capture_output=True, text=True)
                if listed.returncode == 0:
                    self._states = dict(line.split()[:2] for line in listed.stdout.splitlines())
                    self._read_at = self._tried_at
                elif self._tried_at - self._read_at > SILENCE_SECONDS:
                    raise CallFailed(f"Slurm does not answer: {listed.stderr.strip()}")
            return self._states.get(job, FORGOTTEN) if self._read_at >= since else None
