"""An evaluator that never calls the model: it has the values that were told, and asks for more."""

import math
from collections import Counter
from typing import Any, NoReturn

from lajax.models.evaluator import Evaluator
from lajax.models.ledger import Request, Slot
from lajax.models.requests import position_of
from lajax.models.schema import Asked
from lajax.target.layout import Layout


class Untold(Exception):
    """The run cannot go on until it has been told the values for these `requests`."""

    def __init__(self, requests: list[Request]) -> None:
        self.requests = requests


class PathLeft(Exception):
    """The run has left the path of the stored one, and must begin again from a new `origin`."""

    def __init__(self, origin: int) -> None:
        self.origin = origin


class ToldEvaluator(Evaluator):
    """Replays a store's rows in the order asked, as any evaluator does.

    Those with a `sequence` below `origin` are in hand from the start. A row counts as a call from
    when it is shown, so that the budget is the same at each step of a run and of its replay.
    """

    def __init__(
        self, model: Any, layout: Layout, origin: float, width: int, **options: Any
    ) -> None:
        """`width` is the number of requests that the user evaluates side by side."""
        super().__init__(model, layout, verify_store=False, **options)
        self.origin, self._width = origin, width
        self._asked: dict[Slot, Asked] = {}
        self._num_asked = self._end = self._offset = 0
        self._num_told = (0, 0)

    def catch_up(self, asked: list[Asked]) -> None:
        """Take in the rows that have reached the store, and the requests that they answer."""
        assert self._store is not None
        ledger, rows = self._ledger, self._store.load()
        is_first = not ledger.shown
        ledger.restore(row._replace(outcome=self._shapes.note(row.outcome)) for row in rows)
        for request in asked[self._num_asked :]:
            self._asked[self._key(position_of(request)), request.repeat] = request
        self._num_asked = len(asked)
        self._end = max((row.sequence + 1 for row in rows), default=0)
        if is_first:
            ledger.show_all(before=self.origin)
            # Shared stores have gaps in their numbers, and no new row may fall below the origin.
            self._offset = int(max(min(self.origin, self._end) - len(ledger.shown), 0))

    @property
    def num_evaluations(self) -> int:
        shown = self._ledger.shown
        if self._num_told[0] != len(shown):
            self._num_told = len(shown), len(shown.keys() & self._asked.keys())
        return self._num_told[1]

    @property
    def remaining(self) -> float:
        return max(super().remaining - self.num_evaluations, 0)

    @property
    def num_workers(self) -> int:
        return self._width

    @property
    def num_rounds(self) -> int:
        sizes = Counter(x.round for slot, x in self._asked.items() if slot in self._ledger.shown)
        return sum(math.ceil(size / self._width) for size in sizes.values())

    def _end_replay(self) -> NoReturn:
        raise PathLeft(self._end)

    def _pay_for(self, unpaid: dict[Slot, Request]) -> None:
        if unpaid:
            raise Untold([x._replace(sequence=x.sequence + self._offset) for x in unpaid.values()])
