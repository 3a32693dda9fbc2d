"""A table given as statements with wildcards, of which the last to match an entry wins."""

import math
from array import array
from collections.abc import Sequence

import numpy as np

from torchsa.core.checks import check_size

ANY = -1
MAX_NONZERO = 30_000_000


class Statements:
    """Nothing is expanded until it is asked for, so ``* : * : * 0`` costs nothing."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self._indices, self._values, self._lines = array("q"), array("d"), array("q")

    def __len__(self) -> int:
        return len(self._values)

    def set(self, index: Sequence[int], value: float, line: int) -> None:
        self._indices.extend(index)
        self._values.append(value)
        self._lines.append(line)

    def set_many(self, index: Sequence[int | np.ndarray], values: np.ndarray, line: int) -> None:
        """Entries of `index` that are arrays have one entry for each value."""
        check_size(len(self) + len(values), "the table", "Use a sparser model.", MAX_NONZERO)
        columns = [np.broadcast_to(part, len(values)) for part in index]
        self._indices.frombytes(np.stack(columns, 1).astype(np.int64).tobytes())
        self._values.frombytes(values.astype(np.float64).tobytes())
        self._lines.extend([line] * len(values))

    def names_axis(self, axis: int) -> bool:
        return bool((self._rows()[:, axis] != ANY).any())

    def nonzero(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices, ``[axes, entries]``, and the values."""
        rows = np.unique(self._rows()[np.array(self._values) != 0], axis=0)
        sizes = np.where(rows == ANY, np.array(self.shape, float), 1)
        check_size(int(sizes.prod(1).sum()), "the table", "Use a sparser model.", MAX_NONZERO)
        keys = [np.zeros(0, np.int64)]
        for pattern in np.unique(rows == ANY, axis=0):
            found = self._keys(rows[((rows == ANY) == pattern).all(1)].clip(min=0).T)
            for axis in np.flatnonzero(pattern):
                stride = math.prod(self.shape[axis + 1 :])
                found = (found[:, None] + stride * np.arange(self.shape[axis])).ravel()
            keys.append(found)
        index = np.array(np.unravel_index(np.unique(np.concatenate(keys)), self.shape))
        values = self.at(index)
        return index[:, values != 0], values[values != 0]

    def at(self, index: np.ndarray) -> np.ndarray:
        """The values at ``index[axis, entry]``; 0 where nothing was stated."""
        rows, latest = self._rows(), np.full(index.shape[1], -1)
        for pattern in np.unique(rows == ANY, axis=0):
            numbers = np.flatnonzero(((rows == ANY) == pattern).all(1))[::-1]
            keys, first = np.unique(self._keys(rows[numbers].clip(min=0).T), return_index=True)
            wanted = self._keys(index * ~pattern[:, None])
            place = keys.searchsorted(wanted).clip(max=len(keys) - 1)
            latest = np.maximum(latest, np.where(keys[place] == wanted, numbers[first[place]], -1))
        return np.append(self._values, 0.0)[latest]

    def last_line(self, *index: int) -> int | None:
        """Of the statements about the entries that start with `index`."""
        rows = self._rows()[:, : len(index)]
        found = np.flatnonzero(((rows == ANY) | (rows == index)).all(1))
        return self._lines[found[-1]] if len(found) else None

    def _rows(self) -> np.ndarray:
        return np.array(self._indices, np.int64).reshape(-1, len(self.shape))

    def _keys(self, index: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(index), self.shape))
