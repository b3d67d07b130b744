"""Other people's executors: their caches, their cancellations and their sizes."""

import concurrent.futures as cf
import contextlib
import itertools
import os
import signal
import subprocess
import threading
import warnings

import executorlib
import loky
import numpy as np
import parsl
import pytest
from distributed import Client
from parsl.concurrent import ParslPoolExecutor
from parsl.providers import LocalProvider

from lajax.models.dispatch import Dispatcher
from lajax.models.task import Job
from lajax.models.workers import choose_workers, warn_if_size_is_unknown

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def workers_of(executor, model=float, errors=()):
    return choose_workers(Job(model, errors, False, None), executor)


def parsl_pool(folder, *pools, **options):
    config = parsl.Config(
        pools, run_dir=str(folder), initialize_logging=False, usage_tracking=0, strategy="none"
    )
    return ParslPoolExecutor(config, **options)


@pytest.fixture(params=["dask", "executorlib", "parsl"])
def caching_executor(request, tmp_path):
    if request.param == "dask":
        with Client(processes=False, n_workers=1, protocol="tcp", **LOOPBACK) as client:
            yield client.get_executor()
    elif request.param == "executorlib":
        from executorlib.api import TestClusterExecutor  # Its Slurm executor, less the `sbatch`.

        with TestClusterExecutor(cache_directory=str(tmp_path / "cache")) as executor:
            yield executor
    else:
        with parsl_pool(tmp_path, parsl.ThreadPoolExecutor()) as executor:
            yield executor


def test_a_retry_and_a_repeat_run_the_model_again(evaluate, points, caching_executor, tmp_path):
    def model(x):
        with open(tmp_path / "calls", "a") as file:
            file.write("x")
            count = file.tell()
        if count == 1:
            raise subprocess.CalledProcessError(-11, "solver")
        return count

    errors = subprocess.CalledProcessError
    with evaluate(model, executor=caching_executor, zero_density_errors=errors) as evaluator:
        assert evaluator(points[:1]) == 2
        assert evaluator(points[:1], repeat=True) == 3


class Cancelling(cf.Executor):
    """Cancels the calls with these numbers, and like a pool that is shut down tells no waiter."""

    def __init__(self, numbers):
        self.numbers, self.count = numbers, itertools.count()

    def submit(self, task):
        future = cf.Future()
        future.cancel() if next(self.count) in self.numbers else future.set_result(task())
        return future


def within_a_minute(function):
    outcome = cf.Future()

    def run():
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(60)


def test_a_cancelled_call_is_made_again_once(evaluate, points, log):
    with evaluate(log.wrap(lambda x: x[0]), executor=Cancelling({1}), max_evaluations=3) as it:
        assert within_a_minute(lambda: it(points[:3])).tolist() == [0, 1, 2]
    assert it.num_evaluations == len(log.lines) == 3

    refused = evaluate(lambda x: x[0], executor=Cancelling({1, 2}))
    with pytest.raises(RuntimeError, match="cancelled") as caught, refused:
        within_a_minute(lambda: refused(points[:2]))
    assert caught.value.evaluations.values.tolist() == [0]


def test_the_calls_under_way_outlive_their_executors_shutdown(evaluate, points):
    is_refused = threading.Event()

    class Pool(cf.ThreadPoolExecutor):
        def submit(self, task):
            if self._threads:
                self.shutdown(wait=False)
                threading.Timer(0.3, is_refused.set).start()
            return super().submit(task)

    stopped = evaluate(lambda x: is_refused.wait(60) + 4, executor=Pool(2))
    with pytest.raises(RuntimeError, match="after shutdown") as caught, stopped:
        stopped(points)
    assert caught.value.evaluations.values.tolist() == [5] and stopped.num_evaluations == 1


def test_ctrl_c_is_not_replaced_by_parsls_refusal_to_cancel(evaluate, points, tmp_path):
    def press_ctrl_c(_):
        raise KeyboardInterrupt

    release = threading.Event()
    with parsl_pool(tmp_path, parsl.ThreadPoolExecutor()) as pool:
        slow = evaluate(lambda x: x[0] and release.wait(60), executor=pool, on_call=press_ctrl_c)
        try:
            with pytest.raises(KeyboardInterrupt), slow:
                slow(points[:2])
        finally:
            release.set()


