"""Find a table among titles, comments and log lines, and take the wanted columns as text.

The header is a line that holds the wanted names. Where several lines or several separators
would do, the choice is the one under which most of the rows that follow fit.
"""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from lajax.cli.cells import Column, is_date, is_missing, is_number, is_value
from lajax.cli.errors import BadTable, InputError, counted, suggestion
from lajax.cli.text import folded, tidy

Wanted = Sequence[str | int]
"""Columns by name, or by number from 1. The first holds the values."""

SPACES = " "
SEPARATORS = ("\t", ";", ",", SPACES)
# Rows on which a possible header is judged, and how many possible headers are. More withstand
# a longer preamble; fewer are quicker.
NUM_TRIAL_ROWS, NUM_TRIAL_HEADERS = 30, 200
# Lines searched for a table that has no header, with the same trade.
NUM_SEARCHED_LINES = 2000

# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
COMMENT_MARK = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#+|%+|!|//)\s*")
NO_CONTENT = re.compile(r"[\s,;\"]*|[\s,;]*[-=_+]{3}[-=_+\s,;]*|```.*")
WORD = re.compile(r"\"[^\"]*\"|\S+")
DATE_AND_TIME_OR_WORD = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\S+|\S+")
# Fixed-width numbers touch when a minus sign or a row of stars fills the field.
TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d|\*)|(?<=\*)(?=[^*])")


class NoSuchColumn(InputError):
    """There is a table, but not with the names sought."""


class Table(NamedTuple):
    columns: list[Column]
    header: list[str]
    """Empty if there is none."""
    separator: str


class _Shape(NamedTuple):
    start: int
    """The index of the first line below the header."""
    header: list[str]
    separator: str
    width: int


def read(file: str, lines: list[str], wanted: Wanted, *, is_output: bool, labels: bool) -> Table:
    """The `wanted` columns. With `labels`, a row may begin with any text.

    An output may have lines of a log between its rows, but no row that stops short.
    """
    names = [name for name in wanted if isinstance(name, str)]
    shape = _with_header(lines, wanted) if names else _without_header(lines, wanted)
    if shape is None:
        raise _not_found(file, lines, wanted)
    places = _places(shape.header, wanted)
    for place, name in zip(places, wanted, strict=True):
        if place >= shape.width:
            raise NoSuchColumn(f"{file} has {counted(shape.width, 'column')}, not {name}.")
    if isinstance(wanted[0], str) and len(_matches(shape.header, wanted[0])) > 1:
        raise InputError(f"{file} has several columns called {wanted[0]!r}. Choose one by number.")

    is_bare_pair = not shape.header and (shape.separator, shape.width, places) == (",", 2, [0])
    if is_bare_pair and re.fullmatch(r"\s*-?\d+,\d\S*\s*", lines[shape.start].replace(".", " ")):
        raise InputError(
            f"{file}, line {shape.start + 1} may be two columns, or one with a decimal comma. "
            "Have the program write a header."
        )

    numbers = array("l")
    columns = [Column(file, str(name), [], numbers) for name in wanted]
    targets = [(column.cells, place) for column, place in zip(columns, places, strict=True)]
    for number, cells in _rows(file, lines, shape, places[0], is_output, labels):
        numbers.append(number)
        for target, place in targets:
            target.append(cells[place])
    if not numbers:
        raise BadTable(f"{file} has no rows of numbers below its header, on line {shape.start}.")
    return Table(columns, shape.header, shape.separator)


def outline(lines: list[str]) -> tuple[list[str], int]:
    """The likely header, which may be empty, and the width of the largest block of numbers."""
    shape = _without_header(lines, [])
    return (shape.header, shape.width) if shape else ([], 0)


