"""Advantages by a critic, from the latest steps of each chain."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsa.core.memory import Recurrence
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.critic import Critic, ModuleCritic
from torchsa.estimators.returns import sums_ahead
from torchsa.estimators.twins import leave_one_out

_FIELDS = (
    *("observations", "actions", "costs", "next_observations", "terminated", "truncated"),
    *("ages", "durations", "scenarios"),
)
_CRITIC_PASSES = 8
"""Over each new step, on average. A short path gets as many rows as fill the window."""
_SHARED = 100.0
"""The critic learns the cost that episodes with one seed share, if it is at most this many times
the variance of the rest. Fitting a larger one would blur that rest."""


class Window:
    """Keeps at least `size` steps in all, and the whole of the latest path."""

    def __init__(self, size: int, critic: Critic) -> None:
        self._size = size
        self.critic = critic
        self._columns: dict[str, Tensor] = {}
        self._longest = {"steps": 1}
        self.state = {"window": self._columns, "critic": critic, "longest": self._longest}

    def advantages(self, policy: Policy, path: Path) -> tuple[Tensor, float]:
        """``[chains, steps]``, and the share of their variance that the baseline left.

        The critic then learns from the window.
        """
        critic = self.critic
        window = self._add(path if isinstance(critic, ModuleCritic) else _with_memory(policy, path))

        def own_part(values: Tensor) -> Tensor:
            return leave_one_out(values, window, self._longest["steps"])

        sums = sums_ahead(window.all_costs, window.ends, critic.trace)[0]
        share = own_part(sums).square().sum().item() / (sums.square().sum().item() or 1.0)
        kept = min(1.0, _SHARED * share) if share else 1.0
        rows = max(self._size, _CRITIC_PASSES * path.costs.numel())
        critic.epochs = math.ceil(rows / window.costs.numel())
        critic.prepare(replace(window, costs=own_part(window.costs).lerp(window.costs, kept)))
        values = critic.values(window.observations, window.ages)
        raw = (critic.returns(window) - values)[0]
        left = own_part(raw)
        critic.learn(window, values + left.lerp(raw, kept))
        variances = [each.var(correction=0).item() for each in (left, raw)]
        return left[:, -path.costs.shape[1] :], variances[0] / (variances[1] or 1.0)

    def _add(self, path: Path) -> Path:
        chains, steps = path.costs.shape
        for name in _FIELDS:
            if (column := getattr(path, name)) is not None:
                both = torch.cat([self._columns.get(name, column[:, :0]), column], 1)
                self._columns[name] = both[:, -max(steps, self._size // chains) :].contiguous()
        if path.ages is not None:
            self._longest["steps"] = max(self._longest["steps"], int(path.ages.max()) + 1)
        columns: dict[str, Any] = {name: self._columns.get(name) for name in _FIELDS}
        return replace(path, **columns, masks=None, times=None, memories=None)

    @property
    def costs_vary(self) -> bool:
        """Whether any costs differ, or any episode terminated."""
        costs = self._columns["costs"]
        ended = self._columns.get("terminated", torch.zeros(()))
        return bool(costs.min() < costs.max() or ended.any())

    def novelty(self, path: Path, trace: float) -> Tensor:
        """How far each step leads from the usual states: Σ_k traceᵏ (|z_{t+k+1}|² - |z_{t+k}|²).

        z is an observation, less the window's mean and over its deviation.
        """
        size = path.observations[0, 0].numel()
        seen = self._columns["observations"].double().flatten(0, 1)
        seen = seen.reshape(len(seen), -1)[:, :size]
        mean, std = seen.mean(0), seen.std(0, correction=0)

        def distance(observations: Tensor) -> Tensor:
            z = (observations.reshape(*path.costs.shape, size) - mean) / std.where(
                std > 0, math.inf
            )
            return z.square().sum(2)

        gains = distance(path.next_observations) - distance(path.observations)
        return sums_ahead(gains[None], path.ends, trace)[0]


@torch.no_grad()
def _with_memory(policy: Policy, path: Path) -> Path:
    """The path as the library's critic sees it: each observation beside the policy's memory."""
    if path.memories is None:
        return path
    _, after = Recurrence(policy)(path.observations.flatten(0, 1), path.memories.flatten(0, 1))
    assert after is not None

    def joined(observations: Tensor, memories: Tensor) -> Tensor:
        parts = (part.cpu().reshape(*path.costs.shape, -1) for part in (observations, memories))
        return torch.cat([part.float() for part in parts], 2)

    now, later = joined(path.observations, path.memories), joined(path.next_observations, after)
    return replace(path, observations=now, next_observations=later)
