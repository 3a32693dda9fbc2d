"""A hash table from states to the actions that a policy takes in them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.numerics.compiling import compiled

_CAPACITY = 2**18
_WIDEST_STATE = 128
"""Bytes. With the capacity, it bounds the cache at about 40 MB."""
_MOST_KEPT = 2**15
"""So many states take about as long to ask about as a few dozen calls of a network."""
_TRIAL_CALLS = 8
_MOST_NEW = 0.7
"""A cache in which a greater share of the states is new costs more than it saves."""


class ActionCache:
    """Remembers each state's action, so that only states not seen before reach the network.

    Stocks and queues return to the same few thousand states, and a look-up takes a small part of
    a network's time. Where states do not repeat, it steps aside.
    """

    def __init__(self, decide: Callable[[Tensor], Tensor]) -> None:
        self._decide = decide
        self._slots = np.zeros(0, np.int32)
        self._used = 0
        self._calls = 0
        self._pays = True

    def __call__(self, states: Tensor, _: Any = None) -> Tensor:
        size = states.shape[1:].numel() * states.element_size()
        if not self._pays or size > _WIDEST_STATE or size % 4 or len(states) > _CAPACITY:
            return self._decide(states)
        before = self._used
        places = self._learn(states)
        self._calls += 1
        if self._calls == _TRIAL_CALLS:
            self._pays = self._used - before <= _MOST_NEW * len(states)
        return self._actions.index_select(0, places)

    def known(self) -> Tensor | None:
        """The states that are worth asking a changed policy about in advance."""
        if not self._used or not self._pays or self._used > _MOST_KEPT:
            return None
        return self._states(slice(self._used))

    def refresh(self, states: Tensor | None) -> None:
        """Forget every action, and ask again about `states`, in one batch."""
        self._slots[:] = 0
        self._used = 0
        self._calls = 0
        self._pays = True
        if states is not None:
            self._learn(states)

    def _learn(self, states: Tensor) -> Tensor:
        """Add the states that are new, and return where each state is."""
        rows = states.cpu().reshape(len(states), -1).contiguous()
        if not len(self._slots):
            self._allocate(states)
        if self._used + len(rows) > _CAPACITY:
            self._slots[:] = 0
            self._used = 0
        words = rows.view(torch.int32).numpy()
        places, used = _find(words, self._words, self._slots, self._used)
        new = slice(self._used, used)
        if used > self._used:
            self._actions[new] = self._decide(self._states(new))
        self._used = used
        return torch.from_numpy(places)

    def _states(self, places: slice) -> Tensor:
        return self._keys[places].to(self._device, copy=True)

    def _allocate(self, states: Tensor) -> None:
        action = self._decide(states[:1])
        self._device = states.device
        self._keys = states.new_empty(_CAPACITY, *states.shape[1:], device="cpu")
        self._words = self._keys.view(_CAPACITY, -1).view(torch.int32).numpy()
        self._actions = action.new_empty(_CAPACITY, *action.shape[1:], device="cpu")
        self._slots = np.zeros(2 * _CAPACITY, np.int32)


@compiled
def _find(
    rows: np.ndarray, keys: np.ndarray, slots: np.ndarray, used: int
) -> tuple[np.ndarray, int]:
    """Each row's place among the `keys`, to which new ones are added, and how many there then are.

    `slots` is a hash table with linear probing, of places plus 1. It is never over half full.
    """
    places = np.empty(len(rows), np.int64)
    last = np.uint64(len(slots) - 1)
    for row in range(len(rows)):
        code = np.uint64(0)
        for word in range(rows.shape[1]):
            code = (code ^ np.uint64(np.uint32(rows[row, word]))) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        slot = code & last
        while True:
            if slots[slot] == 0:
                for word in range(rows.shape[1]):
                    keys[used, word] = rows[row, word]
                used += 1
                slots[slot] = used
            place = np.uint64(slots[slot] - 1)
            difference = 0
            for word in range(rows.shape[1]):
                difference |= keys[place, word] ^ rows[row, word]
            if difference == 0:
                break
            slot = (slot + np.uint64(1)) & last
        places[row] = place
    return places, used
