"""The one door to the model: every evaluation is counted, stored, and never paid for twice."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lajax.models import options, outputs
from lajax.models.dispatch import Dispatcher
from lajax.models.store import Row, Store
from lajax.models.task import Job
from lajax.models.verification import is_reproduced, pick_row_to_verify
from lajax.models.workers import choose_workers
from lajax.target.argument import argument_key, model_argument
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout

PARAMETERS_NOTE = "lajax called the model at "
RECOVERY_NOTE = (
    "The evaluations made so far are in this exception's `evaluations` attribute "
    "(`sys.last_value.evaluations` at a prompt). Pass them to `sample` to carry on."
)


class Evaluations(NamedTuple):
    """Model calls that are paid for. `sample` takes them back as `evaluations`."""

    positions: PyTree
    """Like the position, with one leading axis."""
    values: np.ndarray
    """Log-densities, or a simulator's outputs, along the same axis."""


class ReplayEnded(Exception):
    """The run has left the path of the stored one. All stored rows are now in `positions`."""


class Evaluator:
    """Evaluate batches of flat positions. Use it as a context manager.

    A run resumes by replay. Stored rows start out hidden, and asking for one shows it free of
    charge, so a deterministic caller retraces its earlier run exactly.

    The model runs with the JAX precision in force where the evaluator is constructed, so
    construct it outside any `jax.enable_x64` block of lajax's own. See `lajax.sample` for the
    arguments; `on_call` is given the number of calls so far each time one finishes.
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
    ) -> None:
        function = model.simulate if isinstance(model, ForwardModel) else model
        if not callable(function):
            raise TypeError(f"model must be a function or a lajax.ForwardModel; got {model!r}.")
        self._layout = layout
        self._is_simulator = isinstance(model, ForwardModel)
        inputs_fn = model.inputs if isinstance(model, ForwardModel) else None
        self._argument = partial(model_argument, layout, inputs_fn)
        self._key = partial(argument_key, layout, inputs_fn)
        errors = options.checked_error_types(zero_density_errors)
        job = Job(function, errors, bool(jax.enable_x64.value), options.checked_timeout(timeout))
        budget = options.checked_budget(max_evaluations)
        self._dispatcher = Dispatcher(choose_workers(job, executor), budget, on_call)
        self._store = None if store is None else Store(store, layout, self._is_simulator)
        self._verify_store = verify_store
        self._output_shape: tuple[int, ...] | None = None
        # Both are keyed by the model's argument, which positions may share.
        self._shown: dict[bytes, Row] = {}
        self._hidden: dict[bytes, Row] = {}

    def __enter__(self) -> Self:
        try:
            rows = self._store.load() if self._store else []
            if rows and self._verify_store:
                self._verify(rows)
            for row in rows:
                self._note_shape(row.value)
                self._hidden.setdefault(self._key(row.position), row)
            if self.remaining == 0:  # Such a run asks for nothing, so it has no path to retrace.
                self._show_all()
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None:
            positions, values = self.everything()
            vars(error)["evaluations"] = Evaluations(self._layout.unflatten(positions), values)
            if len(values):
                _set_note(error, RECOVERY_NOTE)
        self._dispatcher.workers.close()

    @property
    def num_evaluations(self) -> int:
        """Calls made in this run, including retries and the check of the store."""
        return self._dispatcher.num_calls

    @property
    def remaining(self) -> float:
        """Calls the budget still allows: an int, or infinity."""
        return self._dispatcher.remaining

    @property
    def num_workers(self) -> int:
        return self._dispatcher.workers.size

    @property
    def positions(self) -> Float[np.ndarray, "n d"]:
        """The distinct evaluations handed out or added so far, in order."""
        return self._stack_positions(list(self._shown.values()))

    @property
    def values(self) -> Float[np.ndarray, "n ..."]:
        return self._stack_values(list(self._shown.values()))

    def everything(self) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n ..."]]:
        """Positions and values, including stored rows that have not been asked for."""
        rows = [*self._shown.values(), *self._hidden_in_order().values()]
        return self._stack_positions(rows), self._stack_values(rows)

    def __call__(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m ..."]:
        """Values at `positions`, or at the longest prefix of them that the budget pays for.

        Until a simulator has succeeded once its output shape is unknown, and a row is one number.
        """
        positions = self._checked_positions(positions, "The positions to evaluate")
        keys = [self._key(position) for position in positions]
        fresh = self._not_yet_shown(keys, positions)
        unpaid = {key: fresh[key] for key in fresh if key not in self._hidden}
        if unpaid and not self._hidden.keys() <= fresh.keys():
            self._show_all()
            raise ReplayEnded
        self._pay_for(unpaid)

        rows = []
        for key in keys:
            if key in self._hidden:
                self._shown[key] = Row(*fresh[key], self._hidden[key].value)
                del self._hidden[key]
            if key not in self._shown:
                break
            rows.append(self._shown[key])
        return self._stack_values(rows)

    def add(self, positions: Float[np.ndarray, "n d"], values: Any) -> None:
        """Take in evaluations that are already paid for. The first of any duplicates is kept."""
        positions = self._checked_positions(positions, "The positions in evaluations")
        values = outputs.as_real_array(values, "The values in evaluations must be")
        if values.shape[:1] != positions.shape[:1]:
            raise ValueError(
                f"evaluations has {len(positions)} positions, but values of shape {values.shape}."
            )
        try:
            checked = [self._coerce(value) for value in values]
        except ValueError as error:
            raise ValueError(f"The values in evaluations do not suit the model. {error}") from None
        rows = []
        for position, value in zip(positions, checked, strict=True):
            if (key := self._key(position)) not in self._shown:
                stored = self._hidden.pop(key, None)
                rows.append(Row(len(self._shown), position, stored.value if stored else value))
                self._shown[key] = rows[-1]
        if self._store:
            self._store.write(rows)

    def _not_yet_shown(
        self, keys: list[bytes], positions: np.ndarray
    ) -> dict[bytes, tuple[int, np.ndarray]]:
        """The sequence number and position that each new key will be shown with."""
        fresh: dict[bytes, tuple[int, np.ndarray]] = {}
        for key, position in zip(keys, positions, strict=True):
            if key not in self._shown:
                fresh.setdefault(key, (len(self._shown) + len(fresh), position))
        return fresh

    def _pay_for(self, unpaid: dict[bytes, tuple[int, np.ndarray]]) -> None:
        """Call the model. Each result waits among the hidden rows until its turn to be shown."""
        keys = list(unpaid)

        def keep(index: int, returned: Any) -> None:
            row = Row(*unpaid[keys[index]], self._coerce(returned))
            self._hidden[keys[index]] = row
            if self._store:
                self._store.write([row])

        self._run([position for _, position in unpaid.values()], keep)

    def _run(self, positions: list[np.ndarray], keep: Callable[[int, Any], None]) -> None:
        # A retry needs an argument of its own, as the model may have changed the first.
        failure = self._dispatcher.run([partial(self._argument, x) for x in positions], keep)
        if failure is not None:
            index, error = failure
            named = zip(self._layout.names, positions[index].tolist(), strict=True)
            _set_note(error, PARAMETERS_NOTE, ", ".join(f"{name}={x!r}" for name, x in named))
            raise error

    def _verify(self, rows: list[Row]) -> None:
        """Refuse a store whose values this model does not reproduce."""
        assert self._store is not None
        if self.remaining == 0:
            warnings.warn("max_evaluations=0 leaves no call to verify the store.", stacklevel=2)
            return
        row, returned = pick_row_to_verify(rows), []
        self._run([row.position], lambda _, value: returned.append(self._coerce(value)))
        if not is_reproduced(row.value, returned[0], [row.value for row in rows]):
            now, before = (
                np.array2string(value.squeeze(), precision=15, threshold=6)
                for value in (returned[0], row.value)
            )
            shapes = f" (output shape {returned[0].shape} against {row.value.shape})"
            raise ValueError(
                f"The model has changed since the store {self._store.path} was written: at a "
                f"stored point it returns {now}, not {before}"
                f"{shapes if returned[0].shape != row.value.shape else ''}. The store was left "
                "untouched. Give the new model another store, or pass verify_store=False if the "
                "difference does not matter."
            )

    def _coerce(self, returned: Any) -> np.ndarray:
        if not self._is_simulator:
            return outputs.as_logdensity(returned)
        value = outputs.as_output(returned, self._output_shape)
        self._note_shape(value)
        return value

    def _note_shape(self, value: np.ndarray) -> None:
        if not outputs.is_placeholder(value):
            self._output_shape = value.shape

    def _checked_positions(self, positions: Any, name: str) -> np.ndarray:
        positions = np.array(positions, dtype=np.float64)
        if positions.shape[1:] != (self._layout.size,):
            raise ValueError(
                f"{name} must have shape (n, {self._layout.size}); got {positions.shape}."
            )
        if not np.isfinite(positions).all():
            raise ValueError(f"{name} must be finite.")
        return positions

    def _show_all(self) -> None:
        self._shown |= self._hidden_in_order()
        self._hidden.clear()

    def _hidden_in_order(self) -> dict[bytes, Row]:
        return dict(sorted(self._hidden.items(), key=lambda item: item[1].sequence))

    def _stack_positions(self, rows: list[Row]) -> np.ndarray:
        return np.array([row.position for row in rows]).reshape(len(rows), self._layout.size)

    def _stack_values(self, rows: list[Row]) -> np.ndarray:
        values = np.empty((len(rows), *(self._output_shape or ())))
        for index, row in enumerate(rows):
            values[index] = row.value
        return values


def _set_note(error: BaseException, opening: str, rest: str = "") -> None:
    """Add a note, in place of the one an earlier run left if a model raises one object twice."""
    notes = [note for note in getattr(error, "__notes__", []) if not note.startswith(opening)]
    vars(error)["__notes__"] = [*notes, opening + rest]
