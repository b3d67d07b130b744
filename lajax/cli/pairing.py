"""One [[observations]] section: its data, and the program's output for each datum."""

import re
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from lajax.cli import cells, files, tables, text
from lajax.cli.cells import Column
from lajax.cli.errors import BadTable, InputError, NotFinite, counted, suggestion
from lajax.cli.process import STANDARD_OUTPUT
from lajax.cli.settings import Observed, Settings

# The relative error by which an output may end short of a datum, and by which two of its rows at
# one point may differ. More forgives a program that prints fewer digits; less hides less.
ROUNDING = 1e-6


class DataSet:
    """The rows of a data file that have a value.

    `keys` say which output each is compared with. Their `kind` is "rows", "numbers", "labels",
    "dates" or "dates with a time zone".
    """

    def __init__(self, settings: Settings, observed: Observed) -> None:
        self.observed = observed
        self.output = _output_path(observed.output)
        _check_noise(observed)
        sd_name = observed.sd if isinstance(observed.sd, str) else None
        is_parameter = sd_name in settings.parameters
        table = self._read(settings, None if is_parameter else sd_name)
        if is_parameter and text.tidy(str(sd_name)) in table.header:
            raise InputError(f"sd = {sd_name!r} is both a parameter and a column. Rename one.")
        self._has_commas = cells.has_decimal_commas(table.columns, table.separator == ";")
        self._num_rows = len(table.columns[0].cells)
        rows = [i for i, cell in enumerate(table.columns[0].cells) if not cells.is_missing(cell)]
        if not rows:
            raise InputError(f"{observed.data} has no values in column {observed.column!r}.")
        self.num_missing = self._num_rows - len(rows)
        columns = [column.only(rows) for column in table.columns]
        self.values = self._numbers(columns[0])
        _check_values(columns[0], self.values, observed.errors)
        self.sd: Any = observed.sd
        if sd_name and not is_parameter:
            self.sd = self._numbers(columns[-1])
            _require(columns[-1], self.sd > 0, "but an sd must be positive.")
        self._match = columns[1] if observed.match else columns[0]
        self.keys: list
        self.kind, self.keys = self._keys(columns[1]) if observed.match else ("rows", rows)
        written = map(text.tidy, self._match.cells)
        self.labels = list(written) if observed.match else [str(row + 1) for row in rows]

    @cached_property
    def needs(self) -> list[str]:
        """A name for each output needed, which is the same wherever the same output is."""
        o = self.observed
        match = (o.output_match or o.match, o.day_first) if o.match else self._num_rows
        source = self.output, o.output_column or o.column, match, self.kind
        return [f"{source} {key!r}" for key in self.keys]

    def pair(self, content: bytes) -> np.ndarray:
        """The program's value for each datum, from the `content` of its output."""
        return self._pair_table(self._output_table(content), content)

    def _output_table(self, content: bytes) -> tables.Table:
        o = self.observed
        wanted = [o.output_column or o.column, *([o.output_match or o.match] if o.match else [])]
        options: Any = {"is_output": True, "labels": self.kind == "labels"}
        try:
            return files.read_table(self.output, content, wanted, **options)
        except InputError as error:
            if not o.match or o.output_match or isinstance(wanted[0], str) or wanted[0] == 1:
                raise
            # With no name to go by, the column to match is the first, unless another could be.
            header, width = tables.outline(files.lines_of(content))
            if header and width > 2 and isinstance(error, tables.NoSuchColumn):
                raise InputError(f"{error} Name the column with output_match.") from None
            if header and text.folded(str(o.match)) in map(text.folded, header):
                raise
            return files.read_table(self.output, content, [wanted[0], 1], **options)

    def _pair_table(self, table: tables.Table, content: bytes) -> np.ndarray:
        column = table.columns[0]
        for each in table.columns:
            _check_last_number(each, content)
        if self.kind == "rows":
            if len(column.cells) != self._num_rows:
                cause = "It may be cut off. " * (len(column.cells) < self._num_rows)
                raise BadTable(
                    f"{column.file} has {counted(len(column.cells), 'row')}, but "
                    f"{self.observed.data} has {self._num_rows:,}. {cause}"
                    "Without `match`, rows are paired in order."
                )
            return _outputs(column, self.keys)
        if self.kind == "labels":
            return _outputs(column, self._labelled_rows(table.columns[1], content))
        return self._interpolated(column, table.columns[1])

    def _read(self, settings: Settings, sd_column: str | None) -> tables.Table:
        o = self.observed
        try:
            content = files.content_of(settings.locate(o.data), o.data)
        except OSError as error:
            raise InputError(f"Cannot read the data {error.filename}: {error.strerror}.") from None
        self._is_code_page = o.encoding is None and text.is_code_page(content)
        wanted = [name for name in (o.column, o.match, sd_column) if name is not None]
        try:
            return files.read_table(
                o.data, content, wanted, is_output=False, encoding=o.encoding, sheet=o.sheet
            )
        except InputError as error:
            if sd_column and f"no column {sd_column!r}" in str(error):
                hint = suggestion(sd_column, settings.parameters)
                raise InputError(f"{error} Nor is that sd a parameter.{hint}") from None
            raise

    def _numbers(self, column: Column) -> np.ndarray:
        mark = self.observed.decimal
        if mark is None and self._has_commas:
            cells.refuse_doubtful_points(column)
            mark = ","
        values = cells.numbers(column, mark)
        _require(column, np.isfinite(values), "which is not a finite number.")
        return values

    def _keys(self, column: Column) -> tuple[str, list]:
        is_given = [bool(cell.strip()) for cell in column.cells]
        _require(column, np.array(is_given), "so its value cannot be paired.")
        if all(map(cells.is_date, column.cells)):
            seconds, has_zone = cells.dates(column, self.observed.day_first)
            return "dates" + " with a time zone" * has_zone, seconds.tolist()
        if all(cells.is_value(cell) for cell in column.cells):
            return "numbers", self._numbers(column).tolist()
        return "labels", list(map(text.tidy, column.cells))

    def _labelled_rows(self, labels: Column, content: bytes) -> list[int]:
        exact, folded = defaultdict(list), defaultdict(list)
        wanted = set(map(text.folded, self.keys))
        for row, label in enumerate(map(text.tidy, labels.cells)):
            if label.casefold() in wanted:
                exact[label].append(row)
                folded[label.casefold()].append(row)
        found = [exact[key] or folded[key.casefold()] for key in self.keys]
        for test, kind in ((cells.is_number, "number"), (cells.is_date, "date")):
            if not all(found) and all(map(test, labels.cells)):
                is_such = np.array(list(map(test, self.keys)))
                _require(self._match, is_such, f"but {labels.file} has only {kind}s there.")
        for datum, rows in enumerate(found):
            if len(rows) > 1:
                raise InputError(f"{labels.at(rows[1])}, and so has line {labels.lines[rows[0]]}.")
            if not rows:
                hint = suggestion(self.keys[datum], map(text.tidy, labels.cells[:1000]))
                if self._is_code_page or text.is_code_page(content):
                    hint += ' A file is not in UTF-8: for the data, set encoding = "cp1251" or so.'
                raise BadTable(f"{self._match.at(datum)}, which {labels.file} lacks.{hint}")
        return [rows[0] for rows in found]

    def _output_keys(self, column: Column) -> np.ndarray:
        if cells.is_date(column.cells[0]):
            keys, has_zone = cells.dates(column, self.observed.day_first)
            kind = "dates" + " with a time zone" * has_zone
        else:
            keys, kind = _outputs(column, None), "numbers"
        if kind != self.kind:
            raise InputError(
                f"{self._match.at(0)}, but {column.at(0)}. lajax cannot pair {self.kind} with "
                f"{kind}. Write both in one way."
            )
        return keys

    def _interpolated(self, column: Column, match: Column) -> np.ndarray:
        """Linearly, between the two rows on either side of each datum."""
        x = self._output_keys(match)
        is_monotonic = (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()
        order = np.argsort(x, kind="stable") if x[0] <= x[-1] else _reversed_order(x)
        x, keys = x[order], np.array(self.keys)
        span = x[-1] - x[0]
        slack = ROUNDING * np.clip(abs(x[[0, -1]]), ROUNDING * span, span)
        for datum in np.flatnonzero((keys < x[0] - slack[0]) | (keys > x[-1] + slack[1]))[:1]:
            first, last = (match.cells[row].strip() for row in order[[0, -1]])
            raise BadTable(
                f"{self._match.at(datum)}, which is outside the range of {match.file}, {first} to "
                f"{last}. lajax does not extrapolate. The output may be cut off, or in other units."
            )
        keys = keys.clip(x[0], x[-1])
        below, above = np.searchsorted(x, keys, "right") - 1, np.searchsorted(x, keys, "left")
        low, high = np.split(_outputs(column, order[np.r_[below, above]].tolist()), 2)
        is_exact = x[below] == keys
        if not is_monotonic and not is_exact.all():
            raise InputError(
                f"In {match.file}, column {match.name!r} both rises and falls, so lajax cannot "
                "interpolate in it. Write one series to each table."
            )
        for datum in np.flatnonzero(is_exact & (abs(high - low) > ROUNDING * abs(low).max()))[:1]:
            raise InputError(
                f"{match.at(order[below[datum]])}, and so has line "
                f"{match.lines[order[above[datum]]]}, with another value. Write one row for each."
            )
        share = (keys - x[below]) / np.where(is_exact, 1, x[above] - x[below])
        return low + share * (high - low)


def _reversed_order(x: np.ndarray) -> np.ndarray:
    """Sort a falling series, so that each of two rows at a jump stays on its own side."""
    return len(x) - 1 - np.argsort(x[::-1], kind="stable")


def _output_path(written: str) -> str:
    if written == "-":
        return STANDARD_OUTPUT
    path = written.replace("\\", "/").removeprefix("./")
    if re.match(r"/|~|[A-Za-z]:", path) or ".." in path.split("/"):
        raise InputError(
            f"output = {written!r} is outside the call's own folder, so lajax could read a stale "
            "file from another call. Have the program write where it is started."
        )
    return path


def _require(column: Column, holds: np.ndarray, otherwise: str) -> None:
    if not holds.all():
        raise InputError(f"{column.at(int(holds.argmin()))}, {otherwise}")


def _check_noise(observed: Observed) -> None:
    is_poisson, is_student = observed.errors == "poisson", observed.errors == "student_t"
    if (observed.sd is None) != is_poisson:
        raise InputError(
            'With errors = "poisson", leave out sd.'
            if is_poisson
            else "[[observations]] needs sd: a number, a parameter, or a column of the data."
        )
    if (observed.df is None) == is_student:
        raise InputError('In [[observations]], df and errors = "student_t" need each other.')
    if observed.output_match and not observed.match:
        raise InputError("In [[observations]], output_match needs match.")


def _check_values(column: Column, values: np.ndarray, errors: str) -> None:
    if errors == "lognormal":
        _require(column, values > 0, "but lognormal errors need positive data.")
    if errors == "poisson":
        _require(column, (values >= 0) & (values % 1 == 0), "but Poisson errors need counts.")


def _outputs(column: Column, rows: list[int] | None) -> np.ndarray:
    """The numbers in these `rows` of an output, or in all. Programs do not group thousands."""
    column = column if rows is None else column.only(rows)
    has_commas = any("," in cell for cell in column.cells)
    has_points = any("." in cell for cell in column.cells)
    values = cells.numbers(column, "," if has_commas and not has_points else ".")
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        if "**" in column.cells[row]:
            raise NotFinite(f"{column.at(row)}: Fortran's sign of a number too wide for its field.")
        kind = NotFinite if cells.is_value(column.cells[row]) else BadTable
        raise kind(f"{column.at(row)}, which is not a finite number.")
    return values


def _check_last_number(column: Column, content: bytes) -> None:
    """Notice a file that ends in the middle of a number, where a fixed format shows it."""
    last = column.cells[-1].strip()
    if len(column.cells) < 2 or not last or not content.endswith(last.encode()):
        return
    tails = [re.sub(r"^[-+]?\d*", "", cell.strip()) for cell in column.cells[-50:]]
    # Only a fixed format writes zeros after the last digit that counts.
    is_fixed = any(re.match(r"[.,]\d+0([eEdD]|$)", tail) for tail in tails[:-1])
    if is_fixed and len(tails[-1]) < min(map(len, tails[:-1])) == max(map(len, tails[:-1])):
        raise BadTable(f"{column.at(-1)}, at the very end. The file seems to be cut off.")
