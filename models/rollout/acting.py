"""From a simulator's states to actions, and from those to its next states."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsa.actions import Numbered, Randomness
from torchsa.core.memory import Recurrence, unmarked
from torchsa.core.policy import Policy
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.models.rollout.dynamics import Dynamics, Step
from torchsa.numerics.threads import in_blocks

_WEIGHTS_A_WORK = 20_000
"""With fewer, a call's time goes on other things than arithmetic."""


class Actor:
    """A policy on a simulator: observe, mask, and choose.

    Args:
        greedy: take the likeliest actions, as a policy that is marked `Likeliest` always does.
    """

    def __init__(self, dynamics: Dynamics, policy: Policy, greedy: bool = False) -> None:
        self.dynamics = dynamics
        self.recurrence = Recurrence(policy)
        self.greedy = greedy or self.recurrence.is_likeliest
        self.policy = unmarked(policy)

    @property
    def work(self) -> float:
        """What asking the policy about one state counts for in a budget."""
        weights = self.policy.parameters() if isinstance(self.policy, nn.Module) else ()
        return max(1, sum(map(torch.numel, weights)) / _WEIGHTS_A_WORK)

    @property
    def is_function(self) -> bool:
        """Whether the action depends on the state alone, and so may be remembered."""
        return self.greedy and not self.recurrence.remembers

    @property
    def draws_by_state(self) -> bool:
        """Whether it draws one numbered action, by chances that may be remembered for the state."""
        is_steady = self.reentrant or (
            isinstance(self.policy, nn.Module) and not self.policy.training
        )
        is_numbered = isinstance(self.dynamics.action_space, Numbered)
        return is_steady and is_numbered and not (self.greedy or self.recurrence.remembers)

    @property
    def reentrant(self) -> bool:
        """Whether threads may call the policy at once. The library's own allows it."""
        if type(self.policy) is not DecisionPolicy or torch.is_autocast_enabled("cpu"):
            return False
        return next(self.policy.parameters()).is_cpu

    def __call__(
        self, states: Tensor, memory: Tensor | None, randomness: Randomness
    ) -> tuple[Tensor, Tensor | None]:
        """The actions, and the policy's memory afterwards."""
        distribution, memory = self.recurrence(self.dynamics.observe(states), memory)
        return self.choose(distribution, self.dynamics.masks(states), randomness), memory

    def choose(
        self, distribution: Distribution, masks: Tensor | None, randomness: Randomness | None
    ) -> Tensor:
        draws = None if self.greedy else randomness
        return self.dynamics.action_space.choose(distribution, masks, draws)

    def decide(self, states: Tensor) -> Tensor:
        """The actions in any number of states, if the actor `is_function`."""
        return self._in_blocks(states, lambda law, masks: self.choose(law, masks, None))

    def chances(self, states: Tensor) -> Tensor:
        """``[states, actions]``, if the actor `draws_by_state`."""
        space: Any = self.dynamics.action_space
        return self._in_blocks(states, space.chances)

    def _in_blocks(
        self, states: Tensor, read: Callable[[Distribution, Tensor | None], Tensor]
    ) -> Tensor:
        observations = self.dynamics.observe(states)
        masks = self.dynamics.masks(states)

        def block(rows: slice) -> Tensor:
            distribution, _ = self.recurrence(observations[rows], None)
            return read(distribution, None if masks is None else masks[rows])

        return in_blocks(block, len(states), self.reentrant)


class Systems:
    """A batch of systems under one actor. Whatever follows a policy in torch steps these.

    Attributes:
        memory: the policy's, with a row for each system; or None if it has none.
    """

    def __init__(self, actor: Actor, states: Tensor, memory: Tensor | None = None) -> None:
        self.actor = actor
        self.states = states
        self.memory = actor.recurrence.initial(len(states)) if memory is None else memory

    def step(self, noise: Tensor, randomness: Randomness, actions: Tensor | None = None) -> Step:
        """With `actions` the policy only watches."""
        if actions is None or self.memory is not None:
            chosen, self.memory = self.actor(self.states, self.memory, randomness)
            actions = chosen if actions is None else actions
        step = self.actor.dynamics.apply(self.states, actions, noise)
        self.states = step.reached
        return step

    def keep(self, rows: Tensor) -> None:
        self.states = self.states.index_select(0, rows.to(self.states.device))
        if self.memory is not None:
            self.memory = self.memory.index_select(0, rows.to(self.memory.device))

    def restart(self, which: Tensor, generator: torch.Generator) -> None:
        """Begin new episodes where `which` is True."""
        reset = self.actor.dynamics.reset
        if which.device.type != "cpu":  # to count them would wait for the device
            fresh = reset(len(which), generator)
            self.states = fresh.where(which.view(-1, *[1] * (fresh.ndim - 1)), self.states)
        elif count := int(which.sum()):
            self.states = self.states.index_put((which,), reset(count, generator))
        self.memory = self.actor.recurrence.restarted(self.memory, which)
