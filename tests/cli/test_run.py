"""`lajax run` and `status`, and what the stored runs are worth after a change."""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

import lajax
from lajax.cli import calibration, reuse
from lajax.cli.history import History, locked
from tests.cli.projects import TIMES, VOLTS, Project, assert_finds_the_line, read_draws


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("line"))
    # The first call is killed, as by a machine short of memory.
    project.write_model(
        "if not os.path.exists('../../once'): open('../../once', 'w'); os.kill(os.getpid(), 9)\n"
        "if 'SHIFTED' in os.environ: offset += 1"
    )
    return project, project.lajax("run"), project.num_calls


@pytest.fixture
def finished(first_run, project):
    """A copy of the first run's project, to change."""
    shutil.copytree(first_run[0].folder, project.folder, dirs_exist_ok=True)
    project.counter = first_run[0].counter
    return project


def reused(project):
    program = project.program()
    return reuse.begin_calibration(program, reuse.open_history(program))


def test_a_run_finds_the_posterior_and_writes_its_files(first_run):
    project, (status, out, err), num_calls = first_run
    assert status == 0, err
    assert_finds_the_line(project.out, TIMES, VOLTS)
    result = lajax.load(project.out / "result.npz")
    assert result.num_evaluations == num_calls and result.goodness_of_fit is not None
    np.testing.assert_array_equal(read_draws(project.out)["slope"], result.draws["slope"].ravel())
    assert (project.out / "summary.txt").read_text("utf-8") == out and "Converged" in out
    assert "slope" in (project.out / "report.html").read_text("utf-8")
    assert "a fault of the machine" in err
    assert len(list(project.out.glob("*/*"))) == len(list(project.out.glob("failed/*"))) == 1


def test_status(finished, first_run):
    status, out, _ = finished.lajax("status")
    assert status == 0 and "Finished, and converged" in out and "1 failed call" in out
    assert f"{first_run[2] - 1} calls stored" in out and "Last round" in out
    with locked(finished.out):
        assert "Running" in finished.lajax("status").out
        assert "Another lajax" in finished.lajax("run").err
    assert "Not started" in finished.lajax("status", "--out", str(finished.folder / "new")).out


@pytest.mark.slow_cli
def test_other_data_and_priors_give_their_own_posterior_for_fewer_calls(finished, first_run):
    times, amps = TIMES[:4] + 0.1, VOLTS[:4] + 1
    finished.write_data(times, amps)
    finished.set("parameters", slope="norm(0, 2)", offset="norm(0, 2)")
    before = finished.num_calls
    status, _, err = finished.lajax("run")
    assert status == 0 and f"Reusing {first_run[2] - 1} of {first_run[2] - 1}" in err
    assert finished.num_calls - before < first_run[2]
    assert_finds_the_line(finished.out, times, amps, prior_sd=2)


def test_other_times_columns_and_noise_reuse_every_run(finished, first_run):
    finished.write_data(times := TIMES[:4] + 0.1, VOLTS[:4])
    finished.set("parameters", noise=[0.1, 1])
    finished.set("observations", output_column="amps", sd="noise")
    runs = reused(finished)
    assert len(runs) == first_run[2] - 1
    for inputs, outputs in runs:
        assert outputs == pytest.approx(inputs["slope"] * times)


def test_runs_that_lack_what_is_needed_are_kept_but_not_used(finished, first_run):
    finished.write_data([9.0], [1.0])
    assert reused(finished) == []
    finished.write_data(TIMES, VOLTS)
    finished.set("parameters", offset=0.123)
    assert reused(finished) == []
    finished.set("parameters", offset=[-9, 9])
    assert len(reused(finished)) == first_run[2] - 1


