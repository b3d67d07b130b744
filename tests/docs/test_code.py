"""Everything that the manual tells a reader to run is run."""

import os
import re
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.docs import pages
from tests.docs.pages import NOTEBOOKS, PAGES, ROOT, name_of

TIMEOUT_SECONDS = 600
COMMANDS = [command for page in PAGES for command in pages.commands(page)]
# A benchmark is run once, as the manual first gives it.
BENCHMARKS = {pages.benchmark_of(c): c for c in reversed(COMMANDS) if pages.benchmark_of(c)}


def python(*arguments, folder):
    run = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run


@pytest.fixture(autouse=True)
def import_this_lajax(monkeypatch, tmp_path_factory):
    """Subprocesses get the lajax under test, not an installed copy, and no more of the checkout."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "lajax").symlink_to(ROOT / "lajax")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.mark.slow_docs
@pytest.mark.parametrize("page", [p for p in PAGES if pages.blocks(p, "python")], ids=name_of)
def test_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n\n".join(pages.blocks(page, "python")), encoding="utf-8")
    run = python("page.py", folder=tmp_path)
    if "ConvergenceWarning" not in pages.markdown(page):
        assert "ConvergenceWarning" not in run.stderr


@pytest.mark.benchmark_commands
@pytest.mark.parametrize("module", sorted(BENCHMARKS))
def test_benchmark_commands_run(module):
    # The tests must pass without a posteriordb checkout.
    command = re.sub(r"--posteriordb[ =]\S+", "", BENCHMARKS[module])
    assert python(*shlex.split(command)[1:], "--quick", folder=ROOT).stdout


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_goes_unrun(page):
    assert pages.languages(page) <= {"python", "sh", "text", "math", "toml"}, (
        "Label output as text."
    )
    run_by_ci = {line.strip() for line in (ROOT / ".ci" / "run").read_text().splitlines()}
    others = {command for command in pages.commands(page) if not pages.benchmark_of(command)}
    assert not others - run_by_ci, "A command must be a benchmark, or a line of .ci/run."


@pytest.mark.slow_docs
def test_the_example_finds_the_posterior(tmp_path):
    output = python(ROOT / "examples" / "lotka_volterra.py", folder=tmp_path).stdout
    assert "Converged" in output
    assert int(re.search(r"solved (\d+) times", output)[1]) <= 250
    # Means and sds by importance sampling on the exact posterior, with an effective size of 7,400.
    # With the example's own Monte Carlo error, 0.1 sd is over four standard errors.
    exact = {
        "hare_birth": (0.5437, 0.0618),
        "predation": (0.02750, 0.00406),
        "lynx_death": (0.8019, 0.0878),
        "lynx_growth": (0.02398, 0.00348),
        "hare_noise": (0.2455, 0.0421),
    }
    for name, (mean, sd) in exact.items():
        estimate = float(re.search(rf"^{name} +(\S+)", output, re.MULTILINE)[1])
        assert estimate == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.slow_docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebooks_run(path):
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=TIMEOUT_SECONDS, resources={"metadata": {"path": path.parent}}
    )
    # With no kernel specs to find, Jupyter uses this interpreter and not one the user registered.
    client.km = client.create_kernel_manager()
    client.km.kernel_spec_manager.kernel_dirs = []
    client.execute()
    assert "ConvergenceWarning" not in str([cell.get("outputs") for cell in notebook.cells])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebooks_are_stored_with_clean_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error"
        assert not re.search(r"(?<![\w.:/])/\w+/", text), "An output shows a machine's path."
