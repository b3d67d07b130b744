"""`AskTell`: the run of `sample`, across processes, orders and mistakes."""

import contextlib
import pickle
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lajax
from lajax import AskTell
from lajax.models import requests as request_store
from lajax.models.counts import read_counts
from lajax.sampler.pipeline import Pipeline

ROOT = Path(__file__).parents[2]
PRIOR = {"a": (-6, 6), "b": (-6, 6)}
OPTIONS = {"prior": PRIOR, "batch_size": 8, "num_draws": 400, "progress": False}


def model(p):
    if p["a"] > 5:
        return np.nan
    return -0.5 * ((p["a"] - 1) / 0.5) ** 2 - 0.5 * (p["b"] - p["a"]) ** 2, {"sum": p["a"] + p["b"]}


def tell_all(run, requests, model=model):
    for request in reversed(requests):
        run.tell(request.id, model(request.position))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run whose first rounds each had a new object, and its store after three rounds."""
    folder, asked = tmp_path_factory.mktemp("asked"), []
    while True:
        if len(asked) == 3:
            shutil.copy(folder / "store", folder / "early")
        if len(asked) <= 3:
            run = AskTell(0, store=folder / "store", **OPTIONS)
        if not (requests := run.ask()):
            return run.result(), asked, folder
        asked.append(requests)
        tell_all(run, requests)


def test_it_makes_the_calls_and_the_draws_of_sample(finished):
    result, asked, _ = finished
    expected = lajax.sample(0, model, **OPTIONS)
    ids = [request.id for requests in asked for request in requests]
    assert ids == list(range(1, 1 + expected.num_evaluations))
    assert result.converged and result.num_evaluations == len(ids)
    np.testing.assert_equal(result.draws, expected.draws)
    np.testing.assert_equal(result.derived, expected.derived)


def test_a_new_object_finds_the_run_finished(finished):
    result, _, folder = finished
    run = AskTell(0, store=folder / "store", **OPTIONS)
    assert run.ask() == []
    np.testing.assert_equal(run.result().draws, result.draws)
    failed = result.diagnostics.num_nan
    assert read_counts(folder / "store") == (result.num_evaluations, 0, failed) and failed


@pytest.fixture
def early(finished, tmp_path):
    return shutil.copy(finished[2] / "early", tmp_path / "store")


def test_an_early_result_is_not_converged_and_asks_for_nothing(early):
    counts = read_counts(early)
    with pytest.warns(lajax.ConvergenceWarning, match="not finished"):
        result = AskTell(0, store=early, **OPTIONS).result()
    assert not result.converged and result.num_evaluations == counts.told
    assert read_counts(early) == counts


def test_a_run_that_left_the_stored_path_does_not_leave_it_again(early):
    """Another key stands in for another machine's rounding."""
    steady, rounds = AskTell(1, store=shutil.copy(early, f"{early}2"), **OPTIONS), []
    for _ in range(3):
        for run in (steady, AskTell(1, store=early, **OPTIONS)):
            rounds.append(run.ask())
            tell_all(run, rounds[-1])
        assert rounds[-1] == rounds[-2] != []


def test_the_budget_is_for_all_processes_together(early):
    budget = read_counts(early).told + 5
    run = AskTell(0, store=early, max_evaluations=budget, **OPTIONS)
    while requests := run.ask():
        tell_all(run, requests)
    assert read_counts(early).told <= budget


@pytest.fixture
def waiting(tmp_path):
    run = AskTell(0, store=tmp_path / "store", **OPTIONS)
    return run, run.ask(), tmp_path / "store"


def test_pending_requests_are_given_again_without_a_replay(waiting, monkeypatch):
    run, requests, path = waiting
    monkeypatch.delattr(Pipeline, "run")
    other = pickle.loads(pickle.dumps(run))
    tell_all(other, requests[1::2])
    assert AskTell(0, store=path, **OPTIONS).ask() == run.ask() == requests[::2]
    assert read_counts(path)[:2] == (len(requests[1::2]), len(requests[::2]))


