import contextlib
import logging
import os
import pty
import re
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
        progress.round(-12.345, 0.52, 0.3)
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
        assert "Done, 1,234 model calls, error 0.52 (aim 0.3)" in shown
        assert "best log-density" not in shown
    else:
        assert shown.strip() == "end"


LINE = "Sampling: 1,234 model calls, best log-density -12.35, error 0.52 (aim 0.3) [00:0"


def test_a_log_has_a_line_for_each_stage_and_for_each_slow_round(caplog, monkeypatch):
    with caplog.at_level(logging.INFO, "lajax"), Progress(True) as progress:
        for stage in ["Exploring"] * 50 + ["Learning"] * 50:
            progress.stage(stage)
            progress.round(-1.0)
        monkeypatch.setattr("lajax.sampler.progress.LOG_SECONDS", 0)
        progress.calls(96)
        progress.workers(2, 64)
        progress.round(-1.0)
    assert [line.split(":")[0] for line in caplog.messages] == ["Exploring", "Learning", "Learning"]
    assert "96 model calls in 2 rounds (75% of 64 workers)" in caplog.messages[-1]


def test_a_log_file_gets_a_line(capfd):
    report(True)
    output, errors = capfd.readouterr()
    assert output == "" and re.fullmatch(rf"[\d :-]+ lajax: {re.escape(LINE)}\d]\n", errors)
    report(False)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("level", "count"), [(logging.INFO, 1), (logging.WARNING, 0)])
def test_the_users_own_logging_takes_over(capfd, caplog, level, count):
    with caplog.at_level(level, "lajax"):
        report(True)
    assert [message[: len(LINE)] for message in caplog.messages] == [LINE] * count
    assert capfd.readouterr() == ("", "")


def test_a_notebook_shows_it_as_ordinary_output():
    code = "from lajax.sampler.progress import Progress\nwith Progress(True) as bar: bar.calls(7)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    outputs = nbclient.execute(notebook).cells[0].outputs
    assert {output.name for output in outputs} == {"stdout"}
    assert "7 model calls" in "".join(output.text for output in outputs)
