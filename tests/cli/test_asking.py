"""`lajax ask` and `lajax tell`, over the first rounds. test_example.py goes to the end."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from lajax.cli.history import History
from tests.cli.projects import Project


def ask(project):
    status, out, err = project.lajax("ask")
    assert status == 0, err
    return list(map(Path, out.splitlines()))


def run_in(folder):
    command = json.loads((folder / "lajax-call.json").read_text())["command"]
    subprocess.run(command, cwd=folder, check=True)


@pytest.fixture(scope="module")
def first_rounds(tmp_path_factory):
    """A project whose waiting folders are at least four."""
    project = Project(tmp_path_factory.mktemp("line"))
    project.set("run", workers=8)
    while len(folders := ask(project)) < 4:
        assert folders
        for folder in folders:
            run_in(folder)
        assert project.lajax("tell").status == 0
    return project


@pytest.fixture
def asked(first_rounds, project):
    shutil.copytree(first_rounds.folder, project.folder, dirs_exist_ok=True)
    project.set("run", workers=8)
    return project, sorted(project.out.glob("requests/*"))


def test_folders_are_told_in_any_order_and_the_rest_are_asked_again(asked):
    project, folders = asked
    run_in(folders[-1])
    (folders[0] / "scratch").touch()
    status, _, err = project.lajax("tell")
    assert status == 0 and "Read 1 folder." in err and not folders[-1].exists()
    assert f"Waiting for {len(folders) - 1} folders" in project.lajax("status").out
    assert ask(project) == folders[:-1] and (folders[0] / "scratch").exists()


def test_an_output_that_is_cut_off_or_stale_waits_to_be_mended(asked):
    project, folders = asked
    project.set("model", on_failure="zero_density")
    for folder in folders[:3]:
        run_in(folder)
    cut, stale = (folder / "result.txt" for folder in folders[:2])
    cut.write_bytes(cut.read_bytes()[:-2])
    os.utime(stale, (0, 0))
    before = History(project.out).counts()[0]
    status, _, err = project.lajax("tell")
    assert status == 1 and "cut off" in err and "stale" in err and str(folders[0]) in err
    assert History(project.out).counts() == (before + 1, 0)
    for folder in folders[:2]:
        run_in(folder)
    assert project.lajax("tell").status == 0
    assert History(project.out).counts() == (before + 3, 0)


def test_a_failure_is_zero_density_only_if_the_file_says_so(asked):
    project, folders = asked
    (folders[0] / "failed").touch()
    (folders[1] / "result.txt").write_text("time volts\n0 *****\n4 1\n")
    assert project.lajax("tell").status == 1
    project.set("model", on_failure="zero_density")
    assert project.lajax("tell").status == 0
    assert History(project.out).counts()[1] == len(list(project.out.glob("failed/*"))) == 2


def test_tell_refuses_a_changed_model_and_an_empty_folder(asked):
    project, _ = asked
    assert "Nothing has been asked" in project.lajax("tell", "--out", str(project.folder)).err
    project.write("input.txt", "{{ offset }} {{ slope }}\n")
    status, _, err = project.lajax("tell")
    assert status == 2 and "has changed" in err
