"""Natural-gradient steps for a tabular policy, on any torch optimizer."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import number
from torchsa.core.errors import InputError
from torchsa.models.policies.tabular import TabularPolicy

_SCALE_MEMORY = 0.9
"""A state's spread of advantages is a mean over about ten batches, so it follows the policy."""
_LARGEST_ADVANTAGE = 2.0
"""In spreads. A rare action's advantage is noisy, and one batch must not settle its fate."""
_MOST_FALL = 100.0
_FADE_STEPS = 15
"""Exploration falls to a quarter in so many steps, and to a thousandth in a run of 500."""
_LEAST_FLOOR = 1e-6
"""No allowed action's probability reaches 0, where its gradient would vanish for good."""
_FLOOR_MARGIN = 2
"""An action with at most this many times its floor is taken to be there only to explore."""


class NaturalGradient:
    """Wraps an optimizer's step so that a table learns at one pace in every state.

    A plain gradient is small wherever a state or an action is rare, so a softmax saturates before
    it has found the best action. This replaces it by each action's advantage, in units of that
    state's recent spread of advantages. A step of size ε then changes a log-probability by about
    ε, whatever the unit of the cost.

    To first order, log θ(x, u) ← log θ(x, u) - ε [A(x, u) / σ(x) + τ log θ(x, u)], where A is the
    advantage, σ its spread and τ the weight of the entropy. That the natural gradient of a table is
    its advantage is from Kakade, "A Natural Policy Gradient" (2001).

    Args:
        floor: the share of each state's probability that is spread evenly over its actions at
            first, to explore. It fades as 1/n².
        entropy: the first weight of a pull towards the uniform policy. It fades likewise.
    """

    def __init__(
        self,
        policy: TabularPolicy,
        optimizer: torch.optim.Optimizer,
        *,
        floor: float = 1.0,
        entropy: float = 0.5,
    ) -> None:
        if not isinstance(policy, TabularPolicy):
            raise InputError("NaturalGradient needs a TabularPolicy; give a network to Adam")
        self._policy = policy
        self._optimizer = optimizer
        self._floor = number(floor, "floor", 0, 1)
        self._entropy = number(entropy, "entropy", 0)
        mask = policy.parametrization.mask
        if mask is None:
            allowed = torch.ones_like(policy.probabilities())
        else:
            allowed = mask.to(policy.weight)
        self._uniform = allowed / allowed.sum(1, keepdim=True)
        self._steps = 0
        self._shares: Tensor | None = None
        # For each state, a fading sum of the advantages' variance, and the weight in that sum.
        self._spread = self._uniform.new_zeros(len(allowed), 2, dtype=torch.float64)

    def step(self) -> None:
        """Call in place of ``optimizer.step()``, after ``loss.backward()``."""
        weight = self._policy.weight
        if weight.grad is None:
            raise InputError("the policy has no gradient; call loss.backward() first")
        weight.grad, harmful = self._natural_direction(weight.grad)
        self._optimizer.step()
        self._steps += 1
        self._raise_to_floor(harmful)

    def spare(self, shares: Tensor | None) -> None:
        """Give each pair only this share of its floor, and no more while it is harmful."""
        self._shares = None if shares is None else shares.to(self._uniform)

    @torch.no_grad()
    def without_floor(self) -> Tensor:
        """The policy's probabilities, less what the floor keeps for exploring."""
        table = self._policy.probabilities()
        above_floor = table > _FLOOR_MARGIN * self._least()
        # While the floor is high, a row may have nothing above it.
        near_likeliest = table >= table.amax(1, keepdim=True) / 2
        kept = table * (above_floor | near_likeliest)
        return kept / kept.sum(1, keepdim=True)

    def _natural_direction(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The bracket of the update in the policy's own parameters, and where A is positive."""
        weight = self._policy.weight
        parametrization = self._policy.parametrization
        fisher = parametrization.fisher(weight.detach())
        # Along the natural gradient, each probability changes by itself times its advantage.
        table, change = torch.autograd.functional.jvp(
            parametrization, weight.detach(), _divide(gradient, fisher)
        )
        advantage = _divide(change, table)
        log_table = table.where(table > 0, 1).log()
        direction = self._normalised(advantage, table)
        direction += self._faded(self._entropy) * log_table
        (pulled_back,) = torch.autograd.grad(parametrization(weight), weight, direction)
        return _divide(pulled_back, fisher), advantage > 0

    def _normalised(self, advantage: Tensor, table: Tensor) -> Tensor:
        """Update the spread of each state that the batch saw, and measure advantages in it."""
        counted = advantage.double()
        if self._shares is not None:  # a penalty must not set the unit in which the rest compete
            ordinary = table * (self._shares == 1)
            advantage = advantage - _divide((ordinary * advantage).sum(1), ordinary.sum(1))[:, None]
            counted = advantage.double() * self._shares.sqrt()
        variance = (table * counted.square()).sum(1)
        seen = (variance > 0).double()
        latest = torch.stack([variance, seen], 1)
        self._spread.lerp_(latest, (1 - _SCALE_MEMORY) * seen[:, None])
        if self._shares is not None:  # nor may the memory of when it was still taken
            self._spread[:, 0].clamp_(max=(_MOST_FALL * variance).where(variance > 0, torch.inf))
        summed_variance, total_weight = self._spread.split(1, dim=1)
        spread = _divide(summed_variance, total_weight).sqrt()
        return _divide(advantage, spread).clamp(-_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE).to(table)

    @torch.no_grad()
    def _raise_to_floor(self, harmful: Tensor) -> None:
        """Give each action its floor, and share the rest in proportion to what lay above it."""
        least = self._least()
        above = (self._policy.probabilities() - least).clamp(min=0)
        if self._shares is not None:
            kept = above.masked_fill(harmful & (self._shares < 1), 0)
            above = kept.where(kept.any(1, keepdim=True), self._shares * self._uniform)
        shares = _divide(above, above.sum(1, keepdim=True))
        spare = 1 - least.sum(1, keepdim=True)
        self._policy.set_probabilities(least + spare * shares)

    def _faded(self, start: float) -> float:
        return start / (1 + self._steps / _FADE_STEPS) ** 2

    def _least(self) -> Tensor:
        """``[states, actions]``: the present floor under each probability."""
        floor = self._uniform * max(self._faded(self._floor), _LEAST_FLOOR)
        return floor if self._shares is None else floor * self._shares

    def state_dict(self) -> dict[str, Any]:
        state = {"steps": self._steps, "spread": self._spread.clone()}
        return state if self._shares is None else state | {"shares": self._shares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]
        self._spread.copy_(state["spread"])
        self.spare(state.get("shares"))


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is 0."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)
