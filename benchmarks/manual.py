"""Redraw the manual's printed outputs, plots and pictures of reports.

Each page's Python is run in an empty folder. A text block that follows a Python block gets what
that block printed. A file NAME.png or NAME.html that the code writes becomes docs/figures/NAME.png,
if the page shows that. Pictures of reports need Chromium on the PATH.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ("README.md", "docs/getting-started.md", "docs/data.md")
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?P<output>\n```text\n.*?```\n)?", re.DOTALL)
WINDOWS = {"report": "1040,1010", "drug": "1040,1010"}
"""The width and height of each report's picture."""
CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars"
)


def with_outputs(text: str) -> str:
    """Run a page's blocks in order, in the current folder."""
    names: dict = {"__name__": "__main__"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], names)
        output = f"\n```text\n{printed.getvalue()}```\n" if block["output"] else ""
        return f"```python\n{block['code']}```\n{output}"

    return BLOCK.sub(run, text)


def photograph(report: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        raise SystemExit("Pictures of reports need chromium on the PATH.")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Then it refuses to start otherwise.
    options = [
        f"--user-data-dir={report.with_suffix('.profile')}",
        f"--window-size={WINDOWS[report.stem]}",
        f"--screenshot={report.with_suffix('.png')}",
        *["--no-sandbox"] * is_root,
    ]
    command = [browser, *CHROMIUM_FLAGS.split(), *options, report.as_uri()]
    subprocess.run(command, check=True, capture_output=True)


def redraw(page: Path, is_trial: bool) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_outputs(page.read_text(encoding="utf-8"))
        if is_trial:
            return
        page.write_text(text, encoding="utf-8")
        for name in re.findall(r"figures/([\w-]+\.png)", text):
            picture = Path(folder, name)
            if picture.with_suffix(".html").exists():
                photograph(picture.with_suffix(".html"))
            if picture.exists():
                shutil.copyfile(picture, ROOT / "docs" / "figures" / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=PAGES, help="paths from the root of the clone")
    parser.add_argument("--quick", action="store_true", help="run one page, and change nothing")
    arguments = parser.parse_args()
    os.environ["MPLBACKEND"] = "agg"
    for page in arguments.pages[: 1 if arguments.quick else None]:
        redraw(ROOT / page, arguments.quick)
        print(f"{'Ran' if arguments.quick else 'Redrew'} {page}.")


if __name__ == "__main__":
    main()
