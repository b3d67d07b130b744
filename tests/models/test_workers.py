"""Failures in real processes. Models are nested functions, so that they travel by value."""

import concurrent.futures as cf
import contextlib
import ctypes
import faulthandler
import importlib.util
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import tomllib
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import requests
from distributed import Client, KilledWorker, LocalCluster

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Without this the scheduler's health check listens on every interface.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as it:
        yield it


def process_pool(size):
    return cf.ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


@pytest.fixture(params=["local", "threads", "processes", "dask"])
def executor(request):
    if request.param == "local":
        yield 2
    elif request.param == "dask":
        yield request.getfixturevalue("cluster").get_executor()
    else:
        with (cf.ThreadPoolExecutor if request.param == "threads" else process_pool)(2) as pool:
            yield pool


def ends_soon(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(100):
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.1)
        return False
    return True


def test_calls_run_side_by_side(evaluate, points, executor, tmp_path):
    def meet(x):
        (tmp_path / str(int(x[0]))).touch()
        while not (tmp_path / str(int(x[0]) ^ 1)).exists():
            time.sleep(0.01)
        return x[1]

    with evaluate(meet, executor=executor, timeout=60) as evaluator:
        np.testing.assert_array_equal(evaluator(points[:2]), points[:2, 1])
    assert evaluator.num_workers == evaluator.num_evaluations == 2


def test_the_models_error_arrives_whole_and_twice_the_same(evaluate, points, executor):
    class Diverged(Exception):
        def __init__(self, step, residual):  # Such an exception cannot be unpickled.
            super().__init__(f"step {step}: {residual}")
            self.step = step

    def fragile_solver(x):
        if x[0] >= 3:
            raise Diverged(int(x[0]), 1e9)
        return x[1]

    for _ in range(2):
        model = evaluate(fragile_solver, executor=executor)
        with pytest.raises(Diverged) as caught, model as evaluator:
            evaluator(points)
        text = "".join(traceback.format_exception(caught.value))
        assert (str(caught.value), caught.value.step) == ("step 3: 1000000000.0", 3)
        assert "in fragile_solver" in text and f"x[0]=3.0, x[1]={points[3, 1]}" in text
        np.testing.assert_array_equal(caught.value.evaluations.values, points[:3, 1])

    with evaluate(fragile_solver, executor=executor, zero_density_errors=Diverged) as evaluator:
        assert evaluator(points[2:4]).tolist() == [points[2, 1], -np.inf]


def test_timeout_counts_run_time_and_ends_a_stuck_call(evaluate, points, executor):
    def model(x):
        time.sleep(0.4)
        while x[0] == 7:
            time.sleep(0.01)
        return x[1]

    # The seventh call finishes 1.6 s after it was asked for.
    limited = evaluate(model, executor=executor, timeout=1.5, zero_density_errors=Exception)
    with pytest.raises(TimeoutError, match="timeout=1.5") as caught, limited as evaluator:
        evaluator(points)
    np.testing.assert_array_equal(caught.value.evaluations.values, points[:7, 1])

    with evaluate(model, executor=executor, timeout=0.1, zero_density_errors=TimeoutError) as it:
        assert it(points[7:]) == -np.inf


@pytest.mark.filterwarnings("ignore:A worker died")
@pytest.mark.parametrize("own_pool", [False, True])
def test_timeout_ends_compiled_code_that_holds_the_gil(evaluate, points, own_pool):
    with process_pool(1) if own_pool else contextlib.nullcontext() as executor:

        def model(x):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            ctypes.PyDLL(None).sleep(600)

        with pytest.raises(TimeoutError), evaluate(model, executor=executor, timeout=0.3) as it:
            it(points[:1])


@pytest.mark.parametrize("own_pool", [False, True])
def test_timeout_ends_an_external_program(evaluate, points, tmp_path, own_pool):
    def model(x):
        subprocess.run(["sh", "-c", "echo $$ > pid; exec sleep 600"], cwd=tmp_path)

    with process_pool(1) if own_pool else contextlib.nullcontext() as executor:
        with pytest.raises(TimeoutError), evaluate(model, executor=executor, timeout=1) as it:
            it(points[:1])
        assert ends_soon(int((tmp_path / "pid").read_text()))


def test_a_model_that_cannot_be_pickled(evaluate, points):
    lock = threading.Lock()

    def model(x):
        with lock:
            time.sleep(2 * x[0])
            return 1.0

    with pytest.raises(TypeError, match="cannot be sent to another process"):
        evaluate(model, executor=2)
    with pytest.raises(TimeoutError), evaluate(model, timeout=0.5) as evaluator:
        evaluator(points[:2])
    assert evaluator.num_evaluations == 2


