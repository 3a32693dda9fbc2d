"""Telling when a policy has stopped changing, and has no reason to change."""

import copy
from typing import Any

import torch
from torch import nn

from torchsa.estimators.lookahead import Advantages
from torchsa.io.ranks import Ranks

_MOST_CHANGED = 2e-3
"""The share of the visited states in which a choice may still waver."""
_SIGNIFICANT = 3.5
"""Standard errors. Some dozens of actions are tested, and a false alarm only costs time."""
_LEAST_TRIALS = 8
_CHECKS = 2


class Convergence:
    """Converged: at two checks in a row, the choices are as before, and none can be bettered."""

    def __init__(self, policy: nn.Module, ranks: Ranks) -> None:
        self._ranks = ranks
        self._earlier = copy.deepcopy(policy)
        self._quiet = {"checks": 0}
        self.state: dict[str, Any] = {"earlier": self._earlier, "quiet": self._quiet}

    @property
    def reached(self) -> bool:
        return self._quiet["checks"] >= _CHECKS

    @torch.no_grad()
    def check(self, learned: nn.Module, advantages: Advantages) -> float:
        """Returns the share of the states in which the likeliest action has changed."""
        now, before = (
            advantages.space.likeliest(advantages.distribution(policy))
            for policy in (learned, self._earlier)
        )
        self._earlier.load_state_dict(learned.state_dict())
        differs = (now != before).reshape(len(now), -1).any(1)
        changed = self._ranks.mean(differs.double().mean().cpu()).item()
        improvable = changed <= _MOST_CHANGED and _can_improve(advantages)
        anywhere = self._ranks.total(torch.tensor(int(improvable))).item()
        quiet = changed <= _MOST_CHANGED and not anywhere
        self._quiet["checks"] = self._quiet["checks"] + 1 if quiet else 0
        return changed


def _can_improve(advantages: Advantages) -> bool:
    """Whether a candidate that was tried often in one state is clearly better than the choice."""
    states, candidates = advantages.actions.shape[:2]
    observations = advantages.observations.reshape(states, -1).repeat_interleave(candidates, 0)
    actions = advantages.actions.reshape(states * candidates, -1)
    pairs = torch.cat([observations.double(), actions.double()], 1)
    _, which, trials = pairs.unique(dim=0, return_inverse=True, return_counts=True)
    costs = advantages.costs[0].flatten()
    means = which.bincount(costs) / trials
    errors = (which.bincount((costs - means[which]).square()) / trials / (trials - 1)).sqrt()
    rounding = 1e-6 * costs.abs().max()
    return bool(((trials >= _LEAST_TRIALS) & (means < -_SIGNIFICANT * errors - rounding)).any())
