"""Writing results beside the rows of a CSV file."""

import contextlib
import os
import pathlib
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchsa.core.errors import InputError
from torchsa.io.storage import naming
from torchsa.models.csv.header import key
from torchsa.models.csv.layout import SEPARATORS
from torchsa.models.csv.numbers import as_text
from torchsa.models.csv.probabilities import probability_cells
from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import Series

_MAYBE_FORMULA = r"^[\s\pZ]*[-=+@]"
_SIGNED_NUMBER = r"^[-+][0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$"


class Annotated:
    """The input's rows with more columns, in its own separator and decimal mark.

    A checkpoint holds the file's length and digest, so that a resumed run writes each row exactly
    once. Use it in a ``with`` block: a thread writes each chunk while the caller works on the next.
    """

    def __init__(self, file: pathlib.Path, series: Series, added: Sequence[str]) -> None:
        self.file = file
        self._series = series
        self._added = list(added)
        while {*map(key, series.layout.header)}.intersection(self._added):
            self._added = [f"fitted_{name}" for name in self._added]
        self._digest = 0  # saved only once rows are written, so an older checkpoint stays as it is
        self._written = {"rows": 0, "length": 0, "checksum": 0}
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def __enter__(self) -> "Annotated":
        return self

    def __exit__(self, *_: object) -> None:
        with self._thread:
            self._wait()

    def _wait(self) -> None:
        """Wait for the last chunk to be written, and raise its error if it had one."""
        writing = self._writing
        self._writing = None
        if writing is not None:
            writing.result()

    def written(self) -> Iterator[Chunk]:
        """The input's rows that are written already, which it must repeat."""
        self._check_file()
        count = self._written["rows"]
        checksum = 0
        for chunk in self._series.chunks(count):
            checksum = _checksum(chunk, checksum)
            yield chunk
        if checksum != self._written["checksum"]:
            raise InputError(
                f"{self._series.name} does not begin with the {count:,} rows that the "
                "run has read; resume on the same data, with any new rows after them, or start a "
                "new run"
            )

    def _check_file(self) -> None:
        """Refuse a file that has changed. Release 0.2 saved no digest, so its lines are counted."""
        left = self._written["length"]
        lines = 0
        with contextlib.suppress(FileNotFoundError), open(self.file, "rb") as stream:
            while block := stream.read(min(left, 2**20)):
                self._digest = zlib.crc32(block, self._digest)
                left -= len(block)
                lines += block.count(b"\n")
        is_whole = not left and lines >= self._written["rows"] + bool(self._written["length"])
        if not is_whole or self._digest != self._written.get("digest", self._digest):
            raise InputError(
                f"{self.file} has changed or lost rows since the checkpoint; put it back as the "
                "run wrote it, or start a new run"
            )

    def write(self, chunk: Chunk, results: Sequence[np.ndarray]) -> None:
        """Add the rows to the file, each followed by its part of each of `results`.

        That is one number, or from a table a row of probabilities.
        """
        self._wait()
        self._writing = self._thread.submit(self._write, chunk, results, self._series.decimal)

    def _write(self, chunk: Chunk, results: Sequence[np.ndarray], decimal: str | None) -> None:
        layout = self._series.layout
        if not self._written["length"]:
            names = [self._as_cells(pa.array([name])) for name in layout.header + self._added]
            self._append(_joined(names, layout.separator))
        columns = [
            self._quoted(cells) if k in self._series.numeric else self._as_cells(cells)
            for k, cells in enumerate(chunk.columns)
        ]
        for values in results:
            if values.ndim == 1:
                columns.append(self._as_numbers(values, decimal))
            elif layout.separator in SEPARATORS and layout.separator != (decimal or "."):
                columns.append(probability_cells(values, layout.separator, decimal or "."))
            else:
                columns += [self._as_numbers(column, decimal) for column in values.T]
        self._append(_joined(columns, layout.separator))
        self._written["rows"] += chunk.size
        self._written["checksum"] = _checksum(chunk, self._written["checksum"])

    def _as_numbers(self, values: np.ndarray, decimal: str | None) -> Any:
        """Cells with the fewest digits that give back the same float. NaN is an empty one."""
        cells = pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")
        return self._quoted(pc.replace_substring(cells, ".", ",")) if decimal == "," else cells

    def _as_cells(self, cells: Any) -> Any:
        doubtful = pc.invert(pc.match_substring_regex(cells, _SIGNED_NUMBER))
        if pc.any(doubtful).as_py():
            doubtful = pc.and_(doubtful, pc.match_substring_regex(cells, _MAYBE_FORMULA))
        if pc.any(doubtful).as_py():
            safe = pa.array(map(as_text, cells.filter(doubtful).to_pylist()), pa.string())
            cells = pc.replace_with_mask(cells, doubtful, safe)
        return self._quoted(cells)

    def _quoted(self, cells: Any) -> Any:
        special = f'"\n{self._series.layout.separator}'
        content = bytes(_content(cells))
        if not any(each.encode() in content for each in special):
            return cells
        needed = pc.match_substring_regex(cells, "|".join(f"\\x{{{ord(c):x}}}" for c in special))
        inside = pc.replace_substring(cells, '"', '""')
        return pc.if_else(needed, pc.binary_join_element_wise('"', inside, '"', ""), cells)

    def _append(self, content: memoryview) -> None:
        """Write at the recorded length, over whatever an interrupted run left beyond it."""
        length = self._written["length"]
        mode = "r+b" if length else "wb"
        with naming(self.file), open(self.file, mode) as stream:
            if stream.seek(0, os.SEEK_END) < length:
                raise InputError(f"{self.file} has lost rows since the checkpoint; start a new run")
            stream.seek(length)
            stream.write(content)
            self._written["length"] = stream.truncate()
        self._written["digest"] = self._digest = zlib.crc32(content, self._digest)

    def state_dict(self) -> dict[str, Any]:
        self._wait()
        return self._written | {"decimal": self._series.decimal}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._written = {name: state[name] for name in [*self._written, *{"digest"} & state.keys()]}
        self._series.decimal = state["decimal"]


def _content(cells: Any) -> memoryview:
    """The bytes of all the cells, one after another."""
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return memoryview(data or b"")[ends[0] : ends[1]]


def _joined(columns: list[Any], separator: str) -> memoryview:
    """The rows as lines."""
    rows = pc.binary_join_element_wise(*columns, separator) if len(columns) > 1 else columns[0]
    whole = pa.ListArray.from_arrays([0, len(rows) + 1], pa.concat_arrays([rows, pa.array([""])]))
    return _content(pc.binary_join(whole, "\n"))


def _checksum(chunk: Chunk, earlier: int) -> int:
    return zlib.crc32(_joined(chunk.columns, "\t"), earlier)