def _rows(
    file: str, lines: list[str], shape: _Shape, value: int, is_output: bool, labels: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row of the table, with its line's number, as `shape.width` cells."""
    has_begun = begins_with_number = is_other_table = False
    for number, cells in _records(file, lines, shape):
        fits = len(cells) == shape.width
        if not (has_begun and fits and cells[0].lstrip(" -")[:1].isdigit()):
            if _is_text(cells, value, begins_with_number, has_begun, is_output):
                # Some programs repeat the header on each page, and print other tables between.
                if shape.header and tidy(cells[0]) == shape.header[0]:
                    is_other_table = _trimmed(list(map(tidy, cells))) != _trimmed(shape.header)
                    if is_other_table and not is_output:
                        raise BadTable(f"{file}, line {number}: a second table begins.")
                continue
            if not has_begun:
                has_begun, begins_with_number = True, is_value(cells[0]) and not labels
        if is_other_table:
            continue
        if not fits:
            is_short = len(cells) < shape.width and (is_output or shape.separator == SPACES)
            if is_short or len(_trimmed(cells)) > shape.width:
                raise _misfit(file, lines, number, len(cells), shape)
            cells += [""] * (shape.width - len(cells))
        yield number, cells


def _is_text(
    cells: list[str], value: int, begins_with_number: bool, has_begun: bool, is_output: bool
) -> bool:
    """Whether this is a row of units, a header, a footnote or a line of a log."""
    if is_value(cells[0]) or is_date(cells[0]):
        return False
    if is_output and begins_with_number:
        return True
    if value >= len(cells):
        return True
    cell = cells[value]
    if is_value(cell) or cell.lstrip().startswith("#"):
        return False
    if not has_begun:
        is_units = any(re.fullmatch(r"\s*[(\[].*[)\]]\s*", each) for each in cells)
        is_typo = bool(re.search(r"(?<![\w^/-])\d(?!/)", cell))
        is_gap = is_missing(cell) and not is_output
        return is_units or not (is_typo or is_gap or any(map(is_number, cells)))
    return begins_with_number and value > 0 and not re.search(r"\d", cell)


def _records(file: str, lines: list[str], shape: _Shape) -> Iterator[tuple[int, list[str]]]:
    """The cells of every line that is neither empty nor a comment."""
    rest = enumerate(islice(lines, shape.start, None), shape.start + 1)
    for number, line in rest:
        if not line.lstrip()[:1].isalnum() and _is_skipped(line):
            continue
        if shape.separator == SPACES or line.count('"') % 2 == 0:
            yield number, _split(line, shape.separator, shape.width)
            continue
        # A quoted cell may go on over several lines.
        source = chain([line + "\n"], (more + "\n" for _, more in rest))
        try:
            yield number, next(csv.reader(source, delimiter=shape.separator, strict=True))
        except csv.Error:
            raise BadTable(f"{file}, line {number}: a quotation mark is never closed.") from None


def _is_skipped(line: str) -> bool:
    return bool(NO_CONTENT.fullmatch(line) or COMMENT_MARK.match(line))


def _split(line: str, separator: str, width: int | None = None) -> list[str]:
    """The cells of one line. Spaces can be read in several ways, and `width` picks one."""
    if " # " in line and '"' not in line:
        line = line.partition(" # ")[0]
    if separator != SPACES:
        if '"' not in line or len(line) > csv.field_size_limit():
            return line.split(separator)
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [word.strip('"') for word in WORD.findall(line)] if '"' in line else line.split()
    if width is None or len(cells) == width:
        return cells
    others = DATE_AND_TIME_OR_WORD.findall(line), _at_gaps(line), TOUCHING.sub(" ", line).split()
    return next((other for other in others if len(other) == width), cells)


def _at_gaps(line: str) -> list[str]:
    """Split where a single space is part of a name."""
    return re.split(r"\s{2,}|\t", line.strip())


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)]


def _headers(line: str) -> Iterator[tuple[list[str], str]]:
    """Each way to read `line` as a header, which may be written as a comment."""
    if mark := COMMENT_MARK.match(line):
        rest = line[mark.end() :]
        yield from _ways_to_split(rest)
    yield from _ways_to_split(line)


def _ways_to_split(line: str) -> Iterator[tuple[list[str], str]]:
    for separator in SEPARATORS:
        if separator in line or separator == SPACES:
            yield list(map(tidy, _split(line, separator))), separator
    yield list(map(tidy, _at_gaps(line))), SPACES


def _matches(header: list[str], name: str) -> list[int]:
    """Letter case counts only where it tells columns apart."""
    exact = [place for place, cell in enumerate(header) if cell == tidy(name)]
    return exact or [place for place, cell in enumerate(header) if folded(cell) == folded(name)]


def _places(header: list[str], wanted: Wanted) -> list[int]:
    """Of columns with one name, as in `time a time b`, take the last before the values."""
    places: list[int] = []
    for name in wanted:
        found = [name - 1] if isinstance(name, int) else _matches(header, name)
        places.append(max((i for i in found if places and i < places[0]), default=found[0]))
    return places


