"""Read a table from a text file in any encoding, or from a spreadsheet."""

import contextlib
import csv
import io
from pathlib import Path
from typing import Any

from lajax.cli import tables, text
from lajax.cli.errors import InputError, suggestion
from lajax.cli.tables import NoSuchColumn, Table, Wanted
from lajax.extras import require

# The largest table read. Higher limits admit more; lower ones stop a runaway program's output
# before it fills the memory, of which reading takes about ten times the file's size.
MAX_BYTES, MAX_LINES = 200_000_000, 5_000_000
# How .xlsx and .ods files begin, and how .xls files do.
SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def content_of(path: Path, name: str) -> bytes:
    """The bytes of a table, unless it is too large."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise _too_large(name, f"{size / 1e6:,.0f} MB")
    content = path.read_bytes()
    if (count := max(content.count(b"\n"), content.count(b"\r"))) > MAX_LINES:
        raise _too_large(name, f"{count:,} lines")
    return content


def lines_of(content: bytes, encoding: str | None = None) -> list[str]:
    return text.decode(content, encoding).split("\n")


def read_table(
    name: str,
    content: bytes,
    wanted: Wanted,
    *,
    is_output: bool,
    labels: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    def read(name: str, lines: list[str]) -> Table:
        return tables.read(name, lines, wanted, is_output=is_output, labels=labels)

    if content.startswith(SPREADSHEET_MARKS):
        found, errors = {}, []
        for title, lines in _sheets(name, content, sheet).items():
            try:
                found[title] = read(f"{name}, sheet {title!r}", lines)
            except InputError as error:
                errors.append(error)
        if len(found) > 1:
            raise InputError(
                f"{name} has these columns in the sheets {', '.join(map(repr, found))}. "
                'Choose one with sheet = "..." in [[observations]].'
            )
        if not found:
            raise InputError(" ".join(map(str, errors)))
        return found.popitem()[1]
    try:
        return read(name, lines_of(content, encoding))
    except NoSuchColumn:
        if encoding is None and text.is_code_page(content):
            for page in text.CODE_PAGES:
                with contextlib.suppress(NoSuchColumn):
                    return read(name, lines_of(content, page))
        raise


def _sheets(name: str, content: bytes, chosen: str | None) -> dict[str, list[str]]:
    """Each sheet, or the `chosen` one, as lines with tabs between their cells."""
    calamine = require("python_calamine", extra="excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = [x for x in book.sheet_names if text.folded(chosen or x) == text.folded(x)]
        sheets = {x: book.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in titles}
    except calamine.CalamineError as error:
        raise InputError(f"{name} cannot be read as a spreadsheet: {error}.") from None
    if not sheets:
        hint = suggestion(str(chosen), book.sheet_names)
        raise InputError(f"{name} has no sheet {chosen!r}.{hint}")
    return {title: _as_lines(rows) for title, rows in sheets.items()}


def _as_lines(rows: list[list[Any]]) -> list[str]:
    written = io.StringIO()
    csv.writer(written, delimiter="\t", lineterminator="\n").writerows(
        map(_as_text, row) for row in rows
    )
    return written.getvalue().split("\n")


def _as_text(cell: Any) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if is_whole else cell).split())


def _too_large(name: str, size: str) -> InputError:
    return InputError(
        f"{name} is too large, at {size}. The limits are {MAX_BYTES // 10**6} MB and "
        f"{MAX_LINES:,} lines. Write fewer rows or columns."
    )
