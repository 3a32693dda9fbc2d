"""What the estimators that read a path have in common."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from torchsa.actions.densities import check_unclamped
from torchsa.core.checks import check_finite, check_indices, first
from torchsa.core.errors import InputError
from torchsa.core.families import given_as, table_of
from torchsa.core.memory import Recurrence
from torchsa.core.modes import eager, widened
from torchsa.core.path import Path, Restarter
from torchsa.core.policy import HoldsTable, Policy, policy_table
from torchsa.core.surrogate import surrogate
from torchsa.estimators.critic import Critic
from torchsa.estimators.vetting import Vetting, warn_of_zeros


class Estimate(NamedTuple):
    """What one kind of phantom makes of a finite path."""

    value: Tensor
    """``[kinds]``: the estimated costs."""
    weights: Tensor
    """``[kinds, states, actions]``: their estimated derivatives in the policy's probabilities."""
    started: int
    unmet: int


class Estimator(ABC):
    """A gradient estimator: it turns a policy, and a path of it, into a surrogate loss.

    A subclass writes `estimate`. The base class checks the path, adds a cost's own dependence on
    the parameters, and saves `state`. `train` and `compare` then accept it.

    Attributes:
        state: a dictionary of what it remembers of earlier batches: tensors and built-in values.
        simulated_steps: how many steps its phantoms have simulated since it was made.
    """

    def __init__(self, critic: Critic | None = None) -> None:
        if critic is not None and not isinstance(critic, Critic):
            raise InputError(f"critic must be a torchsa.Critic(), not {critic!r}")
        self.critic = critic
        self.state: dict[str, Any] = {}
        self.simulated_steps = 0

    @cached_property
    def _vetting(self) -> Vetting:
        return Vetting()

    @eager
    def __call__(self, policy: Policy, path: Path) -> Tensor:
        """A scalar; with constraint costs, a vector of the cost and then each constraint."""
        if not isinstance(path, Path):
            raise InputError(
                f"call estimator(policy, path) with a Path from sampler.sample(steps), "
                f"not {type(path).__name__}"
            )
        path = path.on_host()
        check_finite(path.costs, "the path's costs")
        if path.constraint_costs is not None:
            check_finite(path.all_costs[1:], "the path's constraint costs")
        with self._vetting(policy, path):
            value, linear = self.estimate(policy, path)
        if torch.is_grad_enabled() and isinstance(path.branch, Restarter):
            path = path.branch.attached(path)
        if path.all_costs.requires_grad:  # the cost's own dependence on the parameters
            linear = linear + path.mean_costs().to(linear)
        if self.critic:
            linear = linear + self.critic.own_loss() * (torch.arange(len(linear)) == 0).to(linear)
        loss = surrogate(value, linear)
        return loss.squeeze(0) if path.constraint_costs is None else loss

    @abstractmethod
    def estimate(self, policy: Policy, path: Path) -> tuple[Tensor, Tensor]:
        """The estimated costs, and a tensor that has their estimated gradients.

        Each is a vector: the cost, then each constraint.
        """

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last estimate, which `train` logs under ``gradient/``."""
        return {"critic_loss": self.critic.loss} if self.critic else {}

    def __repr__(self) -> str:
        given = {name: getattr(self, name, None) for name in signature(type(self)).parameters}
        arguments = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def state_dict(self) -> dict[str, Any]:
        """What the estimator remembers of earlier batches."""
        state = dict(self.state)
        if self.simulated_steps:
            state["simulated_steps"] = self.simulated_steps
        if self.critic:
            state["critic"] = self.critic.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = dict(state)
        self.simulated_steps = self.state.pop("simulated_steps", 0)
        if self.critic:
            self.critic.load_state_dict(self.state.pop("critic"))


def checked_table(policy: Policy, path: Path) -> Tensor:
    """The policy's table on a finite path, whose states and actions must all lie inside it."""
    assert path.num_states is not None
    table = policy_table(policy, path.num_states)
    check_numbered(path, *table.shape)
    return table


def check_numbered(path: Path, states: int, actions: int) -> None:
    """Compiled loops check no index, so a path is checked before it reaches one."""
    for name, size in ("observations", states), ("next_observations", states), ("actions", actions):
        values = getattr(path, name)
        values = values.long() if values.dtype == torch.bool else values
        if values.is_floating_point() or values.ndim != 2:
            raise InputError(
                f"for a table, a path's {name} must be one integer a step, of shape [chains, steps]"
            )
        check_indices(values, f"the path's {name}", size, "pass the policy that sampled the path")


def distribution_at(
    policy: Policy, path: Path, steps: Tensor | slice = slice(None)
) -> Distribution:
    """The policy's distribution over the allowed actions, at some steps of the flattened path."""
    observations = path.observations.flatten(0, 1)[steps]
    if path.num_states is None:
        recurrence = Recurrence(policy)
        distribution, _ = recurrence(observations, recurrence.replay(path, steps))
    else:
        table = checked_table(policy, path)
        rows = table.index_select(0, observations.to(table.device, torch.int64))
        distribution = Categorical(probs=rows, validate_args=False)
    if path.masks is None:
        return distribution
    return path.space.restrict(distribution, path.masks.flatten(0, 1)[steps])


def log_probabilities(policy: Policy, path: Path) -> Tensor:
    """Of each action taken, as one flat vector."""
    actions = path.actions.flatten(0, 1)
    if path.num_states is not None and path.masks is None:
        table = checked_table(policy, path)
        if not isinstance(policy, HoldsTable):
            warn_of_zeros(table)
        pairs = (path.observations.flatten().long() * table.shape[1] + actions).to(table.device)
        result = table.double().flatten().gather(0, pairs).log().to(widened(table).dtype)
    else:
        distribution = distribution_at(policy, path)
        check_unclamped(distribution, actions)
        if isinstance(distribution, Categorical | Bernoulli) and given_as(distribution) == "probs":
            warn_of_zeros(table_of(distribution))
        result = path.space.log_prob(distribution, actions)
    if not math.isfinite(result.sum(dtype=torch.float64).item()):
        raise InputError(
            f"the action at step {first(~result.isfinite())[0]} is impossible under this policy; "
            "pass the policy that sampled the path"
        )
    return result


def weigh(probabilities: Tensor, weights: Tensor) -> Tensor:
    """Sum ``weights[kind] * probabilities`` for each kind of cost, in float64."""
    total = weights.to(probabilities.device).flatten(1) @ probabilities.double().flatten()
    return total.to(widened(probabilities).dtype)
