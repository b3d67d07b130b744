"""The worked example as a new user meets it: from a wheel, outside the checkout, with ngspice."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest

import lajax
from lajax.cli.history import History
from lajax.cli.main import main
from tests.cli.cluster import PATIENCE_SECONDS, one_node, slurm, wait_until
from tests.cli.projects import read_draws
from tests.docs import pages

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "circuit"
TIMES, VOLTS = np.loadtxt(EXAMPLE / "measured.csv", delimiter=",", skiprows=2).T
# It stands before ngspice. It counts the calls, and holds back those past the number in `hold`.
GATE = """\
#!/bin/sh
echo >> "{home}/calls"
if [ "$(wc -c < "{home}/calls")" -gt "$(cat "{home}/hold" 2> /dev/null || echo 99999)" ]; then
    pwd >> "{home}/held"
    while [ -e "{home}/hold" ]; do sleep 0.2; done
fi
exec "{ngspice}" "$@"
"""
SLURM = '\n[slurm]\npartition = "short"\ntime = 30\ncores = 2\nmemory = "500M"\n'

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed.")


def charging_curve(resistance, leak):
    rate = (1 / resistance + 1 / leak) / 1e-6
    return (5 * leak / (resistance + leak))[..., None] * -np.expm1(-rate[..., None] * TIMES)


def assert_matches_the_closed_form(out):
    """Against quadrature on grids even in the logarithm, where the priors are flat.

    Means are held to the aim of 0.1 sd. An sd from 1,000 effective draws is good to 3%.
    """
    limits = {"resistance": (1050, 1350), "leak": (3700, 5900), "noise": (0.015, 0.2)}
    grids = np.meshgrid(*(np.geomspace(*x, 120) for x in limits.values()), sparse=True)
    squares = ((charging_curve(*grids[:2]) - VOLTS) ** 2).sum(axis=-1)
    weights = np.exp(-squares / (2 * grids[2] ** 2)) / grids[2] ** len(TIMES)
    weights /= weights.sum()
    draws = read_draws(out)
    for name, grid in zip(limits, grids, strict=True):
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert draws[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert draws[name].std() == pytest.approx(sd, rel=0.12)
    assert "resistance" in (out / "report.html").read_text("utf-8")
    assert not [*out.glob("running/*"), *out.glob("requests/*")]


class User:
    """Somebody with a copy of the example, and lajax installed in `site`."""

    def __init__(self, home, site):
        self.home, self.out, self._site = home, home / "circuit.out", site
        self.started = []
        shutil.copytree(EXAMPLE, home, ignore=shutil.ignore_patterns("*.out"))
        (home / "bin").mkdir()
        (home / "bin" / "ngspice").write_text(
            GATE.format(home=home, ngspice=shutil.which("ngspice"))
        )
        (home / "bin" / "ngspice").chmod(0o755)

    def start(self, command, *flags):
        paths = {"PYTHONPATH": str(self._site), "PATH": f"{self.home}/bin:{os.environ['PATH']}"}
        with (self.home / "stdout").open("w") as out, (self.home / "stderr").open("w") as err:
            process = subprocess.Popen(
                [self._site / "bin" / "lajax", command, "circuit.toml", *flags],
                cwd=self.home,
                env=os.environ | paths,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        self.started.append(process)
        return process

    def finish(self, process, status=0):
        assert process.wait(3 * PATIENCE_SECONDS) == status, self.read("stderr")
        return self.read("stdout")

    def lajax(self, *arguments, status=0):
        return self.finish(self.start(*arguments), status)

    def read(self, name):
        return (self.home / name).read_text() if (self.home / name).exists() else ""

    def wait_for(self, process, condition, what):
        def holds():
            assert process.poll() is None, self.read("stderr")
            return condition()

        return wait_until(holds, what)

    def start_until_held(self, num_calls, *arguments):
        """The process, and the folder of a call that hangs once there have been that many."""
        (self.home / "held").unlink(missing_ok=True)
        (self.home / "hold").write_text(str(num_calls))
        process = self.start(*arguments)
        return process, self.held(process)

    def held(self, process):
        return Path(self.wait_for(process, lambda: self.read("held"), "a call").splitlines()[0])

    def release(self):
        (self.home / "hold").unlink(missing_ok=True)

    @property
    def num_calls(self):
        return len(self.read("calls"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    wheel = next(folder.glob("*.whl"))
    subprocess.run([*pip, "install", "--no-deps", "--target", folder / "site", wheel], check=True)
    return folder / "site"


@pytest.fixture
def user(tmp_path, site):
    # A test runner in the background would pass on its deafness to Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield (user := User(tmp_path / "my circuit", site))
    signal.signal(signal.SIGINT, previous)
    user.release()
    for process in user.started:
        if process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def cluster(user):
    with (user.home / "circuit.toml").open("a") as file:
        file.write(SLURM)
    with one_node():
        yield


def test_check_pairs_ngspice_with_the_closed_form(tmp_path, capsys):
    assert main(["check", str(EXAMPLE / "circuit.toml"), "--out", str(tmp_path / "out")]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    outputs = [float(row[2]) for row in rows if len(row) == 4 and row[3] == "noise"]
    assert outputs == pytest.approx(charging_curve(np.array(1e3), np.array(5e3)), abs=1e-4)


def test_the_manual_shows_the_example_and_only_valid_toml():
    shown = map(tomllib.loads, pages.blocks(ROOT / "docs" / "command-line.md", "toml"))
    assert tomllib.loads((EXAMPLE / "circuit.toml").read_text()) in list(shown)


@pytest.mark.slow_cli
def test_from_check_to_a_report_through_three_kills(user):
    assert "Every datum has its output" in user.lajax("check")
    for num_calls, kill in ((3, os.kill), (12, os.killpg), (24, os.kill)):
        process, _ = user.start_until_held(num_calls, "run")
        assert "Running" in user.lajax("status")
        kill(process.pid, signal.SIGKILL)
        process.wait()
        assert "Stopped before the end" in user.lajax("status")
    user.release()
    assert "Converged" in user.lajax("run")
    assert_matches_the_closed_form(user.out)
    # Besides `check`, a kill costs the two calls under way and one to test the store.
    kept = len(lajax.load(user.out / "result.npz").evaluations.values)
    assert kept <= user.num_calls <= kept + 1 + 3 * 3
    assert not (user.out / "failed").exists()


@pytest.mark.slow_cli
def test_a_plain_kill_ends_the_programs_too(user):
    process, _ = user.start_until_held(3, "run")
    programs = psutil.Process(process.pid).children()
    process.terminate()
    user.finish(process, status=1)
    assert programs and not any(program.is_running() for program in programs)
    assert "Interrupted" in user.read("stderr") and not [*user.out.glob("*/*")]


@pytest.mark.slow_cli
def test_through_ask_and_tell(user):
    while folders := user.lajax("ask", "--workers", "32").splitlines():
        for folder in map(Path, folders):
            command = json.loads((folder / "lajax-call.json").read_text())["command"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        user.lajax("tell")
    assert_matches_the_closed_form(user.out)
    assert "Finished, and converged" in user.lajax("status")


def jobs(states="PENDING,RUNNING"):
    return set(slurm("squeue", "-h", "-o%i", f"--states={states}"))


def job_of(user, process, folder):
    path = folder / "lajax-job-id.txt"
    return user.wait_for(process, lambda: path.exists() and path.read_text(), "the job's id")


@pytest.mark.slow_cli
def test_on_slurm_with_a_job_cancelled_by_hand(user, cluster):
    file = user.home / "circuit.toml"
    file.write_text(file.read_text().replace("[model]", '[model]\non_failure = "zero_density"'))
    process, folder = user.start_until_held(3, "run", "--slurm", "--workers", "8")
    job = job_of(user, process, folder)
    assert slurm("squeue", "-h", "-j", job, "-o%P %l %c %m") == ["short", "30:00", "2", "500M"]
    slurm("scancel", job)
    user.wait_for(process, lambda: job in jobs("CANCELLED"), "the cancellation")
    user.release()
    user.finish(process)
    assert_matches_the_closed_form(user.out)
    assert "ended as CANCELLED" in user.read("stderr")
    assert History(user.out).counts()[1] == 0 and len([*user.out.glob("failed/*")]) == 1


@pytest.mark.slow_cli
def test_slurm_jobs_outlive_a_kill_but_not_ctrl_c(user, cluster):
    other = slurm("sbatch", "--parsable", "--hold", "-o/dev/null", "--wrap=true")[0]
    process, first = user.start_until_held(0, "run", "--slurm")
    job = job_of(user, process, first)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    values = json.loads((first / "lajax-call.json").read_text())["values"]
    assert job in jobs()

    process = user.start("run", "--slurm")
    user.release()
    user.wait_for(process, lambda: not first.exists(), "the job to be taken over")
    assert values in [run.inputs for run in History(user.out).runs()]
    (user.home / "held").unlink()
    (user.home / "hold").write_text("0")
    user.held(process)
    assert jobs() > {other}
    os.killpg(process.pid, signal.SIGINT)
    user.finish(process, status=1)
    assert jobs() == {other} and "Interrupted" in user.read("stderr")


@pytest.mark.slow_cli
def test_slurms_refusal_is_passed_on(user, cluster):
    file = user.home / "circuit.toml"
    file.write_text(file.read_text().replace('"short"', '"long"'))
    user.lajax("run", "--slurm", status=1)
    assert "invalid partition" in user.read("stderr") and "Traceback" not in user.read("stderr")
