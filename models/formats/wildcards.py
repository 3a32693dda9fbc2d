"""A table given as statements with wildcards, of which the last to match an entry wins."""

import math
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from torchsa.core.checks import check_size
from torchsa.models.simulators.histories import MOST_ENTRIES

ANY = -1
"""The wildcard: an index that matches every position on its axis."""
_NO_STATEMENT = -1


class Statements:
    """A sparse table, kept as its statements, so that ``* : * : * 0`` costs nothing."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        # Typed arrays grow as lists do, at 8 bytes a number.
        self._indices = array("q")
        self._values = array("d")
        self._lines = array("q")

    def __len__(self) -> int:
        return len(self._values)

    def set(self, index: Sequence[int], value: float, line: int) -> None:
        """Add a statement, from `line` of the file. `index` has a position or `ANY` an axis."""
        self._indices.extend(index)
        self._values.append(value)
        self._lines.append(line)

    def set_many(self, index: Sequence[int | np.ndarray], values: np.ndarray, line: int) -> None:
        """Add a statement for each value. The parts of `index` that are arrays run beside them."""
        check_entries(len(self) + len(values))
        columns = [np.broadcast_to(part, len(values)) for part in index]
        self._indices.frombytes(np.stack(columns, 1).astype(np.int64).tobytes())
        self._values.frombytes(values.astype(np.float64).tobytes())
        self._lines.extend([line] * len(values))

    def fill(self, index: Sequence[int], value: float, line: int) -> None:
        """Give one value to all the entries that start with `index`."""
        wildcards = [ANY for _ in self.shape[len(index) :]]
        self.set([*index, *wildcards], value, line)

    def set_block(self, index: Sequence[int], block: np.ndarray, line: int) -> None:
        """Replace all the entries that start with `index`. The zeros take one statement in all."""
        self.fill(index, 0.0, line)
        where = np.nonzero(block)
        self.set_many([*index, *where], block[where], line)

    def names_last_axis(self) -> bool:
        """Whether any statement has more than a wildcard on the last axis."""
        return bool((self._rows()[:, -1] != ANY).any())

    def nonzero(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices, ``[axes, entries]``, and the values."""
        rows = np.unique(self._rows()[np.array(self._values) != 0], axis=0)
        extents = np.where(rows == ANY, np.array(self.shape, float), 1)
        check_entries(int(extents.prod(1).sum()))
        matched = [np.zeros(0, np.int64)]
        for wild, members in _group_by_wildcards(rows):
            matched.append(self._expand(rows[members], wild))
        index = np.array(np.unravel_index(np.unique(np.concatenate(matched)), self.shape))
        values = self.at(index)
        kept = values != 0  # a later statement may have put a zero back
        return index[:, kept], values[kept]

    def at(self, index: np.ndarray) -> np.ndarray:
        """The values at ``index[axis, entry]``; 0 where nothing was stated.

        Among statements with the same wildcards, a match is an equality on the other axes. So each
        such group takes one binary search.
        """
        rows = self._rows()
        latest = np.full(index.shape[1], _NO_STATEMENT)
        for wild, members in _group_by_wildcards(rows):
            newest_first = members[::-1]
            stated = self._flat_index(rows[newest_first].T, wild)
            stated, newest = np.unique(stated, return_index=True)
            wanted = self._flat_index(index, wild)
            place = stated.searchsorted(wanted).clip(max=len(stated) - 1)
            match = np.where(stated[place] == wanted, newest_first[newest[place]], _NO_STATEMENT)
            latest = np.maximum(latest, match)
        values = np.append(self._values, 0.0)  # _NO_STATEMENT picks this last one
        return values[latest]

    def last_line(self, *index: int) -> int | None:
        """The line of the last statement about the entries that start with `index`."""
        rows = self._rows()[:, : len(index)]
        matches = np.flatnonzero(((rows == ANY) | (rows == index)).all(1))
        if len(matches) == 0:
            return None
        return self._lines[matches[-1]]

    def _rows(self) -> np.ndarray:
        """``[statements, axes]``: the indices, oldest first."""
        return np.array(self._indices, np.int64).reshape(-1, len(self.shape))

    def _flat_index(self, index: np.ndarray, wild: np.ndarray) -> np.ndarray:
        """The place of ``index[axis, entry]`` in the flattened table, with 0 on the `wild` axes."""
        index = np.where(wild[:, None], 0, index)
        return np.asarray(np.ravel_multi_index(tuple(index), self.shape))

    def _expand(self, rows: np.ndarray, wild: np.ndarray) -> np.ndarray:
        """The flat index of every entry that `rows` match. Their wildcards are the `wild` axes."""
        flat = self._flat_index(rows.T, wild)
        for axis in np.flatnonzero(wild):
            stride = math.prod(self.shape[axis + 1 :])
            flat = (flat[:, None] + stride * np.arange(self.shape[axis])).ravel()
        return flat


def _group_by_wildcards(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of wildcards, as a flag an axis, and the numbers of the rows that have it."""
    wildcards = rows == ANY
    for pattern in np.unique(wildcards, axis=0):
        yield pattern, np.flatnonzero((wildcards == pattern).all(1))


def check_entries(count: int, what: str = "the table") -> None:
    check_size(count, what, "Use a sparser model.", MOST_ENTRIES)
