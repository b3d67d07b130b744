"""The published benchmark reads a folder of problems, and records how each run ended."""

import sys
from functools import partialmethod
from types import SimpleNamespace

import numpy as np
import pytest
from nautilus import Sampler

import lajax
from benchmarks import measurements
from benchmarks.measurements import CPU_LIMIT, Row
from benchmarks.published import methods, problems
from benchmarks.published.__main__ import COLUMNS, main

# The first parameter is measured once, as 1 ± 0.5. The second is not an input, and keeps its prior.
NEIGHBOUR = """
from types import SimpleNamespace as Record
import numpy as np
from scipy import stats

def problem():
    mean, sd = np.array([1.0, 0.0]), np.array([0.5, 1.0])
    tails = stats.norm.ppf([[0.05], [0.95]], mean, sd)
    return Record(
        prior=[(-4, 6), stats.norm()],
        simulate=lambda inputs: 2 * inputs,
        loglikelihood=lambda x, outputs: -0.5 * (outputs.item() - 2) ** 2,
        truth=Record(mean=mean, sd=sd, tails=tails, log_evidence=np.log(np.pi / 200) / 2),
        num_inputs=1,
    )
"""
MODULE = "import neighbour\ndef {0}(): return neighbour.problem()\nPROBLEMS = [{0}]\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "neighbour.py").write_text(NEIGHBOUR)
    for module, name in zip(problems.MODULES, ["first", "second"], strict=True):
        (tmp_path / f"{module}.py").write_text(MODULE.format(name))
    yield tmp_path
    for module in ("neighbour", *problems.MODULES):
        sys.modules.pop(module, None)


def test_both_forms_are_one_likelihood_and_are_recorded_separately(folder, monkeypatch, capsys):
    values = []

    def sample(seed, model, prior, progress):
        x = np.array([2.0, 0.3])
        is_forward = isinstance(model, lajax.ForwardModel)
        value = model.logdensity_fn(x, model.simulate(model.inputs(x))) if is_forward else model(x)
        values.append((is_forward, value))
        return SimpleNamespace(
            draws=np.random.default_rng(0).normal([1.5, 0], [0.5, 1], (4, 5000, 2)),
            converged=True,
            log_evidence=np.log(np.pi / 200) / 2 - 0.25,
            diagnostics=SimpleNamespace(num_rounds=1),
        )

    monkeypatch.setattr(lajax, "sample", sample)
    for method in ("lajax-simulator", "lajax-scalar"):
        main(["--folder", str(folder), "--out", str(folder / "a.csv"), "--methods", method])
    assert values == [(True, -2)] * 2 + [(False, -2)] * 2
    rows = measurements.read(folder / "a.csv")
    assert [(row.problem, row.calls) for row in rows] == [("first", 1), ("second", 1)] * 2
    assert [row.mean_error for row in rows] == pytest.approx([1] * 4, abs=0.03)
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("| second | lajax-simulator |") and "| 0.25 | 0 of 1 | 1 of 1 |" in last


def test_nautilus_is_scored_by_its_weighted_points(folder, monkeypatch):
    monkeypatch.setattr(methods, "LIVE_POINTS", 100)
    monkeypatch.setattr(Sampler, "__init__", partialmethod(Sampler.__init__, n_networks=0))
    problem = problems.load(folder)[0]
    row = methods.measure("nautilus", problem, 0, cpu_limit=np.inf)
    assert row.converged and row.accurate and abs(row.evidence_miss) < 0.1
    assert row.stopped_by is None and row.calls >= methods.EFFECTIVE_DRAWS

    capped = methods.measure("nautilus", problem, 0, cpu_limit=0)
    assert (capped.stopped_by, capped.converged, capped.calls) == (CPU_LIMIT, False, 100)


def test_lajax_is_stopped_at_the_limit(folder):
    row = methods.measure("lajax-scalar", problems.load(folder)[0], 0, cpu_limit=0)
    assert (row.stopped_by, row.calls, row.accurate) == (CPU_LIMIT, 0, False)


def test_a_crash_has_a_row(folder):
    problem = problems.load(folder)[0]._replace(prior=[(1, 0)])
    assert methods.measure("lajax-scalar", problem, 0, 300).stopped_by.startswith("ValueError: ")


def test_the_table_has_medians_of_the_latest_rows(tmp_path):
    def row(seed, calls, error):
        return Row("a", "b", 1, seed, calls, 7.0, None, error, error, -0.5, converged=error < 1)

    stopped = Row("a", "b", 1, 2, 9000, 300.0, stopped_by=CPU_LIMIT)
    for each in (row(0, 1, 9.0), row(1, 300, 1.0), stopped, row(0, 100, 0.0)):
        measurements.append(tmp_path / "a.csv", each)
    line = measurements.render(measurements.read(tmp_path / "a.csv"), COLUMNS).splitlines()[-1]
    assert line == "| a | b | 200 | 0.50 / 0.50 | 0.50 | 1 of 3 | 1 of 3 | 7 | CPU limit: 1 |"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "--folder"),
        ("--folder {}/nowhere", "no biology.py"),
        ("--folder {} --problems third", "choose from first, second"),
        ("--folder {} --cpu-limit 0", "must be positive"),
    ],
)
def test_bad_options_are_refused(line, message, folder, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([word.format(folder) for word in line.split()])
    assert message in capsys.readouterr().err.splitlines()[-1]
