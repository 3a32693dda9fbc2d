"""Numbering the distinct rows of tensors, by a hash table that compiled loops can read."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.numerics.compiling import inlined, lean

_FIRST_SLOTS = 2**12
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class RowTable:
    """Gives each distinct row a place: 0, 1, ..., in the order in which they were added.

    Rows are equal if their bytes are. Memory is touched only as the table fills.

    Args:
        like: a batch of such rows.
        capacity: the most that it will hold. The caller must keep within it.

    Attributes:
        keys: the rows, as 64-bit words.
        slots: open addressing with linear probing, of places plus 1. It is at most a quarter full.
    """

    def __init__(self, like: Tensor, capacity: int) -> None:
        self._like = like[:1].clone()
        self._bytes = row_bytes(like)
        self.capacity = capacity
        self.keys = np.empty((capacity, -(-self._bytes // 8)), np.uint64)
        self.slots = np.zeros(_FIRST_SLOTS, np.int32)
        self.used = 0

    @property
    def room(self) -> int:
        return self.capacity - self.used

    def clear(self) -> None:
        self.slots[:] = 0
        self.used = 0

    def add(self, rows: Tensor) -> np.ndarray:
        """The place of each row. Those that are new are added."""
        return self.add_words(self._words(rows))

    def add_words(self, words: np.ndarray) -> np.ndarray:
        assert len(words) <= self.room
        places = np.empty(len(words), np.int64)
        done = 0
        while True:
            done, self.used = _add(words, done, self.keys, self.slots, self.used, places)
            if done == len(words):
                return places
            size = max(2 * len(self.slots), 1 << (8 * self.used - 1).bit_length())
            larger = np.zeros(size, np.int32)
            _rehash(self.keys, self.slots, larger)
            self.slots = larger

    def append(self, rows: Tensor) -> np.ndarray:
        """Give each row a place of its own, which no look-up will find."""
        places = np.arange(self.used, self.used + len(rows))
        self.keys[places] = self._words(rows)
        self.used += len(rows)
        return places

    def rows(self, places: np.ndarray | slice) -> Tensor:
        """A copy of the rows at these places, on the device that they came from."""
        like = self._like
        raw = torch.from_numpy(self.keys[places].view(np.uint8)[:, : self._bytes].copy())
        if not len(raw):
            return like[:0]
        return raw.view(like.dtype).view(-1, *like.shape[1:]).to(like.device)

    def _words(self, rows: Tensor) -> np.ndarray:
        if not len(rows):
            return self.keys[:0]
        if row_bytes(rows) != self._bytes:
            raise InputError(
                f"states or noise changed from shape {list(self._like.shape[1:])} and "
                f"{self._like.dtype} to {list(rows.shape[1:])} and {rows.dtype}; keep them alike"
            )
        raw = rows.cpu().contiguous().view(-1).view(torch.uint8).numpy().reshape(len(rows), -1)
        if self._bytes % 8 == 0:
            return raw.view(np.uint64)
        words = np.zeros((len(rows), self.keys.shape[1]), np.uint64)
        words.view(np.uint8)[:, : self._bytes] = raw
        return words


def row_bytes(rows: Tensor) -> int:
    return rows.shape[1:].numel() * rows.element_size()


@inlined
def slot_for(words: np.ndarray, row: int, keys: np.ndarray, slots: np.ndarray) -> np.uint64:
    """The slot that holds the key with which ``words[row]`` begins, or the free one for it."""
    code = np.uint64(0)
    for k in range(keys.shape[1]):
        word = words[row, k]
        code = (code + (word ^ (word >> np.uint64(37)))) * _MULTIPLIER  # floats differ high up
    code = (code ^ (code >> np.uint64(32))) * _MULTIPLIER
    last = np.uint64(len(slots) - 1)
    slot = (code >> np.uint64(32)) & last
    while slots[slot] != 0:
        place = np.uint64(slots[slot] - 1)
        for k in range(keys.shape[1]):
            if keys[place, k] != words[row, k]:
                break
        else:
            return slot
        slot = (slot + np.uint64(1)) & last
    return slot


@lean
def _add(
    words: np.ndarray, row: int, keys: np.ndarray, slots: np.ndarray, used: int, places: np.ndarray
) -> tuple[int, int]:
    """From `row` on, until the slots are a quarter full. Returns the next row, and `used`."""
    while row < len(words) and 4 * used < len(slots):
        slot = slot_for(words, row, keys, slots)
        if slots[slot] == 0:
            for k in range(keys.shape[1]):
                keys[used, k] = words[row, k]
            used += 1
            slots[slot] = used
        places[row] = slots[slot] - 1
        row += 1
    return row, used


@lean
def _rehash(keys: np.ndarray, slots: np.ndarray, larger: np.ndarray) -> None:
    for entry in slots:
        if entry:
            larger[slot_for(keys, entry - 1, keys, larger)] = entry
