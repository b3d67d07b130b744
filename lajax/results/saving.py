"""Save a result or a kernel's state to one file, without pickle. See docs/formats.md."""

import json
import os
import uuid
import warnings
import zipfile
import zlib
from dataclasses import fields
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lajax.kernel.proposals import _Moments
from lajax.kernel.state import LAState
from lajax.results.diagnostics import Diagnostics
from lajax.results.result import Evaluations, Result
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.index import Index, build_index

FORMAT, VERSION = "lajax", 1

# The only classes a file can name. The names belong to the format, and outlast any renaming.
RECORDS: dict[str, type] = {
    "result": Result,
    "evaluations": Evaluations,
    "diagnostics": Diagnostics,
    "state": LAState,
    "cache": Cache,
    "moments": _Moments,
}
RECORD_NAMES = {kind: name for name, kind in RECORDS.items()}


def save(path: str | os.PathLike, value: Result | LAState) -> None:
    """Write a `Result`, or the state of one chain or a batch, to `path`.

    An existing file is replaced only once the new one is whole.
    """
    if not isinstance(value, Result | LAState):
        raise TypeError(
            "save(path, value) takes a Result or a kernel's state as its value; "
            f"got a {type(value).__name__}."
        )
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder for {path} does not exist.")
    if isinstance(value, LAState):
        # The index is rebuilt on loading, so that its layout is no part of the format.
        value = value._replace(cache=value.cache._replace(lookup=None))  # type: ignore[arg-type]
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "content": _encode(value, arrays)}
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            np.savez_compressed(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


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
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].item())
            is_ours, version = header["format"] == FORMAT, int(header["version"])
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            is_ours = False
    if not is_ours:
        raise ValueError(
            f"{path} was not written by lajax.save, or is damaged. "
            "(A store is not loaded: pass it to sample as store.)"
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this lajax reads ({VERSION}). "
            "Upgrade lajax."
        )
    try:
        value = _decode(header["content"], arrays, _containers(like))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: its header does not match its contents.") from error
    return _ready_to_run(value) if isinstance(value, LAState) else value


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    """Describe `node` in JSON's types, moving its arrays to `arrays`."""
    if node is None or isinstance(node, str | bool):
        return node
    if isinstance(node, int | float) and not isinstance(node, np.generic):
        return {"type": "number", "array": _put(node, arrays)}
    if isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
        name = _put(jax.random.key_data(node), arrays)
        return {"type": "key", "array": name, "impl": str(jax.random.key_impl(node))}
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        return {"type": "array", "array": _put(node, arrays)}
    kind, items = _split(node)
    return {"type": kind, "items": [[key, _encode(child, arrays)] for key, child in items]}


def _put(value: Any, arrays: dict[str, Any]) -> str:
    array, name = np.asarray(value), f"array{len(arrays)}"
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Cannot save an array of {array.dtype}.")
    arrays[name] = array
    return name


def _split(node: Any) -> tuple[str, list[tuple[Any, Any]]]:
    """The name of a container's type, and its (key, child) pairs."""
    kind = type(node)
    if kind is Result:
        return "result", [(field.name, getattr(node, field.name)) for field in fields(node)]
    if kind in RECORD_NAMES:
        return RECORD_NAMES[kind], list(node._asdict().items())
    if kind in (list, tuple):
        return kind.__name__, list(enumerate(node))
    if kind is dict:
        if not all(isinstance(key, str | int | float) for key in node):
            raise TypeError(f"Cannot save a dict with keys other than text or numbers: {[*node]}.")
        return "dict", list(node.items())
    if jax.tree_util.all_leaves([node]):
        raise TypeError(f"Cannot save a {kind.__name__}: it is neither an array nor a pytree.")
    return f"custom:{kind.__name__}", _one_level(node)[0]


def _one_level(node: Any) -> tuple[list[tuple[str, Any]], Any]:
    """The named children of any pytree node, and the treedef that puts them together again."""
    items, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in items], treedef


def _containers(tree: PyTree) -> dict[tuple, Any]:
    """The treedef of each node in `tree`, by its type's and its children's names."""
    if jax.tree_util.all_leaves([tree]) or tree is None:
        return {}
    items, treedef = _one_level(tree)
    found = {(f"custom:{type(tree).__name__}", *dict(items)): treedef}
    for _, child in items:
        found |= _containers(child)
    return found


def _decode(node: Any, arrays: dict[str, np.ndarray], containers: dict[tuple, Any]) -> Any:
    if not isinstance(node, dict):
        return node
    kind = node["type"]
    if kind == "key":
        return jax.random.wrap_key_data(jax.device_put(arrays[node["array"]]), impl=node["impl"])
    if kind in ("array", "number"):
        return arrays[node["array"]] if kind == "array" else arrays[node["array"]].item()
    items = {key: _decode(child, arrays, containers) for key, child in node["items"]}
    if kind in ("list", "tuple"):
        return list(items.values()) if kind == "list" else tuple(items.values())
    if (kind, *items) in containers:
        return containers[kind, *items].unflatten(items.values())
    if kind.startswith("custom:"):
        warnings.warn(
            f"A {kind.removeprefix('custom:')} is loaded as a dict, whose entries JAX orders by "
            "name. Pass a position as `like` to get your own class back.",
            stacklevel=2,
        )
        return items
    return items if kind == "dict" else RECORDS[kind](**items)


def _ready_to_run(state: LAState) -> LAState:
    dtype = state.cache.points.dtype
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            "This state is in float64, and would lose digits here. Before loading it, call "
            'jax.config.update("jax_enable_x64", True).'
        )
    return jax.device_put(state._replace(cache=state.cache._replace(lookup=_index(state.cache))))


def _index(cache: Cache) -> Index:
    """The neighbour index of one cache, or of a batch."""
    if cache.size.ndim:
        chains = (jax.tree.map(itemgetter(chain), cache) for chain in range(len(cache.size)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(_index, chains))
    points = np.asarray(cache.points[: cache.size])
    if cache.whitening is not None:
        points = np.asarray((points - cache.origin) @ cache.whitening.T)
    return build_index(points, cache.capacity)
