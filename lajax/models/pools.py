"""How many calls an executor runs at once. There is no standard, so each library is read its way.

No library is imported: an executor is recognised by where its class comes from.
"""

import math
from concurrent.futures import Executor
from numbers import Integral
from typing import Any

SIZE_ATTRIBUTES = ("num_workers", "_max_workers", "max_workers")
"""As in mpi4py; in the standard library and loky; and in the constructors of most others."""


def stated_size(executor: Executor) -> int | None:
    """The calls that will run at once when all workers have started, or None if it does not say."""
    if (client := _dask_client(executor)) is not None:
        return _as_size(max(_planned_threads(client.cluster), _connected_threads(client)))
    if _is_from(executor, "executorlib"):
        return _executorlib_size(executor)
    if _is_from(executor, "parsl"):
        return _parsl_size(executor)
    sizes = (_as_size(getattr(executor, name, None)) for name in SIZE_ATTRIBUTES)
    return next(filter(None, sizes), None)


def capacity(executor: Executor, size: int | None) -> float:
    """How many calls to have submitted at once, given the `stated_size`.

    No more than can start, since a queued call outlives a failure. But a pool that asks for workers
    according to its queue must see the whole batch.
    """
    if (client := _dask_client(executor)) is not None:
        is_adaptive = getattr(client.cluster, "_adaptive", None) is not None
        return math.inf if is_adaptive else max(_connected_threads(client), 1)
    return math.inf if size is None or _is_from(executor, "parsl") else size


def _as_size(stated: Any) -> int | None:
    return int(stated) if isinstance(stated, Integral) and int(stated) > 0 else None


def _is_from(executor: Executor, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(executor).__mro__)


def _dask_client(executor: Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _connected_threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _planned_threads(cluster: Any) -> float:
    """Of a local or `dask_jobqueue` cluster, whose jobs may still be queued. Zero for any other."""
    spec = getattr(cluster, "new_spec", None) or {}
    options = spec.get("options", {})
    if not (threads := options.get("nthreads") or options.get("cores")):
        return 0
    adaptive = getattr(cluster, "_adaptive", None)
    workers = len(cluster.plan) if adaptive is None else adaptive.maximum
    # The spec is of a job, which may share its cores among a group of workers.
    return workers * max(threads // len(spec.get("group", [None])), 1)


def _executorlib_size(executor: Any) -> int | None:
    """None for the executors that make each call a job of the queuing system."""
    info = executor.info or {}
    if cores := _as_size(info.get("max_cores")):
        each = info.get("executor_kwargs", info)
        return _as_size(cores // ((each.get("cores") or 1) * (each.get("threads_per_core") or 1)))
    return _as_size(info.get("max_workers"))


def _parsl_size(executor: Any) -> int | None:
    config = getattr(getattr(executor, "_dfk", None), "config", None)
    chosen = getattr(executor, "executors", "all")
    pools = [x for x in getattr(config, "executors", ()) if chosen == "all" or x.label in chosen]
    sizes = [_parsl_pool_size(pool) for pool in pools]
    return _as_size(sum(filter(None, sizes))) if all(sizes) else None


def _parsl_pool_size(pool: Any) -> int | None:
    provider = getattr(pool, "provider", None)
    if provider is None:
        return _as_size(getattr(pool, "max_threads", None))
    # Without one of these, `workers_per_node` is a placeholder, and each node decides for itself.
    is_stated = hasattr(pool, "max_workers_per_node") and (
        pool.max_workers_per_node < math.inf
        or getattr(provider, "cores_per_node", None)
        or pool.available_accelerators
    )
    if not is_stated:
        return None
    return _as_size(int(pool.workers_per_node) * provider.nodes_per_block * provider.max_blocks)
