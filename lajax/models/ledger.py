"""The evaluations that a run knows of, and which of them its caller has been shown."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lajax.models.outputs import Outcome

Slot = tuple[bytes, int]
"""Names one evaluation: the key of the model's argument, and which repeat it is there, from 0."""


class Request(NamedTuple):
    """An evaluation that has been asked for."""

    sequence: int
    """Its place in the order asked, whenever it finishes."""
    position: np.ndarray
    repeat: int


class Row(NamedTuple):
    """An evaluation that has been paid for: a `Request` and its outcome."""

    sequence: int
    position: np.ndarray
    repeat: int
    outcome: Outcome


class Ledger:
    """Rows are hidden until they are asked for, so that a resumed run sees what the first one saw.

    `key` is equal for positions that give the model the same argument.
    """

    def __init__(self, key: Callable[[np.ndarray], bytes]) -> None:
        self.shown: dict[Slot, Row] = {}
        self.hidden: dict[Slot, Row] = {}
        self._key = key
        self._slots: dict[bytes, list[Slot]] = {}

    def everything(self) -> list[Row]:
        return [*self.shown.values(), *(self.hidden[slot] for slot in self._hidden_in_order())]

    def hide(self, slot: Slot, row: Row) -> None:
        if slot not in self.hidden:
            self._slots.setdefault(slot[0], []).append(slot)
        self.hidden[slot] = row

    def restore(self, rows: Iterable[Row]) -> None:
        """Hide stored rows. Runs that shared the store may have given two the same slot."""
        displaced = []
        for row in rows:
            slot = self._key(row.position), row.repeat
            if slot in self.hidden or slot in self.shown:
                displaced.append(row)
            else:
                self.hide(slot, row)
        for row in displaced:
            if self.find(row.position, row.outcome) is None:
                slot = self.unused_slot(row.position)
                self.hide(slot, row._replace(repeat=slot[1]))

    def show(self, slot: Slot, position: np.ndarray) -> None:
        row = self.hidden.pop(slot)
        self.shown[slot] = row._replace(sequence=len(self.shown), position=position)

    def show_all(self, before: float = math.inf) -> None:
        """Or only the rows whose `sequence` comes `before` that number."""
        for slot in self._hidden_in_order():
            if self.hidden[slot].sequence < before:
                self.show(slot, self.hidden[slot].position)

    def plan(self, positions: np.ndarray, repeat: bool) -> tuple[list[Slot], dict[Slot, Request]]:
        """The slot that answers each position, and a request for each that is not yet shown."""
        slots: list[Slot] = []
        fresh: dict[Slot, Request] = {}
        for position in positions:
            key = self._key(position)
            seen = [slot for slot in self._slots.get(key, ()) if slot in self.shown]
            if repeat:
                slot = _first_free(key, {*seen, *fresh})
            else:
                slot = min(seen, key=lambda slot: self.shown[slot].sequence, default=(key, 0))
            if slot not in self.shown:
                fresh.setdefault(slot, Request(len(self.shown) + len(fresh), position, slot[1]))
            slots.append(slot)
        return slots, fresh

    def find(self, position: np.ndarray, outcome: Outcome) -> Slot | None:
        """The slot of a row, shown or hidden, with this very argument and value."""
        for slot in self._slots.get(self._key(position), ()):
            known = (self.shown.get(slot) or self.hidden[slot]).outcome
            # One NaN or infinity may stand for a whole failed output.
            before, now = np.broadcast_arrays(known.value, outcome.value)
            if np.array_equal(before, now, equal_nan=True):
                return slot
        return None

    def unused_slot(self, position: np.ndarray) -> Slot:
        key = self._key(position)
        return _first_free(key, set(self._slots.get(key, ())))

    def _hidden_in_order(self) -> list[Slot]:
        return sorted(self.hidden, key=lambda slot: self.hidden[slot].sequence)


def _first_free(key: bytes, taken: set[Slot]) -> Slot:
    return next((key, repeat) for repeat in itertools.count() if (key, repeat) not in taken)
