"""Run lajax on the problems and score it, in processes that may die without ending the rest."""

import multiprocessing
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from math import nan
from pathlib import Path
from typing import Any

import jax

import lajax
from benchmarks.calibration import FAMILIES, make
from benchmarks.calibration.records import Row

RUNS_A_PROCESS = 10  # JAX keeps every program that it compiles, and a new process costs seconds


def measure(family: str, seed: int, options: dict[str, Any]) -> Row:
    """One run, with `options` added to `sample`'s. Only a failure of the reference is raised."""
    problem, calls = make(family, seed), []
    reference = problem.reference
    started = time.process_time()
    try:
        model = problem.model(on_call=lambda: calls.append(None))
        if "batch_size" in options:  # Threads stand in for workers, so that rounds are counted.
            options = options | {"executor": ThreadPoolExecutor(options["batch_size"])}
        with warnings.catch_warnings(action="ignore", category=lajax.ConvergenceWarning):
            result = lajax.sample(
                jax.random.key(seed), model, progress=False, **problem.options(), **options
            )
        errors = reference.errors(problem.flatten(result.draws))
        # With the defaults, a release that has no kinds, modes, evidence or rounds is measured too.
        columns = {
            "mean_error": errors.mean,
            "quantile_error": errors.quantile,
            "rounds": getattr(result.diagnostics, "num_rounds", 0) or None,
            "converged": bool(result.converged),
            "problems": " ".join(getattr(p, "kind", "?") for p in result.diagnostics.problems),
            "modes": len(result.modes) if hasattr(result, "modes") else None,
            "evidence_miss": float(getattr(result, "log_evidence", nan)) - reference.log_evidence,
            "evidence_error": float(getattr(result, "log_evidence_error", nan)),
        }
    except Exception as error:
        columns = {"crash": _describe(error)}
    seconds = time.process_time() - started
    return Row(family, seed, len(problem.names), len(calls), cpu_seconds=seconds, **columns)


def measure_all(
    runs: Iterable[tuple[str, int]], options: dict[str, Any], jobs: int
) -> Iterator[Row]:
    """Each run's row, as it ends."""
    idle, busy = [_Worker() for _ in range(jobs)], {}

    def collect() -> Iterator[Row]:
        for future in wait(busy, return_when=FIRST_COMPLETED).done:
            idle.append(busy.pop(future))
            yield idle[-1].row(future)

    try:
        for run in runs:
            if not idle:
                yield from collect()
            worker = idle.pop()
            busy[worker.start(run, options)] = worker
        while busy:
            yield from collect()
    finally:
        for worker in [*idle, *busy.values()]:
            worker.stop()


class _Worker:
    """One process with a pool to itself, so that its death is charged to the right run."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._runs: list[tuple[str, int]] = []

    def start(self, run: tuple[str, int], options: dict[str, Any]) -> Future:
        if len(self._runs) == RUNS_A_PROCESS:
            self.stop()
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._runs.append(run)
        return self._pool.submit(measure, *run, options)

    def row(self, future: Future) -> Row:
        family, seed = self._runs[-1]
        try:
            return future.result()
        except BrokenProcessPool:
            self.stop()
            return Row(family, seed, FAMILIES[family].dimension, crash="the process died")

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
        self._pool, self._runs = None, []


def _describe(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    message = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {message}"
