"""Writing results beside the rows of a CSV file."""

import csv
import io
import os
import pathlib
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.io.storage import naming
from torchsa.models.formats.csv_numbers import is_number
from torchsa.models.formats.csv_series import Chunk, Series

_FORMULA_SIGNS = ("=", "+", "-", "@")


class Annotated:
    """The input's rows with more columns, in its own separator and decimal mark.

    A checkpoint holds the file's length, so that a resumed run writes each row exactly once.
    """

    def __init__(self, file: pathlib.Path, series: Series, added: Sequence[str]) -> None:
        self.file = file
        self._series = series
        self._added = list(added)
        self._written = {"rows": 0, "length": 0, "checksum": 0}

    def unwritten(self) -> Iterator[Chunk]:
        """The input after the rows that are written, which it must repeat."""
        count = self._written["rows"]
        checksum = 0
        for chunk in self._series.chunks(count):
            checksum = _checksum(chunk.rows, checksum)
        if checksum != self._written["checksum"]:
            raise InputError(
                f"{self._series.name} does not begin with the {count:,} rows that the "
                "run has read; resume on the same data, with any new rows after them, or start a "
                "new run"
            )
        return self._series.chunks()

    def write(self, rows: list[list[str]], results: np.ndarray) -> None:
        """Add `rows` to the file, each followed by its row of `results`."""
        self._append(self._format(rows, results))
        self._written["rows"] += len(rows)
        self._written["checksum"] = _checksum(rows, self._written["checksum"])

    def _format(self, rows: list[list[str]], results: np.ndarray) -> str:
        layout = self._series.layout
        text = io.StringIO()
        writer = csv.writer(text, delimiter=layout.separator, lineterminator="\n")
        if not self._written["length"]:
            writer.writerow(map(as_text, layout.header + self._added))
        mark = self._series.decimal or "."
        pattern = "\t".join(["%.9g"] * results.shape[1])  # a whole row at once, for speed
        for row, values in zip(rows, results.tolist(), strict=True):
            added = (pattern % tuple(values)).replace(".", mark).replace("nan", "")
            writer.writerow([*map(as_text, row), *added.split("\t")])
        return text.getvalue()

    def _append(self, text: str) -> None:
        """Write at the recorded length, over whatever an interrupted run left beyond it."""
        length = self._written["length"]
        mode = "r+b" if length else "wb"
        with naming(self.file), open(self.file, mode) as stream:
            if stream.seek(0, os.SEEK_END) < length:
                raise InputError(f"{self.file} has lost rows since the checkpoint; start a new run")
            stream.seek(length)
            stream.write(text.encode())
            self._written["length"] = stream.truncate()

    def state_dict(self) -> dict[str, Any]:
        return self._written | {"decimal": self._series.decimal}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._written = {name: state[name] for name in self._written}
        self._series.decimal = state["decimal"]


def _checksum(rows: list[list[str]], earlier: int) -> int:
    text = "\n".join(map("\t".join, rows)) + "\n"
    return zlib.crc32(text.encode(), earlier)


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, so it gets an apostrophe."""
    if cell.lstrip()[:1] in _FORMULA_SIGNS and cell.strip() != "-" and not is_number(cell):
        return f"'{cell}"
    return cell
