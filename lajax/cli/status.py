"""`lajax status`: how far a run is. It only reads, so it is safe while the run goes on."""

from lajax.cli.errors import counted
from lajax.cli.history import HISTORY, History, is_locked
from lajax.cli.process import FAILED, REQUESTS, RUNNING
from lajax.cli.settings import Settings

LOG = "log.txt"


def status(settings: Settings) -> int:
    out = settings.out
    if not (out / HISTORY).exists():
        print(f"Not started: there is no run in {out}.")
        return 0
    history = History(out)
    under_way, waiting, failed = (
        len(list(out.glob(f"{x}/*"))) for x in (RUNNING, REQUESTS, FAILED)
    )
    if is_locked(out):
        print(f"Running, with {counted(under_way, 'call')} under way.")
    elif verdict := history.get("verdict"):
        print(f"Finished, and {verdict}. The results are in {out}.")
    elif waiting:
        print(f"Waiting for {counted(waiting, 'folder')} in {out / REQUESTS} to be run and told.")
    else:
        command = "ask" if history.get("is_told") else "run"
        print(f"Stopped before the end. `lajax {command}` resumes it.")
    succeeded, zero = history.counts()
    as_zero = f", {zero:,} of them as zero density" if zero else ""
    print(f"{counted(succeeded + zero, 'call')} stored{as_zero}.")
    if failed:
        print(f"{counted(failed, 'failed call')} kept in {out / FAILED}.")
    if (out / LOG).exists() and (lines := (out / LOG).read_text("utf-8", "replace").splitlines()):
        print(f"Last round: {lines[-1]}")
    return 0
