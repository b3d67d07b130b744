"""One line of progress in a terminal or a notebook, and a few lines in a log."""

import logging
import shutil
import sys
import time
from typing import Any, Self, TextIO

from tqdm import tqdm

# Seconds between redraws. Shorter looks livelier; longer sends a notebook fewer messages.
REDRAW_SECONDS = 0.2
# Seconds between lines of a log within one stage. A slow model still gets a line for every round.
LOG_SECONDS = 30.0

STAGE_FORMAT = "{desc}{postfix} [{elapsed}]"
DRAWS_FORMAT = "{desc}: {percentage:3.0f}%|{bar:20}| {n}/{total} draws{postfix} [{elapsed}]"

logger = logging.getLogger("lajax")


class Progress:
    """Shows the stage of a run, the model calls so far and the draws made. A context manager."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: tqdm | None = None
        self._drawn_at = 0.0
        self._started_at = time.monotonic()
        self._stage, self._calls, self._accuracy = "Starting", _count_calls(0), ""
        self._num_calls, self._rounds = 0, ""
        self._best, self._logged_stage, self._logged_at = "", "", 0.0

    def __enter__(self) -> Self:
        if self._enabled and (stream := _watched_stream()):
            # Plain text in notebooks too: it needs no widgets, and shows on a code host.
            # tqdm draws nothing in a terminal that reports no size, as a container's may.
            columns, rows = shutil.get_terminal_size(fallback=(100, 24))
            self._bar = tqdm(
                desc=self._stage,
                postfix=self._calls,
                bar_format=STAGE_FORMAT,
                file=stream,
                ncols=columns - 1,
                nrows=rows,
            )
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: Any) -> None:
        if self._bar is not None:
            self.stage("Stopped" if error_type else "Done")
            self._bar.close()
            self._bar = None

    def calls(self, n: int) -> None:
        self._num_calls, self._calls = n, _count_calls(n)
        if self._bar is not None:
            self._bar.set_postfix_str(self._calls + self._accuracy, refresh=False)
            self._redraw(self._bar)

    def workers(self, num_rounds: int, num_workers: int) -> None:
        if num_workers > 1 and num_rounds:
            use = min(self._num_calls / (num_rounds * num_workers), 1)
            rounds = f"{num_rounds:,} round{'s' * (num_rounds > 1)}"
            self._rounds = f" in {rounds} ({use:.0%} of {num_workers:,} workers)"

    def round(
        self,
        best_logdensity: float | None,
        error: float | None = None,
        aim: float | None = None,
        calls_needed: float | None = None,
    ) -> None:
        """Report a finished round. `error` is the surrogate's, and `aim` the error that will do."""
        self._accuracy = "" if error is None else f", error {error:.3g}"
        if error is not None and aim is not None:
            self._accuracy += f" (aim {aim:.3g})"
        if calls_needed is not None:
            self._accuracy += f", about {max(calls_needed, 0):,.0f} more to go"
        if best_logdensity is not None:
            self._best = f", best log-density {best_logdensity:.2f}"
        if self._bar is not None:
            self._bar.set_postfix_str(self._calls + self._accuracy)
        now = time.monotonic()
        if self._stage != self._logged_stage or now - self._logged_at >= LOG_SECONDS:
            self._logged_stage, self._logged_at = self._stage, now
            elapsed = tqdm.format_interval(now - self._started_at)
            counts = f"{self._calls}{self._rounds}{self._best}{self._accuracy}"
            self._log(f"{self._stage}: {counts} [{elapsed}]")

    def _log(self, line: str) -> None:
        if self._bar is not None:
            if _user_handles_log():
                with tqdm.external_write_mode():  # The log may go to this same terminal.
                    logger.info(line)
        elif _user_handles_log():
            logger.info(line)
        elif self._enabled and sys.stderr is not None:
            _log_to_stderr(line)

    def stage(self, text: str) -> None:
        self._stage = text
        if self._bar is not None and text != self._bar.desc:
            self._bar.bar_format = STAGE_FORMAT
            self._bar.set_description_str(text)

    def draws(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.bar_format = DRAWS_FORMAT
            self._bar.n, self._bar.total = min(int(done), int(total)), int(total)
            self._redraw(self._bar)

    def _redraw(self, bar: tqdm) -> None:
        if time.monotonic() - self._drawn_at >= REDRAW_SECONDS:
            self._drawn_at = time.monotonic()
            bar.refresh()


def _count_calls(n: int) -> str:
    return f"{n:,} model call{'s' * (n != 1)}"


def _user_handles_log() -> bool:
    """Whether logging is set up to take lajax's lines, or lajax's own logger to drop them."""
    is_silenced = logger.level > logging.INFO
    return is_silenced or (logger.hasHandlers() and logger.isEnabledFor(logging.INFO))


def _log_to_stderr(line: str) -> None:
    """Use a handler that is attached to no logger, so that the user's set-up is not changed."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s lajax: %(message)s", "%Y-%m-%d %H:%M:%S"))
    handler.handle(logging.makeLogRecord({"msg": line}))


def _watched_stream() -> TextIO | None:
    """The stream a person is looking at, if there is one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return sys.stdout  # Notebooks paint stderr as an error.
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None
