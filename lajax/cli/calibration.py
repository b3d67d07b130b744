"""Put the file in the terms of `sample` and `AskTell`, and write what they return."""

import contextlib
import csv
import io
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lajax.cli.errors import InputError, say
from lajax.cli.history import STORE, History
from lajax.cli.pairing import DataSet
from lajax.cli.priors import Prior
from lajax.cli.program import Program
from lajax.cli.reuse import Reused
from lajax.cli.status import LOG
from lajax.results.result import Result
from lajax.sampler.verdict import ConvergenceWarning
from lajax.target.distributions import Periodic
from lajax.target.observations import Observations
from lajax.target.tables import Axis

# In posterior standard deviations, how far a template's format may move a value unremarked.
HARMLESS_ROUNDING = 0.05
# A spreadsheet takes a cell that begins with one of these for a formula.
FORMULA_MARKS = ("=", "+", "-", "@")
WHERE_OPTIONS_GO = "An option named here goes in [run]. Running again reuses the stored calls."


def arguments(program: Program, reused: list[Reused]) -> dict[str, Any]:
    """What `sample` and `AskTell` both take by keyword."""
    priors = program.settings.parameters
    evaluations = None
    if reused:
        # The program never saw a noise level, so any will do.
        medians = program.settings.position()
        positions = {
            name: np.array([run.inputs.get(name, medians[name]) for run in reused], dtype=float)
            for name in priors
        }
        evaluations = positions, by_data_set(program, np.array([run.outputs for run in reused]))
    return program.settings.sampler_options() | {
        "prior": {name: _prior(prior) for name, prior in priors.items()},
        "store": program.settings.out / STORE,
        "evaluations": evaluations,
        "max_evaluations": program.settings.run.max_evaluations,
    }


def observations(program: Program) -> Observations:
    def each(get: Callable[[DataSet], Any]) -> dict[str, Any] | None:
        found = {name: get(data) for name, data in _named(program).items()}
        return None if all(value is None for value in found.values()) else found

    return Observations(
        each(lambda data: data.values),
        sd=each(lambda data: data.sd),
        errors=each(lambda data: data.observed.errors),
        df=each(lambda data: data.observed.df),
        labels=each(_axis),
    )


def inputs(program: Program) -> Callable[[Any], Any]:
    free = [name for name in program.inputs if not program.settings.parameters[name].is_fixed]
    return lambda position: {name: position[name] for name in free}


def by_data_set(program: Program, outputs: np.ndarray) -> dict[str, np.ndarray]:
    ends = np.cumsum([len(data.values) for data in program.data_sets])
    return dict(zip(_named(program), np.split(outputs, ends[:-1], axis=-1), strict=True))


@contextlib.contextmanager
def sampling(out: Path, is_quiet: bool) -> Iterator[None]:
    """Keep the sampler's log for `status`, and give its warnings and refusals in our words."""
    logger = logging.getLogger("lajax")
    handlers: list[logging.Handler] = [logging.FileHandler(out / LOG, encoding="utf-8")]
    if not is_quiet and not sys.stderr.isatty():  # A terminal has the progress line.
        handlers.append(logging.StreamHandler())
    level = logger.level
    logger.setLevel(logging.INFO)
    for handler in handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The summary has the verdict.
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            yield
    except ValueError as error:
        if not str(error).startswith("The model has changed"):
            raise
        evidence = str(error).partition(": ")[2].partition(". ")[0]
        raise InputError(
            f"The model has changed since the store in {out} was written: {evidence}. "
            "The stored runs are kept. Choose another --out."
        ) from None
    finally:
        logger.setLevel(level)
        for handler in handlers:
            logger.removeHandler(handler)
            handler.close()


def write_results(program: Program, history: History, result: Result) -> str:
    """Write every file, each whole or not at all, and return the summary."""
    out = program.settings.out
    summary = "\n".join([str(result.summary()), *_lost_digits(program, result), WHERE_OPTIONS_GO])
    writers: dict[str, Callable[[Path], Any]] = {
        "result.npz": result.save,
        "draws.csv": lambda path: path.write_bytes(draws_table(result.draws)),
        "summary.txt": lambda path: path.write_text(summary + "\n", encoding="utf-8"),
        "report.html": result.report,
    }
    for name, write in writers.items():
        write(partial := out / f"partial-{name}")
        partial.replace(out / name)
    history.set(verdict="converged" if result.converged else "not converged")
    say(f"The results are in {out}. Open report.html there.")
    return summary


def draws_table(draws: dict[str, np.ndarray]) -> bytes:
    """A row a draw. Excel needs a byte-order mark to read names beyond ASCII."""
    columns = {name: np.asarray(values) for name, values in draws.items()}
    shape = next(iter(columns.values())).shape
    for name, numbers in zip(("chain", "draw"), np.indices(shape), strict=True):
        columns.setdefault(name, np.asarray(numbers))
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow("'" * name.lstrip().startswith(FORMULA_MARKS) + name for name in columns)
    writer.writerows(zip(*(values.ravel().tolist() for values in columns.values()), strict=True))
    return table.getvalue().encode("ascii" if table.getvalue().isascii() else "utf-8-sig")


def _prior(prior: Prior) -> Any:
    match prior.family:
        case "fixed":
            return float(prior.arguments[0])
        case "range":
            return prior.arguments
        case "periodic":
            return Periodic(*prior.arguments)
    return prior.distribution()


def _named(program: Program) -> dict[str, DataSet]:
    """Each data set under its column's name, with its number if that is not enough."""
    names = [str(data.observed.column) for data in program.data_sets]
    return {
        f"{name} ({number})" if names.count(name) > 1 else name: data
        for number, (name, data) in enumerate(zip(names, program.data_sets, strict=True), 1)
    }


def _axis(data: DataSet) -> Axis:
    labels = data.keys if data.kind == "numbers" else data.labels
    if data.kind == "rows":
        labels = [row + 1 for row in data.keys]
    return Axis(str(data.observed.match or "row"), tuple(labels))


def _lost_digits(program: Program, result: Result) -> Iterator[str]:
    """A format that is fine for the prior may be too coarse for the posterior."""
    for placeholder in program.placeholders:
        if not program.settings.parameters[placeholder.name].is_fixed:
            draws = np.ravel(result.draws[placeholder.name])
            if placeholder.rounding_errors(draws).max() > HARMLESS_ROUNDING * draws.std():
                yield f"Warning: {placeholder.lost_digits()}"