@pytest.mark.parametrize("how", ["segfault", "exit"])
def test_a_dead_worker_is_retried_once_then_reported(evaluate, points, log, how):
    def model(x):
        if x[0] == 1:
            faulthandler.disable()
            ctypes.string_at(0) if how == "segfault" else os._exit(3)
        time.sleep(0.5)
        return x[1]

    fatal = evaluate(log.wrap(model), executor=2, zero_density_errors=Exception)
    with pytest.raises(RuntimeError, match="(?s)so did the retry.*x.0.=1.0") as caught, fatal:
        fatal(points[:2])
    assert fatal.num_evaluations == len(log.lines) == 3
    assert caught.value.evaluations.values.tolist() == [points[0, 1]]


@pytest.mark.parametrize("own_pool", [False, True])
def test_a_run_outlives_one_dead_worker(evaluate, points, log, tmp_path, own_pool):
    def model(x):
        if x[0] == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x[1]

    with (
        pytest.warns(match="carries on") if own_pool else contextlib.nullcontext(),
        process_pool(1) if own_pool else contextlib.nullcontext(1) as executor,
        evaluate(log.wrap(model), executor=executor) as evaluator,
    ):
        np.testing.assert_array_equal(evaluator(points), points[:, 1])
    assert evaluator.num_evaluations == len(log.lines) == 9


def test_a_retry_never_exceeds_the_budget(evaluate, points, log):
    model = evaluate(log.wrap(lambda x: os._exit(1)), executor=1, max_evaluations=1)
    with pytest.raises(RuntimeError, match="allows no retry"), model:
        model(points)
    assert len(log.lines) == 1


def test_a_dead_dask_worker_is_reported(evaluate, points, cluster):
    def allow_failures(dask_scheduler, count):
        dask_scheduler.allowed_failures = count

    cluster.run_on_scheduler(allow_failures, count=1)
    executor = cluster.get_executor()
    model = evaluate(lambda x: os._exit(1), executor=executor, zero_density_errors=Exception)
    with pytest.raises(KilledWorker), model:
        model(points[:1])
    assert len(model.values) == 0
    cluster.wait_for_workers(2)


def test_dask_starts_no_call_after_a_failure(evaluate, points, cluster, log):
    def model(x):
        raise KeyError

    failing = evaluate(log.wrap(model), executor=cluster.get_executor())
    with pytest.raises(KeyError), failing:
        failing(points)
    assert failing.num_evaluations == len(log.lines) == 2


def test_an_executor_of_unknown_size_has_its_queue_withdrawn(evaluate, points, log):
    class Opaque(cf.Executor):
        def submit(self, task):
            return pool.submit(task)

    def model(x):
        time.sleep(0.5 * x[0])
        return {1: 5}[x[0]]

    failing = evaluate(log.wrap(model), executor=Opaque())
    with cf.ThreadPoolExecutor(1) as pool, pytest.raises(KeyError) as caught, failing:
        failing(points)
    assert failing.num_evaluations == len(log.lines) == 2
    assert caught.value.evaluations.values.tolist() == [5]


def test_a_network_fault_is_never_zero_density(evaluate, points):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        session = requests.Session()
        session.trust_env = False
        model = evaluate(lambda x: session.get(url), zero_density_errors=Exception)
        with pytest.raises(requests.ConnectionError), model:
            model(points)


def test_a_program_killed_from_outside_is_never_zero_density(evaluate, points):
    def model(x):
        subprocess.run(["sh", "-c", "kill -TERM $$" if x[0] else "exit 1"], check=True)

    with evaluate(model, zero_density_errors=subprocess.CalledProcessError) as evaluator:
        try:
            raise TimeoutError
        except TimeoutError:  # An earlier run's fault is not this call's.
            assert evaluator(points[:1]) == -np.inf
        with pytest.raises(subprocess.CalledProcessError, match="SIGTERM"):
            evaluator(points)


def test_local_workers_are_light_keep_their_model_and_end_with_the_run(evaluate, points):
    calls = []

    def model(x):
        calls.append(x)
        assert "jax" not in sys.modules
        return os.getpid() if x[0] == 0 else len(calls)

    with evaluate(model, executor=1) as evaluator:
        pid, *counts = evaluator(points[:3])
    assert counts == [2, 3] and pid != os.getpid() and ends_soon(int(pid))


