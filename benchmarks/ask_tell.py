"""What `AskTell` costs with every round in a new process: python -m benchmarks.ask_tell"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lajax
from benchmarks.problems.problem import Problem
from benchmarks.problems.synthetic import skewed

BATCH_SIZE = 16


def open_run(problem: Problem, store: Path) -> lajax.AskTell:
    options = {"scale": problem.scale, "batch_size": BATCH_SIZE, "progress": False}
    return lajax.AskTell(0, problem.start, store=store, **options)


def tell_all(problem: Problem, run: lajax.AskTell) -> int:
    """Ask for a round and tell it. Returns its size."""
    requests = run.ask()
    for request in requests:
        run.tell(request.id, problem.logdensity(request.position))
    return len(requests)


def ask_in_new_process(dimension: int, store: Path) -> float:
    """Its CPU seconds, starting Python included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "benchmarks.ask_tell", "--ask", str(dimension), str(store)]
    subprocess.run(command, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def report_every_round(dimension: int, folder: Path) -> None:
    """The same run, with each round chosen in a new process, and by `sample`."""
    problem, store, seconds = skewed(dimension), folder / "rounds", []
    while True:
        seconds.append(ask_in_new_process(dimension, store))
        if not tell_all(problem, run := open_run(problem, store)):
            break
    options = {"scale": problem.scale, "batch_size": BATCH_SIZE, "progress": False}
    results = {
        "AskTell": run.result(),
        "sample": lajax.sample(0, problem.logdensity, problem.start, **options),
    }
    print(f"| {problem.name} | Calls | Converged | Worst error of a mean / a quantile |")
    print("|---|---|---|---|")
    for name, result in results.items():
        mean, quantile = problem.errors(result.draws)
        figures = result.num_evaluations, result.converged, f"{mean:.2f} / {quantile:.2f}"
        print(f"| {name} | {' | '.join(map(str, figures))} |")
    print(f"\nCPU seconds of each ask: {', '.join(f'{x:.1f}' for x in seconds)}\n", flush=True)


def report_late_round(dimension: int, folder: Path) -> None:
    """A long run in one process, and then some of its steps again in new ones."""
    problem, store, began = skewed(dimension), folder / "long", time.process_time()
    run, calls = open_run(problem, store), []
    while count := tell_all(problem, run):
        calls.append(count + sum(calls[-1:]))
        shutil.copy(store, folder / f"long-{len(calls)}")
    mean = (time.process_time() - began) / len(calls)
    print(f"| {problem.name}: {calls[-1]} calls in {len(calls)} rounds | CPU seconds |\n|---|---|")
    print(f"| A round, on average, in a process that stays | {mean:.1f} |")
    for done in len(calls) // 2, len(calls) - 1:
        seconds = ask_in_new_process(dimension, folder / f"long-{done}")
        print(f"| Round {done + 1}, after {calls[done - 1]} calls, in a new one | {seconds:.1f} |")
    seconds = ask_in_new_process(dimension, folder / f"long-{len(calls) - 1}")
    print(f"| Asking again while requests are pending, in a new one | {seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--ask", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.ask:
        open_run(skewed(int(arguments.ask[0])), Path(arguments.ask[1])).ask()
        return
    with tempfile.TemporaryDirectory() as folder:
        if not arguments.quick:
            report_every_round(4, Path(folder))
        report_late_round(2 if arguments.quick else 12, Path(folder))


if __name__ == "__main__":
    main()
