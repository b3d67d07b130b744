"""Evaluations in one SQLite file. docs/formats.md describes the format."""

import contextlib
import json
import math
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lajax.models import schema
from lajax.models.ledger import Row
from lajax.models.outputs import is_placeholder
from lajax.models.pending import Batch
from lajax.models.store_file import READ_WAIT_SECONDS, StoreFile, StoreLocked
from lajax.target.layout import Layout
from lajax.target.structure import Structure

# Seconds to wait for a lock before a write goes to the pending folder instead. Longer uses the
# folder less often; shorter leaves less time in which a kill loses the evaluation.
WRITE_WAIT_SECONDS = 0.02
# The same at the end of a run, where longer leaves a pending folder behind less often.
CLOSE_WAIT_SECONDS = 1.0


class Store(StoreFile):
    """A file of evaluations, for one model's parameters."""

    def __init__(self, path: str | os.PathLike, layout: Layout, is_simulator: bool) -> None:
        super().__init__(path)
        self._dimension = layout.size
        shapes = zip(layout.leaf_names, layout.shapes, strict=True)
        self._description: dict[str, Any] = {
            "parameters": [[name, list(shape)] for name, shape in shapes],
            "model": "simulator" if is_simulator else "log-density",
        }
        if layout.texts:  # Unlike fixed numbers, these are no part of a row's position.
            self._description["fixed_strings"] = {text.name: text.plain for text in layout.texts}

    def load(self) -> list[Row]:
        """Every stored row, in the order asked. Creates a missing store; changes no other."""
        with self._reading() as (database, batches):
            self._check_writable()
            if database is not None:
                self._check_whole(database)
                records = list(schema.select(database))
                batches.insert(0, Batch(self._read_metadata(database), records))
        metadata = self._merged(*(batch.metadata for batch in batches), self._description)
        rows = [row for batch in batches for row in self._rows(batch, metadata)]
        if database is None:
            with contextlib.suppress(StoreLocked), self._writing(WRITE_WAIT_SECONDS, mode="rwc"):
                pass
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
        with self._writing(READ_WAIT_SECONDS) as database:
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
        with self._writing(wait) as database:
            self._insert(database, [batch])

    @contextlib.contextmanager
    def _writing(self, wait: float, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """A transaction that begins by updating the format and adding all that is pending."""
        with self._transaction("EXCLUSIVE", wait, mode) as database:
            schema.upgrade(database)
            pending = self._pending.read()
            self._insert(database, [*pending.values(), Batch(self._description, [])])
            yield database
        if pending:
            self._pending.remove(list(pending))

    def _insert(self, database: sqlite3.Connection, batches: list[Batch]) -> None:
        stored = self._read_metadata(database)
        metadata = self._merged(stored, *(batch.metadata for batch in batches))
        entries = [(key, json.dumps(metadata[key])) for key in metadata if key not in stored]
        database.executemany("INSERT INTO metadata VALUES (?, ?)", entries)
        rows = (row for batch in batches for row in self._rows(batch, metadata))
        schema.insert(database, map(schema.encode, rows))

    def _check_writable(self) -> None:
        paths = [self.path.parent, *[self.path] * self.path.exists()]
        if not all(os.access(path, os.W_OK) for path in paths):
            raise PermissionError(f"The store {self.path} and its folder must be writable.")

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
