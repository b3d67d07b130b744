"""Decide what the history is worth to this calibration: refuse it, resume it, or reuse its runs."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lajax.cli.errors import InputError, counted, say
from lajax.cli.history import HISTORY, STORE, History, PastRun
from lajax.cli.program import Program

# Names that a refusal lists.
MAX_CHANGES_NAMED = 5


class Reused(NamedTuple):
    inputs: dict[str, float]
    outputs: np.ndarray


def open_history(program: Program, accept_changes: bool = False) -> History:
    """The history in the output folder, unless another model made it."""
    out = program.settings.out
    if (out / STORE).exists() and not (out / HISTORY).exists():
        raise InputError(
            f"{out} has a store but no {HISTORY}, so nothing says which model wrote it. "
            "Restore that file, or choose another --out."
        )
    history = History(out)
    before, now = history.get("model") or {}, program.fingerprint
    if changed := [part for part in before | now if before.get(part) != now.get(part)]:
        if history.counts()[0] and not accept_changes:
            more = " and more" * (len(changed) > MAX_CHANGES_NAMED)
            raise InputError(
                f"The model has changed since the store in {out} was written: "
                f"{', '.join(changed[:MAX_CHANGES_NAMED])}{more}. The store was left untouched. "
                "Choose another --out or delete that folder, or else pass --accept-changes if the "
                "outputs cannot differ."
            )
        if not history.counts()[0]:  # Nothing has worked yet, and this may be the cure.
            history.forget_failures()
            history.set(calibration=None)
        history.set(model=now)
    return history


def begin_calibration(program: Program, history: History, afresh: bool = False) -> list[Reused]:
    """The earlier runs to give the sampler. They are the same each time that it resumes."""
    out, runs, digest = program.settings.out, history.runs(), _digest(program)
    calibration = history.get("calibration") or {}
    is_new = afresh or calibration.get("digest") != digest or not (out / STORE).exists()
    if is_new:
        shutil.rmtree(out / f"{STORE}-pending", ignore_errors=True)
        for name in (STORE, f"{STORE}-journal"):
            (out / name).unlink(missing_ok=True)
        calibration = {"digest": digest, "after": runs[-1].id if runs else 0}
        history.set(calibration=calibration, number=(history.get("number") or 0) + 1, verdict=None)
    earlier = [run for run in runs if run.id <= calibration["after"]]
    reused = list(_reusable(program, history, earlier))
    if is_new and earlier:
        lacking = " The others have other fixed values, or lack an output that is needed now."
        say(
            f"Reusing {len(reused):,} of {counted(len(earlier), 'stored run')}."
            + lacking * (len(reused) < len(earlier))
        )
    return reused


def needs_of(program: Program) -> list[str]:
    return [name for data in program.data_sets for name in data.needs]


def outputs_of(program: Program, history: History, run: PastRun) -> np.ndarray | None:
    """What `run` gives for today's data: NaN for zero density, and None if it cannot say."""
    known = dict.fromkeys(run.needs, np.nan)
    if run.outputs is not None:
        known = dict(zip(run.needs, run.outputs, strict=True))
    elif getattr(program.settings.model, str(run.failure)) != "zero_density":
        return None
    parts = []
    for data in program.data_sets:
        if all(name in known for name in data.needs):
            parts.append(np.array([known[name] for name in data.needs]))
        elif (content := history.content(run.id, data.output)) is None:
            return None
        else:
            try:
                parts.append(data.pair(content))
            except InputError:
                return None
    return np.concatenate(parts)


def _reusable(program: Program, history: History, runs: list[PastRun]) -> Iterator[Reused]:
    for run in runs:
        # `values` puts in today's fixed parameters.
        is_same = (
            set(run.inputs) == set(program.inputs) and program.values(run.inputs) == run.inputs
        )
        if is_same and (outputs := outputs_of(program, history, run)) is not None:
            yield Reused(run.inputs, outputs)


def _digest(program: Program) -> str:
    """Of all that defines the posterior, and of the sampler's seed and options."""
    settings = program.settings
    data = [
        (x.needs, x.values.tolist(), np.asarray(x.sd).tolist(), x.observed.errors, x.observed.df)
        for x in program.data_sets
    ]
    policies = settings.model.on_failure, settings.model.on_timeout
    options = settings.run.seed, settings.sampler_options()
    described = list(settings.parameters.values()), data, policies, options
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()
