"""Reading columns of a CSV file in chunks, and writing results beside its rows."""

import csv
import gc
import io
import itertools
import math
import os
import pathlib
import re
import sys
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.errors import InputError
from torchsa.io.storage import naming
from torchsa.io.text import line_blocks
from torchsa.models.formats import csv_layout as layout

CHUNK = 5000
_SAMPLE_LINES = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


class Chunk(NamedTuple):
    rows: list[list[str]]
    lines: list[int]


class Series:
    """A file, or standard input for ``-``. Errors name the file, the row and the column."""

    def __init__(self, file: str, wanted: Sequence[str], decimal: str | None) -> None:
        self.name, self._file = "standard input" if file == "-" else file, file
        self._wanted, self.decimal, self._stack = wanted, decimal, ExitStack()

    def __enter__(self) -> "Series":
        with ExitStack() as stack:
            stream = (
                sys.stdin.buffer
                if self._file == "-"
                else stack.enter_context(open(self._file, "rb"))
            )
            lines = itertools.chain.from_iterable(line_blocks(stream))
            try:
                sample = list(itertools.islice(lines, _SAMPLE_LINES))
                self.layout = layout.find_layout(sample, self._wanted, self.decimal)
            except (InputError, csv.Error) as error:
                raise InputError(f"{self.name}: {error}") from None
            self._reader = layout.reader(itertools.chain(sample, lines), self.layout.separator)
            gc.freeze()  # or each chunk's new lists would have all of torch's objects scanned again
            stack.callback(gc.unfreeze)
            self._stack = stack.pop_all()
        self.columns = [self.layout.header[k] for k in self.layout.columns]
        self._data, self._found = itertools.islice(self._rows(), self.layout.skipped, None), False
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def chunks(self, most: int | None = None) -> Iterator[Chunk]:
        """The next `most` rows, or all that are left."""
        rows = itertools.islice(self._data, most)
        while batch := list(itertools.islice(rows, CHUNK)):
            chunk, self._found = Chunk(*map(list, zip(*batch, strict=True))), True
            if set(map(len, chunk.rows)) != {len(self.layout.header)}:
                self._even_out(chunk)
            self._refuse_total(chunk)
            yield chunk
        if most is None and not self._found:
            raise InputError(f"{self.name}: it has no rows of data")

    def _rows(self) -> Iterator[tuple[list[str], int]]:
        blank, count, line = 0, 0, 1
        try:
            for row in self._reader:
                if self._reader.line_num > line + 20:
                    raise InputError(f"row {line} opens a quotation that runs on; close it")
                if layout.is_empty(row):
                    blank = blank or (line if count > self.layout.skipped else 0)
                else:
                    if blank > 0 and len(self.layout.header) == 1:
                        warnings.warn(
                            f"empty rows are skipped, from row {blank}; write NA for a gap",
                            stacklevel=1,
                        )
                        blank = -1
                    count += 1
                    yield row, line
                line = self._reader.line_num + 1
        except (InputError, csv.Error) as error:
            raise InputError(f"{self.name}, near row {line}: {error}") from None

    def _even_out(self, chunk: Chunk) -> None:
        width = len(self.layout.header)
        for row, line in zip(*chunk, strict=True):
            if len(row) <= max(self.layout.columns) or "".join(row[width:]).strip():
                raise InputError(
                    f"{self.name}: row {line} has {len(row)} cells, but the table has {width} "
                    "columns; mend or remove it"
                )
            row[:] = row[:width] + [""] * (width - len(row))

    def _refuse_total(self, chunk: Chunk) -> None:
        for column, cell in enumerate(chunk.rows[-1] if len(chunk.rows) > 1 else ()):
            if _TOTAL.fullmatch(cell.strip()) and all(
                row[column] != cell for row in chunk.rows[:-1]
            ):
                raise self.bad_cell(
                    chunk, -1, "marks a total, not an observation; remove the row", column
                )

    def labels(self, chunk: Chunk, column: int | None = None) -> list[str | None]:
        """The cells as text, with None at the gaps."""
        column = self.layout.columns[0] if column is None else column
        cells = (row[column].strip() for row in chunk.rows)
        return [None if cell.casefold() in layout.GAPS - {"none", "-"} else cell for cell in cells]

    def numbers(self, chunk: Chunk, counts: bool = False) -> np.ndarray:
        """``[rows]`` for one column, or ``[rows, columns]``, with NaN at the gaps."""
        values = np.stack([self._column(chunk, k) for k in self.layout.columns], 1)
        if counts and (bad := (values[:, 0] < 0) | (values[:, 0] % 1 > 0)).any():
            raise self.bad_cell(chunk, int(bad.argmax()), "is not a count; use --emission gaussian")
        return values[:, 0] if values.shape[1] == 1 else values

    def _column(self, chunk: Chunk, column: int) -> np.ndarray:
        cells = [row[column].strip() for row in chunk.rows]
        try:
            self.decimal = self.decimal or layout.decimal_mark(
                cells, chunk.rows, self.layout.separator
            )
        except InputError as error:
            raise InputError(
                f"{self.name}, column {self.layout.header[column]!r}: {error}"
            ) from None
        text, mark = "\n".join(cells), self.decimal or "."
        if text.isascii() and "_" not in text and ",."[mark == ","] not in text:
            try:  # the usual case, all at once
                values = np.array(text.replace(",", ".").split("\n"), float)
                if len(values) == len(cells) and not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if cell.casefold() not in layout.GAPS:
                if (value := layout.to_number(cell, mark)) is None or math.isinf(value):
                    problem = f"is not a plain number (with no unit, and the decimal mark {mark!r})"
                    fix = "mend it, or write NA for a gap"
                    raise self.bad_cell(chunk, index, f"{problem}; {fix}", column)
                values[index] = value
        return values

    def bad_cell(
        self, chunk: Chunk, index: int, problem: str, column: int | None = None
    ) -> InputError:
        column = self.layout.columns[0] if column is None else column
        where = f"row {chunk.lines[index]}, column {self.layout.header[column]!r}"
        return InputError(f"{self.name}: {where}: {chunk.rows[index][column][:40]!r} {problem}")


