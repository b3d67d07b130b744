"""Run a Python model from inside compiled code, and keep its exceptions on the host."""

import contextlib
import dataclasses
import functools
import logging
import queue
import threading
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lajax import signals
from lajax.models.dispatch import POLL_SECONDS
from lajax.models.evaluator import Evaluator, ReplayEnded
from lajax.models.outputs import as_logdensity, as_output
from lajax.target.forward import ForwardModel
from lajax.target.layout import Layout

# What compiled code asks of the host, for each point.
SKIP, EVALUATE, START_CHAIN, WARN_CACHE_FULL = range(4)

Result = TypeVar("Result")


class ModelCallback:
    """A model behind `jax.pure_callback`.

    An exception must not cross compiled code. The first one is kept in `error`, and from then on
    every request is refused without calling the model, until a chain is started or `attend`ed.
    """

    def __init__(self, model: Callable[[Any], Any] | ForwardModel) -> None:
        self.error: BaseException | None = None
        self._function = model.simulate if isinstance(model, ForwardModel) else model
        self._is_simulator = isinstance(model, ForwardModel)
        self._model = model
        self._evaluator: Evaluator | None = None
        self._desk: _Desk | None = None
        self._has_warned = False
        # Chains on different devices call back at the same time, which the model need not bear.
        self._lock = threading.Lock()
        self._attend_lock = threading.Lock()

    def evaluate(
        self,
        layout: Layout,
        shape: tuple[int, ...],
        points: Float[Array, "*batch d"],
        requests: Int[Array, "*batch"],
    ) -> tuple[Float[Array, "..."], Bool[Array, "*batch"]]:
        """Serve `requests` at `points`. Returns values of `shape`, and which were not refused."""
        # Numbers cross as bytes: a callback's thread may not share the caller's 64-bit setting.
        dtype = points.dtype
        value_bytes, is_ok = jax.pure_callback(
            functools.partial(self._receive, layout, shape, dtype),
            (
                jax.ShapeDtypeStruct((*requests.shape, *shape, dtype.itemsize), jnp.uint8),
                jax.ShapeDtypeStruct(requests.shape, bool),
            ),
            jax.lax.bitcast_convert_type(points, jnp.uint8),
            requests.astype(jnp.int32),
            vmap_method="broadcast_all",
        )
        return jax.lax.bitcast_convert_type(value_bytes, dtype), is_ok

    def evaluator(self, layout: Layout, **options: Any) -> Evaluator:
        """An evaluator for this callback's points, which are the model's inputs, in `layout`."""
        model = self._model
        if isinstance(model, ForwardModel):
            # Not None, for which a ForwardModel would take an sd out of the inputs again.
            model = dataclasses.replace(model, inputs=lambda inputs: inputs)
        return Evaluator(model, layout, **options)

    def attend(
        self,
        computation: Callable[[], Result],
        state_of: Callable[[Result], Any],
        evaluator: AbstractContextManager[Evaluator] | None = None,
    ) -> Result:
        """Run `computation`, then raise the model's or a signal handler's exception, if any.

        An `evaluator` is open meanwhile, and makes the calls. Those past its budget are refused.
        """
        with self._attend_lock, signals.held():
            self.error = None
            try:
                with evaluator or contextlib.nullcontext() as self._evaluator:
                    result = self._serve_during(computation)
            finally:
                self._evaluator = None
            self._notice_signals()
            self.raise_error(state_of(result))
        return result

    def raise_error(self, state: Any) -> None:
        """Raise the model's own exception, if there is one, with `state` attached."""
        error, self.error = self.error, None
        if error is not None:
            vars(error)["lajax_state"] = state
            note = "The evaluations so far are in this exception's lajax_state.cache."
            vars(error).setdefault("__notes__", []).append(note)  # add_note fails if it is frozen.
            raise error

    def _serve_during(self, computation: Callable[[], Result]) -> Result:
        """Run `computation` in another thread, and make its model calls in this one.

        XLA would make them in threads of its own, where Ctrl-C cannot reach the model.
        """
        desk = _Desk()
        outcome: Future[Result] = Future()
        x64, device = map(jax.config.values.get, ("jax_enable_x64", "jax_default_device"))

        def compute() -> None:
            self._desk = desk
            with jax.enable_x64(x64), jax.default_device(device):
                _fulfil(outcome, computation)
            with self._lock:
                self._desk = None
            desk.close()

        threading.Thread(target=compute, daemon=True).start()
        try:
            self._serve_at(desk)
        except BaseException as error:  # Such as from a handler that the model has installed.
            self.error = error
            self._serve_at(desk)  # It now refuses every call, so the computation soon ends.
        return outcome.result()

    def _serve_at(self, desk: "_Desk") -> None:
        while desk.is_open:
            desk.wait()
            self._notice_signals()
            desk.serve()

    def _notice_signals(self) -> None:
        self.error = signals.caught() or self.error

    def _receive(
        self,
        layout: Layout,
        shape: tuple[int, ...],
        dtype: np.dtype,
        point_bytes: Array,
        requests: Array,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The callback itself, in one of XLA's threads."""
        points = np.ascontiguousarray(point_bytes).view(dtype)[..., 0]
        serve = functools.partial(self._serve, layout, shape, points, np.asarray(requests))
        with self._lock:
            values, is_ok = serve() if self._desk is None else self._desk.ask(serve)
        return values[..., None].view(np.uint8), is_ok

    def _serve(
        self, layout: Layout, shape: tuple[int, ...], points: np.ndarray, requests: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if (requests == START_CHAIN).any():
            self._has_warned = False
            if self._desk is None:
                self.error = None
        if (requests == WARN_CACHE_FULL).any():
            self._warn_cache_full()
        values = np.zeros(requests.shape + shape, points.dtype)
        is_ok = np.ones(requests.shape, bool)
        is_wanted = (requests == EVALUATE) | (requests == START_CHAIN)
        was_sound, wanted = self.error is None, points[is_wanted]
        results = self._results(layout, shape, wanted) if was_sound else [None] * len(wanted)
        if was_sound and self.error is not None and self._desk is None:
            _warn(
                "The model failed inside compiled code. It will not be called again, and the "
                "chain has stopped with model_failed set; its cache keeps the evaluations. "
                "lajax.run raises such errors, and can continue from this state.\n"
                + "".join(traceback.format_exception(self.error))
            )
        for at, value in zip(map(tuple, np.argwhere(is_wanted)), results, strict=True):
            is_ok[at] = value is not None
            # Beyond float32's range a log-density becomes -inf, which is what it means.
            with np.errstate(over="ignore"):
                values[at] = 0 if value is None else value
        return values, is_ok

    def _results(
        self, layout: Layout, shape: tuple[int, ...], points: np.ndarray
    ) -> list[np.ndarray | None]:
        """What compiled code gets for each of `points`. A subclass may serve something else."""
        if self._evaluator is None:
            return [self._try(layout, shape, point) for point in points]
        return self._try_together(self._evaluator, shape, points)

    def _try(self, layout: Layout, shape: tuple[int, ...], point: np.ndarray) -> np.ndarray | None:
        """The model's value at `point`, or None if the call failed or was refused."""
        if self.error is not None:
            return None
        try:
            argument = layout.unflatten(point.astype(np.float64))
            with signals.in_model():
                returned = self._function(argument)
            return self._checked(returned, shape)
        except BaseException as error:
            self.error = error
            return None

    def _try_together(
        self, evaluator: Evaluator, shape: tuple[int, ...], points: np.ndarray
    ) -> list[np.ndarray | None]:
        """Like `_try` for each point, with the calls side by side."""
        results: list[np.ndarray | None] = [None] * len(points)
        points = points.astype(np.float64)
        try:
            returned = list(_evaluate_past_replay(evaluator, points))
        except BaseException as error:
            self.error = error
            finished = {
                x.tobytes(): value for x, value in zip(*evaluator.everything(), strict=True)
            }
            returned = [finished.get(point.tobytes()) for point in points]
        for index, value in enumerate(returned):
            try:
                results[index] = None if value is None else self._checked(value, shape)
            except ValueError as error:  # The output's shape is not that of the cache's values.
                self.error = self.error or error
        return results

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        return as_output(returned, shape) if self._is_simulator else as_logdensity(returned)

    def _warn_cache_full(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            _warn(
                "The cache is full, so the surrogate is no longer refined and the draws may be "
                "biased. Use lajax.run, call lajax.grow between scans, or raise capacity."
            )


class _Desk:
    """Where other threads leave jobs, one at a time, for the thread that attends.

    A job stays until it is answered and the waiting has a limit, so an exception between any two
    steps leaves nobody waiting for ever.
    """

    def __init__(self) -> None:
        self.is_open = True
        self._job: tuple[Callable[[], Any], Future] | None = None
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()

    def ask(self, job: Callable[[], Result]) -> Result:
        reply: Future[Result] = Future()
        self._job = job, reply
        self._bell.put(None)
        return reply.result()

    def close(self) -> None:
        self.is_open = False
        self._bell.put(None)

    def wait(self) -> None:
        with contextlib.suppress(queue.Empty):
            self._bell.get(timeout=POLL_SECONDS)

    def serve(self) -> None:
        if self._job is not None:
            job, reply = self._job
            if not reply.done():
                reply.set_result(job())


def _evaluate_past_replay(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """A chain that leaves a stored run's path has nothing to redo, so it simply asks again."""
    try:
        return evaluator(points)
    except ReplayEnded:
        pass
    return evaluator(points)


def _fulfil(future: Future[Result], function: Callable[[], Result]) -> None:
    try:
        future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def _warn(message: str) -> None:
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    except RuntimeWarning:  # Warnings are set to raise, which a callback must not.
        logging.getLogger("lajax").warning(message)
