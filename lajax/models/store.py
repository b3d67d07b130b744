"""Evaluations in one SQLite file. docs/formats.md describes the format."""

import contextlib
import json
import math
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from lajax.models import schema
from lajax.models.ledger import Row
from lajax.models.outputs import is_placeholder
from lajax.models.pending import Batch, PendingFolder
from lajax.target.layout import Layout
from lajax.target.structure import Structure

# Seconds to wait for another process's write when opening the store. Longer outlasts a slow
# network file system; shorter reports a forgotten lock sooner.
READ_WAIT_SECONDS = 60.0
# Seconds to wait for a lock before a write goes to the pending folder instead. Longer uses the
# folder less often; shorter leaves less time in which a kill loses the evaluation.
WRITE_WAIT_SECONDS = 0.02
# The same at the end of a run, where longer leaves a pending folder behind less often.
CLOSE_WAIT_SECONDS = 1.0
HEADER_BYTES = 100


class StoreLocked(OSError):
    """Another program holds a lock on the store."""


class Store:
    """A file of evaluations. No lock is held between writes, so processes can share it."""

    def __init__(self, path: str | os.PathLike, layout: Layout, is_simulator: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"store must be a file path; got {path!r}.")
        # Absolute, because a model may change the working directory.
        self.path = Path(path).expanduser().absolute()
        self._pending = PendingFolder(Path(os.path.realpath(self.path)))
        self._dimension = layout.size
        shapes = zip(layout.leaf_names, layout.shapes, strict=True)
        self._description = {
            "parameters": [[name, list(shape)] for name, shape in shapes],
            "model": "simulator" if is_simulator else "log-density",
        }
        if layout.texts:  # Unlike fixed numbers, these are no part of a row's position.
            self._description["fixed_strings"] = {text.name: text.plain for text in layout.texts}

    def load(self) -> list[Row]:
        """Every stored row, in the order asked. Creates a missing store; changes no other."""
        self._check_file()
        # Read in this order, a batch that another run is moving into the store cannot be missed.
        batches = list(self._pending.read().values())
        with self._transaction("DEFERRED", READ_WAIT_SECONDS, mode="rwc") as database:
            is_new = database.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,)
            if not is_new:
                self._check_whole(database)
                batches.insert(0, Batch(self._read_metadata(database), schema.select(database)))
        metadata = self._merged(*(batch.metadata for batch in batches), self._description)
        rows = [row for batch in batches for row in self._rows(batch, metadata)]
        if is_new and not rows:
            with contextlib.suppress(StoreLocked):
                self._commit(Batch(self._description, []), WRITE_WAIT_SECONDS)
        return _current(rows)

    def write(self, rows: Sequence[Row]) -> None:
        """Put `rows` on the disk, even if the store is locked. Those already there are skipped."""
        batch = self._batch(rows)
        try:
            self._commit(batch, WRITE_WAIT_SECONDS)
        except StoreLocked:
            self._pending.add(batch)

    def mark_gradients_stale(self) -> None:
        """Keep later runs from using the gradients stored so far."""
        self._commit(Batch(self._description, []), READ_WAIT_SECONDS)
        with self._transaction("EXCLUSIVE", READ_WAIT_SECONDS) as database:
            schema.mark_gradients_stale(database)

    def close(self) -> None:
        """Move pending evaluations into the store, or say where they are."""
        if not self._pending.files():
            return
        try:
            self._commit(Batch(self._description, []), CLOSE_WAIT_SECONDS)
        except StoreLocked:
            warnings.warn(
                f"Another program has the store {self.path} locked, so some evaluations are in "
                f"{self._pending.path}. Keep the two together: the next run joins them.",
                stacklevel=2,
            )

    def _batch(self, rows: Sequence[Row]) -> Batch:
        """`rows`, which share one structure, and the metadata that it takes to read them."""
        metadata = dict(self._description)
        for outcome in (row.outcome for row in rows):
            if outcome.structure is not None and "output_structure" not in metadata:
                metadata["output_structure"] = outcome.structure.part.described()
            if not is_placeholder(outcome.value):
                metadata["output_shape"] = list(outcome.value.shape)
        return Batch(metadata, list(map(schema.encode, rows)))

    def _rows(self, batch: Batch, metadata: dict[str, Any]) -> list[Row]:
        """Its rows, in the order of labels of the whole store, which has this `metadata`."""
        own, common = self._structure(batch.metadata), self._structure(metadata)
        shape = tuple(batch.metadata.get("output_shape", ()))
        rows = [self._decode(record, shape, own) for record in batch.records]
        if common is None:
            return rows
        return [row._replace(outcome=row.outcome.matched_to(common)) for row in rows]

    def _structure(self, metadata: dict[str, Any]) -> Structure | None:
        if "output_structure" not in metadata:
            return None
        try:
            return Structure.of_part(metadata["output_structure"])
        except (TypeError, KeyError, AttributeError):
            raise self._damaged("its metadata cannot be read") from None

    def _commit(self, batch: Batch, wait: float) -> None:
        """In one transaction, update the format and add `batch` and all that is pending."""
        with self._transaction("EXCLUSIVE", wait) as database:
            schema.upgrade(database)
            pending = self._pending.read()
            batches = [*pending.values(), batch]
            stored = self._read_metadata(database)
            metadata = self._merged(stored, *(x.metadata for x in batches))
            entries = [(key, json.dumps(metadata[key])) for key in metadata if key not in stored]
            database.executemany("INSERT INTO metadata VALUES (?, ?)", entries)
            rows = (row for batch in batches for row in self._rows(batch, metadata))
            schema.insert(database, map(schema.encode, rows))
        if pending:
            self._pending.remove(list(pending))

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
        exists = self.path.exists()
        if not os.access(self.path.parent, os.W_OK) or exists and not os.access(self.path, os.W_OK):
            raise PermissionError(f"The store {self.path} and its folder must be writable.")
        if not exists or self.path.stat().st_size == 0:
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

    def _merged(self, *descriptions: dict[str, Any]) -> dict[str, Any]:
        """The entries of all, or a refusal if a later one contradicts an earlier.

        Labels may come in another order, and the first order stands.
        """
        merged: dict[str, Any] = {}
        remedy = "Give each model a store of its own"
        for description in descriptions:
            first, own = self._structure(merged), self._structure(description)
            if first is not None and own is not None:
                try:
                    first.part.places_in(own.part, "output")
                except ValueError as error:
                    raise self._refused(f"is another model's: this {error}", remedy) from None
            for key, value in description.items():
                is_matched = first is not None and own is not None and key.startswith("output_")
                if (stored := merged.setdefault(key, value)) != value and not is_matched:
                    what = f"{key.replace('_', ' ')} {stored}, but this run has {value}"
                    raise self._refused(f"was written for {what}", remedy)
        return merged

    def _decode(
        self, record: schema.Record, shape: tuple[int, ...], structure: Structure | None
    ) -> Row:
        try:
            return schema.decode(record, self._dimension, shape, structure)
        except (TypeError, ValueError, AttributeError):
            raise self._damaged(
                f"a row does not hold {self._dimension} + {math.prod(shape)} numbers"
            ) from None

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


def _current(rows: list[Row]) -> list[Row]:
    """`rows` in the order asked, less the failures that have been evaluated again with success.

    Success is having more finite entries, since some may be missing from every output.
    """
    slots = [(row.position.tobytes(), row.repeat) for row in rows]
    counts = [int(np.isfinite(row.outcome.value).sum()) for row in rows]
    most = dict(sorted(zip(slots, counts, strict=True)))
    kept = [
        row for row, slot, count in zip(rows, slots, counts, strict=True) if count == most[slot]
    ]
    return sorted(kept, key=lambda row: (row.sequence, row.position.tobytes(), row.repeat))
