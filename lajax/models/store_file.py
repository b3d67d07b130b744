"""The SQLite file of a store: opening it, locking it, and refusing one that is not whole."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from lajax.models import schema
from lajax.models.pending import Batch, PendingFolder

# Seconds to wait for another process's write when opening the store. Longer outlasts a slow
# network file system; shorter reports a forgotten lock sooner.
READ_WAIT_SECONDS = 60.0
HEADER_BYTES = 100


class StoreLocked(OSError):
    """Another program holds a lock on the store."""


class StoreFile:
    """No lock is held between transactions, so processes can share it."""

    def __init__(self, path: str | os.PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"store must be a file path; got {path!r}.")
        # Absolute, because a model may change the working directory.
        self.path = Path(path).expanduser().absolute()
        self._pending = PendingFolder(Path(os.path.realpath(self.path)))

    @contextlib.contextmanager
    def _reading(self) -> Iterator[tuple[sqlite3.Connection | None, list[Batch]]]:
        """The database, unless it has no tables yet, and the batches that wait beside it."""
        self._check_file()
        # Read in this order, a batch that another run is moving into the store cannot be missed.
        batches = list(self._pending.read().values())
        if not self.path.exists():
            yield None, batches
            return
        with self._transaction("DEFERRED", READ_WAIT_SECONDS) as database:
            is_new = database.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,)
            yield None if is_new else database, batches

    @contextlib.contextmanager
    def _transaction(
        self, kind: str, wait: float, mode: str = "rw"
    ) -> Iterator[sqlite3.Connection]:
        address = f"{sqlite_uri(self.path)}?mode={mode}"
        try:
            database = sqlite3.connect(address, timeout=wait, isolation_level=None, uri=True)
            with contextlib.closing(database):
                database.execute(f"BEGIN {kind}")
                yield database
                database.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise StoreLocked(f"Another program keeps the store {self.path} locked.") from error
            if error.sqlite_errorname in ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"):
                raise self._damaged(str(error)) from error
            raise OSError(f"Cannot write to the store {self.path}: {error}.") from error

    def _check_file(self) -> None:
        if self.path.is_dir():
            raise IsADirectoryError(f"store must name a file, but {self.path} is a folder.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder for the store {self.path} does not exist.")
        if not self.path.exists() or self.path.stat().st_size == 0:
            return
        application, version = self._read_header()
        if application == 0 and self.path.stat().st_size < HEADER_BYTES:
            raise self._damaged("it ends inside its header")
        if application != int.from_bytes(schema.APPLICATION_ID):
            raise self._refused("is not a lajax store", "Give store another path")
        if version > schema.VERSION:
            raise self._refused(
                f"has format version {version}, newer than this lajax reads ({schema.VERSION})",
                "Upgrade lajax",
            )

    def _read_header(self) -> tuple[int, int]:
        """The application's id and the format's version, read so that nothing can change.

        SQLite may alter a foreign database just by opening it, unless it is called immutable. And
        closing a file that Python opened would drop every POSIX lock that this process has on it.
        """
        address = f"{sqlite_uri(self.path)}?mode=ro&immutable=1"
        try:
            with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
                # This lets SQLite read a file that is shorter than it says, as during a write.
                database.execute("PRAGMA writable_schema = ON")
                (application,) = database.execute("PRAGMA application_id").fetchone()
                return application, schema.version(database)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname not in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise OSError(f"Cannot read the store {self.path}: {error}.") from error
            raise self._refused(
                "is not a lajax store, or is truncated or damaged",
                "Restore a copy, or give store another path",
            ) from None

    def _check_whole(self, database: sqlite3.Connection) -> None:
        pages, page_size, verdict = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "page_size", "quick_check")
        )
        if self.path.stat().st_size < pages * page_size:
            raise self._damaged("its last page is cut short")
        if schema.version(database) < 1:
            raise self._damaged("it has no format version")
        if verdict != "ok":
            raise self._damaged("it fails SQLite's integrity check")

    def _read_metadata(self, database: sqlite3.Connection) -> dict[str, Any]:
        entries = database.execute("SELECT key, value FROM metadata").fetchall()
        try:
            return {key: json.loads(value) for key, value in entries}
        except (TypeError, ValueError):
            raise self._damaged("its metadata cannot be read") from None

    def _damaged(self, detail: str) -> ValueError:
        return self._refused(
            f"is truncated or damaged ({detail})", "Restore a copy, or give store another path"
        )

    def _refused(self, reason: str, remedy: str) -> ValueError:
        return ValueError(f"The store {self.path} {reason}. It was left untouched. {remedy}.")


def sqlite_uri(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so a Windows share's host goes at the start of the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)
