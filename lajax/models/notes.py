"""What lajax adds to an exception that ends a run."""

import numpy as np

from lajax.models.evaluations import Evaluations

PARAMETERS_NOTE = "lajax called the model at "
RECOVERY_NOTE = (
    "The evaluations made so far are in this exception's `evaluations` attribute "
    "(`sys.last_value.evaluations` at a prompt). Pass them to `sample` to carry on."
)


def note_parameters(error: BaseException, names: list[str], position: np.ndarray) -> None:
    named = zip(names, position.tolist(), strict=True)
    _set_note(error, PARAMETERS_NOTE, ", ".join(f"{name}={x!r}" for name, x in named))


def attach_evaluations(error: BaseException, evaluations: Evaluations) -> None:
    vars(error)["evaluations"] = evaluations
    if len(evaluations.values):
        _set_note(error, RECOVERY_NOTE)


def _set_note(error: BaseException, opening: str, rest: str = "") -> None:
    """Add a note, in place of the one an earlier run left if a model raises one object twice."""
    notes = [note for note in getattr(error, "__notes__", []) if not note.startswith(opening)]
    vars(error)["__notes__"] = [*notes, opening + rest]
