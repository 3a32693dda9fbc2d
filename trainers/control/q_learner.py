"""Q-learning's defaults: on a problem, for `train`, and on a log."""

import copy
import math
from typing import Any

import torch
from torch import nn

from torchsa.core.checks import as_floats, as_mask, as_tensor, integer, number
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import check_numbered
from torchsa.models.policies.q_factors import QFactors
from torchsa.models.problem import Problem
from torchsa.numerics.generators import new_generator
from torchsa.trainers.control.learner import Job, Learner, path_scalars, usual_batches
from torchsa.trainers.control.q_learning import QLearning

_LEAST_EXPLORATION = 0.2
"""Q-learning is off-policy, so exploring does not bias it, and every pair must keep its visits."""
_FADE_STEPS = 20
"""The batches after which ε has halved. Until then the greedy actions are mostly guesses."""
_LEAST_BATCH = 100_000
"""Passes over a short log are joined into about this many rows, to spread each call's overhead."""


def q_factors(problem: Problem, policy: str | nn.Module | None, seed: int) -> nn.Module:
    """The table that Q-learning starts from."""
    if not problem.tabular:
        raise InputError("Q-learning needs numbered states and actions; use the weak derivative")
    if policy is None:
        num_states = problem.observation_size
        num_actions = problem.pairs // num_states
        return QFactors(num_states, num_actions, mask=problem.mask)
    if not isinstance(policy, QFactors):
        raise InputError("Q-learning learns a table of QFactors; leave the policy out")
    return policy


class QLearner(Learner):
    """Sample a batch with the ε-greedy policy, and learn from it by `QLearning`.

    After n batches ε is max(0.2, 1 / (1 + n / 20)). The update is that of Watkins and Dayan,
    "Q-learning" (1992).
    """

    def __init__(self, job: Job) -> None:
        problem = job.problem
        if job.ranks.size > 1:
            raise InputError("Q-learning runs in one process; start it without torchrun")
        if problem.timed:
            raise InputError("Q-learning cannot weigh durations; use the weak derivative")
        if problem.limits is not None:
            raise InputError("Q-learning cannot keep to limits; use the weak derivative")
        chains, self._steps, self.iterations = usual_batches(problem, job.batch_steps)
        self.batch_steps = chains * self._steps
        assert isinstance(job.policy, QFactors)
        self._q = job.policy
        self.may_collapse = not problem.exact
        self.likeliest = False  # it is greedy already, and shares only among ties
        self._learning = QLearning(self._q, monotone=job.monotone)
        self._sampler = problem.sampler(self._q, seed=job.seed, chains=chains)
        self._clock = {"batches": 0}
        self.method = "Q-learning"
        if job.monotone:
            self.method = f"{job.monotone} {self.method}"
        if problem.discount is None:
            self.method = f"relative {self.method}"
        self.state = {
            "q": self._q,
            "learning": self._learning,
            "sampler": self._sampler,
            "clock": self._clock,
        }

    def step(self) -> dict[str, float]:
        fading = 1 / (1 + self._clock["batches"] / _FADE_STEPS)
        self._q.exploration = max(_LEAST_EXPLORATION, fading)
        path = self._sampler.sample(self._steps)
        error = self._learning.update(path)
        self._clock["batches"] += 1
        return {
            "train/cost": path.mean_costs()[0].item(),
            **path_scalars(self._sampler),
            "q/error": error,
            "q/exploration": self._q.exploration,
        }

    def adopt(self, policy: Any, learned: nn.Module) -> None:
        super().adopt(policy, learned)
        policy.exploration = 0.0

    def learned(self) -> nn.Module:
        greedy = copy.deepcopy(self._q)
        greedy.exploration = 0.0
        return greedy


def learn_from_log(
    states: Any,
    actions: Any,
    costs: Any,
    next_states: Any,
    terminated: Any = None,
    *,
    discount: float | None = None,
    num_states: int | None = None,
    num_actions: int | None = None,
    monotone: str | None = None,
    updates: int = 20_000_000,
    seed: int = 0,
) -> QFactors:
    """Q-learning on a table of transitions, given as its columns, in shuffled passes.

    States and actions are numbered from 0. An action that the log never takes in a state is masked
    there. A state that it reaches but never leaves is an error, unless the episode ended.

    >>> learn_from_log([0, 0], [0, 1], [3, 1], [0, 0], discount=0.5, updates=10_000).values.round()
    tensor([[4., 2.]], dtype=torch.float64)
    """
    log = _read_log(states, actions, costs, next_states, terminated, discount)
    if not num_states:
        num_states = int(max(log.observations.max(), log.next_observations.max())) + 1
    if not num_actions:
        num_actions = int(log.actions.max()) + 1
    q = QFactors(num_states, num_actions, exploration=0)
    check_numbered(log, num_states, num_actions)
    _mask_untaken(q, log)

    learning = QLearning(q, monotone=monotone)
    generator = new_generator(seed)
    rows = log.actions.numel()
    passes = math.ceil(integer(updates, "updates") / rows)
    passes_per_batch = min(passes, math.ceil(_LEAST_BATCH / rows))
    for _ in range(math.ceil(passes / passes_per_batch)):
        order = torch.randperm(rows * passes_per_batch, generator=generator) % rows
        learning.update(_reordered(log, order))
    return q


def _read_log(
    states: Any, actions: Any, costs: Any, next_states: Any, terminated: Any, discount: float | None
) -> Path:
    """The columns as a path of one chain."""
    states = _whole_numbers(states, "states")
    actions = _whole_numbers(actions, "actions")
    next_states = _whole_numbers(next_states, "next_states")
    if terminated is not None:
        terminated = as_mask(terminated, "terminated").reshape(1, -1)
    if discount is not None:
        discount = number(discount, "discount", 0, 1)
    costs = as_floats(costs, "costs").detach().reshape(1, -1)
    return Path(states, actions, costs, next_states, terminated, discount=discount)


def _mask_untaken(q: QFactors, log: Path) -> None:
    """Allow only the logged actions. A state with none keeps them all, if no value rests on it."""
    taken = torch.zeros_like(q.mask)
    taken[log.observations, log.actions] = True
    never_left = ~taken.any(1)
    unknown = never_left[log.next_observations] & ~log.stopped
    if unknown.any():
        row = int(unknown.int().argmax())
        state = int(log.next_observations[0, row])
        raise InputError(
            f"row {row} leads to state {state}, which the log never leaves, so its value is "
            "unknown; drop the row, or mark it terminated"
        )
    q.mask.copy_(taken | never_left[:, None])


def _reordered(log: Path, order: torch.Tensor) -> Path:
    return Path(
        log.observations[:, order],
        log.actions[:, order],
        log.costs[:, order],
        log.next_observations[:, order],
        log.stopped[:, order],
        discount=log.discount,
    )


def _whole_numbers(column: Any, name: str) -> torch.Tensor:
    values = as_tensor(column, name).reshape(1, -1)
    if not values.numel() or (values != values.long()).any():
        raise InputError(f"{name} must be whole numbers from 0, one for each transition")
    return values.long()
