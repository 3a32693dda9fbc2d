"""Telling whether a simulator still behaves as it did when its run began."""

import math
import warnings
from typing import Any

from torch import nn

from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.models.problem import Problem


def signature_of(problem: Problem) -> list[float] | None:
    """The mean sizes of the costs, actions and observations, under one fixed random policy."""
    policy: nn.Module
    if problem.parts is not None:
        policy = SharedPolicy(problem, seed=0)
    elif problem.can_look_ahead and (problem.num_actions or problem.action_size):
        sizes: Any = {"action_size": problem.action_size, "bounds": problem.action_bounds}
        policy = DecisionPolicy(
            problem.observation_size, problem.num_actions, hidden=(), **sizes, seed=0
        )
    else:
        return None
    for param in policy.parameters():
        param.data.zero_()
    try:
        path = problem.glimpse(policy, seed=0)
    except Exception:  # random actions may lead where the user's own policy never does
        return None
    columns = *path.all_costs, path.actions, path.observations
    return [column.double().abs().mean().item() for column in columns]


def warn_of_change(stored: list[float] | None, present: list[float] | None, logdir: Any) -> None:
    """Another machine may draw or round differently, so this is no ground to refuse the run."""
    pairs = zip(stored or [], present or [], strict=False)
    if not all(math.isclose(*pair, rel_tol=1e-5) for pair in pairs):
        warnings.warn(
            f"the simulator has changed since the run in {logdir} was saved: the same random "
            "actions now give other costs or states. That run's policy and step size suit the old "
            "one, so start a new run, unless the change is small",
            stacklevel=6,
        )
