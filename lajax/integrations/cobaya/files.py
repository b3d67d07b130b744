"""The files of a run: their names, which of those on the disk are lajax's, and what a store holds.

With a folder for its output, Cobaya's names have no prefix, so `summary` or `1.txt` may well be
the user's own. Such a file is known by how it begins, and not by its name.
"""

import json
import re
from pathlib import Path
from typing import NamedTuple

from cobaya.output import Output

from lajax.models import schema
from lajax.models.store_file import StoreFile

# What follows the output's prefix and a dot, in the files that are not chains.
STORE, RESULT, SUMMARY, EVIDENCE = "lajax.sqlite", "lajax.npz", "summary", "logZ"

_OPENINGS = {
    SUMMARY: rb"[\d,]+ chains? of [\d,]+ draws?, for ",
    EVIDENCE: rb"logZ: \S+\s+logZstd: ",
}
_STORE_ENDINGS = ("", "-journal", "-pending")
_CHAIN_OPENING = rb"#\s*weight\s+minuslogpost"


class Stored(NamedTuple):
    """What kind of calls a store has."""

    model: str | None = None
    """As in its metadata: simulator or log-density. None for a new store."""
    derived: tuple[str, ...] = ()
    """The names in its first call that has any."""
    num_calls: int = 0


def path_of(output: Output, suffix: str) -> Path:
    """Where to write. A name that the user has taken gets ``lajax.`` before its suffix."""
    path = Path(output.add_suffix(suffix, separator="."))
    if suffix in _OPENINGS and path.exists() and not _begins(path, _OPENINGS[suffix]):
        return path_of(output, f"lajax.{suffix}")
    return path


def second_store(store: str | Path) -> Path:
    """For calls of the whole likelihood, if `store` has the products of theories."""
    path = Path(store).expanduser()
    return path.with_name(f"{path.stem}.whole{path.suffix}")


def own_files(output: Output) -> list[Path]:
    """Those that exist."""
    store = path_of(output, STORE)
    paths = [
        *(Path(f"{x}{end}") for x in (store, second_store(store)) for end in _STORE_ENDINGS),
        *(path_of(output, suffix) for suffix in (RESULT, SUMMARY, EVIDENCE)),
    ]
    return [path for path in paths if path.exists()] + own_chains(output)


def own_chains(output: Output) -> list[Path]:
    numbered = re.compile(re.escape(path_of(output, "0").name[:-1]) + r"\d+\.txt")
    paths = (path for path in Path(output.folder).iterdir() if numbered.fullmatch(path.name))
    return [path for path in paths if _begins(path, _CHAIN_OPENING)]


def in_the_way(output: Output, num_chains: int) -> list[Path]:
    """The user's files that have the name of a chain."""
    own = own_chains(output)
    paths = (path_of(output, f"{number}.txt") for number in range(1, num_chains + 1))
    return [x for x in paths if x.exists() and x not in own and (x.is_dir() or x.stat().st_size)]


def look_into(store: str | Path | None) -> Stored:
    return Stored() if store is None else _Reader(store).describe()


class _Reader(StoreFile):
    def describe(self) -> Stored:
        with self._reading() as (database, pending):
            metadata = self._read_metadata(database) if database else {}
            records = list(schema.select(database)) if database and metadata else []
        for batch in pending:
            metadata, records = batch.metadata | metadata, records + batch.records
        derived = next((record.derived for record in records if record.derived), "{}")
        return Stored(metadata.get("model"), tuple(json.loads(derived)), len(records))


def _begins(path: Path, opening: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(opening, file.read(200)) is not None
