"""Kill a run at random times while another process reads its store, and count what is lost.

python -m benchmarks.kills [--quick]

The model returns a new random number at each call, so every evaluation can be traced.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import random
import sqlite3
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from multiprocessing.synchronize import Event
from pathlib import Path

import numpy as np

from lajax.models.evaluator import Evaluator
from lajax.target.layout import Layout

# Kills before a new store is begun. More test a longer history; fewer keep each replay short.
KILLS_PER_STORE = 10
# The longest that a run goes on after its replay, and that the reader holds or frees its lock.
# Each spans several writes.
RUN_SECONDS, HOLD_SECONDS, FREE_SECONDS = 0.2, 0.15, 0.05

# Forking saves importing lajax for each run. The children never use JAX's threads.
PROCESSES = multiprocessing.get_context("fork")


def evaluator_for(folder: Path, model: Callable[[float], float]) -> Evaluator:
    return Evaluator(model, Layout.of(0.0), store=folder / "run.db", verify_store=False)


def run(folder: Path, has_replayed: Event) -> None:
    """Evaluate each position three times, and note each value as paid for and as used."""
    with (folder / "paid").open("ab", 0) as paid, (folder / "used").open("wb", 0) as used:

        def model(position: float) -> float:
            if not has_replayed.is_set():
                has_replayed.set()
            value = np.float64(random.random())
            paid.write(value.tobytes())
            return value

        with evaluator_for(folder, model) as evaluator:
            for step in itertools.count():
                used.write(evaluator(np.array([[step // 3]]), repeat=True).tobytes())


def read(folder: Path) -> None:
    """Hold a cursor open most of the time. The gaps let kills land inside SQLite's commits too."""
    database = sqlite3.connect(folder / "run.db", timeout=60)
    while True:
        with contextlib.closing(database.execute("SELECT * FROM evaluations")):
            time.sleep(random.uniform(0, HOLD_SECONDS))
        time.sleep(random.uniform(0, FREE_SECONDS))


@contextlib.contextmanager
def killed_afterwards(function: Callable[..., None], *arguments: object) -> Iterator[None]:
    process = PROCESSES.Process(target=function, args=arguments)
    process.start()
    try:
        yield
        if not process.is_alive():
            raise RuntimeError(f"{function.__name__} ended before it was killed.")
    finally:
        process.kill()
        process.join()


def measure(folder: Path, kills: int) -> Counter[str]:
    """Kill and resume one run `kills` times, and compare its store with what it used."""
    counts: Counter[str] = Counter()
    ever_used: set[float] = set()
    with evaluator_for(folder, abs):
        pass  # The reader needs a store to open.
    with killed_afterwards(read, folder):
        for _ in range(kills):
            has_replayed = PROCESSES.Event()
            with killed_afterwards(run, folder, has_replayed):
                if not has_replayed.wait(60):
                    raise RuntimeError("The run did not resume.")
                time.sleep(random.uniform(0, RUN_SECONDS))
            counts["Kills"] += 1
            counts["Kills with evaluations pending"] += any(folder.glob("run.db-pending/*.json"))
            ever_used.update(np.fromfile(folder / "used").tolist())
    with evaluator_for(folder, abs) as evaluator:
        stored = evaluator.evaluations().values.tolist()
    counts["Evaluations stored"] = len(stored)
    counts["Used, then lost"] = len(ever_used - set(stored))
    counts["Stored twice"] = len(stored) - len(set(stored))
    counts["Under way at a kill, and lost"] = len(set(np.fromfile(folder / "paid")) - set(stored))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 kills instead of 100")
    warnings.filterwarnings("ignore", r".*fork\(\)")
    totals: Counter[str] = Counter()
    for _ in range(1 if parser.parse_args().quick else 100 // KILLS_PER_STORE):
        with tempfile.TemporaryDirectory() as folder:
            totals.update(measure(Path(folder), KILLS_PER_STORE))
    for name, count in totals.items():
        print(f"{name}: {count}")
    if totals["Used, then lost"] or totals["Stored twice"]:
        raise SystemExit("The store failed.")


if __name__ == "__main__":
    main()