class Annotated:
    """The input's rows with more columns, in its own separator and decimal mark.

    A checkpoint holds the file's length, so that a resumed run writes each row exactly once.
    """

    def __init__(self, file: pathlib.Path, series: Series, added: Sequence[str]) -> None:
        self.file, self._series, self._added = file, series, list(added)
        self._now = {"rows": 0, "length": 0, "checksum": 0}

    def unwritten(self) -> Iterator[Chunk]:
        """The input after the rows that are written, which it must repeat."""
        checksum = 0
        for chunk in self._series.chunks(self._now["rows"]):
            checksum = _checksum(chunk.rows, checksum)
        if checksum != self._now["checksum"]:
            raise InputError(
                f"{self._series.name} does not begin with the {self._now['rows']:,} rows that the "
                "run has read; resume on the same data, with any new rows after them, or start a "
                "new run"
            )
        return self._series.chunks()

    def write(self, rows: list[list[str]], results: np.ndarray) -> None:
        text, series, now = io.StringIO(), self._series, self._now
        writer = csv.writer(text, delimiter=series.layout.separator, lineterminator="\n")
        if not now["length"]:
            writer.writerow(map(_as_text, series.layout.header + self._added))
        mark, pattern = series.decimal or ".", "\t".join(["%.9g"] * results.shape[1])
        for row, values in zip(rows, results.tolist(), strict=True):
            added = (pattern % tuple(values)).replace(".", mark).replace("nan", "")
            writer.writerow([*map(_as_text, row), *added.split("\t")])
        with naming(self.file), open(self.file, "r+b" if now["length"] else "wb") as stream:
            if stream.seek(0, os.SEEK_END) < now["length"]:
                raise InputError(f"{self.file} has lost rows since the checkpoint; start a new run")
            stream.seek(now["length"])
            stream.write(text.getvalue().encode())
            now["length"] = stream.truncate()
        now.update(rows=now["rows"] + len(rows), checksum=_checksum(rows, now["checksum"]))

    def state_dict(self) -> dict[str, Any]:
        return self._now | {"decimal": self._series.decimal}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._now = {name: state[name] for name in self._now}
        self._series.decimal = state["decimal"]


def _checksum(rows: list[list[str]], earlier: int) -> int:
    return zlib.crc32(("\n".join(map("\t".join, rows)) + "\n").encode(), earlier)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    if (
        cell.lstrip()[:1] in ("=", "+", "-", "@")
        and cell.strip() != "-"
        and not layout.is_number(cell)
    ):
        return f"'{cell}"
    return cell
