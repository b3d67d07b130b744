"""The rounds benchmark gives the smoother the same wait as lajax, and uses it rightly."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import lajax
from benchmarks import measurements
from benchmarks.calibration.priors import Normal
from benchmarks.calibration.reference import Reference
from benchmarks.calibration.tuning import BANDS
from benchmarks.rounds import methods
from benchmarks.rounds.__main__ import main


@pytest.fixture(autouse=True)
def private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_the_smoother_is_exact_on_a_linear_gaussian_problem():
    problem = methods.load("unmixing")
    family = replace(problem.family, priors=dict.fromkeys(problem.names, Normal(0, 1)))
    covariance = np.linalg.inv(np.eye(6) + BANDS @ BANDS.T / family.noise_scale**2)
    mean = covariance @ BANDS @ problem.data / family.noise_scale**2
    sd = np.sqrt(np.diag(covariance))
    exact = Reference(mean, sd, mean + np.outer([-1.645, 1.645], sd), 0.0)
    linear = SimpleNamespace(family=family, data=problem.data, reference=exact)
    assert methods.measure_smoother(linear, workers=3000, seed=0, rounds=2).accurate


def test_the_smoother_gets_the_rounds_that_lajax_took(monkeypatch, tmp_path):
    def sample(seed, model, prior, executor, progress):
        model.simulate(np.ones(4))
        diagnostics = SimpleNamespace(num_rounds={1: 100, 64: 7}[executor._max_workers])
        return SimpleNamespace(
            draws=np.ones((4, 10, 4)), converged=False, log_evidence=0.0, diagnostics=diagnostics
        )

    monkeypatch.setattr(lajax, "sample", sample)
    main(["--problems", "biexponential", "--workers", "1", "64", "--out", str(tmp_path / "a.csv")])
    rows = measurements.read(tmp_path / "a.csv")
    assert [(row.method, row.workers, row.rounds, row.calls, row.converged) for row in rows] == [
        ("lajax", 1, 100, 1, False),
        ("ES-MDA", 1, 91, 91, None),
        ("lajax", 64, 7, 1, False),
        ("ES-MDA", 64, 7, 448, None),
    ]


@pytest.mark.parametrize("line", ["--workers 0", "--seeds -1", "--out nowhere/a.csv"])
def test_bad_options_are_refused(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
