"""Cutting a text into columns of cells: by Arrow where it is regular, and else row by row."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from torchsa.core.errors import InputError
from torchsa.models.csv.layout import LONGEST_SHOWN, Layout, is_empty, reader
from torchsa.models.csv.notes import Lines, is_comment, is_note, notes_begin

_MOST_LINES_IN_ROW = 20
"""A quoted cell may hold line breaks, but more than this is taken for a missing quotation mark."""


class Chunk(NamedTuple):
    """Some consecutive rows of a file."""

    columns: list[Any]
    """An Arrow array of text for each."""
    lines: np.ndarray
    """The line of the file on which each row begins, from 1."""

    @staticmethod
    def joined(parts: list["Chunk"]) -> "Chunk":
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part.columns for part in parts), strict=True)
        lines = np.concatenate([part.lines for part in parts])
        return Chunk([pa.concat_arrays(list(column)) for column in columns], lines)

    def part(self, rows: slice) -> "Chunk":
        return Chunk([column[rows] for column in self.columns], self.lines[rows])

    @property
    def size(self) -> int:
        return len(self.lines)


class Cutter:
    """Cuts a file's blocks of text into cells, from its line `first_line`, less the header."""

    def __init__(self, layout: Layout, first_line: int) -> None:
        self._layout = layout
        self._line = first_line
        self._to_skip = layout.skipped
        self._open = ""  # a row whose quotation goes on in the next block
        self._notes: Lines = []  # the last rows, unless more data follow
        self._empty_line: int | None = None
        self._has_data = False
        self._may_warn = len(layout.header) == 1  # only then might an empty row be meant as a gap
        pa.enable_signal_handlers(False)  # or it would take Ctrl-C from the run
        names = [str(k) for k in range(len(layout.header))]
        delimiter = layout.separator if layout.separator.isascii() else ","
        self._options = (
            arrow_csv.ReadOptions(use_threads=False, block_size=2**30, column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )

    def __call__(self, text: str, at_end: bool = False) -> Chunk:
        """The rows that this block completes. A quotation may stay open, unless `at_end`."""
        is_clear = text and not (self._to_skip or self._open or self._notes)
        chunk = self._regular(text) if is_clear else None
        if chunk is None:
            return self._row_by_row(self._open + text, at_end)
        self._line += chunk.size
        self._note_data()
        return chunk

    def _regular(self, text: str) -> Chunk | None:
        """The rows by Arrow, if each line is a full row, with no padding, note or comment."""
        separator = self._layout.separator
        padding = ["  ", " \n"] if separator == " " else [f"{separator} "]
        if " " in text and (text[0] == " " or any(each in text for each in [*padding, "\n "])):
            return None
        if not separator.isascii() or text[0] == "\ufeff" or ('"' in text and text.count('"') % 2):
            return None
        if "#" in text and any(is_comment([c], self._layout) for c in re.findall("(?m)^#.*", text)):
            return None
        try:
            table = arrow_csv.read_csv(pa.py_buffer(text.encode()), *self._options)
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        filled = (pc.min(pc.binary_length(pc.utf8_trim_whitespace(c))).as_py() for c in columns)
        if len(table) != text.count("\n") or not any(filled):
            return None
        if is_note([column[-1].as_py() for column in columns], self._layout):
            return None
        return Chunk(columns, np.arange(self._line, self._line + len(table)))

    def _row_by_row(self, text: str, at_end: bool) -> Chunk:
        rows = []
        lines = []
        for row, line in self._table_rows(text, at_end):
            if is_empty(row):
                if self._has_data and self._empty_line is None:
                    self._empty_line = line
            else:
                self._note_data()
                rows.append(row if len(row) == len(self._layout.header) else self._even(row, line))
                lines.append(line)
        columns = zip(*rows, strict=True) if rows else [[]] * len(self._layout.header)
        return Chunk([pa.array(cells, pa.string()) for cells in columns], np.array(lines, np.int64))

    def _table_rows(self, text: str, at_end: bool) -> Lines:
        """The rows, without the header, comments and notes."""
        rows = self._notes
        for row, line in self._rows(text.split("\n")[:-1], at_end):
            if self._to_skip:
                self._to_skip -= not is_empty(row)
            elif not is_comment(row, self._layout):
                rows.append((row, line))
        end = notes_begin(rows, self._layout)
        self._notes = rows[end:]
        notes = [(row, line) for row, line in self._notes if not is_empty(row)]
        if at_end and notes:
            (first, *_), line = notes[0]
            place = f"row {line} on, {first[:LONGEST_SHOWN]!r}"
            warnings.warn(f"from {place}, the lines are skipped as notes", stacklevel=1)
        return rows[:end]

    def _rows(self, lines: list[str], at_end: bool) -> Iterator[tuple[list[str], int]]:
        """Each row and its line. A blank line is added, which only an open quotation reads."""
        source = reader(itertools.chain(lines, [""]), self._layout.separator)
        done = 0
        try:
            while done < len(lines):
                row = next(source)
                runs_on = source.line_num > len(lines)
                if source.line_num > done + _MOST_LINES_IN_ROW + 1 or (runs_on and at_end):
                    raise csv.Error("it opens a quotation that runs on; close it")
                if runs_on:
                    break
                yield row, self._line + done
                done = source.line_num
        except csv.Error as error:
            raise InputError(f"row {self._line + done}: {error}") from None
        self._open = "".join(f"{line}\n" for line in lines[done:])
        self._line += done

    def _even(self, row: list[str], line: int) -> list[str]:
        """Pad or trim it to the header's width, where that invents and loses nothing."""
        layout = self._layout
        width = len(layout.header)
        if len(row) <= max(layout.columns + layout.others) or "".join(row[width:]).strip():
            raise InputError(
                f"row {line} has {len(row)} cells, but the table has {width} columns; mend or "
                "remove it"
            )
        return row[:width] + [""] * (width - len(row))

    def _note_data(self) -> None:
        self._has_data = True
        if self._empty_line and self._may_warn:
            self._may_warn = False
            message = f"empty rows are skipped, from row {self._empty_line}; write NA for a gap"
            warnings.warn(message, stacklevel=1)
