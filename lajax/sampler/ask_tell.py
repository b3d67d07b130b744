"""`AskTell`: the run of `sample`, with the model evaluated by somebody else.

The store is all the state. A run is deterministic given the model's values, so a new process gets
back to where it was by running the stages again on the stored values. It does that only when a new
round has to be chosen, and a process that has done so once goes on from where it stands.
"""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from lajax import signals
from lajax.checks import check_count, check_function
from lajax.models.outputs import Outcome
from lajax.models.reader import Reader
from lajax.models.requests import Queue, RequestStore, position_of
from lajax.models.told import PathLeft, ToldEvaluator, Untold
from lajax.results.problems import Kind, Problem
from lajax.results.result import Result
from lajax.sampler import verdict
from lajax.sampler.options import Options, takes_options
from lajax.sampler.pipeline import Pipeline
from lajax.sampler.prior_record import record_prior, what_differs
from lajax.sampler.progress import Progress
from lajax.sampler.session import Setup
from lajax.sampler.settings import MIN_BATCH_SIZE, Settings
from lajax.sampler.threads import single_blas_thread
from lajax.target.argument import model_argument
from lajax.target.forward import ForwardModel


class Request(NamedTuple):
    """A point at which `AskTell` wants the model's value."""

    id: int
    position: PyTree
    """What the model would be given."""


class AskTell:
    """`sample`, for a model that you run yourself: in a job queue, a workflow or a laboratory.

    With a `store`, the process may exit between any two calls. Make the object again, with the same
    arguments, in any process that is to ask or tell.

    Parameters
    ----------
    rng_key, initial_position
        As for `sample`.
    logdensity_fn, inputs
        As for `ForwardModel`, if you tell a simulator's outputs. Otherwise tell log-densities.
    max_evaluations
        A cap on all the requests that are made on this store, whichever process makes them.
    batch_size
        The number of points that you can evaluate side by side. A round may have more or fewer.
    **options
        Those of `sample`, but for the ones that say how to call the model.

    Examples
    --------
    >>> run = AskTell(0, prior={"x": (-5, 5)}, store="calls.sqlite", batch_size=8)
    >>> while requests := run.ask():
    ...     for request in requests:
    ...         run.tell(request.id, -0.5 * request.position["x"] ** 2)
    >>> run.result().converged
    True
    """

    @takes_options(
        without=("executor", "timeout", "zero_density_errors", "verify_store", "retry_failed")
    )
    def __init__(
        self,
        rng_key: PRNGKeyArray | int,
        initial_position: PyTree = None,
        *,
        logdensity_fn: Callable[[Any, Any], Any] | None = None,
        inputs: Callable[[Any], Any] | None = None,
        num_chains: int = 4,
        num_draws: int = 1000,
        **options: Any,
    ) -> None:
        counts = check_count("num_chains", num_chains), check_count("num_draws", num_draws)
        model = _absent_model(initial_position, logdensity_fn, inputs)
        if options.get("store") is None:
            folder = tempfile.mkdtemp(prefix="lajax-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            options["store"] = Path(folder, "store")
        self._open(rng_key, model, initial_position, Options(**options), counts)

    def ask(self) -> list[Request]:
        """The requests that have not been told, or none if the run is finished.

        A new round is chosen only when all of the last one has been told.
        """
        with self._lock:
            while not (queue := self._queue()).pending:
                if isinstance(step := self._advance(queue), Result):
                    return []
                assert self._run is not None
                note = {"prior": self._prior, "origin": self._run.evaluator.origin}
                self._store.ask(step.requests, note, queue)
                self._run.progress.report(self._run.evaluator.num_evaluations)
        return [Request(x.id, self._reader.argument(position_of(x))) for x in queue.pending]

    def tell(self, id: int, value: Any) -> None:
        """Store what the model returned for the request with this `id`. NaN is a failure.

        A value that is refused changes nothing, and nor does the same value told again.
        """
        if not isinstance(id, Integral) or isinstance(id, bool):
            raise TypeError(f"id must be an integer, the id of a request; got {id!r}.")
        queue = self._queue()
        request = next((request for request in queue.asked if request.id == id), None)
        if request is None:
            known = f"Its ids run from 1 to {len(queue.asked)}" if queue.asked else "Call ask first"
            raise ValueError(f"This run has made no request with the id {id}. {known}.")
        try:
            outcome = self._reader(position_of(request), value)
            if not queue.has_outputs:
                self._check_first(position_of(request), outcome)
            self._store.tell(request, outcome)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"The value for request {id} was refused. {error}") from error.__cause__

    def result(self) -> Result:
        """What `sample` would return. Before the end, the best so far, with a False verdict."""
        with self._lock:
            queue = self._queue()
            step = None if queue.pending else self._advance(queue)
        result = step if isinstance(step, Result) else self._best_so_far(queue)
        verdict.warn(result.diagnostics.problems, "These draws")
        return result

    def __getstate__(self) -> tuple:
        """A copy for another process holds the arguments, and finds the rest in the store."""
        return self._arguments

    def __setstate__(self, arguments: tuple) -> None:
        self._open(*arguments)

    def _open(
        self, rng_key: Any, model: Any, start: Any, options: Options, counts: tuple[int, int]
    ) -> None:
        self._setup = setup = Setup.of(model, start, options)
        layout, is_simulator = setup.region.layout, isinstance(model, ForwardModel)
        self._store = RequestStore(options.store, layout, is_simulator)  # type: ignore[arg-type]
        self._options = options = replace(options, store=self._store.path)
        self._arguments = rng_key, model, start, options, counts
        argument = partial(model_argument, layout, getattr(model, "inputs", None))
        self._reader = Reader(argument, is_simulator, setup.lasting_options["fixed_inputs"])
        self._new_run = partial(_Run, rng_key, setup, counts)
        self._new_run(options, origin=0)  # It checks the remaining arguments.
        self._run: _Run | None = None
        self._accepted_prior: Any = None
        self._lock = threading.Lock()
        self._queue()

    @cached_property
    def _prior(self) -> dict[str, Any]:
        self._accepted_prior = record_prior(self._setup)
        return self._accepted_prior

    def _queue(self) -> Queue:
        """The store's requests, unless they are waiting for another problem's values."""
        queue = self._store.queue()
        if queue.pending and (prior := queue.note["prior"]) != self._accepted_prior:
            if difference := what_differs(prior, self._setup):
                raise ValueError(
                    f"The store {self._store.path} has {len(queue.pending)} pending request(s) "
                    f"that were made under {difference}. It was left untouched. Tell them with the "
                    "earlier arguments first, or give store another path."
                )
            self._accepted_prior = prior
        return queue

    def _advance(self, queue: Queue) -> Result | Untold:
        """Run the stages on what has been told, until they end or want more."""
        run, self._run = self._run, None  # An exception would leave a dead generator behind.
        origin = queue.note.get("origin", 0)
        if run is None or run.evaluator.origin < origin:
            run = self._new_run(self._options, origin)
        while True:
            try:
                step = run.advance(queue)
            except PathLeft as left:
                # Other arguments, another release or another machine's rounding. Later processes
                # start from this origin too, or each would leave the path at the same old place.
                run = self._new_run(self._options, left.origin)
            else:
                self._run = run
                return step

    def _best_so_far(self, queue: Queue) -> Result:
        if self._setup.given is None and not (self._store.path.exists() and self._store.load()):
            raise ValueError("Nothing has been told yet, so there is no result. Call ask and tell.")
        result = self._new_run(replace(self._options, max_evaluations=0), math.inf).advance(queue)
        assert isinstance(result, Result)
        unfinished = Problem(
            "The run is not finished. Go on until ask returns nothing.", Kind.BUDGET
        )
        others = [
            x for x in result.diagnostics.problems if x.kind not in (Kind.BUDGET, Kind.UNCHECKED)
        ]
        diagnostics = result.diagnostics._replace(problems=(unfinished, *others))
        return replace(result, diagnostics=diagnostics)

    def _check_first(self, position: np.ndarray, outcome: Outcome) -> None:
        """The first output sets the shape for good, so the density must be able to read it."""
        if not outcome.is_failure:
            try:
                self._setup.density.tried_on(position, outcome.value, outcome.structure)
            except Exception as error:
                raise ValueError(
                    f"logdensity_fn cannot take this output, of shape {outcome.value.shape}: "
                    f"{error!r}"
                ) from error


