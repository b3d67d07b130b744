"""The command's arguments and its exit status."""

import argparse
import contextlib
import io
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lajax.cli.errors import CallFailed, InputError, say

COMMANDS = {
    "check": "run the model once, and show what was written, what was read, and how it pairs",
    "run": "calibrate, or resume",
    "status": "say how far a run is",
    "ask": "write a ready folder for each request, and print their paths; at the end, the results",
    "tell": "read the folders that are done",
}
# Each flag, the commands that take it, and its description.
FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "--workers": ("run ask", {"metavar": "N", "type": int, "help": "calls to run side by side"}),
    "--slurm": ("run", {"action": "store_true", "help": "run each call as a Slurm job"}),
    "--seed": ("run ask", {"metavar": "K", "type": int, "help": "the random seed; by default 0"}),
    "--max-evaluations": ("run ask", {"metavar": "N", "type": int, "help": "stop after N calls"}),
    "--accept-changes": (
        "run ask",
        {"action": "store_true", "help": "keep the stored runs though the model's files differ"},
    ),
    "--out": (
        " ".join(COMMANDS),
        {"metavar": "DIR", "help": "where everything goes; by default FILE with .out for .toml"},
    ),
}
EXIT_STATUSES = "Exit status: 0 when converged, 3 when not, 2 for bad usage or input, 1 otherwise."


def main(arguments: Sequence[str] | None = None) -> int:
    flags = vars(_parser().parse_args(arguments))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    try:
        with _ending_cleanly():
            return _dispatch(flags.pop("command"), flags.pop("file"), flags)
    except InputError as error:
        say(str(error))
        return 2
    except (CallFailed, OSError, ImportError, ValueError) as error:
        say(str(error))
    except KeyboardInterrupt:
        say("Interrupted. Every finished call is stored: run again to resume.")
    return 1


def _dispatch(command: str, file: Path, flags: dict[str, Any]) -> int:
    """Imports wait until here, so that --help needs none of them."""
    from lajax.cli import asking, check, run, settings, status
    from lajax.cli.program import Program

    accept_changes = flags.pop("accept_changes", False)
    read = settings.read(file, flags)
    match command:
        case "status":
            return status.status(read)
        case "check":
            return check.check(Program(read))
        case "run":
            return run.run(Program(read), accept_changes)
        case "ask":
            return asking.ask(Program(read), accept_changes)
    return asking.tell(Program(read))


@contextlib.contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Take a plain `kill` as Ctrl-C, so that it too ends our programs and jobs."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lajax",
        description="Calibrate a program against data, as one TOML file describes.",
        epilog=EXIT_STATUSES,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS
        )
        command.add_argument("file", metavar="FILE", type=Path, help="the TOML file")
        for flag, (takers, description) in FLAGS.items():
            if name in takers.split():
                command.add_argument(flag, **description)
    return parser
