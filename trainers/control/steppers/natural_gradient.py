"""Natural-gradient steps for a tabular policy, on any torch optimizer."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import number
from torchsa.core.errors import InputError
from torchsa.models.policies.tabular import TabularPolicy

_SCALE_MEMORY = 0.9
_LARGEST_ADVANTAGE = 2.0
_FADE_STEPS = 15
_LEAST_FLOOR = 1e-6


class NaturalGradient:
    """Wraps an optimizer's step so that a table learns at one pace in every state.

    A plain gradient is small wherever a state or an action is rare, so a softmax saturates before
    it has found the best action. This replaces it by each action's advantage, in units of that
    state's recent spread of advantages. A step of size ε then changes a log-probability by about
    ε, whatever the unit of the cost.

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
        self._policy, self._optimizer = policy, optimizer
        self._floor, self._entropy = number(floor, "floor", 0, 1), number(entropy, "entropy", 0)
        mask = policy.parametrization.mask
        allowed = (
            torch.ones_like(policy.probabilities()) if mask is None else mask.to(policy.weight)
        )
        self._uniform = allowed / allowed.sum(1, keepdim=True)
        self._steps = 0
        self._spread = self._uniform.new_zeros(len(allowed), 2, dtype=torch.float64)

    def step(self) -> None:
        """Call in place of ``optimizer.step()``, after ``loss.backward()``."""
        weight, parametrization = self._policy.weight, self._policy.parametrization
        if weight.grad is None:
            raise InputError("the policy has no gradient; call loss.backward() first")
        fisher = parametrization.fisher(weight.detach())
        table, flow = torch.autograd.functional.jvp(
            parametrization, weight.detach(), _divide(weight.grad, fisher)
        )
        direction = self._normalised(_divide(flow, table), table)
        direction += self._faded(self._entropy) * table.where(table > 0, 1).log()
        (pulled_back,) = torch.autograd.grad(parametrization(weight), weight, direction)
        weight.grad = _divide(pulled_back, fisher)
        self._optimizer.step()
        self._steps += 1
        with torch.no_grad():
            least = self._least()
            above = (self._policy.probabilities() - least).clamp(min=0)
            spare = 1 - least.sum(1, keepdim=True)
            self._policy.set_probabilities(
                least + spare * _divide(above, above.sum(1, keepdim=True))
            )

    @torch.no_grad()
    def without_floor(self) -> Tensor:
        """The policy's probabilities, less what the floor keeps for exploring."""
        table = self._policy.probabilities()
        least = self._least()
        kept = table * ((table > 2 * least) | (table >= table.amax(1, keepdim=True) / 2))
        return kept / kept.sum(1, keepdim=True)

    def _normalised(self, advantage: Tensor, table: Tensor) -> Tensor:
        variance = (table * advantage.double().square()).sum(1)
        seen = (variance > 0).double()
        news = torch.stack([variance, seen], 1)
        self._spread.lerp_(news, (1 - _SCALE_MEMORY) * seen[:, None])
        spread = _divide(self._spread[:, :1], self._spread[:, 1:]).sqrt()
        return _divide(advantage, spread).clamp(-_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE).to(table)

    def _faded(self, start: float) -> float:
        return start / (1 + self._steps / _FADE_STEPS) ** 2

    def _least(self) -> Tensor:
        return self._uniform * max(self._faded(self._floor), _LEAST_FLOOR)

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._steps, "spread": self._spread.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]
        self._spread.copy_(state["spread"])


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0.0)
