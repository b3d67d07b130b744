"""Where evaluations wait while another program has the store locked.

Each write is a new file that appears whole and never changes, so this needs no lock of its own,
and works on a network file system and between runs that share the store.
"""

import contextlib
import json
import os
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from lajax.models.schema import Record

_BLOBS = ("position", "value", "sd", "gradient")


class Batch(NamedTuple):
    """What one write adds to a store."""

    metadata: dict[str, Any]
    records: list[Record]


class PendingFolder:
    def __init__(self, store: Path) -> None:
        self.path = store.with_name(f"{store.name}-pending")

    def files(self) -> list[Path]:
        try:
            return sorted(file for file in self.path.iterdir() if file.suffix == ".json")
        except FileNotFoundError:
            return []

    def add(self, batch: Batch) -> None:
        """Put `batch` on the disk before returning."""
        rows = [_convert_blobs(record._asdict(), bytes.hex) for record in batch.records]
        draft = self.path / f"{uuid.uuid4().hex}.draft"
        while True:
            self.path.mkdir(exist_ok=True)
            # Another run removes the folder when it finds it empty.
            with contextlib.suppress(FileNotFoundError), draft.open("w") as file:
                json.dump({"metadata": batch.metadata, "evaluations": rows}, file)
                file.flush()
                os.fsync(file.fileno())
                break
        draft.replace(draft.with_suffix(".json"))

    def read(self) -> dict[Path, Batch]:
        batches = {}
        for file in self.files():
            try:
                content = json.loads(file.read_text())
                rows = [_convert_blobs(row, bytes.fromhex) for row in content["evaluations"]]
                batches[file] = Batch(dict(content["metadata"]), [Record(**row) for row in rows])
            except FileNotFoundError:
                continue  # Another run has just moved it into the store.
            except (ValueError, TypeError, KeyError):
                raise ValueError(
                    f"{file}, which belongs to a store, is damaged. Delete it to go on without it."
                ) from None
        return batches

    def remove(self, files: list[Path]) -> None:
        for file in files:
            file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It is not empty, or not there.
            self.path.rmdir()


def _convert_blobs(row: dict[str, Any], convert: Any) -> dict[str, Any]:
    return row | {name: convert(row[name]) for name in _BLOBS if row.get(name) is not None}
