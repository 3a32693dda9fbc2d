"""A table of Q-factors, which is also the policy that is greedy in them."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchsa.core.checks import action_mask, check_size, integer, number


class QFactors(nn.Module):
    """A Q-table: ``values[state, action]`` is the cost of an action and of acting well after it.

    As a policy it is ε-greedy: it shares a chance `exploration` among all the allowed actions, and
    the rest among those of least cost.

    >>> q = QFactors(1, 2, exploration=0.5)
    >>> q.values[0, 0] = 1
    >>> q(torch.tensor([0])).probs.tolist()
    [[0.25, 0.75]]
    """

    values: Tensor
    mask: Tensor

    def __init__(
        self, num_states: int, num_actions: int, *, mask: Any = None, exploration: float = 0.3
    ) -> None:
        super().__init__()
        num_states = integer(num_states, "num_states")
        num_actions = integer(num_actions, "num_actions")
        check_size(num_states * num_actions, "the table", "Use a neural policy.")
        self.exploration = number(exploration, "exploration", 0, 1)
        self.register_buffer("values", torch.zeros(num_states, num_actions, dtype=torch.float64))
        self.register_buffer("mask", action_mask(mask, num_states, num_actions))

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        states, actions = self.values.shape
        return {"num_states": states, "num_actions": actions, "exploration": self.exploration}

    def forward(self, states: Tensor) -> Categorical:
        allowed = self.mask[states]
        values = self.values[states].masked_fill(~allowed, torch.inf)
        best = values == values.amin(-1, keepdim=True)
        greedy = _uniform_over(best.to(values))
        exploring = _uniform_over(allowed.to(values))
        return Categorical(probs=greedy.lerp(exploring, self.exploration), validate_args=False)


def _uniform_over(indicator: Tensor) -> Tensor:
    return indicator / indicator.sum(-1, keepdim=True)