def test_a_worker_that_loads_large_data_is_kept(evaluate, points):
    data = []

    def model(x):
        if not data:
            data.append(np.ones(50_000_000))
            time.sleep(1.1)  # loky looks at the memory once a second.
        return os.getpid()

    with evaluate(model, executor=1) as evaluator:
        assert len(set(evaluator(points[:2]))) == 1


def test_a_model_that_a_worker_cannot_load_says_why(evaluate, points):
    class Model:
        def __call__(self, x):
            return 0.0

        def __reduce__(self):
            return importlib.import_module, ("a_solver_that_is_not_installed",)

    with pytest.raises(ModuleNotFoundError, match="a_solver"), evaluate(Model(), executor=1) as it:
        it(points)


def test_a_jax_model_in_a_worker_has_the_users_precision(evaluate, points):
    with jax.enable_x64(True):
        offset = jnp.array(1e-12)
        model = evaluate(jax.jit(lambda x: x[0] + offset), executor=1)
    with model:
        assert model(points[1:2]) == 1 + 1e-12


SLIM = """
import sys, time
if "psutil" not in sys.argv[1]:
    sys.modules["psutil"] = None
from lajax.models.evaluator import Evaluator
from lajax.target.layout import Layout

with Evaluator(time.sleep, Layout.of(0.0), timeout=0.1, zero_density_errors=TimeoutError) as it:
    print(it([[45.0]]))
"""


def test_a_timeout_needs_only_the_declared_dependencies():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    command, without_pgrep = [sys.executable, "-c", SLIM, str(declared)], os.environ | {"PATH": ""}
    assert subprocess.check_output(command, cwd=ROOT, env=without_pgrep, timeout=40) == b"[-inf]\n"


MPI = """
if __name__ == "__main__":
    import ctypes, signal, time
    from mpi4py.futures import MPIPoolExecutor
    from lajax.models import call
    from lajax.models.evaluator import Evaluator
    from lajax.target.layout import Layout

    def model(x):
        if x == 0:  # Stuck in compiled code, where no signal reaches.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            ctypes.CDLL(None).sleep(600)
        return x, {"square": x * x}

    call.GRACE_SECONDS = 0.1
    options = dict(timeout=1, zero_density_errors=TimeoutError)
    with MPIPoolExecutor() as pool:
        with Evaluator(model, Layout.of(0.0), executor=pool, **options) as it:
            it([[0.0], [1.0]]), it([[2.0], [3.0]])
    print(it.num_workers, it.values.tolist(), it.derived["square"].tolist())
"""


def test_an_mpi_job_outlives_a_timeout(tmp_path):
    mpiexec = shutil.which("mpiexec.hydra", path=Path(sys.executable).parent)
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        pytest.skip("needs the mpich and mpi4py packages")
    (tmp_path / "job.py").write_text(MPI)
    launch = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "3"]
    local = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    output = subprocess.check_output(
        [*launch, sys.executable, "-m", "mpi4py.futures", tmp_path / "job.py"],
        env=os.environ | local | {"PYTHONPATH": str(ROOT), "MPIEXEC_TIMEOUT": "120"},
        text=True,
    )
    assert output == "2 [-inf, 1.0, 2.0, 3.0] [nan, 1.0, 4.0, 9.0]\n"


SCRIPT = """
import os, signal, sys, time
import numpy as np
from lajax.target.layout import Layout
from lajax.models.evaluator import Evaluator

signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.

def model(x):
    if x >= 3:
        os.write(1, b"%d\\n" % os.getpid())
        time.sleep(600)
    return x

try:
    with Evaluator(model, Layout.of(0.0), executor=int(sys.argv[1]) or None) as evaluator:
        evaluator(np.arange(6.0)[:, None])
except KeyboardInterrupt as error:
    print(error.evaluations.values.tolist())
"""


@contextlib.contextmanager
def stuck_run(workers):
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, str(workers)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        start_new_session=True,
    ) as run:
        try:
            yield run, [int(run.stdout.readline()) for _ in range(max(workers, 1))]
        finally:
            run.kill()


@pytest.mark.parametrize("workers", [0, 2])
def test_ctrl_c_does_not_wait_for_the_call(workers):
    with stuck_run(workers) as (run, pids):
        os.killpg(run.pid, signal.SIGINT)  # As a terminal does.
        output, errors = run.communicate(timeout=60)
    assert output.strip() == "[0.0, 1.0, 2.0]" and "Traceback" not in errors
    assert all(map(ends_soon, pids))


def test_workers_do_not_outlive_a_killed_run():
    with stuck_run(2) as (run, pids):
        run.kill()
        assert all(map(ends_soon, pids))
