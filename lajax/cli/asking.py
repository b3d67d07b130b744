"""`lajax ask` and `lajax tell`: somebody else runs the program, in folders that lajax writes.

`tell` only adds to the history, so it is quick and any number may run at once. The next `ask`
hands its runs to the sampler.
"""

import json
import os
from pathlib import Path

from lajax.cli import calls, reuse
from lajax.cli.calls import ProgramFailed
from lajax.cli.errors import BadTable, InputError, NotFinite, counted, say
from lajax.cli.history import HISTORY, History, locked
from lajax.cli.process import REQUESTS, STANDARD_OUTPUT
from lajax.cli.program import CALL_FILE, Program, Values

FAILED_MARK = "failed"
"""The file by which the user says that the program failed in a folder."""


def ask(program: Program, accept_changes: bool) -> int:
    out = program.settings.out
    program.check_priors()
    out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        before = History(out).get("model") if (out / HISTORY).exists() else None
        history = reuse.open_history(program, accept_changes)
        if before != program.fingerprint and not accept_changes:
            for folder in _asked(out):  # Nothing was told, and they are of another model.
                calls.remove(folder)
        # A folder told under another version of the file may not answer its request.
        ours = [x for x in history.runs() if str(x.request).startswith(f"{history.get('number')}-")]
        afresh = any(reuse.outputs_of(program, history, run) is None for run in ours)
        return _ask(program, history, reuse.begin_calibration(program, history, afresh))


def _ask(program: Program, history: History, reused: list[reuse.Reused]) -> int:
    from lajax.cli import calibration
    from lajax.sampler.ask_tell import AskTell

    settings, number = program.settings, history.get("number")
    told = {run.request: run for run in history.runs()}
    with calibration.sampling(settings.out, is_quiet=True):
        sampler = AskTell(
            settings.run.seed,
            logdensity_fn=calibration.observations(program),
            inputs=calibration.inputs(program),
            batch_size=settings.run.workers,
            **calibration.arguments(program, reused),
        )
        while True:
            requests = {f"{number}-{request.id:04}": request for request in sampler.ask()}
            if not (answered := [name for name in requests if name in told]):
                break
            for name in answered:
                outputs = reuse.outputs_of(program, history, told[name])
                assert outputs is not None
                sampler.tell(requests[name].id, calibration.by_data_set(program, outputs))
        history.set(is_told=False)
        if not requests:
            result = sampler.result()
            say(calibration.write_results(program, history, result))
            calls.remove_if_empty(settings.out / REQUESTS)
            return 0 if result.converged else 3
    history.set(verdict=None)
    for name, request in requests.items():
        print(_ready_folder(program, name, program.values(request.position)))
    if STANDARD_OUTPUT in program.outputs:
        say(f"In each folder, send the command's standard output to {STANDARD_OUTPUT}.")
    return 0


def _ready_folder(program: Program, name: str, values: Values) -> Path:
    """One that is there already may have a program running in it, and is left alone."""
    folder = program.settings.out / REQUESTS / name
    if not (folder / CALL_FILE).exists():
        calls.remove(folder)
        folder.mkdir(parents=True)
        program.prepare(folder, values)
    return folder


def tell(program: Program) -> int:
    out = program.settings.out
    if not (out / HISTORY).exists():
        raise InputError(f"Nothing has been asked in {out}. Begin with `lajax ask`.")
    history = History(out)
    if history.get("model") != program.fingerprint:
        raise InputError(
            "The model has changed since its folders were written. Undo the change to its "
            "command, templates or files, or see what `lajax ask` says."
        )
    folders = _asked(out)
    done = [folder for folder in folders if _is_done(program, folder)]
    whole = _ending_in_line_ends(program, history, done)
    num_told = sum(_tell(program, history, folder, whole) for folder in done)
    waiting = len(folders) - len(done)
    lacking = f" Not done yet, for want of {' or '.join(program.outputs)}: {waiting:,}."
    say(f"Read {counted(num_told, 'folder')}." + lacking * bool(waiting))
    return 0 if num_told == len(done) else 1


def _asked(out: Path) -> list[Path]:
    return [path.parent for path in sorted(out.glob(f"{REQUESTS}/*/{CALL_FILE}"))]


def _is_done(program: Program, folder: Path) -> bool:
    has_outputs = all((folder / place).exists() for place in program.outputs)
    return has_outputs or (folder / FAILED_MARK).exists()


def _ending_in_line_ends(program: Program, history: History, folders: list[Path]) -> set[str]:
    """The outputs that this program has been seen to finish with a line end."""
    last = max((run.id for run in history.runs() if run.outputs is not None), default=0)
    return {
        place
        for place in program.outputs
        if (history.content(last, place) or b"").endswith(b"\n")
        or any(_last_byte(folder / place) == b"\n" for folder in folders)
    }


def _last_byte(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read()
    except OSError:
        return b""


def _tell(program: Program, history: History, folder: Path, whole: set[str]) -> bool:
    """Record a folder, or say why not. A bad output may yet be finished, so it stays in place."""
    try:
        values = json.loads((folder / CALL_FILE).read_text())["values"]
    except FileNotFoundError:  # Another `tell` was quicker.
        return True
    needs = reuse.needs_of(program)
    is_zero = program.settings.model.on_failure == "zero_density"
    try:
        if (folder / FAILED_MARK).exists():
            raise ProgramFailed(f"Its folder has a file called {FAILED_MARK!r}.")
        contents = program.collect(folder)
        outputs = program.pair(contents)
        for place in whole:
            if contents[place][-1:] not in b"\0\r\n":
                raise BadTable(f"{place} ends within a line, unlike others. It seems cut off.")
    except (InputError, ProgramFailed) as error:
        if is_zero and isinstance(error, NotFinite | ProgramFailed):
            history.set(is_told=True)
            history.add(values, needs, failure="on_failure", request=folder.name)
            say(calls.keep_failed(program, folder, values, f"{error} That is zero density."))
            return True
        if not folder.exists():
            return True
        advice = (
            f"Run it again, or put a file called {FAILED_MARK!r} there to take it for zero density."
            if is_zero
            else 'Run it again, or see on_failure = "zero_density" in the manual.'
        )
        say(calls.account(program, folder, values, f"{error} {advice}"))
        return False
    history.set(is_told=True)
    history.add(values, needs, outputs, contents, request=folder.name)
    calls.remove(folder)
    return True
