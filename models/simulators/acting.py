"""From a simulator's states to actions: observe, mask, and ask the policy."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.policy import Likeliest, Policy, call_policy
from torchsa.models.simulators.action_cache import ActionCache

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

Actor = Callable[[Tensor, Randomness], Tensor]

_BLOCK = 8192
"""Rows in one call of the policy. A network's activations then stay in the processor's cache."""


def actor_for(problem: "Simulation", policy: Policy) -> Actor:
    if isinstance(policy, Likeliest):
        return likeliest_actor(problem, policy)
    return partial(_choose, problem, policy)


def likeliest_actor(problem: "Simulation", policy: Policy) -> ActionCache:
    """Call its `refresh` whenever the policy has changed."""

    def decide(states: Tensor) -> Tensor:
        if len(states) <= _BLOCK:
            return _choose(problem, policy, states, None)
        blocks = states.chunk(-(-len(states) // _BLOCK))
        return torch.cat([_choose(problem, policy, block, None) for block in blocks])

    return ActionCache(decide)


def _choose(
    problem: "Simulation", policy: Policy, states: Tensor, randomness: Randomness | None
) -> Tensor:
    distribution = call_policy(policy, problem.observe(states))
    return problem.action_space.choose(distribution, problem.masks(states), randomness)
