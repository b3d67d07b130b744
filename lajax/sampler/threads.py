"""Keep lajax's small factorisations on one BLAS thread, without slowing the model's."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@contextmanager
def single_blas_thread() -> Iterator[Callable[[], AbstractContextManager]]:
    """Limit BLAS to one thread. Yields a way to lift the limit for a while.

    NumPy and SciPy each bring a thread pool, and on matrices this small the two spend more time
    spinning against each other than computing. One thread also makes runs repeat bit for bit.

    A pool may be shared by runs that overlap in threads. Each leaves alone a pool that already has
    one thread, so none mistakes another's limit for the user's and puts it back at the end.
    """
    blas, limits = ThreadpoolController().select(user_api="blas"), ExitStack()

    def limit() -> None:
        with _lock:
            paths = [pool.filepath for pool in blas.lib_controllers if pool.num_threads != 1]
            limits.enter_context(blas.select(filepath=paths).limit(limits=1))

    def lift() -> None:
        with _lock:
            limits.close()

    @contextmanager
    def lifted() -> Iterator[None]:
        lift()
        try:
            yield
        finally:
            limit()

    try:
        limit()
        yield lifted
    finally:
        lift()
