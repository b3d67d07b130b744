"""The tables of a store, in every version. docs/formats.md describes them."""

import json
import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lajax.models.ledger import Row
from lajax.models.outputs import Outcome, is_placeholder

VERSION = 2
APPLICATION_ID = b"LAJX"

_EVALUATIONS = (
    "CREATE TABLE evaluations (sequence INTEGER NOT NULL, position BLOB NOT NULL, "
    "value BLOB NOT NULL, repeat INTEGER NOT NULL, sd BLOB, derived TEXT)",
    "CREATE INDEX evaluations_by_position ON evaluations (position)",
)
_COLUMNS_IN_VERSION = {
    1: "sequence, position, value, 0, NULL, NULL",
    2: "sequence, position, value, repeat, sd, derived",
}
# What brings each earlier version up to date. An empty file has version 0.
_UPGRADE_FROM = {
    0: (
        f"PRAGMA application_id = {int.from_bytes(APPLICATION_ID)}",
        "CREATE TABLE metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        *_EVALUATIONS,
    ),
    # Positions were unique, and SQLite can drop that constraint only by copying the table.
    1: (
        "ALTER TABLE evaluations RENAME TO version_1",
        *_EVALUATIONS,
        f"INSERT INTO evaluations SELECT {_COLUMNS_IN_VERSION[1]} FROM version_1",
        "DROP TABLE version_1",
    ),
}


class Record(NamedTuple):
    """A `Row` as the columns of the table."""

    sequence: int
    position: bytes
    value: bytes
    repeat: int
    sd: bytes | None
    derived: str | None


def version(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def upgrade(database: sqlite3.Connection) -> None:
    """Create or migrate the tables. The caller's transaction makes that all or nothing."""
    if (found := version(database)) < VERSION:
        for statement in (*_UPGRADE_FROM[found], f"PRAGMA user_version = {VERSION}"):
            database.execute(statement)


def select(database: sqlite3.Connection) -> list[Record]:
    query = f"SELECT {_COLUMNS_IN_VERSION[version(database)]} FROM evaluations"
    return [Record(*columns) for columns in database.execute(query)]


def insert(database: sqlite3.Connection, records: Iterable[Record]) -> None:
    """Add the records that are not there yet."""
    database.executemany(
        "INSERT INTO evaluations SELECT :sequence, :position, :value, :repeat, :sd, :derived "
        "WHERE NOT EXISTS (SELECT 1 FROM evaluations "
        "WHERE position = :position AND repeat = :repeat AND value = :value)",
        [record._asdict() for record in records],
    )


def encode(row: Row) -> Record:
    value, sd, derived = row.outcome
    return Record(
        row.sequence,
        _to_bytes(row.position),
        _to_bytes(value),
        row.repeat,
        None if sd is None else _to_bytes(sd),
        json.dumps({name: array.tolist() for name, array in derived.items()}) if derived else None,
    )


def decode(record: Record, dimension: int, shape: tuple[int, ...]) -> Row:
    """Raises `ValueError`, `TypeError` or `AttributeError` if the record is damaged."""
    value = np.frombuffer(record.value, "<f8")
    derived = json.loads(record.derived or "{}")
    outcome = Outcome(
        value.reshape(() if is_placeholder(value) else shape),
        None if record.sd is None else np.frombuffer(record.sd, "<f8").reshape(shape),
        {name: np.array(entries, dtype=np.float64) for name, entries in derived.items()},
    )
    position = np.frombuffer(record.position, "<f8").reshape(dimension)
    return Row(int(record.sequence), position, int(record.repeat), outcome)


def _to_bytes(array: np.ndarray) -> bytes:
    return array.astype("<f8").tobytes()
