"""Reading columns of a CSV file in chunks."""

import csv
import gc
import itertools
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import BinaryIO, NamedTuple

import numpy as np

from torchsa.core.errors import InputError
from torchsa.io.text import line_blocks
from torchsa.models.formats.csv_layout import find_layout, is_empty, reader
from torchsa.models.formats.csv_numbers import GAPS, OTHER_MARK, decimal_mark, to_number

CHUNK = 5000
"""Rows read at once: enough to spread the cost of a call to torch, in little memory."""
_SAMPLE_LINES = 200
"""The layout is guessed from so many lines, enough for data to outnumber titles and notes."""
_MOST_LINES_IN_ROW = 20
"""A quoted cell may hold line breaks, but more than this is taken for a missing quotation mark."""
_LONGEST_CELL_SHOWN = 40
_LABEL_GAPS = GAPS - {"none", "-"}
"""Among labels, these two are likelier to be values."""
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


class Chunk(NamedTuple):
    rows: list[list[str]]
    lines: list[int]
    """The line of the file on which each row begins, from 1."""


class Series:
    """A file, or standard input for ``-``. Errors name the file, the row and the column.

    Args:
        wanted: the columns, by name or by number from 1.
        decimal: the decimal mark, or None to take it from the first cells that show one.
    """

    def __init__(self, file: str, wanted: Sequence[str], decimal: str | None) -> None:
        self.name = "standard input" if file == "-" else file
        self.decimal = decimal
        self._file = file
        self._wanted = wanted
        self._stack = ExitStack()

    def __enter__(self) -> "Series":
        with ExitStack() as stack:
            if self._file == "-":
                self._begin(sys.stdin.buffer)
            else:
                self._begin(stack.enter_context(open(self._file, "rb")))
            gc.freeze()  # or each chunk's new lists would have all of torch's objects scanned again
            stack.callback(gc.unfreeze)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _begin(self, stream: BinaryIO) -> None:
        """Find the layout from the first lines, and then read from the top again."""
        lines = itertools.chain.from_iterable(line_blocks(stream))
        try:
            sample = list(itertools.islice(lines, _SAMPLE_LINES))
            self.layout = find_layout(sample, self._wanted, self.decimal)
        except (InputError, csv.Error) as error:
            raise InputError(f"{self.name}: {error}") from None
        self.columns = [self.layout.header[k] for k in self.layout.columns]
        self._reader = reader(itertools.chain(sample, lines), self.layout.separator)
        self._data = itertools.islice(self._rows(), self.layout.skipped, None)
        self._has_data = False

    def chunks(self, most: int | None = None) -> Iterator[Chunk]:
        """The next `most` rows, or all that are left."""
        numbered_rows = itertools.islice(self._data, most)
        while batch := list(itertools.islice(numbered_rows, CHUNK)):
            rows, lines = zip(*batch, strict=True)
            chunk = Chunk(list(rows), list(lines))
            self._has_data = True
            if set(map(len, chunk.rows)) != {len(self.layout.header)}:
                self._even_out(chunk)
            self._refuse_total(chunk)
            yield chunk
        if most is None and not self._has_data:
            raise InputError(f"{self.name}: it has no rows of data")

    def _rows(self) -> Iterator[tuple[list[str], int]]:
        """Each row that is not empty, with its line."""
        line = 1
        count = 0
        first_empty_line = None
        may_warn = len(self.layout.header) == 1  # only then might an empty row be meant as a gap
        try:
            for row in self._reader:
                if self._reader.line_num > line + _MOST_LINES_IN_ROW:
                    raise InputError(f"row {line} opens a quotation that runs on; close it")
                if not is_empty(row):
                    if first_empty_line and may_warn:
                        _warn_of_empty_rows(first_empty_line)
                        may_warn = False
                    count += 1
                    yield row, line
                elif first_empty_line is None and count > self.layout.skipped:
                    first_empty_line = line
                line = self._reader.line_num + 1
        except (InputError, csv.Error) as error:
            raise InputError(f"{self.name}, near row {line}: {error}") from None

    def _even_out(self, chunk: Chunk) -> None:
        """Pad or trim rows to the header's width, where that invents and loses nothing."""
        width = len(self.layout.header)
        for row, line in zip(chunk.rows, chunk.lines, strict=True):
            lacks_chosen_cell = len(row) <= max(self.layout.columns)
            surplus = "".join(row[width:]).strip()
            if lacks_chosen_cell or surplus:
                raise InputError(
                    f"{self.name}: row {line} has {len(row)} cells, but the table has {width} "
                    "columns; mend or remove it"
                )
            row[:] = row[:width] + [""] * (width - len(row))

    def _refuse_total(self, chunk: Chunk) -> None:
        """A last row with a word such as "Total", which no row above has in that column."""
        *earlier, last = chunk.rows
        if not earlier:
            return
        for column, cell in enumerate(last):
            if _TOTAL.fullmatch(cell.strip()) and all(row[column] != cell for row in earlier):
                problem = "marks a total, not an observation; remove the row"
                raise self.bad_cell(chunk, -1, problem, column)

    def labels(self, chunk: Chunk, column: int | None = None) -> list[str | None]:
        """The cells as text, with None at the gaps."""
        if column is None:
            column = self.layout.columns[0]
        cells = (row[column].strip() for row in chunk.rows)
        return [None if cell.casefold() in _LABEL_GAPS else cell for cell in cells]

    def numbers(self, chunk: Chunk, counts: bool = False) -> np.ndarray:
        """``[rows]`` for one column, or ``[rows, columns]``, with NaN at the gaps."""
        values = np.stack([self._column(chunk, k) for k in self.layout.columns], 1)
        first_column = values[:, 0]
        if counts:
            bad = (first_column < 0) | (first_column % 1 > 0)
            if bad.any():
                problem = "is not a count; use --emission gaussian"
                raise self.bad_cell(chunk, int(bad.argmax()), problem)
        return first_column if values.shape[1] == 1 else values

    def _column(self, chunk: Chunk, column: int) -> np.ndarray:
        cells = [row[column].strip() for row in chunk.rows]
        if not self.decimal:
            try:
                self.decimal = decimal_mark(cells, chunk.rows, self.layout.separator)
            except InputError as error:
                name = self.layout.header[column]
                raise InputError(f"{self.name}, column {name!r}: {error}") from None
        mark = self.decimal or "."
        values = _plain_numbers(cells, mark)
        if values is None:
            values = self._cell_by_cell(chunk, column, cells, mark)
        return values

    def _cell_by_cell(self, chunk: Chunk, column: int, cells: list[str], mark: str) -> np.ndarray:
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if cell.casefold() in GAPS:
                continue
            value = to_number(cell, mark)
            if value is None or math.isinf(value):
                problem = f"is not a plain number (with no unit, and the decimal mark {mark!r})"
                fix = "mend it, or write NA for a gap"
                raise self.bad_cell(chunk, index, f"{problem}; {fix}", column)
            values[index] = value
        return values

    def bad_cell(
        self, chunk: Chunk, index: int, problem: str, column: int | None = None
    ) -> InputError:
        """An error to raise, which names the cell's row and column and quotes it."""
        if column is None:
            column = self.layout.columns[0]
        where = f"row {chunk.lines[index]}, column {self.layout.header[column]!r}"
        cell = chunk.rows[index][column][:_LONGEST_CELL_SHOWN]
        return InputError(f"{self.name}: {where}: {cell!r} {problem}")


def _plain_numbers(cells: list[str], mark: str) -> np.ndarray | None:
    """The usual case, converted all at once. None if any cell needs a closer look."""
    text = "\n".join(cells)
    # NumPy would accept other scripts' digits and 1_000, and misread a mark of thousands.
    if not text.isascii() or "_" in text or OTHER_MARK[mark] in text:
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n"), float)
    except ValueError:
        return None
    if len(values) != len(cells) or np.isinf(values).any():
        return None
    return values


def _warn_of_empty_rows(line: int) -> None:
    warnings.warn(f"empty rows are skipped, from row {line}; write NA for a gap", stacklevel=1)
