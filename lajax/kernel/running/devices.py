"""Spread the chains of a batch over devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from lajax.kernel.state import LAState

Tree = TypeVar("Tree")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Devices:
    """How the axis of chains is sharded. With None, every method does the plain thing."""

    sharding: NamedSharding | None = None

    @classmethod
    def of(cls, state: LAState) -> "Devices":
        for leaf in jax.tree.leaves(state) if state.level.ndim else []:
            sharding = getattr(leaf, "sharding", None)
            if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
                return cls(NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0])))
        return cls()

    def num_shards(self, num_chains: int) -> int:
        if self.sharding is None:
            return 1
        return num_chains // self.sharding.shard_shape((num_chains,))[0]

    def split(self, tree: Tree) -> Tree:
        """Give each device its chains' part of `tree`."""
        return jax.device_put(tree, self.sharding)

    def copy_to_all(self, tree: Tree) -> Tree:
        if self.sharding is None:
            return tree
        return jax.device_put(tree, NamedSharding(self.sharding.mesh, PartitionSpec()))

    def gather(self, tree: Tree) -> Tree:
        """Bring all of `tree` to the first device."""
        if self.sharding is None:
            return tree
        # A mesh of one, because an array put on a bare device may keep its sharding in its type.
        first = Mesh(self.sharding.mesh.devices.flat[:1], ("first",))
        return jax.device_put(tree, NamedSharding(first, PartitionSpec()))

    def map(self, function: Callable[[Any, Any], tuple[Any, Any]]) -> Callable:
        """Run ``(of each chain, common to all) -> (of each chain, common to all)`` on each."""
        if self.sharding is None:
            return function
        specs = self.sharding.spec, PartitionSpec()
        return jax.shard_map(
            function, mesh=self.sharding.mesh, in_specs=specs, out_specs=specs, check_vma=False
        )

    def any(self, flags: Bool[Array, " chain"]) -> Bool[Array, ""]:
        """Within `map`, whether any chain on any device has its flag set."""
        if self.sharding is None:
            return flags.any()
        return jax.lax.psum(flags.sum(), self.sharding.spec[0]) > 0
