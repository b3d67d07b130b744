"""The tables of a store, in every version. docs/formats.md describes them."""

import itertools
import json
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lajax.models.ledger import Row
from lajax.models.outputs import Outcome, is_placeholder
from lajax.target.structure import Structure

VERSION = 3
APPLICATION_ID = b"LAJX"

# The columns of `evaluations`: the version that added each, its type, and its value before that.
_COLUMNS = {
    "sequence": (1, "INTEGER NOT NULL", None),
    "position": (1, "BLOB NOT NULL", None),
    "value": (1, "BLOB NOT NULL", None),
    "repeat": (2, "INTEGER NOT NULL DEFAULT 0", "0"),
    "sd": (2, "BLOB", "NULL"),
    "derived": (2, "TEXT", "NULL"),
    "gradient": (3, "BLOB", "NULL"),
}
_BY_POSITION = "CREATE INDEX evaluations_by_position ON evaluations (position)"
_REQUESTS = (
    "CREATE TABLE requests (id INTEGER PRIMARY KEY, round INTEGER NOT NULL, "
    "sequence INTEGER NOT NULL, position BLOB NOT NULL, repeat INTEGER NOT NULL)"
)


class Record(NamedTuple):
    """A `Row` as the columns of the table."""

    sequence: int
    position: bytes
    value: bytes
    repeat: int
    sd: bytes | None
    derived: str | None
    gradient: bytes | None = None


class Asked(NamedTuple):
    """A row of the table `requests`."""

    id: int
    round: int
    sequence: int
    position: bytes
    repeat: int


