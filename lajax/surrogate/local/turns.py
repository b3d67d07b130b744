"""Under `vmap` on a CPU, let chains take turns at the work that XLA cannot do for all at once.

There, top_k and QR run a chain at a time in any case. Batching the work around them only pushes
it out of the processor's cache, wakes the thread pool, and makes each chain wait for the slowest.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from lajax.surrogate.local.arrays import with_vmap_rule
from lajax.surrogate.local.table import Table, Tables, as_tables

Result = TypeVar("Result")


def in_turns(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """``function(*as_tables(arguments))``, which `vmap` on one CPU runs as a loop over chains."""
    traced_once = jax.jit(function)

    def for_batch(size: int, in_axes: tuple, *tables: Tables) -> Result:
        def looped(*tables: Tables) -> Result:
            chains = jnp.arange(size, dtype=jnp.int32)
            return jax.lax.map(lambda chain: call(*_of_chain(chain, tables, in_axes)), chains)

        at_once = jax.vmap(traced_once, in_axes, axis_size=size)
        if _spans_devices(tables):
            return at_once(*tables)
        return jax.lax.platform_dependent(*tables, cpu=looped, default=at_once)

    call = with_vmap_rule(traced_once, for_batch)
    return call(*as_tables(arguments))


def _of_chain(chain: Array, tables: Tables, in_axes: Tables) -> Tables:
    def narrowed(table: Table, axes: Table) -> Table:
        return table if axes.stack is None else Table(table.stack, (chain, *table.place))

    return jax.tree.map(narrowed, tables, in_axes, is_leaf=lambda node: isinstance(node, Table))


def _spans_devices(arrays: PyTree) -> bool:
    """Whether XLA may have spread the chains over devices, which a loop would undo."""
    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
    return any(mesh.size > 1 and not mesh.manual_axes for mesh in meshes)
