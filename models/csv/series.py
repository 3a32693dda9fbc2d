"""Reading columns of a CSV file in chunks."""

import itertools
import math
import re
import select
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchsa.core.errors import InputError
from torchsa.io.text import errors_in, text_blocks
from torchsa.models.csv.layout import LONGEST_SHOWN, find_layout
from torchsa.models.csv.notes import TOTAL
from torchsa.models.csv.numbers import (
    GAPS,
    OTHER_MARK,
    amount,
    decimal_mark,
    gap_code,
    is_gap,
    value_of,
)
from torchsa.models.csv.rows import Chunk, Cutter
from torchsa.models.hmm.inputs import normal_form

CHUNK = 5000
"""Rows in the first chunks. Later ones grow, to spread the cost of each, up to so many cells:"""
_MOST_CELLS = 200_000
_PATIENCE = 0.1
"""Seconds for which a pipe's rows wait for more."""
_SAMPLE_LINES = 200
"""The layout is guessed from so many lines, enough for data to outnumber titles and notes."""
_COMMENTS = re.compile(r"(?:[ \t]*(?:#(?!N/A\b|DIV/0!|VALUE!|REF!|NUM!)[^\n]*)?\n)*+")
_LONGEST_COMMENTS = 2**24
"""More characters than this are not kept, in case they prove to be data."""
LABEL_GAPS = GAPS - {"none", "-"}
"""Among labels, these two are likelier to be values."""
_GAP_SPELLINGS = pa.array(
    {form(gap) for gap in GAPS for form in (str, str.upper)} | {"NaN", "None"}
)


