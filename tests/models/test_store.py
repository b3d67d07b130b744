import contextlib
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest

from lajax import AskTell, ForwardModel
from lajax.models import schema
from lajax.models.counts import read_counts
from lajax.models.evaluator import ReplayEnded
from lajax.models.store import Store
from lajax.models.store_file import sqlite_uri
from lajax.target.layout import Layout

TESTS = Path(__file__).parents[1]


def bowl(x):
    return -0.5 * np.sum(x**2, axis=-1)


def simulator(simulate, inputs=None):
    return ForwardModel(simulate, lambda position, output: 0.0, inputs)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run #1?.db"


@pytest.fixture
def filled(path, evaluate, points):
    with evaluate(bowl, store=path) as evaluator:
        evaluator(points[:4])
    return path


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def test_each_evaluation_is_committed_before_the_next_call(evaluate, points, path):
    def count_rows(x):
        return execute(path, "SELECT count(*) FROM evaluations")[0][0]

    with evaluate(count_rows, store=path) as evaluator:
        assert evaluator(points).tolist() == list(range(8))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("verify", [True, False])
def test_a_run_replays_and_then_carries_on(evaluate, points, filled, log, verify):
    with evaluate(log.wrap(bowl), store=filled, verify_store=verify) as evaluator:
        evaluator(points[:2])
        np.testing.assert_array_equal(evaluator.positions, points[:2])
        np.testing.assert_array_equal(evaluator.everything()[0], points[:4])
        np.testing.assert_array_equal(evaluator(points[2:]), bowl(points[2:]))
    assert evaluator.num_evaluations == len(log.lines) == 4 + verify
    np.testing.assert_array_equal(evaluator.positions, points)


def test_another_run_is_shown_everything_in_the_order_asked(evaluate, points, path):
    def last_is_fastest(x):
        time.sleep(0.03 * (8 - x[0]))
        return bowl(x)

    with ThreadPoolExecutor(4) as pool, evaluate(last_is_fastest, store=path, executor=pool) as run:
        run(points[:4])
    with evaluate(bowl, store=path, verify_store=False) as evaluator:
        with pytest.raises(ReplayEnded):
            evaluator(points[5:])
        assert evaluator.num_evaluations == 0
        np.testing.assert_array_equal(evaluator.positions, points[:4])
        np.testing.assert_array_equal(evaluator(points), bowl(points))
    assert evaluator.num_evaluations == 4


def test_a_run_that_can_pay_for_nothing_is_shown_everything(evaluate, points, filled):
    with evaluate(bowl, store=filled, max_evaluations=1) as evaluator:
        np.testing.assert_array_equal(evaluator.positions, points[:4])
    with pytest.warns(match="no call to verify"), evaluate(bowl, store=filled, max_evaluations=0):
        pass


def test_added_evaluations_and_failures_are_stored(evaluate, points, path):
    model = simulator(lambda x: np.nan if x[0] == 0 else np.outer(x, x))
    with evaluate(model, store=path) as first:
        first(points[:2])
        first.add(points[2:3], [np.outer(points[2], points[2])])
    with evaluate(model, store=path) as second:
        np.testing.assert_array_equal(second(points[:3]), first.values)
    assert second.num_evaluations == 1 and first.values.shape == (3, 2, 2)


