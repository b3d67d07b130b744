"""Hand a result to ArviZ, with labels on their axes, and with names that a netCDF file can hold."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.extras import require
from lajax.results.analysis.observed import Observed

SAMPLE_DIMS = ("chain", "draw")


class Variable(NamedTuple):
    """An array with a (name, labels) pair for each axis but the chain's and the draw's."""

    name: str
    values: np.ndarray
    axes: Sequence[tuple[str, Any]] = ()


def inference_data(groups: dict[str, list[Variable]], attributes: dict[str, Any]) -> Any:
    """`InferenceData` in ArviZ 0.x, and a `DataTree` in 1.x."""
    arviz, xarray = require("arviz", extra="arviz"), require("xarray", extra="arviz")
    datasets = {
        name: xarray.Dataset(*_named(variables, () if name == "observed_data" else SAMPLE_DIMS))
        for name, variables in groups.items()
    }
    for dataset in datasets.values():
        dataset.attrs["inference_library"] = "lajax"
    datasets["posterior"].attrs.update(attributes)
    is_old = arviz.__version__.startswith("0.")
    data = arviz.InferenceData(**datasets) if is_old else xarray.DataTree.from_dict(datasets)
    data.attrs.update({name: attributes[name] for name in ("log_evidence", "log_evidence_error")})
    return data


def data_groups(
    observed: Sequence[Observed],
    draws: Float[np.ndarray, "chain draw d"],
    predictions: Iterable[tuple[slice, np.ndarray]] | None,
) -> dict[str, list[Variable]]:
    """The data; and given the outputs at the pooled draws, replicates and the log-likelihood.

    Missing values are left out. The log-likelihood of several data sets is one variable, because
    `arviz.loo` and `arviz.compare` take only one.
    """
    data = [_observed_variable(each) for each in observed]
    if predictions is None:
        return {"observed_data": data}
    rng, pooled = np.random.default_rng(0), draws.reshape(-1, draws.shape[-1])
    ends = np.cumsum([0, *(len(each.outputs) for each in observed)])
    spans = list(map(slice, ends[:-1], ends[1:]))
    replicates, terms = np.empty((2, len(pooled), ends[-1]))
    for rows, outputs in predictions:
        for each, span in zip(observed, spans, strict=True):
            noise, given = each.data.noise, each.given(pooled[rows], outputs)
            replicates[rows, span] = noise.draw(rng, *given)
            terms[rows, span] = noise.logpdf(np, each.values, *given)

    def like(variable: Variable, values: np.ndarray) -> Variable:
        return variable._replace(values=values.reshape(draws.shape[:2] + variable.values.shape))

    together = data[0]
    if len(data) > 1:
        labels = [each.data.label(index) for each in observed for index in each.data.observed]
        together = Variable("y", np.empty(ends[-1]), [("observation", labels)])
    return {
        "observed_data": data,
        "posterior_predictive": [
            like(x, replicates[:, s]) for x, s in zip(data, spans, strict=True)
        ],
        "log_likelihood": [like(together, terms)],
    }


def _observed_variable(observed: Observed) -> Variable:
    data, places = observed.data, observed.data.observed
    if len(places) == data.values.size:
        # ArviZ needs an axis to sum over.
        return Variable(data.name, np.atleast_1d(data.values), data.axes)
    if data.values.ndim > 1:
        return Variable(data.name, observed.values, [("", list(map(data.label, places)))])
    name, labels = data.axes[0]
    return Variable(
        data.name, observed.values, [(name, places if labels is None else np.take(labels, places))]
    )


def _named(variables: list[Variable], leading: tuple[str, ...]) -> tuple[dict, dict]:
    """The variables and the coordinates of one group, under names that differ."""
    # A name that needs no change has the first claim to it.
    taken = {*SAMPLE_DIMS, *(variable.name for variable in variables)}
    arrays: dict[str, tuple] = {}
    coords = dict(zip(leading, map(np.arange, variables[0].values.shape), strict=False))
    for given, values, axes in variables:
        name = _storable(given)
        while name in arrays or name in SAMPLE_DIMS or (name != given and name in taken):
            name += "_"
        taken.add(name)
        shape, dims = values.shape[len(leading) :], list(leading)
        for number, (dim, labels) in enumerate(axes or [("", None)] * len(shape)):
            is_labelled = labels is not None and len(labels) > 0
            labels = np.asarray(labels) if is_labelled else np.arange(shape[number])
            is_last = is_labelled and number == len(shape) - 1
            dim = _storable(dim or (f"{name}_label" if is_last else f"{name}_dim_{number}"))
            while dim in {*taken, *dims} or not np.array_equal(coords.get(dim, labels), labels):
                dim += "_"
            coords[dim] = labels
            dims.append(dim)
        arrays[name] = dims, values, {} if name == given else {"long_name": _printable(given)}
    return arrays, coords


def _storable(name: str) -> str:
    """HDF5, in which netCDF is written, reads a name as a path. "∕" is the division slash."""
    return _printable(name).replace("/", "∕") + "_" * (name in ("", "."))


def _printable(name: str) -> str:
    return re.sub("[\0-\x1f\x7f\ud800-\udfff]", "_", name)
