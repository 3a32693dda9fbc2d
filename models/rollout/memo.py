"""Remembering the action of each state, so that only new states reach the network."""

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.models.rollout.acting import Actor
from torchsa.numerics.hashing import RowTable, row_bytes

_WIDEST_STATE = 512
"""Bytes. Wider states seldom repeat."""
_MOST_STATES = 2**21
_MOST_BYTES = 2**28
_FREE_STATES = 2**14
"""So many may be learned before any has been used again."""


def capacity_for(states: Tensor, more_bytes: int = 0) -> int:
    """How many such states a table may hold, with `more_bytes` for each; 0 if they are too wide."""
    size = row_bytes(states)
    return 0 if size > _WIDEST_STATE else min(_MOST_STATES, _MOST_BYTES // (size + more_bytes))


def repeat_enough(learned: int, steps: int) -> bool:
    """Whether a table pays for itself, once so many steps have needed so many states."""
    return learned <= _FREE_STATES + steps / 2


class Memo(Actor):
    """An actor that `is_function`, behind a hash table. The policy must not change meanwhile.

    Stocks and queues return to the same few thousand states, and a look-up takes a small part of
    a network's time. Where states do not repeat, it steps aside.
    """

    def __init__(self, actor: Actor, like: Tensor) -> None:
        vars(self).update(vars(actor))
        self._table = RowTable(like, capacity_for(like))
        self._actions: Tensor | None = None
        self._steps = 0

    def __call__(
        self, states: Tensor, memory: Tensor | None, randomness: Randomness
    ) -> tuple[Tensor, None]:
        table = self._table
        before = table.used
        if len(states) > table.room or not repeat_enough(before, self._steps):
            return self.decide(states), None
        self._steps += len(states)
        places = torch.from_numpy(table.add(states))
        if table.used > before:
            new = slice(before, table.used)
            actions = self.decide(table.rows(new)).cpu()
            if self._actions is None:
                self._actions = actions.new_empty(table.capacity, *actions.shape[1:])
            self._actions[new] = actions
        assert self._actions is not None
        return self._actions.index_select(0, places), None
