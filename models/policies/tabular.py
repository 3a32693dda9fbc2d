"""A policy with its own row of probabilities for each state."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchsa.core.checks import action_mask, as_distributions, check_shape, check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.core.policy import HoldsTable
from torchsa.models.policies.masking import under_mask
from torchsa.models.policies.parametrizations import by_name


class TabularPolicy(nn.Module, HoldsTable):
    """A table of action probabilities, uniform at first. Its one parameter is `weight`.

    Args:
        parametrization: ``"exponential"`` or ``"spherical"``.
        mask: ``[states, actions]``, False where an action is not allowed.

    >>> policy = TabularPolicy(2, 2, mask=[[True, True], [False, True]])
    >>> policy(torch.tensor([0, 1])).probs.tolist()
    [[0.5, 0.5], [0.0, 1.0]]
    """

    def __init__(
        self,
        num_states: int,
        num_actions: int,
        parametrization: str = "exponential",
        *,
        mask: Any = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.num_states = integer(num_states, "num_states")
        self.num_actions = integer(num_actions, "num_actions")
        check_size(self.num_states * self.num_actions, "the table", "Use a neural policy.")
        allowed = action_mask(mask, self.num_states, self.num_actions)
        mask = None if mask is None else allowed
        self._arguments = {
            "num_states": self.num_states,
            "num_actions": self.num_actions,
            "parametrization": parametrization,
            "mask": mask,
        }
        self.parametrization = by_name(parametrization, mask)
        uniform = nn.functional.normalize(allowed.to(dtype), p=1)
        self.weight = nn.Parameter(self.parametrization.right_inverse(uniform))

    @classmethod
    def from_probabilities(
        cls, table: Any, parametrization: str = "exponential", *, mask: Any = None
    ) -> "TabularPolicy":
        """The policy with ``table[state, action]``, in the table's own precision."""
        rows = as_distributions(table, "table").detach()
        if rows.ndim != 2:
            raise InputError(f"table must have shape [states, actions], not {list(rows.shape)}")
        num_states, num_actions = rows.shape
        policy = cls(num_states, num_actions, parametrization, mask=mask, dtype=rows.dtype)
        policy.to(rows.device)
        policy.set_probabilities(rows)
        return policy

    def probabilities(self) -> Tensor:
        """``[states, actions]``, differentiable."""
        return self.parametrization(self.weight)

    def own_table(self) -> Tensor | None:
        plain = getattr(self.forward, "__func__", None) is TabularPolicy.forward
        hooked = self._forward_hooks or self._forward_pre_hooks or self._backward_hooks
        return self.probabilities() if plain and not hooked else None

    def set_probabilities(self, table: Tensor) -> None:
        check_shape(table, "table", states=self.num_states, actions=self.num_actions)
        weight = self.parametrization.right_inverse(table.detach())
        assign([self.weight], [weight])

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self._arguments

    def remember_mask(self, mask: Tensor) -> None:
        """Give no chance to what ``mask[state, action]`` forbids."""
        table = self.probabilities().detach()
        allowed = mask.to(table.device)
        if self.parametrization.mask is not None:
            allowed = allowed & self.parametrization.mask
        kept = (table + torch.finfo(table.dtype).tiny) * allowed
        self.set_probabilities(kept / kept.sum(1, keepdim=True))

    def forward(self, states: Tensor, mask: Any = None) -> Categorical:
        """`mask` is ``[rows, actions]``, True where an action is allowed."""
        chances = self.probabilities()[states]
        return under_mask(Categorical(probs=chances, validate_args=False), mask)
