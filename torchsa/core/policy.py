"""What the library asks of a policy: a module from observations to a distribution."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from torchsa.core.errors import InputError

Policy = Callable[[Tensor], Distribution]


def call_policy(policy: Policy, observations: Tensor) -> Distribution:
    """The policy's distribution for a batch of observations, moved to its device and precision."""
    observations = _moved_to(policy, observations)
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


def _moved_to(policy: Policy, observations: Tensor) -> Tensor:
    if not isinstance(policy, nn.Module):
        return observations
    for tensor in itertools.chain(policy.parameters(), policy.buffers()):
        if tensor.is_floating_point():
            dtype = tensor.dtype if observations.is_floating_point() else None
            return observations.to(tensor.device, dtype)
    return observations


def check_output(values: Tensor) -> None:
    if not math.isfinite(values.sum().item()):
        raise InputError(
            "the policy's output holds NaN or infinity; check that the states stay finite, or "
            "lower the step size and start again"
        )


def action_probabilities(distribution: Distribution) -> Tensor:
    """``[..., actions]`` for a distribution over the actions 0, 1, ..."""
    if isinstance(distribution, Categorical):
        return distribution.probs
    if isinstance(distribution, Bernoulli):
        chance = distribution.probs
        if chance.ndim == 2:
            chance = chance.squeeze(-1)
        return torch.stack([1 - chance, chance], -1)
    raise InputError(
        "for a finite set of actions the policy must return Categorical or Bernoulli, "
        f"not {type(distribution).__name__}"
    )


def policy_table(policy: Policy, num_states: int) -> Tensor:
    """``[states, actions]``: the policy evaluated once on every state, differentiably."""
    table = action_probabilities(call_policy(policy, torch.arange(num_states)))
    if table.shape[:-1] != (num_states,):
        raise InputError(
            f"given the {num_states} state numbers, the policy must return one distribution for "
            f"each, but its batch shape is {list(table.shape[:-1])}"
        )
    check_output(table)
    return table
