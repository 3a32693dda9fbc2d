"""The states that a policy visits, what it does there, and what a mistake would cost."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.path import Path, closed_after
from torchsa.core.policy import Policy
from torchsa.models.problem import Problem
from torchsa.trainers.shipping.tree_policy import Entry, nearest_to

_ROWS = 2**15
_DEAR_ROWS = 2**12
"""For a live system, or a step in Python."""
_MOST_NUMBERS = 2**22
_STEPS = 128
_WARM_UP = 1024
_HORIZON = 64
_FORCED = 10
"""The weight of a state that allows one action, beside the mean: a rule must not break the mask."""
_LEAST = 1e-3


class Visited(NamedTuple):
    """A row for each distinct pair of an observation and an action."""

    observations: Tensor
    actions: Tensor
    """``[rows, numbers]``, in float64."""
    masks: Tensor | None
    counts: Tensor
    steps: Tensor
    """For each step of the flattened path, its row."""


def follow(problem: Problem, policy: Policy, seed: int) -> Path:
    is_dear = problem.live or problem.step_work > 1
    width = problem.numbers_observed
    rows = max(_STEPS, min(_DEAR_ROWS if is_dear else _ROWS, _MOST_NUMBERS // width))
    steps = min(rows, max(_STEPS, problem.time_limit or 0, rows // 4 if problem.live else 0))
    sampler = problem.sampler(policy, seed=seed, chains=problem.fixed_chains or rows // steps)
    with closed_after(sampler):
        for _ in range(_WARM_UP // steps if problem.discount is None and not problem.live else 0):
            sampler.sample(steps)
        return sampler.sample(steps)


def distinct(problem: Problem, path: Path) -> Visited:
    observations = path.observations.flatten(0, 1)
    actions = path.space.for_simulator(path.actions.flatten(0, 1), observations)
    actions = actions.reshape(len(actions), -1).double()
    both = torch.cat([observations.reshape(len(actions), -1).double(), actions], 1)
    found = np.unique(
        both.numpy(), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    first, steps, counts = map(torch.from_numpy, found[1:])
    masks = None if path.masks is None else path.masks.flatten(0, 1)[first]
    if masks is None and problem.mask is not None:
        masks = problem.mask[observations[first]]
    return Visited(observations[first], actions[first], masks, counts, steps.flatten())


def allowed(problem: Problem, visited: Visited, actions: Tensor) -> Tensor:
    """In each of the rows, the nearest action that is allowed."""
    space = problem.action_space
    chosen = space.choose(nearest_to(space, actions), visited.masks, None)
    return space.for_simulator(chosen, actions).reshape(actions.shape).double()


def weights_of(problem: Problem, path: Path, visited: Visited, column: int, entry: Entry) -> Tensor:
    """For each row, its visits times what it costs to miss this entry of the action by a step.

    Phantoms go a step up and a step down, and then follow the policy. Under limits, each
    constraint's cost counts as much as the cost. A system that cannot branch has equal costs.
    """
    actions = visited.actions
    step = torch.zeros(actions.shape[1], dtype=torch.float64)
    step[column] = 1 if entry.whole else actions[:, column].std(correction=0) / 4
    up, down = (allowed(problem, visited, actions + move) for move in (step, -step))
    tried = torch.stack([actions, up, down], 1)
    others = (tried[:, 1:] != actions[:, None]).any(2).sum(1)
    costs = torch.ones(len(actions), dtype=torch.float64)
    if path.branch is not None and not problem.copies_itself and others.any():
        firsts = tried[visited.steps].to(path.actions).view(-1, 3, *path.actions.shape[2:])
        excess = path.branch(torch.arange(len(firsts)), firsts, _HORIZON).excess(path)
        sums = excess.new_zeros(len(excess), len(actions), 3).index_add(1, visited.steps, excess)
        sizes = sums.abs().sum(2) / others.clamp(min=1)
        totals = sizes.sum(1, keepdim=True)
        costs = (sizes / totals.where(totals > 0, 1)).mean(0) * len(firsts) / visited.counts
    return visited.counts * (costs + _LEAST).where(others > 0, _FORCED)
