"""A hash table from states to the actions that a policy takes in them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.numerics.hashing import RowTable, row_bytes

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
    a network's time. Where states do not repeat, or are on a device, it steps aside.
    """

    def __init__(self, decide: Callable[[Tensor], Tensor]) -> None:
        self.decide = decide
        self._table: RowTable | None = None
        self._calls = 0
        self._pays = True

    def __call__(self, states: Tensor, _: Any = None) -> Tensor:
        fits = row_bytes(states) <= _WIDEST_STATE and len(states) <= _CAPACITY
        if not (self._pays and fits and states.device.type == "cpu"):
            return self.decide(states)
        places, new = self._learn(states)
        self._calls += 1
        if self._calls == _TRIAL_CALLS:
            self._pays = new <= _MOST_NEW * len(states)
        return self._actions.index_select(0, places)

    def known(self) -> Tensor | None:
        """The states that are worth asking a changed policy about in advance."""
        table = self._table
        if table is None or not self._pays or not 0 < table.used <= _MOST_KEPT:
            return None
        return table.rows(slice(table.used))

    def refresh(self, states: Tensor | None) -> None:
        """Forget every action, and ask again about `states`, in one batch."""
        if self._table is not None:
            self._table.clear()
        self._calls = 0
        self._pays = True
        if states is not None:
            self._learn(states)

    def _learn(self, states: Tensor) -> tuple[Tensor, int]:
        """Add the states that are new. Returns where each state is, and how many were new."""
        table = self._table or self._allocate(states)
        if len(states) > table.room:
            table.clear()
        before = table.used
        places = table.add(states)
        if table.used > before:
            new = slice(before, table.used)
            self._actions[new] = self.decide(table.rows(new))
        return torch.from_numpy(places), table.used - before

    def _allocate(self, states: Tensor) -> RowTable:
        action = self.decide(states[:1])
        self._actions = action.new_empty(_CAPACITY, *action.shape[1:], device="cpu")
        self._table = RowTable(states, _CAPACITY)
        return self._table
