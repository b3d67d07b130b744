"""Evaluations in one SQLite file. docs/formats.md describes the format."""

import contextlib
import json
import math
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lajax.models.outputs import is_placeholder
from lajax.target.layout import Layout

VERSION = 1
APPLICATION_ID = b"LAJX"
# Seconds to wait for another process's write. Longer outlasts a slow network file system;
# shorter reports a forgotten lock sooner.
LOCK_WAIT_SECONDS = 60.0

SCHEMA = (
    f"PRAGMA application_id = {int.from_bytes(APPLICATION_ID)}",
    f"PRAGMA user_version = {VERSION}",
    "CREATE TABLE metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE evaluations "
    "(sequence INTEGER NOT NULL, position BLOB NOT NULL UNIQUE, value BLOB NOT NULL)",
)


class Row(NamedTuple):
    """One evaluation. `sequence` is its place in the order asked, whenever it finished."""

    sequence: int
    position: np.ndarray
    value: np.ndarray


class Store:
    """A file of evaluations. No lock is held between writes, so processes can share it."""

    def __init__(self, path: str | os.PathLike, layout: Layout, is_simulator: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"store must be a file path; got {path!r}.")
        # Absolute, because a model may change the working directory.
        self.path = Path(path).expanduser().absolute()
        self._dimension = layout.size
        shapes = zip(layout.leaf_names, layout.shapes, strict=True)
        self._description = {
            "parameters": [[name, list(shape)] for name, shape in shapes],
            "model": "simulator" if is_simulator else "log-density",
        }

    def load(self) -> list[Row]:
        """Every stored row, in the order asked. Creates the store if there is none."""
        self._check_file()
        with self._transaction("rwc") as database:
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                for statement in SCHEMA:
                    database.execute(statement)
            else:
                self._check_whole(database)
            for key, value in self._description.items():
                self._agree(database, key, value)
            shape = tuple(self._read(database, "output_shape") or ())
            query = "SELECT sequence, position, value FROM evaluations ORDER BY sequence, position"
            return [self._decode(row, shape) for row in database.execute(query)]

    def write(self, rows: Iterable[Row]) -> None:
        """Commit `rows` to disk. Those already there are skipped."""
        with self._transaction("rw") as database:
            for sequence, position, value in rows:
                if not is_placeholder(value):
                    self._agree(database, "output_shape", list(value.shape))
                database.execute(
                    "INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)",
                    (sequence, position.astype("<f8").tobytes(), value.astype("<f8").tobytes()),
                )

    @contextlib.contextmanager
    def _transaction(self, mode: str) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.as_uri()}?mode={mode}"
        try:
            database = sqlite3.connect(
                address, timeout=LOCK_WAIT_SECONDS, isolation_level=None, uri=True
            )
            with contextlib.closing(database):
                database.execute("BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname in ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"):
                raise self._damaged(str(error)) from error
            raise OSError(f"Cannot write to the store {self.path}: {error}.") from error

    def _check_file(self) -> None:
        """Read the header directly: SQLite may alter a foreign database just by opening it."""
        if self.path.is_dir():
            raise IsADirectoryError(f"store must name a file, but {self.path} is a folder.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder for the store {self.path} does not exist.")
        exists = self.path.exists()
        if not os.access(self.path.parent, os.W_OK) or exists and not os.access(self.path, os.W_OK):
            raise PermissionError(f"The store {self.path} and its folder must be writable.")
        if not exists or self.path.stat().st_size == 0:
            return
        with self.path.open("rb") as file:
            header = file.read(100)
        is_sqlite = header.startswith(b"SQLite format 3\0")
        if is_sqlite and len(header) < 100:
            raise self._damaged("it ends inside its header")
        if not is_sqlite or header[68:72] != APPLICATION_ID:
            raise self._refused("is not a lajax store", "Give store another path")
        if (version := int.from_bytes(header[60:64])) > VERSION:
            raise self._refused(
                f"has format version {version}, newer than this lajax reads ({VERSION})",
                "Upgrade lajax",
            )

    def _check_whole(self, database: sqlite3.Connection) -> None:
        pages, page_size, verdict = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "page_size", "quick_check")
        )
        if self.path.stat().st_size < pages * page_size:
            raise self._damaged("its last page is cut short")
        if verdict != "ok":
            raise self._damaged("it fails SQLite's integrity check")

    def _agree(self, database: sqlite3.Connection, key: str, value: Any) -> None:
        """Record `value` under `key`, or refuse the store if it says otherwise."""
        stored = self._read(database, key)
        if stored is None:
            database.execute("INSERT INTO metadata VALUES (?, ?)", (key, json.dumps(value)))
        elif stored != value:
            raise self._refused(
                f"was written for {key.replace('_', ' ')} {stored}, but this run has {value}",
                "Give each model a store of its own",
            )

    def _read(self, database: sqlite3.Connection, key: str) -> Any:
        found = database.execute("SELECT value FROM metadata WHERE key = ?", (key,)).fetchone()
        try:
            return json.loads(found[0]) if found else None
        except ValueError:
            raise self._damaged(f"its {key} cannot be read") from None

    def _decode(self, columns: tuple[int, bytes, bytes], shape: tuple[int, ...]) -> Row:
        sequence, position, value = columns
        try:
            point = np.frombuffer(position, "<f8").reshape(self._dimension)
            output = np.frombuffer(value, "<f8")
            return Row(sequence, point, output.reshape(() if is_placeholder(output) else shape))
        except (TypeError, ValueError):
            raise self._damaged(
                f"a row does not hold {self._dimension} + {math.prod(shape)} numbers"
            ) from None

    def _damaged(self, detail: str) -> ValueError:
        return self._refused(
            f"is truncated or damaged ({detail})", "Restore a copy, or give store another path"
        )

    def _refused(self, reason: str, remedy: str) -> ValueError:
        return ValueError(f"The store {self.path} {reason}. It was left untouched. {remedy}.")