@pytest.mark.parametrize(
    ("number", "value", "message"),
    [
        (999, 0.0, "no request with the id 999"),
        ("2", 0.0, "id must be an integer"),
        (2, [1.0, 2.0], r"request 2.*one number.*\(2,\)"),
        (2, None, "request 2.*real numbers"),
        (2, (0.0, {"other": 1.0}), r"request 2.*\['other'\], but earlier \['sum'\]"),
        (2, (0.0, {"sum": [1.0, 2.0]}), "request 2.*'sum' has shape"),
        (2, lajax.WithGradient((0.0, {"sum": 1.0}), [1.0]), "request 2.*gradient"),
        (1, (-1.5, {"sum": 1.0}), "request 1.*another value"),
        (1, (-1.0, {"sum": 2.0}), "request 1.*another value"),
        (1, np.nan, "request 1.*another value"),
    ],
)
def test_a_bad_value_changes_nothing(waiting, number, value, message):
    run, _, path = waiting
    for _ in range(2):
        run.tell(np.int64(1), (-1.0, {"sum": 1.0}))
    before = path.read_bytes()
    with pytest.raises((TypeError, ValueError), match=message):
        run.tell(number, value)
    assert path.read_bytes() == before and read_counts(path).told == 1


@pytest.mark.parametrize(
    "change",
    [
        {"prior": PRIOR | {"a": (-6, 7)}},
        {"prior": PRIOR | {"a": stats.truncnorm(-6, 6)}},
        {"logprior_fn": lambda p: -(p["b"] ** 2)},
    ],
)
def test_another_prior_is_refused_while_requests_are_pending(waiting, change):
    run, requests, path = waiting
    before = path.read_bytes()
    with pytest.raises(ValueError, match="pending.*another prior"):
        AskTell(0, store=path, **OPTIONS | change)
    assert path.read_bytes() == before
    same = AskTell(0, store=path, **OPTIONS | {"prior": PRIOR | {"a": stats.uniform(-6, 12)}})
    tell_all(same, requests)
    AskTell(0, store=path, **OPTIONS | change)


def test_two_that_ask_at_once_get_one_round(tmp_path, monkeypatch):
    slow, quick = (AskTell(key, store=tmp_path / "store", **OPTIONS) for key in (0, 1))
    add, first = slow._store.ask, []
    monkeypatch.setattr(slow._store, "ask", lambda *x: (first.extend(quick.ask()), add(*x)))
    assert slow.ask() == first and read_counts(tmp_path / "store").pending == len(first) > 0


def test_a_repeat_is_a_request_of_its_own(tmp_path):
    rng, seen = np.random.default_rng(0), []
    while len(seen) == len(set(seen)) < 40:
        run = AskTell(0, 1.0, store=tmp_path / "store", progress=False)
        requests = run.ask()
        tell_all(run, requests, lambda x: -(x**2) + 0.3 * rng.normal())
        seen += [request.position for request in requests]
    assert len(set(seen)) < len(seen) == read_counts(tmp_path / "store").told
    assert AskTell(0, 1.0, store=tmp_path / "store").ask()[0].id == len(seen) + 1


def test_a_reader_costs_no_value(waiting, monkeypatch):
    run, requests, path = waiting
    monkeypatch.setattr(request_store, "TELL_WAIT_SECONDS", 0.01)
    with contextlib.closing(sqlite3.connect(path)) as reader:
        cursor = reader.execute("SELECT * FROM requests")
        cursor.fetchone()
        run.tell(1, -1.0), run.tell(1, -1.0)
        with pytest.raises(ValueError, match="another value"):
            run.tell(1, -2.0)
        assert run.ask() == requests[1:] and read_counts(path).told == 1
        cursor.close()
    run.tell(2, -1.0)
    assert read_counts(path).told == 2 and not Path(f"{path}-pending").exists()