def test_the_model_may_change_folder(evaluate, points, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    with evaluate(lambda x: monkeypatch.chdir(tmp_path / "case") or 0, store="run.db") as evaluator:
        evaluator(points)
    assert execute(tmp_path / "run.db", "SELECT count(*) FROM evaluations") == [(8,)]


@pytest.mark.parametrize(
    ("before", "after", "is_same"),
    [
        (bowl, lambda x: bowl(x) * (1 + 1e-13), True),
        (lambda x: np.float32(bowl(x) - 1e4), lambda x: np.float32(bowl(x) - 1e4 + 0.002), True),
        (lambda x: bowl(x) + 1e8, lambda x: bowl(x) + 1e8 + 1e-6, True),
        (lambda x: bowl(x) + 1e8, lambda x: 1.01 * bowl(x) + 1e8, False),
        (bowl, lambda x: 1.001 * bowl(x), False),
        (bowl, lambda x: np.nan, False),
        (lambda x: -np.inf, bowl, False),
        (simulator(lambda x: x * [1e6, 1]), simulator(lambda x: x * [1e6, 1.01]), False),
        (simulator(lambda x: x), simulator(lambda x: x[:, None]), False),
    ],
)
def test_a_changed_model_is_told_from_rounding(evaluate, points, path, before, after, is_same):
    with evaluate(before, store=path) as evaluator:
        evaluator(np.vstack([np.zeros(2), points]))
    contents = path.read_bytes()
    refusal = pytest.raises(ValueError, match="model has changed.*verify_store=False")
    with contextlib.nullcontext() if is_same else refusal, evaluate(after, store=path):
        pass
    assert path.read_bytes() == contents


@pytest.mark.parametrize(
    ("model", "position"),
    [(bowl, {"a": 0, "b": 0}), (bowl, [0, 0, 0]), (bowl, [[0, 0]]), (simulator(bowl), [0, 0])],
)
def test_a_store_for_another_problem_is_refused(evaluate, filled, model, position):
    contents = filled.read_bytes()
    with pytest.raises(ValueError, match="written for"), evaluate(model, position, store=filled):
        pass
    assert filled.read_bytes() == contents


def make_foreign(path):
    path.unlink()
    execute(path, "PRAGMA journal_mode = WAL")
    execute(path, "CREATE TABLE evaluations (grade)")


def cut_to(length):
    return lambda path: path.write_bytes(path.read_bytes()[:length])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("rate,value\n1,2\n"), "not a lajax store"),
        (make_foreign, "not a lajax store"),
        (lambda path: execute(path, "PRAGMA user_version = 4"), "version 4.*Upgrade"),
        (lambda path: execute(path, "UPDATE evaluations SET value = x'00'"), "damaged"),
        (lambda path: execute(path, "DROP TABLE evaluations"), "damaged"),
        *[(cut_to(length), "truncated") for length in (50, 100, 4096, 9000, -4096, -1)],
    ],
)
def test_a_bad_file_is_refused_and_left_untouched(evaluate, filled, log, spoil, message):
    spoil(filled)
    before = {path: path.read_bytes() for path in filled.parent.iterdir()}
    with pytest.raises(ValueError, match=message), evaluate(log.wrap(bowl), store=filled):
        pass
    assert {path: path.read_bytes() for path in filled.parent.iterdir()} == before


@pytest.mark.parametrize("name", ["", "missing/run.db"])
def test_a_bad_path_is_named(evaluate, tmp_path, name):
    with pytest.raises(OSError, match="folder"), evaluate(bowl, store=tmp_path / name):
        pass


def test_a_version_1_store_still_opens(evaluate, path):
    shutil.copy(TESTS / "fixtures" / "store-v1.db", path)
    model = simulator(lambda p: p["rate"] * p["w"])
    with evaluate(model, {"rate": 0, "w": [0, 0]}, store=path) as evaluator:
        positions, values = evaluator.everything()
    np.testing.assert_array_equal(positions, [[-1, 0, 0], [2, 3, 4], [0.5, 1, -1]])
    np.testing.assert_array_equal(values, [[-np.inf, -np.inf], [6, 8], [0.5, -0.5]])


def test_a_version_2_store_still_opens(evaluate, path):
    shutil.copy(TESTS / "fixtures" / "store-v2.db", path)
    with evaluate(simulator(abs), {"rate": 0, "w": [0, 0]}, store=path, verify_store=False) as it:
        it(np.array([[-1.0, 0, 0], [2, 3, 4], [2, 3, 4]]), repeat=True)
    np.testing.assert_equal(it.values, [[-np.inf, -np.inf], [6, 8], [6.25, 8.25]])
    np.testing.assert_equal(it.sds[1:], [[0.5, 1]] * 2)
    both = [[np.nan] * 2, [3, 4], [3, 4]]
    np.testing.assert_equal(it.derived, {"total": [np.nan, 7, 7], "both": both})


def test_a_version_3_store_still_opens(path):
    shutil.copy(TESTS / "fixtures" / "store-v3.db", path)
    start, options = {"rate": 2, "w": [3, 4]}, {"logdensity_fn": max, "bounds": (-9, 9)}
    (request,) = AskTell(0, start, store=path, **options).ask()
    np.testing.assert_equal(request, (3, {"rate": 0.5, "w": [1, -1]}))
    assert read_counts(path) == (2, 1, 1)
    first, failed = (row.outcome for row in Store(path, Layout.of(start), True).load())
    output = first.structure.build(first.value)
    np.testing.assert_equal(output["heads"].to_dict(), {"north": 6, "south": 8, "dry": np.nan})
    assert output["total"] == 2 and first.derived == {"sum": 7} and np.isnan(failed.value)
    assert first.gradient.tolist() == [[3, 2, 0], [4, 0, 2], [0, 0, 0], [1, 0, 0]]
    np.testing.assert_equal(first.sd, [0.5, 0.5, np.nan, 0.5])