def test_an_output_too_large_to_keep_still_serves_the_same_points(project):
    program = project.program()
    project.out.mkdir()
    history = reuse.open_history(program)
    inputs, contents = {"slope": 1.0, "offset": 0.0}, {"result.txt": bytes(3_000_000)}
    history.add(inputs, reuse.needs_of(program), TIMES, contents)
    assert history.content(1, "result.txt") is None
    project.write_data(TIMES[[3, 1]], [0, 0])
    assert reused(project)[0].outputs.tolist() == TIMES[[3, 1]].tolist()
    project.write_data([0.3], [0])
    assert reused(project) == []


@pytest.mark.parametrize("part", ["the command", "the template input.txt", "the file model.py"])
def test_a_changed_model_is_refused_untouched(finished, part):
    if part == "the command":
        finished.set("model", command=[*finished.sections["model"]["command"], "--fine"])
    else:
        with (finished.folder / part.split()[-1]).open("a") as file:
            file.write("\n")
    stored = {path: path.read_bytes() for path in finished.out.glob("*.sqlite")}
    for command in ("run", "ask"):
        status, _, err = finished.lajax(command)
        assert status == 2 and f": {part}." in err
    assert len(stored) == 2 and all(path.read_bytes() == stored[path] for path in stored)
    reuse.open_history(finished.program(), accept_changes=True)
    assert reuse.open_history(finished.program()).counts()[0] > 0


def test_a_change_that_no_file_shows_is_refused_too(finished, monkeypatch):
    monkeypatch.setenv("SHIFTED", "1")
    counts = History(finished.out).counts()
    status, _, err = finished.lajax("run")
    assert status == 2 and "The model has changed" in err and "verify_store" not in err
    assert History(finished.out).counts() == counts


def test_a_failure_stops_the_run_and_the_model_may_then_be_mended(project):
    project.write_model("sys.exit('singular matrix')")
    status, _, err = project.lajax("run")
    assert (status, project.num_calls) == (1, 1)
    assert "singular matrix" in err and "Traceback" not in err
    project.write_model("sys.exit('another fault')")
    assert "another fault" in project.lajax("run").err


def test_only_the_programs_own_failures_are_zero_density(project):
    project.set("model", on_failure="zero_density")
    project.write_model(
        f"count = os.path.getsize({str(project.counter)!r})\n"
        "if count == 2: sys.exit(1)\n"
        "if count == 3: slope = float('nan')\n"
        "if count > 3: os.kill(os.getpid(), 9)"
    )
    status, _, err = project.lajax("run")
    assert status == 1 and "mean zero density" in err and "Run again to resume" in err
    assert History(project.out).counts() == (1, 2)
    project.set("run", seed=1)
    assert [np.isnan(run.outputs).all() for run in reused(project)] == [False, True, True]
    project.set("model", on_failure="stop")
    assert len(reused(project)) == 1


def test_names_stay_text_in_a_spreadsheet():
    names = ["=1+1", "@a", "-b", 'c,"d"', "µ", "chain"]
    content = calibration.draws_table(dict.fromkeys(names, np.full((2, 1), -0.1)))
    assert content.startswith(b"\xef\xbb\xbf")
    header, first, _ = csv.reader(io.StringIO(content.decode("utf-8-sig")))
    assert header == ["'=1+1", "'@a", "'-b", 'c,"d"', "µ", "chain", "draw"]
    assert first == ["-0.1"] * 6 + ["0"]


def test_the_options_that_a_verdict_advises_can_be_set(project):
    written = project.file.read_text() + "explore = false\nnum_draws = 50\n"
    project.write("line.toml", written + "initial_position = { slope = 2.5 }\n")
    assert "1: 2.5 1.0" in project.lajax("check").out
    status, out, _ = project.lajax("ask")
    assert status == 0
    assert "2.5 1.0\n" in [Path(folder, "input.txt").read_text() for folder in out.splitlines()]
    for start, message in (
        ("slop = 1", "Did you mean 'slope'"),
        ("slope = 9", "outside its prior"),
    ):
        project.write("line.toml", written + f"extra_starts = [{{ {start} }}]\n")
        status, _, err = project.lajax("run")
        assert status == 2 and message in err
