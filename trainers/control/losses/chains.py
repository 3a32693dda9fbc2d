"""Chains that carry on from batch to batch, for the long-run average."""

import math
from typing import Any

import torch
from torch import Tensor

_MOST_CORRELATION = 0.1
_PACE = 0.1


class Chains:
    """Where each pair of rollouts begins, and by how much its horizon must be stretched.

    A horizon is too short while a chain's cost in one batch still foretells that in the next.
    """

    def __init__(self, problem: Any, generator: torch.Generator) -> None:
        self._problem = problem
        self._generator = generator
        self.state: dict[str, Any] = {"ends": None, "costs": None, "stretch": 1.0}
        self._before = torch.zeros(0)

    def roots(self, pairs: int, restarts: float) -> Tensor:
        """Where the last pairs ended, but for a share of `restarts`: those that cost most."""
        state = self.state
        if state["ends"] is None:
            self._before = torch.full([pairs], math.nan)
            return self._problem.reset(pairs, self._generator)
        rows = torch.arange(pairs) % len(state["ends"])
        roots = state["ends"][rows]
        self._before = state["costs"][rows]
        if count := min(pairs, int(pairs * restarts + torch.rand((), generator=self._generator))):
            afresh = self._before.topk(count).indices
            roots[afresh] = self._problem.reset(count, self._generator)
            self._before[afresh] = math.nan
        return roots

    def carry_on(self, ends: Tensor, costs: Tensor, most_stretch: float) -> None:
        """From each pair's end and cost."""
        both = torch.stack([self._before, costs])[:, self._before.isfinite()]
        correlation = both.corrcoef()[0, 1].nan_to_num(0).item() if both.shape[1] > 2 else 0.0
        stretch = self.state["stretch"] * math.exp(_PACE * (correlation - _MOST_CORRELATION))
        self.state |= {"ends": ends, "costs": costs, "stretch": min(max(stretch, 1), most_stretch)}
