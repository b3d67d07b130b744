"""Data and a noise model, as the likelihood of a simulator's outputs."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lajax.target.dataset import DataSet, read_data_sets
from lajax.target.labels import Labelled, by_label
from lajax.target.structure import Structure
from lajax.target.tables import Label, aligned, axes_of, listed, parts_of


class Observations:
    """Measurements and their noise, in place of a `ForwardModel`'s ``logdensity_fn``.

    It is the normalised log-likelihood, ``(position, output) -> number``, in JAX.

    Parameters
    ----------
    data
        Shaped as the simulator's outputs are: an array, a pandas or xarray object, or a dict or
        tuple of those. Where both have labels, they are paired by label. NaN is a missing value.
    sd
        The noise level: a number, an array like the data, or the name of a parameter, which the
        simulator is then not given.
    errors
        ``"normal"``; ``"lognormal"``, with the output as the median and `sd` that of the logarithm;
        ``"student_t"``, with `sd` as its scale; or ``"poisson"``, which has no `sd`.
    df
        The degrees of freedom of ``"student_t"``.
    labels
        Times, places or names along the first axis of data that have none of their own.

    With several data sets, each of the last four is one value for all, or a dict like `data`.

    Examples
    --------
    >>> model = ForwardModel(simulate, Observations(heights, sd="noise"))
    >>> both = Observations(
    ...     {"load": load, "cases": cases}, sd=0.2, errors={"load": "lognormal", "cases": "poisson"}
    ... )
    """

    def __init__(
        self,
        data: Any,
        sd: Any = None,
        errors: Any = "normal",
        *,
        df: Any = None,
        labels: Any = None,
    ) -> None:
        self._sets = sets = tuple(read_data_sets(data, sd=sd, errors=errors, df=df, labels=labels))
        if not any(len(each.observed) for each in sets):
            raise ValueError("data must hold at least one value that is not missing.")
        if sd is not None and not any(each.noise.has_sd for each in sets):
            raise ValueError('errors="poisson" takes no sd: its variance is its mean.')
        if df is not None and not any(each.errors == "student_t" for each in sets):
            raise ValueError('df applies only to errors="student_t".')

    def __call__(self, position: PyTree, output: Any) -> Float[Array, ""]:
        return _loglikelihood(self._sets, position, _paired(self._sets, output))

    def __lajax_bind__(self, structure: Structure) -> Callable[[PyTree, Array], Array]:
        """The same function of the flattened outputs, with the labels paired once and for all."""
        places = output_places(self._sets, structure)
        return lambda position, flat: _loglikelihood(
            self._sets, position, [flat[x] for x in places]
        )

    def __repr__(self) -> str:
        sets = (f"{each.name}: {len(each.observed):,} {each.errors}" for each in self._sets)
        return f"Observations({', '.join(sets)})"


def data_sets(logdensity_fn: Any) -> tuple[DataSet, ...]:
    """Those of an `Observations`; none for any other function."""
    return logdensity_fn._sets if isinstance(logdensity_fn, Observations) else ()


def default_inputs(logdensity_fn: Any) -> Any:
    """A ForwardModel's `inputs` that leave out the noise levels; None if no parameter is one."""
    names = dict.fromkeys(name for each in data_sets(logdensity_fn) for name in each.named_sds)
    return partial(_without_all, tuple(names)) if names else None


def output_places(sets: Sequence[DataSet], structure: Structure) -> list[np.ndarray]:
    """For each data set, where its values stand among the simulator's flattened outputs."""
    return [np.asarray(places).astype(int) for places in _paired(sets, structure.numbering())]


def _paired(sets: Sequence[DataSet], output: Any) -> list[Any]:
    """For each data set, the simulator's outputs in its shape and order."""
    columns = list(dict.fromkeys(each.path[0] for each in sets if each.path))
    found = []
    for data in sets:
        node, what = output, "The simulator's output"
        for depth, key in enumerate(data.path):
            node = _part(node, key, what, columns if depth == 0 and data.values.ndim else [])
            what += f" {key!r}"
        array = _as_array(node, data, what)
        if array.shape != data.values.shape and not array.size == data.values.size == 1:
            raise ValueError(
                f"{what} has shape {array.shape}, but the data have shape {data.values.shape}."
            )
        found.append(array.reshape(data.values.shape))
    return found


