"""CSV files of numbers, as loggers and spreadsheets write them."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from userfiles.errors import InputError
from userfiles.hints import quoted
from userfiles.text import MEGABYTE, read_text

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_LINE_LENGTH = 10_000

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_NUMBER_CELL = re.compile(r"""(^|[,;\t|])[\s"']*[-+]?\.?\d[\d.eE+-]*[\s"']*($|[,;\t|])""")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]+[!?])")
_EMPTY = ' \t,;|"\xa0'


@dataclass(frozen=True)
class Table:
    """Rows stay text until a column is asked for, so that stamps never pass through a float."""

    source: Path
    header: list[str]  # empty if the file has none
    delimiter: str
    rows: list[str]
    lines: list[int]  # where each row is in the file

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        """How many values the first row has."""
        return _count_values(self.rows[0], self.delimiter) if self.rows else 0

    def error(self, row: int, cause: str, fix: str) -> InputError:
        """An error that names the row's line."""
        return InputError(self.source, cause, fix, f"line {self.lines[row]}")

    def texts(self, column: int) -> list[str]:
        """One column, trimmed."""
        cells = []
        for row, text in enumerate(self.rows):
            fields = _split(text, self.delimiter) if '"' in text else text.split(self.delimiter, column + 1)
            if column >= len(fields) or not (cell := fields[column].strip()):
                raise self.error(row, f"has no value in column {column + 1}", "Complete or remove the row.")
            cells.append(cell)
        return cells

    def integers(self, column: int, factor: int = 1) -> NDArray[np.int64]:
        """One column times the factor, exactly. With a factor, what is left of a fraction is rounded."""
        cells = self.texts(column)
        digits = "".join(cells)
        if factor == 1 and digits.isascii() and digits.isdigit() and max(map(len, cells)) < 20:
            with suppress(OverflowError):  # cell by cell is slower, but can name the line
                return np.array(list(map(int, cells)), np.int64)
        values = np.empty(len(self), np.int64)
        for row, cell in enumerate(cells):
            if cell.isascii() and cell.isdigit() and len(cell) < 20:
                value = int(cell) * factor
            elif factor > 1:
                value = round(self._decimal(row, column, cell) * factor)
            else:
                value = self._spelt_integer(row, column, cell)
            if abs(value) >= 2**63:
                raise self.error(row, f"{quoted(cell)} is too large", "Correct or remove the row.")
            values[row] = value
        return values

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """Some columns, all finite, as one row of the result for each row of the file."""
        if not self.rows:
            return np.empty((0, len(columns)))
        try:
            values = np.loadtxt(
                self.rows, delimiter=self.delimiter, usecols=columns, quotechar='"', comments=None, ndmin=2
            )
            if len(values) == len(self) and np.isfinite(values).all():
                return values
        except ValueError:
            pass  # Cell by cell is slower, but reads more spellings and can name the line.
        return np.array(
            [[self._finite(row, n, cell) for row, cell in enumerate(self.texts(n))] for n in columns]
        ).T

    def _finite(self, row: int, column: int, cell: str) -> float:
        value = float(self._decimal(row, column, cell))
        if not np.isfinite(value):
            raise self.error(row, f"{quoted(cell)} is too large", "Correct or remove the row.")
        return value

    def _spelt_integer(self, row: int, column: int, cell: str) -> int:
        value = self._decimal(row, column, cell)
        if value != value.to_integral_value():
            fix = "Give stamps in nanoseconds, or their unit in the header, like 'timestamp [s]'."
            raise self.error(row, f"{quoted(cell)} is not a whole number", fix)
        if value.adjusted() >= max(15, len(value.as_tuple().digits)):
            fix = "A spreadsheet rounds long numbers: use the original file, or import the column as text."
            raise self.error(row, f"{quoted(cell)} has lost its last digits", fix)
        return int(value)

    def _decimal(self, row: int, column: int, cell: str) -> Decimal:
        text = cell.lstrip("'").replace("\N{MINUS SIGN}", "-")
        may_be_thousands = self.delimiter == "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)
        if not may_be_thousands:
            text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            cause = f"{quoted(cell)} in column {column + 1} is not a number"
            raise self.error(row, cause, "Write it like 1234.5, or remove the row.")
        return Decimal(text)


def read_table(path: Path) -> Table:
    """Skips empty rows, comments and titles. The rows begin at the first line with a number."""
    text = read_text(path, MAX_TABLE_BYTES)
    if not text.strip():
        raise InputError(path, "is empty", "Check that it is the right file.")
    above: list[str] = []
    rows: list[str] = []
    lines: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.lstrip(_EMPTY)
        if len(line) > MAX_LINE_LENGTH:
            cause = f"is longer than the limit of {MAX_LINE_LENGTH:,} characters"
            raise InputError(path, cause, "Check that it is the right file.", f"line {number}")
        comment = content.startswith("#") and not _SPREADSHEET_ERROR.match(content)
        if content and not comment and (rows or _NUMBER_CELL.search(line)):
            rows.append(line)
            lines.append(number)
        elif content and not rows:
            above.append(line)
    sample = (rows or above[::-1] or [""])[0]
    delimiter = next((mark for mark in ";\t|" if mark in sample.strip()), ",")
    table = Table(path, _header(above, sample, delimiter), delimiter, rows, lines)
    _check_widths(table)
    return table


def _header(above: list[str], row: str, delimiter: str) -> list[str]:
    """The first line that is as wide as a row, since units may follow it; failing that, the widest."""
    row_width = _count_values(row, delimiter)

    def rank(line: str) -> tuple[bool, int, bool]:
        width = _count_values(line, delimiter)
        is_comment = line.startswith("# ")
        return width == row_width, width, not is_comment

    best = max(above, key=rank, default="")
    return _split(best.lstrip("# "), delimiter) if best else []


def _check_widths(table: Table) -> None:
    """A stray delimiter, such as a decimal comma, would shift every value after it."""
    width = len(table.header)
    if width < 2:
        return
    for row, text in enumerate(table.rows):
        if text.count(table.delimiter) >= width and any(_split(text, table.delimiter)[width:]):
            cause = f"has more values than the header's {width} columns"
            raise table.error(row, cause, "Use a decimal point, and name every column.")


def _count_values(line: str, delimiter: str) -> int:
    return sum(map(bool, _split(line, delimiter)))


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
