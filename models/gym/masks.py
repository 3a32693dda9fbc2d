"""The actions that a live environment allows, in whichever way it says so."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import ActionSpace
from torchsa.core.errors import InputError
from torchsa.models.gym.observations import Observations

KEY = "action_mask"
"""In `info`, as Gymnasium's own tasks give it, or in a `Dict` observation, as RLlib asks."""
METHOD = "action_masks"
"""As sb3-contrib asks."""


class Masks:
    """Reads masks, and remembers what each numbered state has ever allowed.

    Attributes:
        columns: where the flattened observation holds the mask, if it does.
        remembered: by the state's number.
    """

    def __init__(self, space: ActionSpace, observations: Observations) -> None:
        self._size = space.mask_size
        self._counts = np.atleast_1d(space.num_actions or 0)
        self._firsts = self._counts.cumsum() - self._counts
        self._states = observations.size if observations.numbered else 0
        self.remembered: dict[int, np.ndarray] = {}
        entries = getattr(observations.space, "spaces", None)
        entry = entries.get(KEY) if isinstance(entries, Mapping) else None
        self._observed = entry is not None and np.prod(entry.shape or 0) == self._size > 0
        self.columns = observations.columns_of(KEY) if self._observed else None
        if self.columns and self.columns.stop - self.columns.start != self._size:
            self.columns = None  # it is flattened to one-hot rows

    def read(
        self, raw: Any, info: Mapping[str, Any], ask: Callable[[], Any] | None, seen: np.ndarray
    ) -> np.ndarray | None:
        """A copy, or None if there is none. `ask` is the method, and `seen` the policy's input."""
        if not self._size:
            return None
        given = info.get(KEY)
        if given is None and self._observed:
            given = raw[KEY]
        if given is None and ask is not None:
            given = ask()
        mask = None if given is None else self.opened(self._flat(given))
        if self._states and (mask is not None or self.remembered):
            self._remember(int(seen), mask)
        return mask

    def opened(self, masks: np.ndarray) -> np.ndarray:
        """A mask that allows nothing restricts nothing: a full knapsack ends on any action."""
        possible = np.logical_or.reduceat(masks, self._firsts, axis=-1)
        return masks if possible.all() else masks | ~possible.repeat(self._counts, axis=-1)

    def table(self) -> Tensor | None:
        """``[states, mask_size]``. A state that was never seen allows everything."""
        if not self.remembered:
            return None
        table = np.ones((self._states, self._size), bool)
        table[list(self.remembered)] = list(self.remembered.values())
        return torch.from_numpy(table)

    def _flat(self, given: Any) -> np.ndarray:
        if isinstance(given, tuple | list) and given and np.ndim(given[0]):  # one a decision
            given = np.concatenate([np.ravel(part) for part in given])
        mask = np.array(given, bool).ravel()
        if len(mask) != self._size:
            raise InputError(
                f"the environment's action mask has {len(mask)} entries, but its actions need "
                f"{self._size}: one for each value, with several decisions' masks side by side"
            )
        return mask

    def _remember(self, state: int, mask: np.ndarray | None) -> None:
        if mask is None:
            mask = np.ones(self._size, bool)
        self.remembered[state] = mask | self.remembered.get(state, False)


def method_of(env: Any) -> Callable[[], Any] | None:
    """The environment's `action_masks`, under any wrappers. It may be a plain attribute."""
    if not env.has_wrapper_attr(METHOD):
        return None

    def ask() -> Any:
        found = env.get_wrapper_attr(METHOD)
        return found() if callable(found) else found

    return ask
