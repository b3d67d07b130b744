"""Save a result or a kernel's state to one file, without pickle. See docs/formats.md."""

import os
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lajax.kernel.running.caches import common_cache, share
from lajax.kernel.state import LAState
from lajax.results import archive
from lajax.results.problems import Kind, Problem
from lajax.results.result import RECORDS, Result
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.index import Index, build_index

# Version 1 kept each problem as bare text, which these openings tell apart.
VERSION_1_KINDS = {
    "The posterior kept widening": Kind.IMPROPER,
    "The model is noisy": Kind.NOISE,
    "The budget ran out": Kind.BUDGET,
    "Warm-up gave up": Kind.GAVE_UP,
    "Only ": Kind.UNCHECKED,
    "The surrogate disagrees": Kind.MISMATCH,
    "The starts lead": Kind.MODES,
    "The ": Kind.MIXING,
}


def save(path: str | os.PathLike, value: Result | LAState) -> None:
    """Write a `Result`, or the state of one chain or a batch, to `path`.

    An existing file is replaced only once the new one is whole.
    """
    if not isinstance(value, Result | LAState):
        raise TypeError(
            "save(path, value) takes a Result or a kernel's state as its value; "
            f"got a {type(value).__name__}."
        )
    if isinstance(value, LAState):
        # The index is rebuilt on loading, so that its layout is no part of the format.
        value = value._replace(cache=value.cache._replace(lookup=None))  # type: ignore[arg-type]
    archive.write(path, value, RECORDS)


def load(path: str | os.PathLike, *, like: PyTree = None) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The file.
    like
        A position, if yours is built from your own classes, such as a NamedTuple. Without it they
        come back as dicts.
    """
    value = archive.read(path, RECORDS, like)
    try:
        if isinstance(value, Result):
            return _with_kinds(value)
        is_shared = value.level.ndim and common_cache(value.cache) is not None
        cache = jax.tree.map(itemgetter(0), value.cache) if is_shared else value.cache
        state = value._replace(cache=cache._replace(lookup=_index(cache)))
    except Exception as error:
        raise archive.damaged(path) from error
    state = _on_device(state)
    return share(state, state.cache) if is_shared else state


def _with_kinds(result: Result) -> Result:
    def with_kind(text: str) -> Problem:
        kinds = (kind for opening, kind in VERSION_1_KINDS.items() if text.startswith(opening))
        return text if isinstance(text, Problem) else Problem(text, next(kinds, Kind.OTHER))

    problems = tuple(map(with_kind, result.diagnostics.problems))
    return replace(result, diagnostics=result.diagnostics._replace(problems=problems))


def _on_device(state: LAState) -> LAState:
    dtype = state.cache.points.dtype
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            "This state is in float64, and would lose digits here. Before loading it, call "
            'jax.config.update("jax_enable_x64", True).'
        )
    return jax.device_put(state)


def _index(cache: Cache) -> Index:
    """The neighbour index of one cache, or of a batch."""
    if cache.size.ndim:
        chains = (jax.tree.map(itemgetter(chain), cache) for chain in range(len(cache.size)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(_index, chains))
    points = np.asarray(cache.points[: cache.size])
    if cache.whitening is not None:
        points = np.asarray((points - cache.origin) @ cache.whitening.T)
    return build_index(points, cache.capacity)