class Series:
    """A reader of a CSV file in chunks, or of standard input for ``-``.

    Errors name the file, the row and the column.

    Args:
        wanted: the columns, by name or by number from 1. With None, all that have a name.
        decimal: the decimal mark, or None to take it from the first cells that show one.
        others: more columns that will be read, which are found in the same way.
        gaps: more texts or numbers that mark a gap.

    Attributes:
        numeric: the columns that are read as numbers, and so hold no other text.
        is_stopped: once it is set and says True, a pipe ends at its last whole line.
    """

    def __init__(
        self,
        file: str,
        wanted: Sequence[str] | None,
        decimal: str | None,
        others: Sequence[str] = (),
        gaps: Sequence[str] = (),
    ) -> None:
        self.name = "standard input" if file == "-" else file
        self.decimal = decimal
        self._file = file
        self._wanted = wanted
        self._others = others
        self.numeric: set[int] = set()
        self.is_stopped: Callable[[], bool] | None = None
        self.gaps = {gap.strip().casefold() for gap in gaps}
        self._doubted: set[float] = set()
        self._units: dict[int, str] = {}
        self._pending: list[Chunk] = []
        self._rows_given = 0
        self._first_data_line = 0
        self._ended = False
        self._stack = ExitStack()

    def __enter__(self) -> "Series":
        with ExitStack() as stack:
            is_piped = self._file == "-"
            stream = sys.stdin.buffer if is_piped else stack.enter_context(open(self._file, "rb"))
            with errors_in(self.name):
                self._begin(stream)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _begin(self, stream: BinaryIO) -> None:
        """Find the layout from the first lines, and then read from the top again."""
        self._stream = stream
        blocks = text_blocks(stream, self._goes_on)
        text, comment, first_line = _opening(blocks)
        *sample, rest = text.split("\n", _SAMPLE_LINES)
        self.layout = find_layout(sample, comment, self._wanted, self._others, self.decimal)
        self.columns = [self.layout.header[k] for k in self.layout.columns]
        self._cut = Cutter(self.layout, first_line)
        self._blocks = itertools.chain([text[: len(text) - len(rest)], rest], blocks)

    def _goes_on(self) -> bool:
        """Waits for a pipe, with an eye on `is_stopped`."""
        if self.is_stopped is None or self._stream.seekable():
            return True
        while not self.is_stopped():
            if _arrives(self._stream, time.monotonic() + _PATIENCE) is not False:
                return True
        return False

    def is_gap(self, cell: str) -> bool:
        return is_gap(cell) or cell.casefold() in self.gaps

    def position_of(self, name: str) -> int:
        """The position of one of the `others`."""
        return self.layout.others[list(self._others).index(name)]

    def chunks(self, most: int | None = None) -> Iterator[Chunk]:
        """The next `most` rows, or all that are left. After the first, a pipe gives what it has."""
        left = math.inf if most is None else most
        while left:
            largest = max(CHUNK, _MOST_CELLS // (1 + len(self.layout.header)))
            size = int(min(max(CHUNK, self._rows_given // 8), largest, left))
            self._fill(size)
            whole = Chunk.joined(self._pending)
            self._pending = [whole.part(slice(size, None))]
            chunk = whole.part(slice(size))
            if not chunk.size:
                break
            if self._ended and chunk.size == whole.size:
                self._refuse_total(chunk)
            self._first_data_line = self._first_data_line or chunk.lines[0]
            self._rows_given += chunk.size
            left -= chunk.size
            yield chunk
        if most is None and not self._rows_given:
            raise InputError(f"{self.name}: it has no rows of data")

    def _fill(self, size: int) -> None:
        """Read until more than `size` rows are pending, which shows whether those are the last."""
        deadline = None
        while not self._ended and (count := sum(part.size for part in self._pending)) <= size:
            if count and self._rows_given + count >= CHUNK and not self._stream.seekable():
                deadline = deadline or time.monotonic() + _PATIENCE
                if not _arrives(self._stream, deadline):
                    return
            with errors_in(self.name):
                text = next(self._blocks, None)
                self._ended = text is None
                self._pending.append(self._cut(text or "", self._ended))

    def _refuse_total(self, chunk: Chunk) -> None:
        """Refuse a last row with a word such as "Total", which no row above has in that column."""
        for column, cells in enumerate(chunk.columns):
            last = cells[-1].as_py()
            is_total = TOTAL.fullmatch(last.strip())
            if is_total and 0 < pc.index(cells, last).as_py() == chunk.size - 1:
                problem = "marks a total or an average, not an observation; remove the row"
                raise self.bad_cell(chunk, chunk.size - 1, problem, column)

    def labels(self, chunk: Chunk, column: int) -> tuple[list[str], np.ndarray]:
        """The distinct cells, trimmed and in normal form, and which of them each row holds."""
        coded = chunk.columns[column].dictionary_encode()
        labels = [normal_form(cell.strip()) for cell in coded.dictionary.to_pylist()]
        return labels, coded.indices.to_numpy()

    def numbers(self, chunk: Chunk, counts: bool = False) -> np.ndarray:
        """``[rows]`` for one chosen column, or ``[rows, columns]``, with NaN at the gaps."""
        values = np.stack([self.measured(chunk, k) for k in self.layout.columns], 1)
        if counts and (bad := (values < 0) | (values % 1 > 0)).any():
            row, column = np.argwhere(bad)[0]
            problem = "is not a count; use --emission gaussian"
            raise self.bad_cell(chunk, row, problem, self.layout.columns[column])
        return values[:, 0] if values.shape[1] == 1 else values

    def measured(self, chunk: Chunk, column: int) -> np.ndarray:
        """A column's numbers, with NaN for those that are among the `gaps`."""
        values = self.column(chunk, column)
        if self.gaps:
            codes = [value_of(amount(gap), "," if "," in gap else ".") for gap in self.gaps]
            values = np.where(np.isin(values, np.array(codes, float)), np.nan, values)
        code = gap_code(values)
        if code is not None and code not in self._doubted:
            self._doubted.add(code)
            problem = f"lies far outside the rest; if it marks a gap, pass --gap {code:.12g}"
            row = int((values == code).argmax())
            warnings.warn(str(self.bad_cell(chunk, row, problem, column)), stacklevel=1)
        return values

    def column(self, chunk: Chunk, column: int) -> np.ndarray:
        cells = chunk.columns[column]
        self.numeric.add(column)
        self.decimal = self.decimal or self._decimal_mark(chunk, column)
        mark = self.decimal or "."
        values = None if self._units.get(column) else plain_numbers(cells, mark)
        if values is None:
            return self._cell_by_cell(chunk, column, mark)
        if np.nan_to_num(values).any():
            self._units[column] = ""
        return values

    def _decimal_mark(self, chunk: Chunk, column: int) -> str | None:
        cells = chunk.columns[column]
        if not pc.any(pc.match_substring_regex(cells, "[.,．，]")).as_py():
            return None
        rest = (each for k, each in enumerate(chunk.columns) if k != column)
        others = [cell for each in rest for cell in each[:_SAMPLE_LINES].to_pylist()]
        with errors_in(f"{self.name}, column {self.layout.header[column]!r}"):
            return decimal_mark(cells.unique()[:CHUNK].to_pylist(), others, self.layout.separator)

    def _cell_by_cell(self, chunk: Chunk, column: int, mark: str) -> np.ndarray:
        """A column's numbers, slowly. A unit is dropped, if every number but 0 has the same one."""
        cells, which = self.labels(chunk, column)
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if self.is_gap(cell):
                continue
            found = amount(cell)
            value = value_of(found, mark)
            problem = None
            if found is None or value is None or math.isinf(value):
                problem = (
                    f"is not a number with the decimal mark {mark!r}; mend it. For a gap, pass "
                    f"--gap {cell[:LONGEST_SHOWN]!r}, or write NA"
                )
                if self._may_be_name(chunk, cell, which == index):
                    problem += f". If it is the column's name, pass --column {cell!r}"
            elif value and self._units.setdefault(column, found.unit) != found.unit:
                problem = "has another unit than the rows above it; convert them to one"
            if problem:
                raise self.bad_cell(chunk, int((which == index).argmax()), problem, column)
            values[index] = value
        return values[which]

    def _may_be_name(self, chunk: Chunk, cell: str, rows: np.ndarray) -> bool:
        """In a single column, a name such as 10y under a title looks like a slip under a name."""
        is_first = chunk.lines[rows.argmax()] == self._first_data_line
        return is_first and len(chunk.columns) == 1 and cell[0].isdecimal()

    def bad_cell(self, chunk: Chunk, index: int, problem: str, column: int) -> InputError:
        """An error to raise, which names the cell's row and column and quotes it."""
        where = f"row {chunk.lines[index]}, column {self.layout.header[column]!r}"
        cell = chunk.columns[column][index].as_py()[:LONGEST_SHOWN]
        return InputError(f"{self.name}: {where}: {cell!r} {problem}")


def plain_numbers(cells: Any, mark: str = ".") -> np.ndarray | None:
    """The cells as floats, converted all at once. None if any needs a closer look."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, OTHER_MARK[mark])).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    for _ in range(2):
        try:
            values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            cells = pc.ascii_trim_whitespace(cells)
            cells = pc.if_else(pc.is_in(cells, _GAP_SPELLINGS), "nan", cells)
        else:
            return None if np.isinf(values).any() else values
    return None


def _opening(blocks: Iterator[str]) -> tuple[str, str, int]:
    """Enough text to judge by, after any leading ``#`` lines; the last of those; and its line.

    Such lines are data after all if they have no space after the ``#``, and more follow.
    """
    comments = text = ""
    first_line = 1
    for block in blocks:
        end = 0 if text else _COMMENTS.match(block).end()  # type: ignore[union-attr]
        first_line += block.count("\n", 0, end)
        comments = (comments + block[:end])[-_LONGEST_COMMENTS:]
        text += block[end:]
        if text.count("\n") >= _SAMPLE_LINES:
            break
    last = comments.rstrip().rpartition("\n")[2]
    if re.match(r"#\S", last) and (not text or re.search(r"(?m)^#\w", text)):
        return comments + text, "", first_line - comments.count("\n")
    return text, last, first_line


def _arrives(stream: BinaryIO, deadline: float) -> bool | None:
    """Whether a pipe has more to read by the deadline. None if it cannot tell."""
    wait = deadline - time.monotonic()
    try:
        return wait > 0 and bool(select.select([stream], [], [], wait)[0])
    except (OSError, ValueError):  # Windows cannot watch a pipe
        return None
