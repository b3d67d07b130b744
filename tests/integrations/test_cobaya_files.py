"""What a Cobaya run may do to the files around it, and to the ranges of derived parameters."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import pytest
from cobaya.input import update_info
from cobaya.log import LoggedError

import lajax
from lajax.integrations.cobaya import sampler

INPUT = {
    "likelihood": {"round": "lambda x: -0.5 * x**2"},
    "params": {"x": {"prior": [-5, 5]}},
    "sampler": {"lajax": None},
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def likelihood(x):
    derived = {"share": np.clip(0.5 + 0.25 * x, 0, 1), "phase": (0.5 * x + 0.3) % 4, "loose": x}
    return -0.5 * x**2, derived


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """With `force`, in a folder of the user's and with no prefix."""
    folder = tmp_path_factory.mktemp("mine")
    (folder / "summary").mkdir()
    for name in ("summary/notes.txt", "logZ", "2024.txt"):
        (folder / name).write_text("mine")
    mine = contents(folder)
    ranges = {
        "share": {"min": 0, "max": 1},
        "phase": {"min": 0, "max": 4, "periodic": True},
        "loose": {"min": 0},
    }
    info = {
        "likelihood": {"round": {"external": likelihood, "output_params": list(ranges)}},
        "params": INPUT["params"] | ranges,
        "sampler": {"lajax": {"num_draws": 250, "explore": False}},
        "output": f"{folder}/",
    }
    products = cobaya.run(info, force=True)[1].products()
    return SimpleNamespace(folder=folder, mine=mine, info=info, **products)


def test_derived_parameters_keep_their_ranges_and_periods(run):
    table = run.sample.data
    true = likelihood(table["x"])[1]
    assert table["share"].between(0, 1).all() and table["phase"].between(0, 4).all()
    assert np.abs((table["phase"] - true["phase"] + 2) % 4 - 2).max() < 0.05
    assert set(run.result.derived) == set(true)
    # Cobaya imposes no range, so one that the model itself breaks is not imposed here.
    np.testing.assert_allclose(table["loose"], table["x"], atol=0.05)


def test_a_run_and_force_touch_only_lajaxs_own_files(run):
    assert run.mine.items() <= contents(run.folder).items()
    assert "model calls" in (run.folder / "lajax.summary").read_text()
    assert lajax.load(run.folder / "lajax.npz").converged == run.converged

    cobaya.run(run.info, force=True, test=True)
    left = {path: x for path, x in contents(run.folder).items() if "input." not in path.name}
    assert {path: x for path, x in left.items() if "updated." not in path.name} == run.mine


@pytest.mark.parametrize("prefix", ["", "run"])
def test_force_deletes_an_earlier_summary_and_chain_but_no_namesake(tmp_path, prefix):
    texts = {
        "summary": "4 chains of 1,000 draws, for 37 model calls\n",
        "logZ": "logZ: -1.3\nlogZstd: 0.02\nconverged: true\n",
        "7.txt": "#   weight   minuslogpost   x\n",
    }
    ours = [tmp_path / f"{prefix}.{name}".lstrip(".") for name in texts]
    for path, text in zip(ours, texts.values(), strict=True):
        path.write_text(text)
    (table := tmp_path / "run_1.txt").write_text("1 2 3")
    cobaya.run(INPUT, output=f"{tmp_path}/{prefix}", force=True, test=True)
    assert table.exists() and not any(path.exists() for path in ours)


def test_a_users_file_with_a_chains_name_is_refused_before_any_call(tmp_path):
    (tmp_path / "2.txt").write_text("mine")
    with pytest.raises(LoggedError, match="would replace .*2.txt"):
        cobaya.run(INPUT, output=f"{tmp_path}/", force=True)
    assert (tmp_path / "2.txt").read_text() == "mine"


def test_mpi_may_read_an_input_for_other_purposes(monkeypatch):
    monkeypatch.setattr(sampler, "mpi", SimpleNamespace(more_than_one_process=lambda: True))
    assert update_info(INPUT)["sampler"]["lajax"]["num_chains"] == 4


def test_mpi_is_refused_before_any_file_is_rewritten(tmp_path):
    mpiexec = shutil.which("mpiexec.hydra", path=Path(sys.executable).parent)
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        pytest.skip("needs the mpich and mpi4py packages")
    info = INPUT | {"output": str(tmp_path / "run")}
    cobaya.run(info, test=True)
    before = contents(tmp_path)
    script = f"import cobaya; cobaya.run({info | {'sampler': {'lajax': {'seed': 3}}}}, resume=True)"
    launch = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "2"]
    local = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    local |= {"PYTHONPATH": str(Path(lajax.__file__).parents[1]), "MPIEXEC_TIMEOUT": "120"}
    ended = subprocess.run(
        [*launch, sys.executable, "-c", script],
        env={name: x for name, x in os.environ.items() if name != "COBAYA_NOMPI"} | local,
        capture_output=True,
        text=True,
    )
    assert "`executor: 2`" in ended.stdout + ended.stderr
    assert before.items() <= contents(tmp_path).items()
