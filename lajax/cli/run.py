"""`lajax run`: calibrate, or resume."""

import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from lajax.cli import calls, reuse
from lajax.cli.calls import CallLost, ProgramFailed, ProgramTimedOut
from lajax.cli.errors import CallFailed, say
from lajax.cli.history import History, locked
from lajax.cli.program import Program
from lajax.cli.runners import LocalRunner, SlurmRunner
from lajax.models.faults import is_doubtful

# Jobs at once, unless the file says. More finish sooner; fewer spend fewer calls.
SLURM_WORKERS = 8
POLICIES: dict[type[Exception], str] = {ProgramFailed: "on_failure", ProgramTimedOut: "on_timeout"}


class Simulator:
    """The program as a function, which threads may call side by side."""

    def __init__(self, program: Program, history: History, runner: LocalRunner) -> None:
        self._program, self._history, self._runner = program, history, runner
        self._needs = reuse.needs_of(program)
        self._earlier = np.array(
            [[run.inputs.get(name, np.nan) for name in program.inputs] for run in history.runs()]
        ).reshape(-1, len(program.inputs))
        self._first_failure = threading.Lock()
        self.zero_density_errors = tuple(
            kind
            for kind, key in POLICIES.items()
            if getattr(program.settings.model, key) == "zero_density"
        )

    def __call__(self, position: Mapping[str, Any]) -> np.ndarray:
        values = self._program.values(position)
        folder, ending = self._runner.run(values)
        try:
            contents, outputs = calls.finish(self._program, folder, values, ending)
        except CallLost as error:
            say(f"Warning: {error}")
            raise
        except self.zero_density_errors as error:
            if self._first_failure.acquire(blocking=False):
                say(f"Warning: {error}\nThis and later failures like it mean zero density.")
            if not is_doubtful(error, None):
                self._record(values, failure=POLICIES[type(error)])
            raise
        self._record(values, outputs=outputs, contents=contents)
        calls.remove(folder)
        return outputs

    def _record(self, values: dict[str, float], **outcome: Any) -> None:
        # A call at a stored point is the sampler's test for a changed model, which may yet fail.
        is_near = np.isclose(self._earlier, list(values.values()), rtol=1e-12, atol=0)
        if not is_near.all(axis=1).any():
            self._history.add(values, self._needs, **outcome)


def run(program: Program, accept_changes: bool) -> int:
    settings = program.settings
    if not settings.run.slurm:
        program.check_executable()
    runner = (SlurmRunner if settings.run.slurm else LocalRunner)(program)
    program.check_priors()
    settings.out.mkdir(parents=True, exist_ok=True)
    with locked(settings.out):
        history = reuse.open_history(program, accept_changes)
        # What `tell` has read reaches the store only through `ask`, or as a reused run.
        reused = reuse.begin_calibration(program, history, afresh=bool(history.get("is_told")))
        history.set(verdict=None, is_told=False)
        return _calibrate(program, history, runner, reused)


def _calibrate(
    program: Program, history: History, runner: LocalRunner, reused: list[reuse.Reused]
) -> int:
    from lajax.cli import calibration
    from lajax.sampler.sample import sample
    from lajax.target.forward import ForwardModel

    settings, simulator = program.settings, Simulator(program, history, runner)
    model = ForwardModel(
        lambda position: calibration.by_data_set(program, simulator(position)),
        calibration.observations(program),
        calibration.inputs(program),
    )
    pool = ThreadPoolExecutor(settings.run.workers or (SLURM_WORKERS if settings.run.slurm else 1))
    runner.begin()
    result = None
    try:
        with calibration.sampling(settings.out, is_quiet=False):
            result = sample(
                settings.run.seed,
                model,
                executor=pool,
                zero_density_errors=simulator.zero_density_errors,
                **calibration.arguments(program, reused),
            )
    except RuntimeError as error:
        if isinstance(error.__cause__, CallLost):
            raise CallFailed(f"{error.__cause__}\nRun again to resume.") from None
        raise
    finally:
        runner.stop()
        pool.shutdown(cancel_futures=True)
        runner.clean_up(is_finished=result is not None)
    print(calibration.write_results(program, history, result))
    return 0 if result.converged else 3
