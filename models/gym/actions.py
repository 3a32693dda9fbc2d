"""From a policy's actions to members of an environment's action space."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchsa.actions import ActionSpace, Choice, Decisions, Integer, Real
from torchsa.core.errors import InputError

_LARGEST_WHOLE = 2**53
"""Beyond it, float64 does not hold every whole number."""


class Actions:
    """A policy counts choices from 0 and gives flat rows. The environment gets its own kind.

    Attributes:
        ours: the space in which the policy acts.
    """

    ours: ActionSpace

    def __init__(self, space: Any) -> None:
        self._space = space
        self._start = getattr(space, "start", 0)
        if isinstance(space, spaces.Discrete):
            self.ours = Choice(int(space.n))
        elif isinstance(space, spaces.MultiDiscrete):
            self.ours = Decisions(space.nvec.ravel().tolist())
        elif isinstance(space, spaces.MultiBinary):
            self.ours = Decisions([2] * int(np.prod(space.shape)))
        elif isinstance(space, spaces.Box):
            self._whole = space.dtype.kind != "f"
            self._bounds = np.array([space.low, space.high], np.float64)
            if self._whole:
                self._bounds = self._bounds.clip(-_LARGEST_WHOLE, _LARGEST_WHOLE)
            lower, upper = torch.from_numpy(self._bounds).reshape(2, -1).tolist()
            self.ours = (Integer if self._whole else Real)(lower, upper)
        else:
            raise InputError(
                f"actions must be Discrete, MultiDiscrete, MultiBinary or a Box, not {space}; "
                "wrap the environment in a gymnasium.ActionWrapper"
            )

    def __call__(self, chosen: Tensor) -> np.ndarray:
        """A batch, as a vector environment takes it."""
        space = self._space
        batch = chosen.cpu().numpy().reshape(-1, *space.shape)
        if not isinstance(space, spaces.Box):
            return (batch + self._start).astype(space.dtype)
        if self._whole:
            batch = batch.round()
        return batch.clip(*self._bounds).astype(space.dtype)

    def split(self, batch: np.ndarray) -> list[Any]:
        """A batch as single environments take it: plain integers, or arrays."""
        if isinstance(self._space, spaces.Discrete):
            return batch.tolist()
        return [batch[row, ...] for row in range(len(batch))]