class _Run:
    """The stages under way in this process. It reads the store only when it is advanced."""

    def __init__(
        self, rng_key: Any, setup: Setup, counts: tuple[int, int], options: Options, origin: float
    ) -> None:
        self.evaluator = ToldEvaluator(
            setup.model,
            setup.region.layout,
            origin,
            MIN_BATCH_SIZE if options.batch_size is None else options.batch_size,
            store=options.store,
            max_evaluations=options.max_evaluations,
            **setup.lasting_options,
        )
        self.progress = _NewRounds(options.progress)
        self._settings = Settings.of(rng_key, setup.region, self.evaluator, options, True)
        self._setup, self._counts = setup, counts

    @cached_property
    def _pipeline(self) -> Pipeline:
        session = self._setup.session(self.evaluator, self._settings, self.progress)
        return Pipeline(session, *self._counts)

    def advance(self, queue: Queue) -> Result | Untold:
        self.evaluator.catch_up(queue.asked)
        try:
            with signals.watched(), single_blas_thread():
                return self._pipeline.session.driver.run(self._pipeline.run)
        except Untold as untold:
            return untold


class _NewRounds(Progress):
    """Logs only when asked to, since a replayed round is no news."""

    _status: tuple = (None,)

    def round(self, *status: Any) -> None:  # type: ignore[override]
        self._status = status

    def report(self, num_told: int) -> None:
        self.calls(num_told)
        super().round(*self._status)


def _absent_model(initial_position: Any, logdensity_fn: Any, inputs: Any) -> Any:
    """What stands in the place of `sample`'s model."""
    if callable(initial_position) or isinstance(initial_position, ForwardModel):
        raise TypeError(
            "AskTell takes no model, as you run that yourself. Its second argument is the "
            "initial_position; for a simulator, pass logdensity_fn= and inputs=."
        )
    check_function("logdensity_fn", logdensity_fn)
    if logdensity_fn is not None:
        return ForwardModel(_never_called, logdensity_fn, inputs)
    if inputs is not None:
        raise TypeError("inputs is the part that a simulator reads, so it needs a logdensity_fn.")
    return _never_called


def _never_called(_: Any) -> NoReturn:
    raise RuntimeError("AskTell has no model to call.")
