import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.compare import records, table, worker
from benchmarks.compare.__main__ import main
from benchmarks.compare.methods import DOUBLINGS, Estimate
from benchmarks.compare.records import Row, Run, Status
from lajax.target.forward import ForwardModel


@pytest.fixture(scope="module")
def problem():
    problem = problems.load("skewed_2")
    return replace(problem, reference=problem.reference[:1000])


def measure(method, problem, estimates):
    return list(worker.measure(Run(method, problem.name, 0), problem, estimates, worker.Meter()))


def test_the_command_adds_its_runs_to_earlier_results(tmp_path, monkeypatch, capsys):
    earlier = Row("pyvbmc", "skewed_2", 0, Status.FINISHED, 80, 0.01, 0.04, True, 20.0, 0.0)
    records.merge(tmp_path / "compare.csv", [earlier])
    monkeypatch.setitem(sys.modules, "pyvbmc", None)  # as if it were not installed

    options = "--methods random-walk pyvbmc --problems skewed_2 --seeds 0 --output"
    main([*options.split(), str(tmp_path)])

    kept, *walk = records.read(tmp_path / "compare.csv")
    assert kept == earlier
    assert [row.calls for row in walk] == [calls + 1 for calls in DOUBLINGS[: len(walk)]]
    assert [row.errors.accurate for row in walk] == [False] * (len(walk) - 1) + [True]
    assert "pip install pyvbmc" in capsys.readouterr().err
    assert "| skewed_2 | emcee | not run |" in (tmp_path / "compare.md").read_text()
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "options", ["--cpu-limit 0", "--seeds -1", "--problems garch", "--posteriordb nowhere"]
)
def test_bad_options_are_refused_before_any_run(options, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        main([*options.split(), "--output", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_the_cpu_limit_is_a_result():
    pytest.importorskip("emcee")
    *_, last = worker.launch(Run("emcee", "skewed_20", 0), None, cpu_limit=0.2)
    assert last.status == Status.CPU_LIMIT
    assert last.calls > 0
    assert last.errors is None


def test_a_dead_process_is_a_result():
    (row,) = worker.launch(Run("emcee", "banana", 0), None, cpu_limit=10)
    assert row.status == Status.CRASHED
    assert "no problem 'banana'" in row.note


def test_a_crash_is_recorded_with_its_calls(problem):
    def estimates(problem, seed):
        problem.logdensity(problem.start)
        yield Estimate(np.linalg.cholesky(-np.eye(2)))

    (row,) = measure("pyvbmc", problem, estimates)
    assert (row.status, row.calls) == (Status.CRASHED, 1)
    assert row.note.startswith("LinAlgError")


def test_a_run_that_is_never_accurate_ends_at_the_cap(problem):
    rows = measure("emcee", problem, lambda *_: (Estimate(problem.start) for _ in DOUBLINGS))
    assert [row.status for row in rows[:-1]] == [Status.DOUBLED] * (len(DOUBLINGS) - 1)
    assert rows[-1].status == Status.CALL_CAP


@pytest.mark.parametrize(("method", "calls"), [("lajax", 0), ("lajax-forward", 1)])
def test_only_the_forward_method_gets_the_counted_simulator(problem, method, calls):
    def estimates(problem, seed):
        if problem.forward_model:
            problem.forward_model.simulate(problem.start)
        yield Estimate(problem.reference)

    model = ForwardModel(np.sin, lambda _, output: output.sum())
    (row,) = measure(method, replace(problem, forward_model=model), estimates)
    assert (row.status, row.calls) == (Status.FINISHED, calls)


def test_model_and_scoring_time_are_not_the_samplers(monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    monkeypatch.setattr(time, "thread_time", lambda: clock[0] - 50)

    def spend(seconds):
        clock[0] += seconds

    meter = worker.Meter()
    spend(1)
    meter.wrap(spend)(2)
    with meter.paused():
        spend(4)
    assert (meter.calls, meter.sampler_seconds, meter.model_seconds) == (1, 1, 2)


def test_a_rerun_replaces_all_rows_of_that_run_only(tmp_path):
    path = tmp_path / "compare.csv"
    other = Row("emcee", "garch", 1, Status.CRASHED, 0, converged=False, note='a "b", c')
    old = [Row("emcee", "garch", 0, status) for status in (Status.DOUBLED, Status.FINISHED)]
    new = Row("emcee", "garch", 0, Status.CPU_LIMIT)
    records.merge(path, [*old, other])
    records.merge(path, [new])
    assert records.read(path) == [new, other]


def test_the_table_counts_failed_runs_against_a_method():
    rows = [
        Row("pyvbmc", "garch", 0, Status.FINISHED, 100, 0.02, 0.1, True, 30.0),
        Row("pyvbmc", "garch", 1, Status.FINISHED, 120, 0.04, 0.3, True, 40.0),
        Row("pyvbmc", "garch", 2, Status.CRASHED, 10, sampler_seconds=1.0),
    ]
    line = "| garch | PyVBMC | 110 | 0.03 | 0.20 | 1 of 3 | 2 of 3 | 35.0 | crashed: 1 |"
    assert line in table.render(rows).splitlines()