def version(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def upgrade(database: sqlite3.Connection) -> None:
    """Create or migrate the tables. The caller's transaction makes that all or nothing.

    Views, indexes, triggers and columns that the user has added are kept.
    """
    if (found := version(database)) >= VERSION:
        return
    if found == 0:  # An empty file.
        database.execute(f"PRAGMA application_id = {int.from_bytes(APPLICATION_ID)}")
        database.execute("CREATE TABLE metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL)")
        columns = ", ".join(f"{name} {kind}" for name, (_, kind, _) in _COLUMNS.items())
        database.execute(f"CREATE TABLE evaluations ({columns})")
    else:
        if found == 1:
            _allow_repeats(database)
        _mend_views(database)
        for name, (since, kind, _) in _COLUMNS.items():
            if since > found:
                database.execute(f"ALTER TABLE evaluations ADD COLUMN {name} {kind}")
    if found < 2:
        database.execute(_BY_POSITION)
    database.execute(_REQUESTS)
    database.execute(f"PRAGMA user_version = {VERSION}")


def select(
    database: sqlite3.Connection, clause: str = "ORDER BY rowid", *given: Any
) -> Iterator[Record]:
    """The records that an SQL `clause` picks, read as they are taken. Stale gradients are None."""
    found = version(database)
    names = [name if since <= found else str(old) for name, (since, _, old) in _COLUMNS.items()]
    stale = "SELECT CAST(value AS INTEGER) FROM metadata WHERE key = 'stale_gradients'"
    names[-1] = f"CASE WHEN rowid > coalesce(({stale}), 0) THEN {names[-1]} END"
    cursor = database.execute(f"SELECT {', '.join(names)} FROM evaluations {clause}", given)
    return itertools.starmap(Record, cursor)


def select_requests(
    database: sqlite3.Connection, waiting: Iterable[Record]
) -> tuple[list[Asked], list[Asked]]:
    """All the requests, and those that no evaluation answers, in the table or `waiting` for it."""
    if version(database) < 3:
        return [], []
    query = (
        f"SELECT {', '.join(Asked._fields)}, EXISTS (SELECT 1 FROM evaluations AS e WHERE "
        "e.position = requests.position AND e.repeat = requests.repeat) FROM requests ORDER BY id"
    )
    found = {Asked(*columns): is_told for *columns, is_told in database.execute(query)}
    told = {(record.position, record.repeat) for record in waiting}
    return list(found), [x for x in found if not found[x] and (x.position, x.repeat) not in told]


def insert(database: sqlite3.Connection, records: Iterable[Record]) -> None:
    """Add the records that are not there yet."""
    database.executemany(
        f"INSERT INTO evaluations ({', '.join(_COLUMNS)}) SELECT :{', :'.join(_COLUMNS)} "
        "WHERE NOT EXISTS (SELECT 1 FROM evaluations "
        "WHERE position = :position AND repeat = :repeat AND value = :value)",
        [record._asdict() for record in records],
    )


def mark_gradients_stale(database: sqlite3.Connection) -> None:
    """Stop `select` from giving the gradients that are there now, without deleting them."""
    database.execute(
        "INSERT OR REPLACE INTO metadata "
        "SELECT 'stale_gradients', coalesce(max(rowid), 0) FROM evaluations"
    )


def encode(row: Row) -> Record:
    value, sd, derived, _, gradient = row.outcome
    return Record(
        row.sequence,
        to_bytes(row.position),
        to_bytes(value),
        row.repeat,
        None if sd is None else to_bytes(sd),
        json.dumps({name: array.tolist() for name, array in derived.items()}) if derived else None,
        None if gradient is None else to_bytes(gradient),
    )


def decode(
    record: Record, dimension: int, shape: tuple[int, ...], structure: Structure | None
) -> Row:
    """Raises `ValueError`, `TypeError` or `AttributeError` if the record is damaged."""
    value = _from_bytes(record.value, -1)
    derived = json.loads(record.derived or "{}")
    outcome = Outcome(
        value.reshape(() if is_placeholder(value) else shape),
        None if record.sd is None else _from_bytes(record.sd, shape),
        {name: np.array(entries, dtype=np.float64) for name, entries in derived.items()},
        None if is_placeholder(value) else structure,
        None if record.gradient is None else _from_bytes(record.gradient, (value.size, -1)),
    )
    position = _from_bytes(record.position, dimension)
    return Row(int(record.sequence), position, int(record.repeat), outcome)


def to_bytes(array: np.ndarray) -> bytes:
    return array.astype("<f8").tobytes()


def _from_bytes(blob: bytes, shape: int | tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(blob, "<f8").reshape(shape)


def _allow_repeats(database: sqlite3.Connection) -> None:
    """Version 1's positions were unique, and SQLite drops that constraint only with its table.

    The rows wait in a copy. Renaming the table instead would take the user's views with it.
    """
    attached = database.execute(
        "SELECT sql FROM sqlite_master "
        "WHERE tbl_name = 'evaluations' AND type IN ('index', 'trigger') AND sql IS NOT NULL"
    ).fetchall()
    columns = [
        f'"{name}" {kind}' + " NOT NULL" * required + f" DEFAULT {default}" * (default is not None)
        for _, name, kind, required, default, _ in database.execute(
            "PRAGMA table_info(evaluations)"
        )
    ]
    for statement in (
        "CREATE TABLE lajax_copy AS SELECT * FROM evaluations",
        "DROP TABLE evaluations",
        f"CREATE TABLE evaluations ({', '.join(columns)})",
        "INSERT INTO evaluations SELECT * FROM lajax_copy",
        "DROP TABLE lajax_copy",
        *(sql for (sql,) in attached),
    ):
        database.execute(statement)


def _mend_views(database: sqlite3.Connection) -> None:
    """The release that wrote version 2 left views pointing at a table `version_1`, now gone."""
    entries = database.execute("SELECT type, name, sql FROM sqlite_master").fetchall()
    if all(name != "version_1" for _, name, _ in entries):
        for kind, name, sql in entries:
            if kind == "view" and '"version_1"' in sql:
                database.execute('DROP VIEW "{}"'.format(name.replace('"', '""')))
                database.execute(sql.replace('"version_1"', "evaluations"))