@pytest.mark.parametrize(
    ("limits", "expected"),
    [({}, 2), ({"OMP_NUM_THREADS": "1"}, 1), ({"OPENBLAS_NUM_THREADS": "1"}, 1)],
)
def test_local_workers_obey_the_users_thread_limit(evaluate, points, monkeypatch, limits, expected):
    def count_threads(x):
        import threadpoolctl

        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    if loky.cpu_count() < 2:
        pytest.skip("It takes two cores to tell.")
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    for name, limit in limits.items():
        monkeypatch.setenv(name, limit)
    with evaluate(count_threads, executor=1) as evaluator:
        assert evaluator(points[:1]) == expected


def size_of(executor):
    workers = workers_of(executor)
    return workers.size if workers.size_is_known else None


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"max_workers": 7}, 7),
        ({"max_workers": 7, "disable_dependencies": True}, 7),
        ({"max_cores": 12}, 12),
        ({"max_cores": 12, "resource_dict": {"cores": 4}}, 3),
        ({}, None),
    ],
)
def test_the_size_of_executorlibs_pools(options, size):
    with executorlib.SingleNodeExecutor(hostname_localhost=True, **options) as executor:
        assert size_of(executor) == size


def test_the_size_of_parsls_pools(tmp_path, monkeypatch):
    threads = [parsl.ThreadPoolExecutor(label, size) for label, size in [("a", 3), ("b", 4)]]
    with parsl_pool(tmp_path, *threads) as pool:
        assert size_of(pool) == 7
        assert size_of(ParslPoolExecutor(dfk=parsl.dfk(), executors=["b"])) == 4

        # These are never started, since they would ask for nodes.
        for options, size in [({"max_workers_per_node": 8}, 48), ({}, None)]:
            provider = LocalProvider(nodes_per_block=2, max_blocks=3)
            nodes = parsl.HighThroughputExecutor(address="127.0.0.1", provider=provider, **options)
            with monkeypatch.context() as patch:
                patch.setattr(parsl.dfk().config, "_executors", [nodes])
                assert size_of(pool) == size


def test_the_size_of_a_dask_cluster_counts_jobs_that_are_still_queued():
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    from dask_jobqueue import SLURMCluster

    signal.signal(signal.SIGINT, on_ctrl_c)  # The import replaces it.

    class Queued(SLURMCluster.job_cls):
        async def _submit_job(self, script):
            return "1"

        @classmethod
        async def _close_job(cls, *_):
            pass

        async def close(self):
            self.job_id = None

    options = {"cores": 8, "processes": 4, "memory": "1GB", "scheduler_options": LOOPBACK}
    with SLURMCluster(job_cls=Queued, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        assert size_of(executor) is None
        cluster.scale(jobs=3)
        assert size_of(executor) == 24
        cluster.adapt(maximum_jobs=5)
        assert size_of(executor) == 40
        cluster.adapt()
        assert size_of(executor) is None


def test_only_an_unknown_size_is_warned_of():
    with pytest.warns(UserWarning, match="batches of 4. Set batch_size"):
        warn_if_size_is_unknown(workers_of(Cancelling(())), 4)
    with warnings.catch_warnings(action="error"), cf.ThreadPoolExecutor(3) as pool:
        for executor in (None, 2, pool):
            warn_if_size_is_unknown(workers_of(executor), 4)


@pytest.mark.parametrize(
    ("size", "calls", "crashes", "rounds"),
    [(1, 5, 0, 5), (4, 0, 0, 0), (4, 4, 0, 1), (4, 9, 0, 3), (4, 8, 1, 3), (4, 1, 1, 2)]
    + [(None, 9, 0, 1)],
)
def test_rounds_count_the_run_times_waited_for(size, calls, crashes, rounds):
    count = itertools.count()

    def model(x):
        if next(count) < crashes:
            raise subprocess.CalledProcessError(-11, "solver")
        return x

    with cf.ThreadPoolExecutor(size) if size else contextlib.nullcontext(Cancelling(())) as pool:
        dispatcher = Dispatcher(workers_of(pool, model, (Exception,)), np.inf, None)
        dispatcher.run([float] * calls, lambda *_: None)
        assert (dispatcher.num_rounds, dispatcher.num_calls) == (rounds, calls + crashes)
        dispatcher.run([float], lambda *_: None)
        assert dispatcher.num_rounds == rounds + 1
