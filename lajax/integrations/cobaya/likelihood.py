"""Cobaya's theories and likelihoods, as one model for `sample`."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from cobaya import mpi
from cobaya.conventions import get_chi2_name
from cobaya.model import Model, get_model

from lajax.integrations.cobaya.derived import Ranges, approximated_names


class LogLikelihood:
    """The total, with the derived parameters and, of several likelihoods, each chi-squared."""

    def __init__(self, model: Model, ranges: Ranges | None = None) -> None:
        self._model, self._ranges = model, ranges or Ranges(model)
        self._derived_names = approximated_names(model)
        self._seen: set[tuple[float, ...]] = set()

    def __call__(self, position: Mapping[str, Any]) -> tuple[float, dict[str, float]]:
        point = {name: float(position[name]) for name in self._model.prior.params}
        # lajax repeats a call to look for noise, which Cobaya's cache would hide.
        is_new = (key := tuple(point.values())) not in self._seen
        self._seen.add(key)
        loglikes, derived = self._model.loglikes(point, as_dict=True, cached=is_new)
        quantities = self._ranges.encoded({name: derived[name] for name in self._derived_names})
        if len(loglikes) > 1:
            quantities |= {get_chi2_name(name): -2 * value for name, value in loglikes.items()}
        return sum(loglikes.values()), quantities

    def __reduce__(self) -> tuple:
        return _built_in_worker, (recipe_of(self._model), self._ranges)


def recipe_of(model: Model) -> Callable[[], Model]:
    """A theory code cannot be pickled, so a worker builds its own from the input."""
    return partial(_rebuilt, model.info(), [each.stop_at_error for each in model.components])


def _built_in_worker(recipe: Callable[[], Model], ranges: Ranges) -> LogLikelihood:
    return LogLikelihood(recipe(), ranges)


def _rebuilt(info: dict[str, Any], stops_at_error: list[bool]) -> Model:
    mpi.set_mpi_disabled()
    model = get_model(info, debug=logging.ERROR)  # The main process has logged the rest.
    for component, stops in zip(model.components, stops_at_error, strict=True):
        component.stop_at_error = stops
    return model
