"""What the library asks of a policy: a module from observations to a distribution."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from torchsa._errors import InputError

Policy = Callable[[Tensor], Distribution]


def act(policy: Policy, observations: Tensor) -> Distribution:
    """The policy's distribution for a batch of observations, moved to its device and precision."""
    if isinstance(policy, nn.Module):
        tensors = itertools.chain(policy.parameters(), policy.buffers())
        if (like := next((t for t in tensors if t.is_floating_point()), None)) is not None:
            floating = observations.is_floating_point()
            observations = observations.to(like if floating else like.device)
    try:
        distribution = policy(observations)
    except (IndexError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"the policy failed on observations of shape {list(observations.shape)} and type "
            f"{observations.dtype}: {str(error)[:300]}"
        ) from error
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"a policy must return a torch distribution, not {type(distribution).__name__}; "
            "for example, return torch.distributions.Categorical(logits=...)"
        )
    return distribution


def action_probabilities(distribution: Distribution) -> Tensor:
    """``[..., actions]`` for a distribution over the actions 0, 1, ..."""
    if isinstance(distribution, Categorical):
        return distribution.probs
    if isinstance(distribution, Bernoulli):
        return torch.stack([1 - distribution.probs, distribution.probs], -1)
    raise InputError(
        "for a finite set of actions the policy must return Categorical or Bernoulli, "
        f"not {type(distribution).__name__}"
    )


def policy_table(policy: Policy, num_states: int) -> Tensor:
    """``[states, actions]``: the policy evaluated once on every state, differentiably."""
    table = action_probabilities(act(policy, torch.arange(num_states)))
    if table.shape[:-1] != (num_states,):
        raise InputError(
            f"given the {num_states} state numbers, the policy must return one distribution for "
            f"each, but its batch shape is {list(table.shape[:-1])}"
        )
    if table.sum().isnan():
        raise InputError("the policy's probabilities hold NaN; lower the step size and start again")
    return table