def test_a_simulators_outputs_keep_their_labels_and_derivatives():
    def simulate(a, order):
        heads = pd.Series({"x": a, "y": 2 * a, "dry": np.nan})[order]
        return lajax.WithGradient(lajax.Estimate(heads, 0.1), pd.Series({"y": 2, "x": 1, "dry": 0}))

    observed = lajax.Observations(pd.Series({"y": 2.0, "x": 1.0}), sd="b")
    prior = {"a": (-6, 6), "b": (0.1, 1)}
    run = AskTell(0, prior=prior, logdensity_fn=observed, inputs=lambda p: p["a"], progress=False)
    first, second, third, *_ = run.ask()
    with pytest.raises(ValueError, match="logdensity_fn cannot take"):
        run.tell(first.id, np.ones(5))
    run.tell(first.id, simulate(first.position, ["x", "y", "dry"]))
    run.tell(first.id, simulate(first.position, ["dry", "y", "x"]))
    run.tell(second.id, simulate(second.position, ["dry", "y", "x"]))
    for wrong in (np.ones(5), pd.Series({"x": 1.0, "y": 2.0, "z": 3.0})):
        with pytest.raises(ValueError, match="earlier outputs"):
            run.tell(third.id, wrong)
    outcome = run._store.load()[1].outcome
    np.testing.assert_equal(outcome.value, [second.position, 2 * second.position, np.nan])
    np.testing.assert_equal(outcome.gradient[:, 0], [1, 2, 0])
    np.testing.assert_equal(outcome.sd, [0.1, 0.1, np.nan])


def test_a_mistaken_call_is_named():
    with pytest.raises(TypeError, match="takes no model"):
        AskTell(0, model, prior=PRIOR)
    with pytest.raises(TypeError, match="executor"):
        AskTell(0, prior=PRIOR, executor=2)
    with pytest.raises(ValueError, match="batch_size"):
        AskTell(0, prior=PRIOR, batch_size=0)
    with pytest.raises(ValueError, match="Nothing has been told"):
        AskTell(0, prior=PRIOR).result()


# Eight processes tell every pending request, and each is killed at a random SQL statement.
TELLERS = """
import itertools, os, random, sqlite3, sys
from lajax.sampler.ask_tell import AskTell

run = AskTell(0, prior={"a": (-6, 6), "b": (-6, 6)}, store=sys.argv[1])

def connect(*arguments, connect=sqlite3.connect, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")
    database.set_trace_callback(lambda _: next(count) == last and os.kill(os.getpid(), 9))
    return database

for wave in itertools.count():
    if not (requests := run.ask()) or requests[0].id > int(sys.argv[2]):
        break
    for teller in range(8):
        if os.fork() == 0:
            rng = random.Random(8 * wave + teller)
            count, last, sqlite3.connect = itertools.count(), rng.randrange(70), connect
            for request in rng.sample(requests, len(requests)):
                run.tell(request.id, -request.position["a"] ** 2)
                os.write(1, b"%d " % request.id)
            os._exit(0)
    for _ in range(8):
        os.write(1, b"status%d " % os.waitstatus_to_exitcode(os.wait()[1]))
    os.write(1, b"".join(b"pending%d " % x.id for x in run._store.queue().pending) + b"\\n")
"""


def test_eight_tellers_that_are_killed_lose_nothing(waiting):
    _, requests, path = waiting
    command = [sys.executable, "-c", TELLERS, path, str(len(requests))]
    log = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    told = set()
    for wave in map(str.split, log.splitlines()):
        told |= {word for word in wave if word.isdigit()}
        assert not told & {word[7:] for word in wave if word.startswith("pending")}
        assert {word for word in wave if word.startswith("status")} <= {"status0", "status-9"}
    assert log.count("status-9") >= 8 and told
    with contextlib.closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT value FROM evaluations ORDER BY sequence").fetchall()
    values = [np.frombuffer(value, "<f8").item() for (value,) in rows]
    assert values == [-(request.position["a"] ** 2) for request in requests]


def test_counts_are_read_without_jax(waiting):
    code = (
        "import sys; from lajax.models.counts import read_counts; "
        "print(read_counts(sys.argv[1]).pending, 'jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code, waiting[2]], cwd=ROOT, capture_output=True)
    assert done.stdout.split() == [b"%d" % len(waiting[1]), b"False"]
