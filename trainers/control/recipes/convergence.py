"""Telling when a policy has stopped changing, and has no reason to change."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.analysis.paired import Difference
from torchsa.estimators.lookahead import Advantages
from torchsa.io.ranks import Ranks

_MOST_CHANGED = 2e-3
"""The share of the visited states in which a choice may still waver."""
_LEAST_TRIALS = 8
_CHECKS = 2
_CHECKS_AHEAD = 10


class Convergence:
    """Converged: twice in a row no choice has changed, is about to, or can clearly be bettered."""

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
        space = advantages.space
        laws = [advantages.distribution(policy) for policy in (learned, self._earlier)]
        now, before = map(space.likeliest, laws)
        differs = (now != before).reshape(len(now), -1).any(1)
        overtaken = _overtaken(*(space.preferences(law, advantages.actions) for law in laws))
        self._earlier.load_state_dict(learned.state_dict())
        shares = torch.stack([differs, overtaken]).double().mean(1).cpu()
        changed, changing = self._ranks.mean(shares).tolist()
        steady = changed <= _MOST_CHANGED and changing <= _MOST_CHANGED
        improvable = steady and _can_improve(advantages)
        quiet = steady and not self._ranks.any(improvable)
        self._quiet["checks"] = self._quiet["checks"] + 1 if quiet else 0
        return changed


def _overtaken(now: Tensor, before: Tensor) -> Tensor:
    """For each state: at the present pace, another candidate would soon be the likeliest."""
    expected = now + _CHECKS_AHEAD * (now - before)
    return expected.amax(1) > expected.gather(1, now.argmax(1, keepdim=True))[:, 0]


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
    return bool(((trials >= _LEAST_TRIALS) & Difference(-means - rounding, errors).is_clear).any())
