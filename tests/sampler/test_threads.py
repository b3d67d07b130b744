"""lajax's limit on BLAS threads, and the user's."""

import concurrent.futures as cf

import pytest
import threadpoolctl

from lajax.sampler.threads import single_blas_thread


def threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    # Leaving a `with` block lets other threads set limits again, so this one is left at once.
    before = threadpoolctl.threadpool_limits(2, "blas")
    with threadpoolctl.threadpool_limits(None):
        pass
    yield
    with before:
        pass


def test_the_model_has_the_users_limit_and_may_change_it():
    with single_blas_thread() as lifted:
        assert threads() == {1}
        with lifted():
            assert threads() == {2}
            threadpoolctl.threadpool_limits(3, "blas")
        assert threads() == {1}
    assert threads() == {3}


def test_the_limit_is_lifted_after_runs_that_overlap():
    first, second = single_blas_thread(), single_blas_thread()
    with cf.ThreadPoolExecutor(1) as other:
        first.__enter__()
        lifted = other.submit(second.__enter__).result()
        first.__exit__(None, None, None)

        def call_the_model():
            with lifted():
                return threads()

        assert other.submit(call_the_model).result() == {2}
        other.submit(second.__exit__, None, None, None).result()
    assert threads() == {2}
