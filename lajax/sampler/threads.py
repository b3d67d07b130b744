"""Keep lajax's small factorisations on one BLAS thread, without slowing the model's."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def single_blas_thread() -> Iterator[Callable[[], AbstractContextManager]]:
    """Limit BLAS to one thread. Yields a way to lift the limit for a while.

    NumPy and SciPy each bring a thread pool, and on matrices this small the two spend more time
    spinning against each other than computing. One thread also makes runs repeat bit for bit.
    """
    controller = ThreadpoolController()
    with controller.limit(limits=1, user_api="blas") as limit:

        @contextmanager
        def lifted() -> Iterator[None]:
            limit.restore_original_limits()
            try:
                yield
            finally:
                controller.limit(limits=1, user_api="blas")

        yield lifted
