"""From a simulator's states to actions: observe, mask, and ask the policy."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.policy import Certain, Likeliest, Policy, call_policy
from torchsa.models.simulators.action_cache import ActionCache

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

Actor = Callable[[Tensor, Randomness], Tensor]

_BOLD_CHAINS = 2
"""One chain in so many takes candidates when it explores."""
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


def exploring_actor(problem: "Simulation", policy: Policy) -> Actor:
    """Draws; but some chains take a candidate of `Lookahead`'s, however unlikely it is.

    A sharp policy would otherwise never learn what to do after such an action, which would then
    look worse than it is for good.
    """
    space = problem.action_space

    def explore(states: Tensor, randomness: Randomness) -> Tensor:
        distribution = call_policy(policy, problem.observe(states))
        masks = problem.masks(states)
        actions = space.choose(distribution, masks, randomness)
        if space.continuous or isinstance(distribution, Certain):
            return actions
        if masks is not None:
            distribution = space.restrict(distribution, masks)
        candidates = space.candidates(distribution, randomness.generator)
        column = torch.randint(candidates.shape[1], (len(states),), generator=randomness.generator)
        bold = torch.arange(0, len(states), _BOLD_CHAINS)
        return actions.index_put((bold,), candidates[bold, column[bold]].to(actions))

    return explore


def _choose(
    problem: "Simulation", policy: Policy, states: Tensor, randomness: Randomness | None
) -> Tensor:
    distribution = call_policy(policy, problem.observe(states))
    return problem.action_space.choose(distribution, problem.masks(states), randomness)
