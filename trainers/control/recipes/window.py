"""The latest steps of each live chain, from several rounds."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsa.core.path import Path
from torchsa.estimators.returns import sums_ahead

_FIELDS = ("observations", "actions", "costs", "next_observations", "terminated", "truncated")


class Window:
    """A critic that saw only a short round would forget all else, and its sums would be cut short.

    Attributes:
        state: a ``[chains, steps, ...]`` tensor for each name.
    """

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self.state: dict[str, Tensor] = {}

    def add(self, path: Path, **more: Tensor) -> Path:
        """Keep a round, and `more` that is known of its steps. Returns all that is kept."""
        columns: dict[str, Any] = {name: getattr(path, name) for name in (*_FIELDS, "ages")} | more
        size = path.space.mask_size
        if path.masks is not None or "masks" in self.state:
            columns["masks"] = _masks(path.masks, path.costs, size)
            if self.state:
                self.state["masks"] = _masks(self.state.get("masks"), self.state["costs"], size)
        for name, column in columns.items():
            earlier = self.state.get(name, column[:, :0])
            self.state[name] = torch.cat([earlier, column], 1)[:, -self._steps :].contiguous()
        return Path(
            **{name: self.state[name] for name in columns if name not in more},  # type: ignore[arg-type]
            discount=path.discount,
            num_states=path.num_states,
            seed=path.seed,
            action_space=path.space,
        )

    @property
    def eventful(self) -> bool:
        """Whether any costs differ, or any episode terminated."""
        costs = self.state["costs"]
        return bool(costs.min() < costs.max() or self.state["terminated"].any())

    def novelty(self, path: Path, trace: float) -> Tensor:
        """How far each step leads from the usual states: Σ_k traceᵏ (|z_{t+k+1}|² - |z_{t+k}|²).

        z is an observation, less the window's mean and over its deviation.
        """
        seen = self.state["observations"].double().flatten(0, 1)
        mean, std = seen.mean(0), seen.std(0, correction=0)

        def distance(observations: Tensor) -> Tensor:
            z = (observations - mean) / std.where(std > 0, math.inf)
            return z.square().reshape(*path.costs.shape, -1).sum(2)

        assert path.next_observations is not None
        gains = distance(path.next_observations) - distance(path.observations)
        return sums_ahead(gains[None], path.ends, trace)[0]


def _masks(given: Tensor | None, costs: Tensor, size: int) -> Tensor:
    return torch.ones(*costs.shape, size, dtype=torch.bool) if given is None else given
