"""What the library asks of a policy: a module from observations to a distribution."""

import itertools
import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Normal

from torchsa.core.errors import InputError
from torchsa.numerics.generators import drawing, unwrapped

Policy = Callable[[Tensor], Distribution]


class Actions(Protocol):
    num_actions: int | None
    action_size: int | None


def act(policy: Policy, observations: Tensor, masks: Tensor | None = None) -> Distribution:
    """The policy's distribution for a batch of observations, moved to its device and precision.

    With `masks` it is conditioned on the allowed actions.
    """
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
    if masks is None:
        return distribution
    chances = action_probabilities(distribution)
    if masks.shape != chances.shape or not masks.any(-1).all():
        raise InputError(
            f"an action mask must have one entry for each of the policy's {chances.shape[-1]} "
            "actions, and allow at least one"
        )
    # If the policy gives all the allowed actions no chance at all, they share alike.
    return Categorical(probs=(chances + 1e-30) * masks.to(chances.device), validate_args=False)


def draw_actions(
    distribution: Distribution,
    space: Actions,
    generator: torch.Generator,
    shared: tuple[Tensor, int] | None = None,
) -> Tensor:
    """One action a row. `shared` puts the rows in numbered groups, with common random numbers."""

    def random(source: Callable[..., Tensor], like: Tensor) -> Tensor:
        if shared is None:
            return source(like.shape, generator=generator).to(like)
        return (
            source(shared[1], *like.shape[1:], generator=generator)
            .index_select(0, shared[0])
            .to(like)
        )

    if space.num_actions:
        sums = action_probabilities(distribution).cumsum(-1)
        if sums.shape[1:] != (space.num_actions,):
            raise InputError(
                f"the problem has {space.num_actions} actions, but the policy's probabilities have "
                f"shape {list(sums.shape)}"
            )
        _check_numbers(sums)
        return (sums <= random(torch.rand, sums[:, -1:]) * sums[:, -1:]).sum(1)
    if isinstance(family := unwrapped(distribution), Normal):
        actions = torch.addcmul(family.loc, family.scale, random(torch.randn, family.loc))
    else:
        with drawing(generator, distribution):
            actions = distribution.sample()
    if (
        not actions.is_floating_point()
        or actions.ndim == 0
        or actions[0].numel() != space.action_size
    ):
        raise InputError(
            f"the problem takes {space.action_size} real numbers an action, but the policy's "
            f"{type(family).__name__} gives shape {list(actions.shape)}; use a GaussianPolicy"
        )
    _check_numbers(actions)
    return actions


def _check_numbers(values: Tensor) -> None:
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
        chance = (
            distribution.probs.squeeze(-1) if distribution.probs.ndim == 2 else distribution.probs
        )
        return torch.stack([1 - chance, chance], -1)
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
    _check_numbers(table)
    return table
