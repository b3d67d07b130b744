"""One line of progress in a terminal or a notebook, and nothing in a log file."""

import shutil
import sys
import time
from typing import Any, Self, TextIO

from tqdm import tqdm

# Seconds between redraws. Shorter looks livelier; longer sends a notebook fewer messages.
REDRAW_SECONDS = 0.2

STAGE_FORMAT = "{desc}{postfix} [{elapsed}]"
DRAWS_FORMAT = "{desc}: {percentage:3.0f}%|{bar:20}| {n}/{total} draws{postfix} [{elapsed}]"


class Progress:
    """Shows the stage of a run, the model calls so far and the draws made. A context manager."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: tqdm | None = None
        self._drawn_at = 0.0

    def __enter__(self) -> Self:
        if self._enabled and (stream := _watched_stream()):
            # Plain text in notebooks too: it needs no widgets, and shows on a code host.
            # tqdm draws nothing in a terminal that reports no size, as a container's may.
            columns, rows = shutil.get_terminal_size(fallback=(100, 24))
            self._bar = tqdm(
                desc="Starting",
                postfix="0 model calls",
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
        if self._bar is not None:
            self._bar.set_postfix_str(f"{n:,} model call{'s' * (n != 1)}", refresh=False)
            self._redraw(self._bar)

    def stage(self, text: str) -> None:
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


def _watched_stream() -> TextIO | None:
    """The stream a person is looking at, if there is one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return sys.stdout  # Notebooks paint stderr as an error.
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None
