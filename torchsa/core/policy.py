"""What the library asks of a policy: a module from observations to a distribution."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from torchsa.core.checks import as_tensor, require
from torchsa.core.errors import InputError
from torchsa.core.families import check_actions, given_as, table_of
from torchsa.core.modes import fresh_casts, widened

Policy = Callable[[Tensor], Any]
"""A policy gives a distribution. A rule, which may stand in for one, gives the actions."""


class Certain(Distribution):
    """A rule's actions, as the distribution that takes them for sure."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, actions: Tensor) -> None:
        super().__init__(actions.shape[:1], actions.shape[1:], validate_args=False)
        self.actions = actions

    @property
    def mode(self) -> Tensor:
        return self.actions

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.actions.expand(self._extended_shape(sample_shape))


@dataclass(frozen=True)
class Likeliest:
    """Marks a policy whose likeliest actions are to be taken. A simulator can then cache them."""

    policy: Policy

    def __call__(self, observations: Tensor) -> Distribution:
        return call_policy(self.policy, observations)


class HoldsTable:
    """A policy that can give all its probabilities, for less than it costs to ask about them."""

    def own_table(self) -> Tensor | None:
        """``[states, actions]``; or None if a call might give others."""
        raise NotImplementedError


def call_policy(policy: Policy, observations: Tensor) -> Distribution:
    """The policy's distribution for a batch of observations."""
    if hasattr(policy, "initial_memory"):
        raise InputError(
            "a policy with memory needs a simulator or an environment, and an estimator that "
            "follows its paths; a table of its actions does not exist"
        )
    return as_distribution(invoke(policy, observations), observations)


def invoke(policy: Callable[..., Any], observations: Tensor, **memory: Any) -> Any:
    """What the policy returns, once the observations are on its device and in its precision."""
    observations = _moved_to(policy, observations)
    try:
        with fresh_casts():
            return policy(observations, **memory)
    except (IndexError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"the policy failed on observations of shape {list(observations.shape)} and type "
            f"{observations.dtype}: {str(error)[:300]}"
        ) from error


def as_distribution(distribution: Any, observations: Tensor) -> Distribution:
    """What a policy or a rule gave for these observations, as a distribution."""
    if isinstance(distribution, Tensor | np.ndarray | list):
        actions = as_tensor(distribution, "a rule's actions")
        if actions.shape[:1] != observations.shape[:1]:
            raise not_actions(actions, f"an action for each of the {len(observations)} rows")
        return Certain(actions)
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"a policy must return a torch distribution, not {type(distribution).__name__}; "
            "for example, return torch.distributions.Categorical(logits=...)"
        )
    return distribution


def not_actions(given: Tensor, wanted: str) -> InputError:
    return InputError(
        f"a policy must return a torch distribution, and a rule {wanted}, but this one gave a "
        f"tensor of shape {list(given.shape)}; for logits, return Categorical(logits=...)"
    )


def numbered_actions(values: Tensor, count: int) -> Tensor:
    """A rule's choices, as ``[rows]`` whole numbers below `count`."""
    if values.numel() != len(values):
        raise not_actions(values, "one whole number a row")
    whole = values.reshape(-1).long()
    wrong = (whole != values.reshape(-1)) | (whole < 0) | (whole >= count)
    if wrong.any():
        raise InputError(
            f"the rule chose {values[wrong][0].item():g}, but the actions are the whole numbers "
            f"from 0 to {count - 1}; round it, and clamp it to that range"
        )
    return whole


def _moved_to(policy: Policy, observations: Tensor) -> Tensor:
    """Always a copy, since a policy or a rule may write to its input."""
    if isinstance(policy, nn.Module):
        for tensor in itertools.chain(policy.parameters(), policy.buffers()):
            if tensor.is_floating_point():
                dtype = tensor.dtype if observations.is_floating_point() else None
                return observations.to(tensor.device, dtype, copy=True)
    return observations.clone()


def check_output(values: Tensor) -> None:
    total = widened(values.detach()).sum()
    require(
        total - total == 0,  # quicker than isfinite
        lambda: (
            "the policy's output holds NaN or infinity; check that the states stay finite, or "
            "lower the step size and start again"
        ),
    )


def action_probabilities(distribution: Distribution) -> Tensor:
    """``[..., actions]`` for a distribution over the actions 0, 1, ..."""
    if isinstance(distribution, Categorical):
        return distribution.probs
    if isinstance(distribution, Bernoulli):
        table = table_of(distribution)
        return table.squeeze(1) if table.ndim == 3 else table
    raise InputError(
        "for a finite set of actions the policy must return Categorical or Bernoulli, "
        f"not {type(distribution).__name__}"
    )


def action_logits(distribution: Distribution) -> Tensor:
    """The logarithms of `action_probabilities`, up to a constant a row, in float32 or better.

    Torch clamps those that it works out from probabilities at about -16, which loses their order.
    """
    given = given_as(distribution)
    if given == "logits" and isinstance(distribution, Categorical):
        return widened(distribution.logits)
    if given == "logits" and isinstance(distribution, Bernoulli):
        odds = widened(distribution.logits).reshape(-1)
        return torch.stack([torch.zeros_like(odds), odds], -1)
    return widened(action_probabilities(distribution)).clamp(min=1e-30).log()


def policy_table(policy: Policy, num_states: int, num_actions: int | None = None) -> Tensor:
    """``[states, actions]``: the policy evaluated once on every state, differentiably.

    A rule will do too, if `num_actions` is given.
    """
    table = policy.own_table() if isinstance(policy, HoldsTable) else None
    if table is None or len(table) != num_states:
        table = _asked_table(policy, num_states, num_actions)
    check_output(table)
    return table


def _asked_table(policy: Policy, num_states: int, num_actions: int | None) -> Tensor:
    distribution = call_policy(policy, torch.arange(num_states))
    if isinstance(distribution, Certain) and num_actions is not None:
        actions = numbered_actions(distribution.actions, num_actions)
        return nn.functional.one_hot(actions, num_actions).double()
    check_actions(distribution)
    table = action_probabilities(distribution)
    if table.shape[:-1] != (num_states,):
        raise InputError(
            f"given the {num_states} state numbers, the policy must return one distribution for "
            f"each, but its batch shape is {list(table.shape[:-1])}"
        )
    return table
