"""Turn a column of text into numbers or dates. What is ambiguous is refused, never guessed."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from lajax.cli.errors import BadTable, InputError
from lajax.cli.text import tidy

MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE)
# Fortran leaves out the letter before an exponent of three digits.
BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})$")
SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# What programs print in place of a number that overflowed or is undefined.
NOT_FINITE = re.compile(r"\*+|[-+]?(nan\S*|inf(inity)?|1\.#\w+)", re.IGNORECASE)

DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})\b")
DATE = re.compile(
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|{DAY_AND_MONTH.pattern}"
    r"|\d{1,2}[-. ]*MONTH[-., ]*\d{2}|MONTH\.? \d{1,2},? \d{4}".replace(
        "MONTH", "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    ),
    re.IGNORECASE,
)


class Column(NamedTuple):
    """Cells as they were written, and where, for messages."""

    file: str
    name: str
    cells: list[str]
    lines: Sequence[int]

    def at(self, row: int) -> str:
        cell = self.cells[row].strip()[:60]
        return f"{self.file}, line {self.lines[row]}: column {self.name!r} has {cell!r}"

    def only(self, rows: Sequence[int]) -> "Column":
        return self._replace(
            cells=[self.cells[row] for row in rows], lines=[self.lines[row] for row in rows]
        )


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(_plain(cell)))


def is_date(cell: str) -> bool:
    return bool(DATE.match(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether this is a number, or stands where a program meant to print one."""
    return is_number(cell) or bool(NOT_FINITE.fullmatch(cell.strip()))


def numbers(column: Column, decimal: str | None) -> np.ndarray:
    """NaN where a cell holds no number. `decimal` is the mark to assume if no cell shows it."""
    if decimal != ",":
        with contextlib.suppress(ValueError):
            return np.array(column.cells, dtype=float)
    column = column._replace(cells=[_plain(cell) for cell in column.cells])
    mark = _decimal_mark(column, decimal)
    return np.array([_number(cell, mark) for cell in column.cells])


def has_decimal_commas(columns: Sequence[Column], is_likely: bool) -> bool:
    """Whether some cell shows so. If that `is_likely`, as between semicolons, 1,234 is enough."""
    plain = (_plain(cell) for column in columns for cell in column.cells if "," in cell)
    return any(
        NUMBER.fullmatch(cell)
        and cell.rfind(",") > cell.rfind(".")
        and (is_likely or not GROUPED[","].fullmatch(cell))
        for cell in plain
    )


def refuse_doubtful_points(column: Column) -> None:
    """Beside columns with decimal commas, 1.234 is ambiguous unless its own column settles it."""
    marked = [row for row, cell in enumerate(column.cells) if "." in cell or "," in cell]
    if marked and all(GROUPED["."].fullmatch(column.cells[row].strip()) for row in marked):
        raise _doubt(column, marked[0])


def dates(column: Column, day_first: bool | None) -> tuple[np.ndarray, bool]:
    """Seconds since 1970, and whether the dates state a time zone."""
    is_day_first, moments = _is_day_first(column, day_first), []
    for row, cell in enumerate(map(str.strip, column.cells)):
        try:
            moments.append(_date(cell, is_day_first))
        except (ValueError, OverflowError):
            raise BadTable(f"{column.at(row)}, which is not a date.") from None
        if bool(moments[-1].tzinfo) != bool(moments[0].tzinfo):
            raise InputError(f"{column.at(row)}. Give every date a time zone, or none.")
    seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
    return np.array(seconds), bool(moments[0].tzinfo)


def _plain(cell: str) -> str:
    cell = cell.strip() if cell.isascii() else tidy(cell).replace("−", "-")
    if SPACED_THOUSANDS.fullmatch(cell):
        return re.sub("[ '’]", "", cell)
    return BARE_EXPONENT.sub(r"\1e\2", cell) if cell[-4:-3] in "+-" else cell


def _decimal_mark(column: Column, assumed: str | None) -> str:
    """The mark that the cells show. 1,234 shows nothing, but 1,25 and 1.234,5 do."""
    shown: dict[str, int] = {}
    doubtful: dict[str, int] = {}
    for row, cell in enumerate(column.cells):
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in cell and mark not in shown and NUMBER.fullmatch(cell):
            if not GROUPED[mark].fullmatch(cell):
                shown[mark] = row
            elif cell.count(mark) > 1:
                shown.setdefault(_other(mark), row)
            else:
                doubtful.setdefault(mark, row)
    if len(shown) == 2:
        raise InputError(
            f"{column.at(shown[','])}, but line {column.lines[shown['.']]} has "
            f"{column.cells[shown['.']]!r}. Use one decimal mark throughout."
        )
    if "," in doubtful and not shown and assumed is None:
        raise _doubt(column, doubtful[","])
    return next(iter(shown), assumed or ".")


def _doubt(column: Column, row: int) -> InputError:
    return InputError(
        f"{column.at(row)}, where the mark may set off decimals or thousands. "
        'Set decimal = "," or decimal = "." in [[observations]].'
    )


def _other(mark: str) -> str:
    return "." if mark == "," else ","


def _number(cell: str, mark: str) -> float:
    if not NUMBER.fullmatch(cell):
        return np.nan
    whole, _, fraction = cell.partition(mark)
    if GROUPED[_other(mark)].fullmatch(whole):
        whole = whole.replace(_other(mark), "")
    try:
        return float((f"{whole}.{fraction}" if fraction else whole).lower().replace("d", "e"))
    except ValueError:
        return np.nan


def _is_day_first(column: Column, assumed: bool | None) -> bool:
    """The order that the cells show: by a day past 12, or by dots, which mean day first."""
    found = [DAY_AND_MONTH.match(cell.strip()) for cell in column.cells]
    parts = {row: (int(m[1]), int(m[3]), m[2]) for row, m in enumerate(found) if m}
    for first, second, _ in parts.values():
        if max(first, second) > 12:
            return first > 12
    for row, (first, second, separator) in parts.items():
        if first != second and assumed is None and separator != ".":
            raise InputError(
                f"{column.at(row)}, where the day or the month may come first. "
                "Set day_first = true or day_first = false in [[observations]]."
            )
    return assumed is not False


def _date(cell: str, is_day_first: bool) -> datetime:
    if not is_date(cell):
        raise ValueError
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(cell)
    parts = DAY_AND_MONTH.match(cell)
    moment = parser.parse(cell, dayfirst=bool(parts) and is_day_first)
    # dateutil tries the other order when the one asked for is impossible.
    if parts and moment.day != int(parts[1 if is_day_first else 3]):
        raise ValueError
    return moment
