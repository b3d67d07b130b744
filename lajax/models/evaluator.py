"""The one door to the model: every evaluation is counted, stored, and never paid for twice."""

import itertools
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from lajax.models import given, notes, options
from lajax.models.dispatch import Dispatcher
from lajax.models.evaluations import Evaluations
from lajax.models.ledger import Ledger, Request, Row, Slot
from lajax.models.outputs import Outcome, as_outcome
from lajax.models.reader import Reader
from lajax.models.recheck import Finding, excused, recheck
from lajax.models.shapes import Shapes
from lajax.models.store import Store
from lajax.models.task import Job
from lajax.models.workers import Workers, choose_workers
from lajax.target.argument import argument_key, model_argument
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout
from lajax.target.structure import Structure, always_nan


class ReplayEnded(Exception):
    """The run has left the path of the stored one. All stored rows are now in `positions`."""


class Evaluator:
    """Evaluate batches of flat positions. Use it as a context manager.

    A run resumes by replay. Stored rows start out hidden, and asking for one shows it free of
    charge, so a deterministic caller retraces its earlier run exactly.

    The model runs with the JAX precision in force where the evaluator is constructed, so
    construct it outside any `jax.enable_x64` block of lajax's own. See `lajax.sample` for the
    arguments; `on_call` is given the number of calls so far each time one finishes, and `may_call`
    says at which stored positions the model may be called, to check it or to retry a failure.

    Values are plain arrays, whatever a simulator returns. They hold every output until `use` is
    given a structure with missing ones. A `structure` given here is in use from the start. A
    gradient may leave out the `fixed_inputs`.
    """

    def __init__(
        self,
        model: Callable[[Any], Any] | ForwardModel,
        layout: Layout,
        *,
        store: str | os.PathLike | None = None,
        verify_store: bool = True,
        executor: Executor | int | None = None,
        timeout: float | None = None,
        zero_density_errors: type[Exception] | Sequence[type[Exception]] = (),
        max_evaluations: int | None = None,
        on_call: Callable[[int], Any] | None = None,
        retry_failed: bool = False,
        may_call: Callable[[Float[np.ndarray, "n d"]], Bool[np.ndarray, " n"]] | None = None,
        structure: Structure | None = None,
        fixed_inputs: Bool[np.ndarray, " inputs"] | None = None,
    ) -> None:
        function = model.simulate if isinstance(model, ForwardModel) else model
        if not callable(function):
            raise TypeError(f"model must be a function or a lajax.ForwardModel; got {model!r}.")
        self._layout = layout
        is_simulator = isinstance(model, ForwardModel)
        inputs_fn = model.inputs if isinstance(model, ForwardModel) else None
        argument = partial(model_argument, layout, inputs_fn)
        self._reader = Reader(argument, is_simulator, fixed_inputs)
        self._bind = getattr(getattr(model, "logdensity_fn", None), "__lajax_bind__", None)
        self._key = partial(argument_key, layout, inputs_fn)
        errors = options.checked_error_types(zero_density_errors)
        job = Job(function, errors, bool(jax.enable_x64.value), options.checked_timeout(timeout))
        budget = options.checked_budget(max_evaluations)
        self._dispatcher = Dispatcher(choose_workers(job, executor), budget, on_call)
        self._store = None if store is None else Store(store, layout, is_simulator)
        self._verify_store, self._retry_failed = verify_store, retry_failed
        self._may_call = may_call or (lambda positions: np.ones(len(positions), dtype=bool))
        self._ledger, self._shapes = Ledger(self._key), Shapes(structure)
        self._gradients: tuple[Any, np.ndarray | None] = (None, None)

    def __enter__(self) -> Self:
        try:
            if self._store:
                self._resume(self._store)
            if self.remaining == 0:  # Such a run asks for nothing, so it has no path to retrace.
                self._ledger.show_all()
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None:
            notes.attach_evaluations(error, self.evaluations())
        self._dispatcher.workers.close()
        if self._store and error is None:
            self._store.close()

    @property
    def num_evaluations(self) -> int:
        """Calls made in this run, including retries and the check of the store."""
        return self._dispatcher.num_calls

    @property
    def remaining(self) -> float:
        """Calls the budget still allows: an int, or infinity."""
        return self._dispatcher.remaining

    @property
    def num_rounds(self) -> int:
        return self._dispatcher.num_rounds

    @property
    def workers(self) -> Workers:
        return self._dispatcher.workers

    @property
    def num_workers(self) -> int:
        return self._dispatcher.workers.size

    @property
    def positions(self) -> Float[np.ndarray, "n d"]:
        """The evaluations handed out or added so far, in order. A repeat has a row of its own."""
        return self._stack_positions(self._ledger.shown.values())

    @property
    def values(self) -> Float[np.ndarray, "n ..."]:
        return self._shapes.values(_outcomes(self._ledger.shown.values()))

    @property
    def sds(self) -> Float[np.ndarray, "n ..."]:
        """The noise that the model stated for each of the `values`, and NaN where it did not."""
        return self._shapes.sds(_outcomes(self._ledger.shown.values()))

    @property
    def derived(self) -> dict[str, Float[np.ndarray, "n ..."]]:
        """Derived quantities. NaN marks a failure, or a row recorded without that quantity."""
        return self._shapes.derived(_outcomes(self._ledger.shown.values()))

    @property
    def gradients(self) -> Float[np.ndarray, "n outputs inputs"] | None:
        """Of the flattened `values`, by the model's flattened argument. NaN where absent.

        None if the model has given none. The array is shared, and so cannot be written to.
        """
        rows = self._ledger.shown.values()
        if self._gradients[0] != (key := (len(rows), self._shapes.missing)):
            self._gradients = key, self._shapes.gradients(_outcomes(rows), self._num_inputs(rows))
            if self._gradients[1] is not None:
                self._gradients[1].flags.writeable = False
        return self._gradients[1]

    def structure(self, missing: bool = False) -> Structure | None:
        """That of a simulator's outputs, or None for a plain array with nothing missing.

        With `missing`, it leaves out the outputs that are NaN in every evaluation shown so far.
        """
        values = [row.outcome.value for row in self._ledger.shown.values()]
        return self._shapes.structure(always_nan(values).tolist() if missing else ())

    @property
    def structure_in_use(self) -> Structure | None:
        return self._shapes.structure()

    def use(self, structure: Structure | None) -> None:
        """Rely on a `structure`, and leave its missing outputs out of all values from now on.

        If a later evaluation contradicts it, that is kept, and the call that shows it raises
        `StructureChanged`. Values then hold every output again.
        """
        self._shapes.use(structure, _outcomes(self._ledger.everything()))

    def recorded(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n ..."]:
        """The first values at `positions`, which must all have been shown. It calls nothing."""
        slots, _ = self._ledger.plan(positions, repeat=False)
        return self._shapes.values([self._ledger.shown[slot].outcome for slot in slots])

    def everything(self) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n ..."]]:
        """Flat positions and values, including stored rows that have not been asked for."""
        rows = self._ledger.everything()
        return self._stack_positions(rows), self._shapes.values(_outcomes(rows))

    def evaluations(self) -> Evaluations:
        """`everything`, in the user's structure and with sds and derived quantities."""
        rows, shapes = self._ledger.everything(), self._shapes
        outcomes = _outcomes(rows)
        sds = shapes.full_sds(outcomes)
        return Evaluations(
            self._layout.unflatten(self._stack_positions(rows)),
            shapes.full_values(outcomes),
            sds=None if np.isnan(sds).all() else sds,
            derived=shapes.derived(outcomes),
            gradients=shapes.full_gradients(outcomes, self._num_inputs(rows)),
            structure=shapes.structure(),
        )

    def __call__(
        self, positions: Float[np.ndarray, "n d"], repeat: bool = False
    ) -> Float[np.ndarray, "m ..."]:
        """Values at `positions`, or at the longest prefix of them that the budget pays for.

        A known position gives its first value, unless `repeat` asks for a further evaluation.
        Until a simulator has succeeded once its output shape is unknown, and a row is one number.
        """
        ledger = self._ledger
        positions = self._checked_positions(positions, "The positions to evaluate")
        slots, fresh = ledger.plan(positions, repeat)
        unpaid = {slot: fresh[slot] for slot in fresh if slot not in ledger.hidden}
        if unpaid and not ledger.hidden.keys() <= fresh.keys():
            self._end_replay()
        self._pay_for(unpaid)

        rows = []
        for slot in slots:
            if slot in ledger.hidden:
                ledger.show(slot, fresh[slot].position)
            if slot not in ledger.shown:
                break
            rows.append(ledger.shown[slot])
        self._shapes.check_use(_outcomes(rows))
        return self._shapes.values(_outcomes(rows))

    def add(
        self,
        positions: Float[np.ndarray, "n d"],
        values: Any,
        sds: Any = None,
        derived: Mapping[str, Any] | None = None,
        gradients: Any = None,
        structure: Structure | None = None,
        *,
        callable_rows: Bool[np.ndarray, " n"] | None = None,
    ) -> None:
        """Take in evaluations that are already paid for, unless the model has changed since.

        Another value at a known position is a repeat, and the same value is dropped. To check the
        model, it is called beside one of the `callable_rows`, which by default `may_call` picks.
        """
        ledger = self._ledger
        positions = self._checked_positions(positions, "The positions in evaluations")
        try:
            extras = {"gradients": gradients, "structure": structure}
            stacked = Evaluations(positions, values, sds=sds, derived=derived, **extras)
            outcomes = given.as_outcomes(stacked, self._reader)
            outcomes = list(map(self._shapes.note, outcomes))
        except ValueError as error:
            raise ValueError(f"The values in evaluations do not suit the model. {error}") from None
        pairs = enumerate(zip(positions, outcomes, strict=True), len(ledger.everything()))
        rows = [Row(sequence, x, 0, outcome) for sequence, (x, outcome) in pairs]
        if self._verify_store and rows:
            mask = self._may_call(positions) if callable_rows is None else callable_rows
            try:
                rows = self._verified_given(rows, mask)
            except BaseException:
                # The user's only copy may be on the last exception, which this one replaces.
                ledger.restore(rows)
                raise

        added = []
        for _, position, _, outcome in rows:
            if (slot := ledger.find(position, outcome)) is None:
                slot = ledger.unused_slot(position)
                added.append(Row(len(ledger.shown), position, slot[1], outcome))
                ledger.hide(slot, added[-1])
            if slot in ledger.hidden:
                ledger.show(slot, position)
        if self._store and added:
            self._store.write(added)

    def _resume(self, store: Store) -> None:
        rows = store.load()
        try:
            rows = [row._replace(outcome=self._shapes.matched(row.outcome)) for row in rows]
        except ValueError as error:
            raise ValueError(f"The store {store.path} is another model's. {error}") from None
        if self._verify_store:
            rows = self._verified_stored(store, rows)
        self._ledger.restore(row._replace(outcome=self._shapes.note(row.outcome)) for row in rows)
        if self._retry_failed:
            hidden = self._ledger.hidden
            failed = {
                slot: Request(row.sequence, row.position, row.repeat)
                for slot, row in zip(hidden, excused(list(hidden.values()))[0], strict=True)
                if row.outcome.is_failure and self._may_call(row.position[None])[0]
            }
            self._pay_for(failed)

    def _end_replay(self) -> NoReturn:
        self._ledger.show_all()
        self._shapes.check_use(_outcomes(self._ledger.shown.values()))
        raise ReplayEnded

    def _pay_for(self, unpaid: dict[Slot, Request]) -> None:
        """Call the model. Each result waits among the hidden rows until its turn to be shown."""
        slots = list(unpaid)

        def keep(index: int, outcome: Outcome) -> None:
            row = Row(*unpaid[slots[index]], self._shapes.note_returned(outcome))
            self._ledger.hide(slots[index], row)
            if self._store:
                self._store.write([row])
            if self._bind is not None and np.isfinite(row.outcome.value).any():
                bind, self._bind = self._bind, None  # It refuses outputs that do not fit its data.
                bind(row.outcome.structure or Structure.plain(row.outcome.value.shape))

        self._run([request.position for request in unpaid.values()], keep)

    def _run(self, positions: list[np.ndarray], keep: Callable[[int, Outcome], None]) -> None:
        def read(index: int, returned: Any) -> None:
            try:
                outcome = self._reader(positions[index], returned)
            except (TypeError, ValueError):
                # If only the gradient is at fault, the value that was paid for is kept.
                keep(index, as_outcome(returned, self._reader.is_simulator))
                raise
            keep(index, outcome)

        # A retry needs an argument of its own, as the model may have changed the first.
        arguments = [partial(self._reader.argument, position) for position in positions]
        if (failure := self._dispatcher.run(arguments, read)) is not None:
            index, error = failure
            notes.note_parameters(error, self._layout.names, positions[index])
            raise error

    def _verified_stored(self, store: Store, stored: list[Row]) -> list[Row]:
        """Refuse a store whose values this model does not reproduce."""
        rows = stored
        if self._retry_failed:
            has_worked = (not row.outcome.is_failure for row in excused(rows)[0])
            rows = list(itertools.compress(rows, has_worked))
        if rows:
            rows = list(itertools.compress(rows, self._may_call(self._stack_positions(rows))))
        if rows and self.remaining == 0:
            warnings.warn("max_evaluations=0 leaves no call to verify the store.", stacklevel=2)
            return stored
        finding = self._recheck(rows, itertools.repeat, is_lenient=False)
        if finding.mismatch:
            raise ValueError(
                f"The model has changed since the store {store.path} was written: at a stored "
                f"point {finding.mismatch}. The store was left untouched. Give the new model "
                "another store, or pass verify_store=False if the difference does not matter."
            )
        if not finding.has_other_gradients:
            return stored
        store.mark_gradients_stale()
        return _without_gradients(stored, f"the store {store.path}")

    def _verified_given(self, rows: list[Row], may_call: np.ndarray) -> list[Row]:
        """Refuse given evaluations likewise. Those already in the store have passed its check."""
        allowed = list(itertools.compress(rows, may_call))
        new = [row for row in allowed if self._ledger.find(row.position, row.outcome) is None]
        beside = partial(given.points_beside, others=self._stack_positions(allowed), key=self._key)
        finding = self._recheck(new, beside, is_lenient=True)
        if finding.mismatch:
            raise ValueError(
                "The model has changed since the evaluations passed in were made: at one of their "
                f"points {finding.mismatch}. None of them was stored. Leave them out, or pass "
                "verify_store=False if the difference does not matter."
            )
        return _without_gradients(rows, "evaluations") if finding.has_other_gradients else rows

    def _recheck(
        self, rows: list[Row], places: Callable[[np.ndarray], Iterator], is_lenient: bool
    ) -> Finding:
        """These calls are counted but not kept: a resumed run must see the rows the first saw."""

        def calls_at(position: np.ndarray) -> Iterator[Outcome]:
            returned: list[Outcome] = []
            for place in places(position):
                self._run([place], lambda _, outcome: returned.append(outcome))
                if not returned:
                    return
                yield returned.pop()

        is_simulator = self._reader.is_simulator
        finding = recheck(rows, calls_at, is_simulator=is_simulator, is_lenient=is_lenient)
        if finding.structure is not None:
            self._shapes.adopt(finding.structure)
        return finding

    def _num_inputs(self, rows: Collection[Row]) -> int:
        """The columns of a gradient; 0 if no row has one."""
        row = next((row for row in rows if row.outcome.gradient is not None), None)
        return 0 if row is None else self._reader.inputs(row.position).layout.size

    def _checked_positions(self, positions: Any, name: str) -> np.ndarray:
        positions = np.array(positions, dtype=np.float64)
        if positions.shape[1:] != (self._layout.size,):
            raise ValueError(
                f"{name} must have shape (n, {self._layout.size}); got {positions.shape}."
            )
        if not np.isfinite(positions).all():
            raise ValueError(f"{name} must be finite.")
        return positions

    def _stack_positions(self, rows: Iterable[Row]) -> np.ndarray:
        return np.array([row.position for row in rows]).reshape(-1, self._layout.size)


def _outcomes(rows: Iterable[Row]) -> list[Outcome]:
    return [row.outcome for row in rows]


def _without_gradients(rows: list[Row], where: str) -> list[Row]:
    warnings.warn(
        f"The model gives the same value as in {where}, but other derivatives. The values are "
        "used, and the earlier derivatives are not.",
        stacklevel=2,
    )
    return [row._replace(outcome=row.outcome._replace(gradient=None)) for row in rows]
