"""Stores, workers and failures, through `lajax.sample`."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, polygamma

import lajax

KEY, START = jax.random.key(0), {"rate": 0, "w": np.zeros(2)}

MODEL = """
import numpy as np

def logdensity(p):
    return 5 * p["rate"] - np.exp(p["rate"]) - 0.5 * np.sum((p["w"] - [1, -1]) ** 2)
"""
exec(MODEL, namespace := {})
logdensity = namespace["logdensity"]

SCRIPT = f"""{MODEL}
import os, signal, sys
from pathlib import Path
import jax, lajax

log, calls_before_kill = Path(sys.argv[1]), int(sys.argv[2])

def model(p):
    if len(log.read_text().splitlines()) == calls_before_kill:
        os.kill(os.getpid(), signal.SIGKILL)
    with log.open("a") as file:
        print([float(p["rate"]), *p["w"].tolist()], file=file)
    return logdensity(p)

lajax.sample(jax.random.key(0), model, dict(rate=0, w=np.zeros(2)), store=log.with_name("run.db"))
"""


@pytest.fixture(scope="module")
def uninterrupted():
    return lajax.sample(KEY, logdensity, START)


def assert_accurate(result):
    """The rate is log-gamma. 0.1 standard deviations is over three Monte Carlo errors."""
    assert result.converged
    assert abs(result.draws["rate"].mean() - digamma(5)) < 0.1 * polygamma(1, 5) ** 0.5
    np.testing.assert_allclose(result.draws["w"].mean(axis=(0, 1)), [1, -1], atol=0.1)


def test_arviz_summarises_a_default_run(uninterrupted):
    assert_accurate(uninterrupted)
    table = arviz.summary(uninterrupted.to_arviz(), round_to=3)
    assert list(table.index) == ["rate", "w[0]", "w[1]"]
    assert table["ess_bulk"].min() > 1000


def test_a_real_result_saves_and_loads(uninterrupted, tmp_path):
    uninterrupted.save(tmp_path / "result.npz")
    np.testing.assert_equal(vars(lajax.load(tmp_path / "result.npz")), vars(uninterrupted))


def test_a_run_killed_twice_ends_as_if_it_never_was(uninterrupted, log):
    total = uninterrupted.num_evaluations
    for calls_before_kill in (total // 4, 2 * total // 3):
        command = [sys.executable, "-c", SCRIPT, log.path, str(calls_before_kill)]
        assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    calls = log.lines

    def model(p):
        calls.append(str([float(p["rate"]), *p["w"].tolist()]))
        return logdensity(p)

    resumed = lajax.sample(KEY, model, START, store=log.path.with_name("run.db"))
    np.testing.assert_equal(resumed.draws, uninterrupted.draws)
    assert (len(calls), len(set(calls))) == (total + 2, total)


def test_draws_do_not_depend_on_which_worker_finishes_first(uninterrupted):
    def erratic(p):
        time.sleep(np.random.default_rng().uniform(0, 0.02))
        return logdensity(p)

    with ThreadPoolExecutor(4) as pool:
        result = lajax.sample(KEY, erratic, START, executor=pool)
    np.testing.assert_equal(result.draws, uninterrupted.draws)
    np.testing.assert_equal(result.evaluations, uninterrupted.evaluations)


def test_evaluations_recovered_from_an_error_feed_a_store_and_another_key(uninterrupted, tmp_path):
    paid, calls = uninterrupted.num_evaluations // 2, []

    def fragile(p):
        if len(calls) == paid:
            raise ZeroDivisionError("the solver broke")
        calls.append(p)
        return logdensity(p)

    with pytest.raises(ZeroDivisionError, match="(?s)the solver broke.*rate=") as caught:
        lajax.sample(KEY, fragile, START)
    assert len(caught.value.evaluations.values) == paid

    store = tmp_path / "run.db"
    calls.pop()  # One call is left, for the check of the evaluations.
    with pytest.raises(ZeroDivisionError):
        lajax.sample(KEY, fragile, START, evaluations=caught.value.evaluations, store=store)
    result = lajax.sample(jax.random.key(1), logdensity, START, store=store)
    assert_accurate(result)
    assert len(result.evaluations.values) == paid + result.num_evaluations - 1
    assert result.num_evaluations < uninterrupted.num_evaluations


def test_a_diffrax_model_runs_in_the_users_precision():
    times, noise, dtypes = np.linspace(0.5, 2, 4), 0.05, set()

    @jax.jit
    def solve(rate):
        dtypes.add(rate.dtype)
        term, saveat = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.01, jnp.ones(()), saveat=saveat).ys

    def loglikelihood(rate, curve):
        return -0.5 * (((curve - np.exp(-times)) / noise) ** 2).sum(axis=-1)

    result = lajax.sample(KEY, lajax.ForwardModel(solve, loglikelihood), 0.5, bounds=(0, 3))
    grid = np.linspace(0, 3, 3001)
    weights = np.exp(loglikelihood(grid, np.exp(-np.outer(grid, times))))
    mean, sd = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    assert result.converged and abs(result.draws.mean() - mean) < 0.1 * sd
    assert dtypes == {jnp.zeros(()).dtype}
