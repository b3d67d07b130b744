"""A real Slurm of one node, on loopback. Its commands find it through SLURM_CONF.

Without that variable they would ask DNS for a controller, so tests run them only beside this one.
"""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
PATIENCE_SECONDS = 600


def wait_until(condition, what):
    """The first true value of `condition`. Only a test that is broken runs out of patience."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.2)
    return value


def slurm(*command):
    assert "SLURM_CONF" in os.environ
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@contextlib.contextmanager
def one_node():
    if absent := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"Slurm is not installed: there is no {absent[0]}.")
    if os.geteuid() != 0:
        pytest.skip("Starting Slurm needs root.")
    with contextlib.ExitStack() as stack:
        # A short path, as a socket's must be, which munged wants everyone to be able to enter.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        home.chmod(0o755)
        (home / "key").touch(0o600)
        (home / "key").write_bytes(secrets.token_bytes(64))
        (home / "slurm.conf").write_text(_configuration(home))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", f"{home}/slurm.conf")
        log, daemons = stack.enter_context((home / "log").open("w")), []

        def start(*command):
            daemons.append(daemon := subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.wait)
            stack.callback(daemon.kill)

        def is_up(condition):
            assert all(daemon.poll() is None for daemon in daemons), (home / "log").read_text()
            return condition

        paths = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "--foreground", "--force", *(f"--{x}={home / paths[x]}" for x in paths))
        wait_until(lambda: is_up((home / "socket").exists()), "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: is_up(slurm("sinfo", "-h", "-o%t") == ["idle"]), "the node")
        stack.callback(_drain)
        yield


def _drain():
    """A job's supervisor would outlive the daemons if they went first."""
    slurm("scancel", "--partition=short")
    wait_until(lambda: not slurm("squeue", "-h", "-o%i"), "the queue to empty")


def _configuration(home):
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        ports = first.getsockname()[1], second.getsockname()[1]
    entries = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": ports[0],
        "SlurmdPort": ports[1],
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={home}/socket",
        "SlurmUser": "root",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home / "spool",
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "node.pid",
        "MessageTimeout": 60,
        "KillWait": 5,
        # No control groups, and whatever cores the node claims.
        "ProctrackType": "proctrack/pgid",
        "TaskPlugin": "task/none",
        "SlurmdParameters": "config_overrides",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0",
        "MpiDefault": "none",
        "ReturnToService": 2,
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=8000",
        "PartitionName": "short Nodes=localhost Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in entries.items())
