"""Every run of the program so far, whatever the data and priors were then.

The sampler's store fits one set of parameters and outputs, and retraces one calibration. So when
the data, priors or seed change, a new *calibration* begins with a new store, and is given all the
earlier runs that hold the outputs it needs. docs/formats.md describes the tables.
"""

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lajax.cli.errors import InputError

HISTORY, STORE, LOCK = "runs.sqlite", "calls.sqlite", "lock"
VERSION = 1
# An output file up to this size is kept, so that other data can be paired with it later.
# A higher limit reuses more runs, and takes more of the disk.
MAX_KEPT_BYTES = 2_000_000
WAIT_SECONDS = 60.0

TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS needs (id INTEGER PRIMARY KEY, names TEXT NOT NULL UNIQUE);
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, inputs TEXT NOT NULL, needs INTEGER NOT NULL,
    outputs BLOB, failure TEXT, request TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS files (
    run INTEGER NOT NULL, name TEXT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (run, name));
PRAGMA user_version = {VERSION};
COMMIT;
"""


class PastRun(NamedTuple):
    id: int
    inputs: dict[str, float]
    needs: list[str]
    """The name of each of the `outputs`."""
    outputs: np.ndarray | None
    failure: str | None
    """The key of [model] by which it was taken for zero density."""
    request: str | None
    """The name of its folder, if it came through `ask` and `tell`."""


class History:
    """Each method is one transaction, so threads and processes can share the file."""

    def __init__(self, out: Path) -> None:
        self.path = out / HISTORY
        with self._open() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                raise InputError(f"{self.path} was written by a newer lajax. Upgrade this one.")
            if version < VERSION:
                database.executescript(TABLES)

    def get(self, key: str) -> Any:
        with self._open() as database:
            found = database.execute("SELECT value FROM metadata WHERE key = ?", [key]).fetchone()
        return found and json.loads(found[0])

    def set(self, **entries: Any) -> None:
        with self._open() as database:
            rows = [(key, json.dumps(value)) for key, value in entries.items()]
            database.executemany("INSERT OR REPLACE INTO metadata VALUES (?, ?)", rows)

    def add(
        self,
        inputs: Mapping[str, float],
        needs: Sequence[str],
        outputs: np.ndarray | None = None,
        contents: Mapping[str, bytes] | None = None,
        failure: str | None = None,
        request: str | None = None,
    ) -> None:
        """Record one run, unless its `request` has been answered already."""
        names, blob = (
            json.dumps(needs),
            None if outputs is None else outputs.astype("<f8").tobytes(),
        )
        small = {name: x for name, x in (contents or {}).items() if len(x) <= MAX_KEPT_BYTES}
        packed = {name: zlib.compress(content, 1) for name, content in small.items()}
        with self._open() as database:
            database.execute("INSERT OR IGNORE INTO needs (names) VALUES (?)", [names])
            added = database.execute(
                "INSERT OR IGNORE INTO runs SELECT NULL, ?, id, ?, ?, ? FROM needs WHERE names = ?",
                [json.dumps(inputs), blob, failure, request, names],
            )
            if added.rowcount:
                rows = [(added.lastrowid, name, content) for name, content in packed.items()]
                database.executemany("INSERT INTO files VALUES (?, ?, ?)", rows)

    def runs(self) -> list[PastRun]:
        with self._open() as database:
            rows = database.execute("SELECT * FROM runs ORDER BY id").fetchall()
            needs = {key: json.loads(x) for key, x in database.execute("SELECT * FROM needs")}
        return [
            PastRun(key, json.loads(inputs), needs[n], x and np.frombuffer(x, "<f8"), *rest)
            for key, inputs, n, x, *rest in rows
        ]

    def counts(self) -> tuple[int, int]:
        """How many runs succeeded, and how many were taken for zero density."""
        with self._open() as database:
            return database.execute("SELECT count(outputs), count(failure) FROM runs").fetchone()

    def content(self, run: int, name: str) -> bytes | None:
        """An output file of a run, if it was kept."""
        with self._open() as database:
            query = "SELECT content FROM files WHERE run = ? AND name = ?"
            found = database.execute(query, [run, name]).fetchone()
        return found and zlib.decompress(found[0])

    def forget_failures(self) -> None:
        with self._open() as database:
            database.execute("DELETE FROM runs WHERE failure IS NOT NULL")

    @contextlib.contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            database = sqlite3.connect(self.path, timeout=WAIT_SECONDS)
            with contextlib.closing(database), database:
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use {self.path}: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged: {error}. Restore a copy, or choose another --out."
            ) from None


@contextlib.contextmanager
def locked(out: Path, wait: float = 2.0) -> Iterator[None]:
    """Keep other runs out of the folder. The system releases the lock however this one ends."""
    if not (out / LOCK).exists():
        (out / LOCK).touch()  # Its error, unlike SQLite's, says why it cannot be made.
    database = sqlite3.connect(out / LOCK, timeout=wait, isolation_level=None)
    with contextlib.closing(database):
        try:
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise OSError(f"Cannot lock {out / LOCK}: {error}.") from None
            raise InputError(
                f"Another lajax is running in {out}. Wait for it, or choose another --out."
            ) from None
        yield


def is_locked(out: Path) -> bool:
    try:
        with locked(out, wait=0):
            return False
    except InputError:
        return True
