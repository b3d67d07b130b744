"""How far a store's run has come. Reading it needs no model, changes nothing and imports no JAX."""

import hashlib
import itertools
import os
from typing import NamedTuple

import numpy as np

from lajax.models import schema
from lajax.models.store_file import StoreFile


class Counts(NamedTuple):
    told: int
    """Evaluations, however they were made, and failures included."""
    pending: int
    """Requests of `AskTell` that wait for a value."""
    failed: int


def read_counts(path: str | os.PathLike) -> Counts:
    """All zero for a store that does not exist yet."""
    return _Counted(path).counts()


class _Counted(StoreFile):
    def counts(self) -> Counts:
        with self._reading() as (database, batches):
            waiting = [record for batch in batches for record in batch.records]
            stored = schema.select(database) if database else ()
            pending = schema.select_requests(database, waiting)[1] if database else []
            finite = {}
            for record in itertools.chain(stored, waiting):
                key = record.position, record.repeat, hashlib.sha256(record.value).digest()
                value = np.frombuffer(record.value, "<f8")
                finite[key] = 0 if np.isinf(value).any() else int(np.isfinite(value).sum())
        # Outputs that are missing everywhere are no failure, and a retry supersedes a failure.
        most = max([1, *finite.values()])
        worked = {key[:2] for key, count in finite.items() if count == most}
        failed = sum(count < most and key[:2] not in worked for key, count in finite.items())
        return Counts(
            sum(count == most for count in finite.values()) + failed, len(pending), failed
        )