def _with_header(lines: list[str], wanted: Wanted) -> _Shape | None:
    names = [name for name in wanted if isinstance(name, str)]
    word = max(re.split(r'[\s"]', folded(names[0])), key=len)
    holding = (
        index
        for index, line in enumerate(lines)
        if word in (line.lower() if line.isascii() else folded(line))
    )
    best, best_score, seen = None, (-1, False, 0), set()
    for index in islice(holding, NUM_TRIAL_HEADERS):
        if lines[index] in seen:
            continue
        seen.add(lines[index])
        for header, own in _headers(lines[index]):
            is_header = all(_matches(header, name) for name in names)
            # A header written by hand may not have the separator of the rows.
            for separator in dict.fromkeys([own, *SEPARATORS]) if is_header else ():
                shape = _Shape(index + 1, header, separator, len(header))
                count = _count_fitting(lines, shape, _places(header, wanted)[0])
                score = count, not COMMENT_MARK.match(lines[index]), index
                if score > best_score:
                    best, best_score = shape, score
    return best


def _count_fitting(lines: list[str], shape: _Shape, value: int) -> int:
    following = (lines[index] for index in range(shape.start, len(lines)))
    trial = islice((line for line in following if not _is_skipped(line)), NUM_TRIAL_ROWS)
    rows = (_trimmed(_split(line, shape.separator, shape.width)) for line in trial)
    least = shape.width if shape.separator == SPACES else value + 1
    return sum(
        max(least, value + 1) <= len(cells) <= shape.width
        and (is_value(cells[value]) or is_missing(cells[value]))
        for cells in rows
    )


def _without_header(lines: list[str], wanted: Wanted) -> _Shape | None:
    """The commonest kind of line that has a number where the values should be."""
    counts: Counter[tuple] = Counter()
    starts: dict[tuple, int] = {}
    for index, line in enumerate(lines[:NUM_SEARCHED_LINES]):
        if _is_skipped(line):
            continue
        readings = [
            (separator, tuple(is_value(x) or is_date(x) for x in _trimmed(_split(line, separator))))
            for separator in SEPARATORS
            if separator in line.strip() or separator == SPACES
        ]
        kind = max(readings, key=lambda reading: sum(reading[1]) / max(len(reading[1]), 1))
        if any(kind[1][int(wanted[0]) - 1 :][:1] if wanted else kind[1]):
            counts[kind] += 1
            starts.setdefault(kind, index)
    if not counts:
        return None
    kind = max(counts, key=lambda kind: (counts[kind], sum(kind[1]) / len(kind[1])))
    start, separator, width = starts[kind], kind[0], len(kind[1])
    above = [line for line in lines[:start] if not NO_CONTENT.fullmatch(line)][-2:]
    headers = [_trimmed(cells) for line in above for cells, _ in _headers(line)]
    fitting = [cells for cells in headers if len(cells) == width and not any(map(is_number, cells))]
    header = fitting[-1] if fitting else []
    return _Shape(start, header, separator, width)


def _not_found(file: str, lines: list[str], wanted: Wanted) -> InputError:
    if not any(map(str.strip, lines)):
        return BadTable(f"{file} is empty.")
    header, width = outline(lines)
    if not header and width < 2 and len(lines) > 1 and not is_value(lines[0]):
        return BadTable(f"{file} holds no table with {' and '.join(map(repr, wanted))}.")
    absent = [name for name in wanted if isinstance(name, str) and not _matches(header, name)]
    if not absent:
        return NoSuchColumn(f"{file} has no column {wanted[0]!r} of numbers.")
    hint = suggestion(absent[0], header) or " It seems to have no header: give columns by number."
    return NoSuchColumn(f"{file} has no column {absent[0]!r}.{hint}")


def _misfit(file: str, lines: list[str], number: int, width: int, shape: _Shape) -> BadTable:
    if width > shape.width:
        is_comma = shape.separator == ","
        cause = "A number with a comma must be quoted." if is_comma else "A cell may be split."
    elif not any(map(str.strip, lines[number:])):
        cause = "The file seems to be cut off."
    else:
        cause = "Write NA in an empty cell."
    return BadTable(
        f"{file}, line {number} has {counted(width, 'cell')}, but the table has "
        f"{counted(shape.width, 'column')}: {lines[number - 1].strip()[:80]!r}. {cause}"
    )