def test_a_version_1_store_is_migrated_by_its_first_write_only(evaluate, path):
    shutil.copy(TESTS / "fixtures" / "store-v1.db", path)
    contents, position = path.read_bytes(), {"rate": 0, "w": [0, 0]}
    changed = evaluate(simulator(lambda p: p["w"]), position, store=path)
    with pytest.raises(ValueError, match="has changed"), changed:
        pass
    with evaluate(simulator(lambda p: p["rate"] * p["w"]), position, store=path) as evaluator:
        evaluator(evaluator.everything()[0])
        assert path.read_bytes() == contents
        evaluator(evaluator.positions[1:2], repeat=True)
    assert execute(path, "PRAGMA user_version") == [(3,)]
    assert execute(path, "SELECT repeat FROM evaluations ORDER BY sequence") == [(0,)] * 3 + [(1,)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_migration_keeps_what_the_user_added(path, version):
    shutil.copy(TESTS / "fixtures" / f"store-v{version}.db", path)
    for statement in (
        "ALTER TABLE evaluations ADD COLUMN remark TEXT DEFAULT 'none'",
        "UPDATE evaluations SET remark = 'odd' WHERE sequence = 1",
        "CREATE VIEW odd AS SELECT sequence FROM evaluations WHERE remark = 'odd'",
        "CREATE INDEX by_remark ON evaluations (remark)",
        "CREATE TABLE added (sequence)",
        "CREATE TRIGGER watch AFTER INSERT ON evaluations "
        "BEGIN INSERT INTO added VALUES (new.sequence); END",
    ):
        execute(path, statement)
    store = Store(path, Layout.of({"rate": 0, "w": [0, 0]}), is_simulator=True)
    store.write([store.load()[-1]._replace(sequence=9, repeat=5)])
    assert execute(path, "PRAGMA user_version") == [(3,)]
    assert execute(path, "SELECT * FROM odd") == [(1,)]
    assert execute(path, "SELECT * FROM added") == [(9,)]
    assert ("by_remark",) in execute(path, "SELECT name FROM sqlite_master")


def test_a_view_that_an_earlier_migration_broke_is_mended(path):
    shutil.copy(TESTS / "fixtures" / "store-v2.db", path)
    execute(path, 'CREATE VIEW total AS SELECT count(*) FROM "version_1"')
    Store(path, Layout.of({"rate": 0, "w": [0, 0]}), is_simulator=True).write([])
    assert execute(path, "SELECT * FROM total") == execute(path, "SELECT count(*) FROM evaluations")


def test_opening_a_store_drops_no_lock_of_this_process(evaluate, filled):
    write = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN EXCLUSIVE')"
    with reading(filled), evaluate(bowl, store=filled):
        other = subprocess.run([sys.executable, "-c", write, filled], capture_output=True)
    assert b"database is locked" in other.stderr


# Each child is killed at one more statement. A tiny cache makes SQLite write before it commits.
MIGRATIONS = """
import itertools, os, shutil, signal, sqlite3, sys
from lajax.models.store import Store
from lajax.target.layout import Layout

def connect(*arguments, connect=sqlite3.connect, **options):
    database, count = connect(*arguments, **options), itertools.count()
    database.execute("PRAGMA cache_size = 1")
    database.set_trace_callback(lambda _: next(count) == last and os.kill(os.getpid(), 9))
    return database

sqlite3.connect = connect
for last in itertools.count():
    path = shutil.copy(sys.argv[1], f"{sys.argv[1]}.{last}")
    if os.fork() == 0:
        Store(path, Layout.of({"rate": 0, "w": [0, 0]}), is_simulator=True).write([])
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


def test_the_migration_survives_a_kill_at_every_statement(path):
    shutil.copy(TESTS / "fixtures" / "store-v1.db", path)
    execute(
        path,
        "WITH n(i) AS (SELECT 3 UNION ALL SELECT i + 1 FROM n WHERE i < 999) INSERT INTO "
        "evaluations SELECT i, CAST(printf('%024d', i) AS BLOB), zeroblob(16) FROM n",
    )
    subprocess.run([sys.executable, "-c", MIGRATIONS, path], cwd=TESTS.parent, check=True)
    copies = [copy for copy in path.parent.iterdir() if copy.suffix[1:].isdigit()]
    assert len(copies) > 8
    assert any(copy.read_bytes() != path.read_bytes() and is_torn(copy) for copy in copies)
    layout = Layout.of({"rate": 0, "w": [0, 0]})
    expected = [schema.encode(row) for row in Store(path, layout, True).load()]
    for copy in copies:
        store = Store(copy, layout, is_simulator=True)
        assert list(map(schema.encode, store.load())) == expected
        store.write([])
        assert list(map(schema.encode, store.load())) == expected


def is_torn(path):
    return Path(f"{path}-journal").exists()


@contextlib.contextmanager
def reading(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        cursor = database.execute("SELECT * FROM evaluations")
        cursor.fetchone()
        yield
        cursor.close()


def test_a_reader_costs_no_evaluation(evaluate, points, filled):
    with reading(filled):
        with pytest.warns(match="-pending"), evaluate(bowl, store=filled) as evaluator:
            evaluator(points[:6])
        killed = evaluate(bowl, store=filled).__enter__()
        killed(points[:7])
        assert killed.num_evaluations == 2
    with evaluate(bowl, store=filled) as evaluator:
        np.testing.assert_array_equal(evaluator(points), bowl(points))
    assert evaluator.num_evaluations == 2
    assert execute(filled, "SELECT count(*) FROM evaluations") == [(8,)]
    assert list(filled.parent.iterdir()) == [filled]


def test_a_writers_lock_costs_no_evaluation(evaluate, points, filled):
    other = contextlib.closing(sqlite3.connect(filled))
    with evaluate(bowl, store=filled) as evaluator, other as database:
        database.execute("BEGIN EXCLUSIVE")
        evaluator(points)
    assert execute(filled, "SELECT count(*) FROM evaluations") == [(8,)]


def test_failed_points_can_be_evaluated_again(evaluate, points, path):
    with evaluate(lambda x: np.nan if x[0] % 2 else bowl(x), store=path) as evaluator:
        evaluator(points)

    def mended(x):
        return np.nan if x[0] == 1 else bowl(x)

    with evaluate(mended, store=path, retry_failed=True, may_call=lambda x: x[:, 0] < 7) as it:
        assert it.num_evaluations == 1 + 3
    with evaluate(mended, store=path) as later:
        assert np.isnan(later(points)).nonzero()[0].tolist() == [1, 7]
    np.testing.assert_equal(later.evaluations(), it.evaluations())


def test_sqlite_accepts_the_address_of_a_windows_share(tmp_path):
    assert sqlite_uri(PureWindowsPath(r"\\host\share\a b.db")) == "file:////host/share/a%20b.db"
    assert sqlite_uri(PureWindowsPath(r"C:\run.db")) == "file:///C:/run.db"
    # Read as a share, a POSIX path has its first folder for a host, and still leads to the file.
    sqlite3.connect(sqlite_uri(PureWindowsPath(f"/{tmp_path}/run.db")), uri=True).close()


# It forks a writer on request, which saves importing lajax for each. None of them uses JAX.
WRITERS = """
import os, sys
import numpy as np
from lajax.target.layout import Layout
from lajax.models.ledger import Row
from lajax.models.outputs import Outcome
from lajax.models.store import Store

for line in sys.stdin:
    start, stop = map(int, line.split())
    if os.fork() == 0:
        os.write(1, b"%d\\n" % os.getpid())
        store = Store(sys.argv[1], Layout.of(0.0), is_simulator=True)
        store.load()
        for i in range(start, stop):
            store.write([Row(i, np.array([float(i)]), 0, Outcome(np.full(1000, i), None, {}))])
            with open(sys.argv[1] + ".log", "a") as log:
                log.write(f"{i}\\n")
        os._exit(0)
"""


@pytest.fixture
def start_writer(path):
    command, pipes = [sys.executable, "-c", WRITERS, path], {"stdin": -1, "stdout": -1}
    with subprocess.Popen(command, cwd=TESTS.parent, text=True, **pipes) as parent:

        def start(first, stop):
            print(first, stop, file=parent.stdin, flush=True)
            return psutil.Process(int(parent.stdout.readline()))

        yield start


def stored_numbers(path):
    rows = Store(path, Layout.of(0.0), is_simulator=True).load()
    assert all(row.outcome.value.tolist() == [row.position[0]] * 1000 for row in rows)
    return {int(row.position[0]) for row in rows}


def wait_for(writer):
    while writer.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.005)


def test_the_store_opens_whole_after_a_kill_at_any_moment(path, start_writer):
    delays = random.Random(0)
    log = Path(f"{path}.log")
    for round in range(60):
        if round % 4 == 0:  # Some kills should land while the file is being created.
            path.unlink(missing_ok=True)
            log.write_text("")
        writer = start_writer(1000 * round, 1000 * round + 1000)
        time.sleep(delays.uniform(0, 0.3) ** 2)
        writer.kill()
        wait_for(writer)
        assert stored_numbers(path) >= set(map(int, log.read_text().split()))
    assert stored_numbers(path)


def test_two_processes_share_a_store(path, start_writer):
    for writer in [start_writer(0, 150), start_writer(100, 250)]:
        wait_for(writer)
    assert stored_numbers(path) == set(range(250))
