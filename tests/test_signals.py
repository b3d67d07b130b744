"""An exception from the user's signal handler ends a run as itself, wherever it is raised."""

import concurrent.futures as cf
import contextlib
import inspect
import itertools
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lajax
from lajax.models import callback
from lajax.models.evaluator import Evaluator
from lajax.models.store import Store
from lajax.target import host
from lajax.target.layout import Layout

POINTS = np.arange(4.0)[:, None]
INSTALLED_BY_MODEL = {}


class Preempted(Exception):
    pass


@contextlib.contextmanager
def handling(number, kind):
    def handler(*_):
        raise kind

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread receives signals.")
    before = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


@pytest.fixture(params=[SystemExit, Preempted])
def kind(request):
    with handling(signal.SIGTERM, request.param):
        yield request.param


def terminate():
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("catches", [False, True])
def test_an_interrupted_call_is_not_taken_for_a_value(kind, catches):
    def model(x):
        with contextlib.suppress(BaseException if catches else ()):
            if x == 2:
                terminate()
            return x
        return -1e30

    evaluator = Evaluator(model, Layout.of(0.0), zero_density_errors=Exception)
    with pytest.raises(kind) as caught, evaluator:
        evaluator(POINTS)
    assert caught.value.evaluations.values.tolist() == [0, 1]


def test_a_model_may_time_itself_with_an_alarm():
    def model(x):
        if x == 2:
            signal.raise_signal(signal.SIGALRM)
        return x

    evaluator = Evaluator(model, Layout.of(0.0), zero_density_errors=Preempted)
    with handling(signal.SIGALRM, Preempted), evaluator:
        assert evaluator(POINTS).tolist() == [0, 1, -np.inf, 3]


def test_a_write_is_finished_and_no_call_is_waited_for(kind, tmp_path, monkeypatch):
    write, release, path = Store.write, threading.Event(), tmp_path / "calls.db"
    with cf.ThreadPoolExecutor(2) as pool, monkeypatch.context() as patch:
        patch.setattr(Store, "write", lambda *arguments: (terminate(), write(*arguments)))
        late = []

        def model(x):
            return late.append(release.wait(20)) or 1.0 if x else 5.0

        evaluator = Evaluator(model, Layout.of(0.0), executor=pool, store=path)
        with pytest.raises(kind), evaluator:
            evaluator(POINTS[:2])
        assert not late
        release.set()
    with Evaluator(float, Layout.of(0.0), store=path, verify_store=False) as resumed:
        assert resumed.everything()[1].tolist() == [5]


@pytest.fixture(scope="module")
def chain():
    def model(x):
        for number, handler in INSTALLED_BY_MODEL.items():
            signal.signal(number, handler)
        return -0.5 * x**2

    kernel = lajax.la_mcmc(model, 1.0, gamma0=1e-3, capacity=1024)
    return kernel, kernel.init(0.0, jax.random.key(0))


def signalled_at_line(count, function):
    """Send the signal before the `count`th line that this thread runs in the callback's module."""
    lines, before = itertools.count(), sys.gettrace()

    def trace(frame, event, _):
        if frame.f_code.co_filename != callback.__file__:
            return None
        is_handled = signal.getsignal(signal.SIGTERM) != signal.SIG_IGN
        if event == "line" and is_handled and next(lines) == count:
            terminate()
        return trace

    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(before)


@pytest.mark.parametrize("is_installed_by_model", [False, True])
def test_run_ends_at_whichever_line_the_signal_arrives(chain, is_installed_by_model, monkeypatch):
    def run():
        lajax.run(jax.random.key(1), *chain, 3)

    with handling(signal.SIGTERM, Preempted):
        if is_installed_by_model:
            handler = signal.getsignal(signal.SIGTERM)
            monkeypatch.setitem(INSTALLED_BY_MODEL, signal.SIGTERM, handler)
        for count in range(60):
            if is_installed_by_model:
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
            with pytest.raises(Preempted):
                signalled_at_line(count, run)
        run()


def test_run_ends_promptly_with_its_state(kind, chain):
    kernel, state = chain
    flat = lajax.run(jax.random.key(1), kernel, state, 3)[0]
    threading.Timer(0.1, terminate).start()  # It arrives in the timer's thread.
    with pytest.raises(kind) as caught:
        lajax.run(jax.random.key(1), kernel, flat, 10**9, thin=10**6)
    assert caught.value.lajax_state.cache.size >= flat.cache.size


def is_called_back():
    return any(frame.function == "receive" for frame in inspect.stack(0))


@pytest.mark.parametrize("place", ["in the function", "in JAX's own code"])
def test_sample_ends_if_compiled_code_is_calling_back(kind, place, monkeypatch):
    calls, calls_at_signal = [], []

    def signal_once():
        if len(calls) > 3 and not calls_at_signal and is_called_back():
            calls_at_signal.append(len(calls))
            terminate()
            time.sleep(0.05)

    class Bell(stats.rv_continuous):
        def _logpdf(self, x):
            if place == "in the function":
                signal_once()
            return -0.5 * x**2 - 0.5 * np.log(2 * np.pi)

        def _ppf(self, q):
            return stats.norm.ppf(q)

    if place != "in the function":
        contiguous = np.ascontiguousarray
        monkeypatch.setattr(np, "ascontiguousarray", lambda x: (signal_once(), contiguous(x))[1])

    with pytest.raises(kind) as caught:
        lajax.sample(0, lambda p: calls.append(p) or -(p["x"] ** 2), prior={"x": Bell()()})
    assert calls_at_signal == [len(calls)] == [len(caught.value.evaluations.values)]
    host.raise_kept_error()  # Nothing is left over for the next run.


def test_ctrl_c_in_the_users_own_compiled_code_is_not_turned_into_nan():
    def interrupted(x):
        if threading.current_thread() is not threading.main_thread():
            return x
        raise KeyboardInterrupt

    with pytest.raises(Exception, match="KeyboardInterrupt"):
        host.on_host(interrupted, (), jnp.ones(())).block_until_ready()
    host.raise_kept_error()
