"""Print figures as a Markdown table."""

from collections.abc import Iterable


def print_table(header: list[str], rows: Iterable[list]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    if len(lines) > 1:
        print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)
