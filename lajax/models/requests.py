"""A store that also holds requests: points that somebody else has been asked to evaluate.

A request is pending until the store has an evaluation with its position and repeat. Each change is
one transaction, so any number of processes may ask and tell, and be killed while they do.
"""

import itertools
import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lajax.models import schema
from lajax.models.ledger import Request, Row
from lajax.models.outputs import Outcome
from lajax.models.pending import Batch
from lajax.models.schema import Asked
from lajax.models.shapes import Shapes
from lajax.models.store import Store
from lajax.models.store_file import READ_WAIT_SECONDS, StoreLocked
from lajax.target.structure import Structure

TELL_WAIT_SECONDS = 2.0
"""For a lock, before a told value goes to the pending folder. There a second, other value for the
same request could go unnoticed; but a reader's open cursor costs each value this long."""
RECENT_ROWS = 32
"""Told values that are searched for one to compare a new value's derived quantities with."""

_NEWEST_TOLD = (
    "WHERE EXISTS (SELECT 1 FROM requests AS r WHERE r.position = evaluations.position) "
    f"ORDER BY rowid DESC LIMIT {RECENT_ROWS}"
)


class Queue(NamedTuple):
    """The requests at one moment."""

    asked: list[Asked]
    pending: list[Asked]
    note: dict[str, Any]
    """What was recorded with the latest round."""
    has_outputs: bool
    """Whether any value has shown the shape of the model's output."""


class RequestStore(Store):
    def queue(self) -> Queue:
        """Refuses a store of another model. It reads no values, and creates no file."""
        with self._reading() as (database, batches):
            if database is None:
                return Queue([], [], {}, False)
            stored = self._read_metadata(database)
            waiting = [record for batch in batches for record in batch.records]
            asked, pending = schema.select_requests(database, waiting)
        metadata = self._merged(stored, *(batch.metadata for batch in batches), self._description)
        return Queue(asked, pending, metadata.get("asking", {}), "output_shape" in metadata)

    def ask(self, requests: Sequence[Request], note: dict[str, Any], seen: Queue) -> None:
        """Add a round of `requests`, unless another process has added one since `seen`."""
        last = seen.asked[-1] if seen.asked else Asked(0, 0, 0, b"", 0)
        rows = [
            Asked(number, last.round + 1, sequence, schema.to_bytes(position), repeat)
            for number, (sequence, position, repeat) in enumerate(requests, last.id + 1)
        ]
        with self._writing(READ_WAIT_SECONDS, mode="rwc") as database:
            if database.execute("SELECT 1 FROM requests WHERE id > ?", [last.id]).fetchone():
                return
            database.executemany("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", rows)
            database.execute("REPLACE INTO metadata VALUES ('asking', ?)", [json.dumps(note)])

    def tell(self, request: Asked, outcome: Outcome) -> None:
        """Put `outcome` on the disk, unless it is there, or raise `ValueError` if it cannot be."""
        try:
            with self._writing(TELL_WAIT_SECONDS) as database:
                self._insert(database, self._new(database, [], request, outcome))
        except StoreLocked:
            with self._reading() as (reader, waiting):
                assert reader is not None
                batches = self._new(reader, waiting, request, outcome)
            for batch in batches:
                self._pending.add(batch)

    def _new(
        self, database: sqlite3.Connection, waiting: list[Batch], request: Asked, outcome: Outcome
    ) -> list[Batch]:
        """What there is to write, once `outcome` has been checked against the earlier values."""
        stored = self._read_metadata(database)
        metadata = self._merged(stored, *(batch.metadata for batch in waiting))

        def rows(clause: str, *given: Any) -> Iterator[Row]:
            table = (Batch(stored, [record]) for record in schema.select(database, clause, *given))
            for batch in itertools.chain(table, waiting):
                yield from self._rows(batch, metadata)

        outcome = self._checked(outcome, metadata, rows)
        told = [
            row.outcome
            for row in rows("WHERE position = ?", request.position)
            if (schema.to_bytes(row.position), row.repeat) == (request.position, request.repeat)
        ]
        if not told:
            row = Row(request.sequence, position_of(request), request.repeat, outcome)
            return [self._batch([row])]
        if not any(_is_same(outcome, other) for other in told):
            raise ValueError("It has been told another value already, and the first one stands.")
        return []

    def _checked(
        self, outcome: Outcome, metadata: dict[str, Any], rows: Callable[[str], Iterator[Row]]
    ) -> Outcome:
        """`outcome` in the store's order of labels, held to the same rules as a call's."""
        shape = metadata.get("output_shape")
        plain = None if shape is None else Structure.plain(tuple(shape))
        shapes = Shapes(self._structure(metadata) or plain)
        is_finite = np.isfinite(shapes.matched(outcome).value)
        # The same entries are NaN in another value that worked, if they are missing values.
        alike = (
            row.outcome
            for row in rows(_NEWEST_TOLD)
            if is_finite.any() and np.array_equal(np.isfinite(row.outcome.value), is_finite)
        )
        for other in itertools.islice(alike, 1):
            if (structure := shapes.structure(np.flatnonzero(~is_finite).tolist())) is not None:
                shapes.use(structure, [])
            shapes.note_returned(other)
        for row in rows("WHERE derived IS NOT NULL ORDER BY rowid DESC LIMIT 1"):
            shapes.note(row.outcome)
        return shapes.note_returned(outcome)


def position_of(request: Asked) -> np.ndarray:
    return np.frombuffer(request.position, "<f8")


def _is_same(one: Outcome, other: Outcome) -> bool:
    def equal(a: np.ndarray | None, b: np.ndarray | None) -> bool:
        if a is None or b is None:
            return a is b
        # One NaN or infinity may stand for a whole failed output.
        a, b = np.broadcast_arrays(a, b)
        return np.array_equal(a, b, equal_nan=True)

    pairs = [(one.value, other.value), (one.sd, other.sd), (one.gradient, other.gradient)]
    pairs += [
        (one.derived.get(name), other.derived.get(name)) for name in one.derived | other.derived
    ]
    return all(itertools.starmap(equal, pairs))