def noise_level(position: PyTree, data: DataSet, name: str) -> Any:
    """The parameter `name`, which is one sd for all of `data`, or an array of them."""
    if isinstance(position, Labelled) and position.ndim == 1 and name in position.labels:
        return position[name]  # Such a position is never traced, so this is asked very often.
    for key in _path_to(position, name):
        position = _fields(position)[key]
    shape = np.shape(position) if _fields(position) is None else None
    pairs = zip((shape or ())[::-1], data.values.shape[::-1], strict=False)
    if shape is None or len(shape) > data.values.ndim or any(a not in (1, b) for a, b in pairs):
        raise ValueError(
            f"The parameter {name!r} is the sd of data with shape {data.values.shape}, so it must "
            "be a number, or an unlabelled array that broadcasts to that shape."
        )
    return position


def _loglikelihood(sets: Sequence[DataSet], position: PyTree, outputs: list[Any]) -> Array:
    """NumPy arrays stay in NumPy, which is far quicker than JAX when nothing is compiled."""
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([position, outputs]))
    xp: Any = jnp if is_jax else np
    total = xp.zeros(())
    for data, output in zip(sets, outputs, strict=True):
        scales, observed = data.scales(xp, partial(noise_level, position, data)), data.observed
        y = data.values.ravel()[observed]
        m, s = (xp.asarray(x).ravel()[observed] for x in (output, scales))
        terms = data.noise.logpdf(xp, y, m, xp.where(s > 0, s, 1.0), data.df)
        total = total + xp.where(s > 0, terms, -np.inf).sum()
    return total


def _part(node: Any, key: Label, what: str, columns: list[Label]) -> Any:
    """The entry `key` of an output. A bare matrix is read as a table with the data's `columns`."""
    parts = parts_of(node)
    if parts is None and np.ndim(node) == 1 and (labels := axes_of(node)[0].labels):
        parts = dict(zip(labels, np.asarray(node), strict=True))
    if isinstance(node, tuple | list) and isinstance(key, int):
        parts = dict(enumerate(node))
    if parts is None and np.ndim(node) == 2 and np.shape(node)[1] == len(columns):
        labels = axes_of(node)[1].labels or tuple(columns)
        parts = {label: node[:, place] for place, label in enumerate(labels)}
    if parts is None or key not in parts:
        has = f"is an array of shape {np.shape(node)}" if parts is None else "has only "
        raise ValueError(f"The data have a part {key!r}. {what} {has}{listed([*(parts or ())])}.")
    return parts[key]


def _as_array(node: Any, data: DataSet, what: str) -> Any:
    if isinstance(node, tuple | list) and not hasattr(node, "_fields"):
        if any(isinstance(x, jax.Array) for x in jax.tree.leaves(node)):
            return jnp.asarray(node)
    elif not hasattr(node, "iloc") and (parts := parts_of(node)) is not None:
        labels = data.axes[0].labels if data.axes else None
        if labels is None or not set(labels) <= set(parts):
            lacking = listed([label for label in labels or () if label not in parts])
            raise ValueError(
                f"{what} has the parts {listed([*parts])}, but the data "
                + (
                    f"also have {lacking}."
                    if labels
                    else "are one array. Give them the same parts."
                )
            )
        return _as_array([parts[label] for label in labels], data, what)
    return aligned(node, data.axes, what)


def _fields(node: Any) -> Any:
    """The parameters in one level of a position, by name. None for an array."""
    if dataclasses.is_dataclass(node):
        return vars(node)
    return None if isinstance(node, jax.Array) else by_label(node)


def _path_to(position: PyTree, name: str) -> tuple[Any, ...]:
    """The keys that lead to a parameter, named as in a summary: ``noise``, ``noise.hare``."""

    def paths(node: Any, path: tuple[Any, ...]) -> Any:
        for key, child in (_fields(node) or {}).items():
            yield ".".join(map(str, (*path, key))), (*path, key)
            yield from paths(child, (*path, key))

    known = dict(paths(position, ()))
    if name not in known:
        has = f"has {listed([*known])}" if known else "has no names: make it a dict"
        raise ValueError(f"sd={name!r} must name a parameter, but the position {has}.")
    return known[name]


def _without_all(names: tuple[str, ...], position: PyTree) -> PyTree:
    for name in names:
        position = _without(position, _path_to(position, name))
    return position


def _without(node: Any, path: tuple[Any, ...]) -> Any:
    """A class of the user's cannot lose a field, so there it is set to None."""
    fields, key = _fields(node), path[0]
    rest = _without(fields[key], path[1:]) if path[1:] else None
    if dataclasses.is_dataclass(node):
        return dataclasses.replace(node, **{key: rest})  # type: ignore[type-var]
    if isinstance(node, tuple):
        return node._replace(**{key: rest})  # type: ignore[attr-defined]
    kept = {k: rest if k == key else x for k, x in fields.items() if k != key or path[1:]}
    if isinstance(node, Labelled):
        return Labelled.of(np.array([*kept.values()]), tuple(kept))
    return kept
