"""Write a tree of records and arrays to one NumPy archive, and read it back, without pickle."""

import json
import os
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lajax.results.problems import Kind, Problem
from lajax.results.records import Record
from lajax.target.labels import Labelled
from lajax.target.structure import Structure

FORMAT, VERSION = "lajax", 3


def write(path: str | os.PathLike, value: Any, records: dict[str, Record]) -> None:
    """An existing file is replaced only once the new one is whole, and keeps its permissions."""
    path = Path(os.path.realpath(Path(path).expanduser()))  # A link is written through.
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder for {path} does not exist.")
    encoder = _Encoder(records)
    header = {"format": FORMAT, "version": VERSION, "content": encoder.encode(value)}
    draft = path.with_name(f".lajax-{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            np.savez_compressed(file, header=json.dumps(header), **encoder.arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike, records: dict[str, Record], like: PyTree) -> Any:
    """`like` is an example of any pytree classes of the user's own."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].item())
            is_ours, version = header["format"] == FORMAT, int(header["version"])
        except (
            Exception
        ):  # Damage to a zip file, or to an array's header, can raise almost anything.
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
    decoder = _Decoder(records, arrays, _containers(like))
    try:
        return decoder.decode(header["content"])
    except Warning:
        raise
    except Exception as error:
        raise damaged(path) from error


def damaged(path: str | os.PathLike) -> ValueError:
    return ValueError(f"{path} is damaged: its header does not match its contents.")


class _Encoder:
    """Describes a tree in JSON's types, and gathers its arrays."""

    def __init__(self, records: dict[str, Record]) -> None:
        self.arrays: dict[str, Any] = {}
        self._records = {record.kind: (name, record) for name, record in records.items()}

    def encode(self, node: Any) -> Any:
        if isinstance(node, Problem):
            return {"type": "problem", "text": node, "kind": node.kind}
        if isinstance(node, Structure):
            return {"type": "structure", **node.described()}
        if node is None or isinstance(node, str | bool):
            return node
        if isinstance(node, int | float) and not isinstance(node, np.generic):
            return {"type": "number", "array": self._put(node)}
        if isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
            name = self._put(jax.random.key_data(node))
            return {"type": "key", "array": name, "impl": str(jax.random.key_impl(node))}
        if isinstance(node, Labelled) and node.axes:
            labels = {"labels": node.labels, "axes": node.axes}
            return {"type": "labelled", "array": self._put(node), **labels}
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            return {"type": "array", "array": self._put(node)}
        kind, items = self._split(node)
        return {"type": kind, "items": [[key, self.encode(child)] for key, child in items]}

    def _put(self, value: Any) -> str:
        array, name = np.asarray(value), f"array{len(self.arrays)}"
        if array.dtype.kind not in "biuf":
            raise TypeError(f"Cannot save an array of {array.dtype}.")
        self.arrays[name] = array
        return name

    def _split(self, node: Any) -> tuple[str, list[tuple[Any, Any]]]:
        """The name of a container's type, and its (key, child) pairs."""
        kind = type(node)
        if kind in self._records:
            name, record = self._records[kind]
            return name, record.items(node)
        if kind in (list, tuple):
            return kind.__name__, list(enumerate(node))
        if kind is dict:
            if not all(isinstance(key, str | int | float) for key in node):
                raise TypeError(
                    f"Cannot save a dict with keys other than text or numbers: {[*node]}."
                )
            return "dict", list(node.items())
        if jax.tree_util.all_leaves([node]):
            raise TypeError(f"Cannot save a {kind.__name__}: it is neither an array nor a pytree.")
        return f"custom:{kind.__name__}", _one_level(node)[0]


class _Decoder:
    def __init__(
        self,
        records: dict[str, Record],
        arrays: dict[str, np.ndarray],
        containers: dict[tuple, Any],
    ) -> None:
        self._records, self._arrays, self._containers = records, arrays, containers

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match kind := node["type"]:
            case "problem":
                return Problem(node["text"], Kind(node["kind"]))
            case "structure":
                return Structure.from_description(node)
            case "key":
                return jax.random.wrap_key_data(
                    jax.device_put(self._arrays[node["array"]]), impl=node["impl"]
                )
            case "array":
                return self._arrays[node["array"]]
            case "number":
                return self._arrays[node["array"]].item()
            case "labelled":
                array = self._arrays[node["array"]]
                return Labelled.of(array, node["labels"], node.get("axes", ()))
        items = {key: self.decode(child) for key, child in node["items"]}
        if kind in ("list", "tuple"):
            return list(items.values()) if kind == "list" else tuple(items.values())
        if (kind, *items) in self._containers:
            return self._containers[kind, *items].unflatten(items.values())
        if kind.startswith("custom:"):
            warnings.warn(
                f"A {kind.removeprefix('custom:')} is loaded as a dict, whose entries JAX orders "
                "by "
                "name. Pass a position as `like` to get your own class back.",
                stacklevel=2,
            )
            return items
        return items if kind == "dict" else self._records[kind].build(items)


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
