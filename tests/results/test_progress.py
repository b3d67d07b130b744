import contextlib
import os
import pty
import sys
import time

import nbclient
import nbformat
import pytest

from lajax.sampler.progress import REDRAW_SECONDS, Progress


def report(enabled):
    with Progress(enabled) as progress:
        progress.stage("Sampling")
        progress.calls(1234)
        time.sleep(2 * REDRAW_SECONDS)
        progress.draws(50, 200)


@pytest.mark.parametrize("enabled", [True, False])
def test_a_terminal_shows_the_stage_the_draws_and_the_calls(enabled):
    reader, writer = pty.openpty()
    with open(writer, "w") as terminal, contextlib.redirect_stderr(terminal):
        report(enabled)
        print("end", file=sys.stderr, flush=True)
        shown = ""
        while "end" not in shown:
            shown += os.read(reader, 4096).decode()
    os.close(reader)
    if enabled:
        assert "Sampling:  25%" in shown and "50/200 draws, 1,234 model calls" in shown
        assert "Done, 1,234 model calls" in shown
    else:
        assert shown.strip() == "end"


def test_a_log_file_gets_nothing(capfd):
    report(True)
    assert capfd.readouterr() == ("", "")


def test_a_notebook_shows_it_as_ordinary_output():
    code = "from lajax.sampler.progress import Progress\nwith Progress(True) as bar: bar.calls(7)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    outputs = nbclient.execute(notebook).cells[0].outputs
    assert {output.name for output in outputs} == {"stdout"}
    assert "7 model calls" in "".join(output.text for output in outputs)
