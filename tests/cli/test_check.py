"""The file's mistakes, and one call of the program, through `lajax check`."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from lajax.cli import calls
from lajax.cli.errors import InputError

ROOT = Path(__file__).parents[2]


def test_it_shows_what_was_written_and_paired_and_leaves_nothing(project):
    status, out, err = project.lajax("check")
    assert (status, err, project.num_calls) == (0, "", 1)
    assert "1: 0.0 1.0" in out
    assert ["2.75", "3.3", "1", "0.2"] in [line.split() for line in out.splitlines()]
    assert not project.out.exists()


@pytest.mark.parametrize(
    ("written", "median"),
    [
        ("uniform(2, 4)", 3),
        ("uniform(loc=2, scale=4)", 4),
        ("periodic(0, 6)", 3),
        ("stats.loguniform(1, 1e4)", 100),
        ("truncnorm(-inf, inf, loc=−7)", -7),
        ("40", 40),
    ],
)
def test_priors(project, written, median):
    project.set("parameters", slope=written)
    assert project.program().settings.parameters["slope"].quantile(0.5) == pytest.approx(median)


@pytest.mark.parametrize(
    ("section", "entries", "message"),
    [
        ("modle", {}, "Did you mean 'model'?"),
        ("model", {"tempaltes": ["a"]}, "Did you mean 'templates'?"),
        ("run", {"partition": "a"}, "It belongs in [slurm]"),
        ("run", {"workers": 0}, "workers must be a whole number from 1"),
        ("run", {"extra_starts": [1]}, "extra_starts must be"),
        ("run", {"seed": True}, "seed must be"),
        ("slurm", {"partition": "a\nb"}, "partition must be"),
        ("model", {"command": None}, "needs command"),
        ("model", {"command": "cat a > b"}, "no shell"),
        ("model", {"command": "cat 'a"}, "No closing quotation"),
        ("model", {"command": "model.py"}, "write ./model.py"),
        ("model", {"files": ["absent"]}, "'absent' does not exist"),
        ("model", {"timeout": "nan"}, "timeout must be"),
        ("parameters", {"slope": "lognrom(1)"}, "Did you mean 'lognorm'?"),
        ("parameters", {"slope": "gamma()"}, "gamma(a, loc=0, scale=1)"),
        ("parameters", {"slope": "norm(0, -1)"}, "does not accept"),
        ("parameters", {"slope": "poisson(3)"}, "discrete"),
        ("parameters", {"slope": "norm(exit(), 1)"}, "must be a range"),
        ("parameters", {"slope": [1, 0]}, "the lower first"),
        ("parameters", {"slope": 1, "offset": 2}, "Every parameter is fixed"),
        ("parameters", {"spare": [0, 1]}, "'spare' is not used"),
        ("observations", {"sd": "slop"}, "Did you mean 'slope'?"),
        ("observations", {"sd": "slope"}, "positive numbers"),
        ("observations", {"sd": None}, "needs sd"),
        ("observations", {"errors": "student-t"}, "df"),
        ("observations", {"errors": "poisson", "sd": None}, "line 2"),
        ("observations", {"data": "absent.csv"}, "absent.csv: No such file"),
        ("observations", {"output": "../result.txt"}, "stale"),
        ("observations", {"output": "input.txt"}, "stale"),
    ],
)
def test_a_mistake_is_named_before_any_call(project, section, entries, message):
    project.set(section, **entries)
    status, _, err = project.lajax("check")
    assert (status, project.num_calls) == (2, 0)
    assert message in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_file_in_any_encoding(project, encoding):
    written = "# Température\n" + project.file.read_text()
    project.write("line.toml", written.replace("\n", "\r\n").encode(encoding))
    assert project.lajax("check").status == 0


@pytest.mark.parametrize(
    ("line", "message"), [('a = "C:\\data"', "with /"), ("a = “b”", "curly"), ("a = 1,5", "point")]
)
def test_bad_toml_is_explained(project, line, message):
    project.write("line.toml", f"[model]\n{line}\n")
    status, _, err = project.lajax("check")
    assert status == 2 and "line 2" in err and message in err


def test_arguments_are_filled_in_and_reach_no_shell(project):
    project.write("say", '#!/bin/sh\nprintf "time volts\\n0 %s\\n4 %s\\n" "$1" "${#2}"\n')
    (project.folder / "say").chmod(0o755)
    project.set("parameters", **{"$(touch x); y": [1, 3], "slope": None, "offset": None})
    project.set("model", command="./say {{ $(touch x); y }} '$HOME *'", templates=None)
    project.set("observations", output="-")
    status, out, _ = project.lajax("check")
    assert status == 0
    assert ["4.0", "4.4", "7", "0.2"] in [line.split() for line in out.splitlines()]


def test_folders_are_copied_so_that_a_program_cannot_harm_them(project):
    (project.folder / "parts" / "empty").mkdir(parents=True)
    project.write("parts/mesh", "nodes")
    project.write_model("assert os.path.isdir('parts/empty'); open('parts/mesh', 'r+').write('x')")
    project.set("model", files=["model.py", "parts"])
    assert project.lajax("check").status == 0
    assert (project.folder / "parts" / "mesh").read_text() == "nodes"


def test_a_failure_keeps_its_folder_and_explains_itself(project):
    project.write_model("print(*range(99), sep='\\n'); sys.stderr.write('singular'); sys.exit(4)")
    status, _, err = project.lajax("check")
    (folder,) = (project.out / "failed").iterdir()
    assert status == 1 and (folder / "input.txt").read_text() == "0.0 1.0\n"
    for part in (
        str(folder),
        "-IS model.py",
        "Exit status: 4",
        "    98\n",
        "singular",
        "on_failure",
    ):
        assert part in err
    assert "    50\n" not in err


@pytest.mark.parametrize(
    ("before", "message"),
    [
        (
            "open('other.txt', 'w'); sys.exit()",
            "result.txt is missing. The program wrote other.txt",
        ),
        ("open('result.txt', 'w'); os.utime('result.txt', (0, 0)); sys.exit()", "stale"),
        ("os.kill(os.getpid(), 9)", "a fault of the machine"),
        ("raise OSError(28, os.strerror(28))", "a fault of the machine"),
    ],
)
def test_each_kind_of_failure_is_named(project, before, message):
    project.write_model(before)
    status, _, err = project.lajax("check")
    assert status != 0 and message in err


def test_an_output_among_the_files_is_never_read(project):
    project.write("result.txt", "time volts\n0 0\n9 9\n")
    project.set("model", files=["model.py", "result.txt"])
    project.write_model("sys.exit()")
    status, _, err = project.lajax("check")
    assert status == 1 and "missing" in err and "stale" in err


def test_a_timeout_ends_the_program_and_its_children(project):
    project.write("hang", "#!/bin/sh\nsleep 600 &\necho $!\nwait\n")
    (project.folder / "hang").chmod(0o755)
    project.set("model", command="./hang", timeout=2)
    status, _, err = project.lajax("check")
    assert status == 1 and "timeout of 2 seconds" in err
    children = filter(
        psutil.pid_exists, map(int, filter(str.isdigit, err.splitlines()[-1].split()))
    )
    _, alive = psutil.wait_procs(list(map(psutil.Process, children)), timeout=1)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


@pytest.mark.parametrize(
    ("arguments", "status"),
    [("--help", 0), ("status line.toml", 0), ("check line.toml", 0), ("run data.csv", 2)],
)
def test_these_answer_without_jax(project, arguments, status):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lajax", *arguments.split()],
        cwd=project.folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == status
    assert "lajax.cli.main" in imported and not {"jax", "scipy"} & imported


def test_a_script_that_was_not_listed_is_named(project):
    project.set("model", files=None)
    assert "Its folder lacks model.py" in project.lajax("check").err


def test_a_file_edited_during_a_run_stops_it(project):
    program, values = project.program(), {"slope": 0.0, "offset": 1.0}
    calls.new_folder(program, values)
    os.utime(project.folder / "model.py", (0, 0))
    calls.new_folder(program, values)
    project.write_model("slope += 1")
    with pytest.raises(InputError, match="model.py changed during the run"):
        calls.new_folder(program, values)
