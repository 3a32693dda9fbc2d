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
_FADE_STEPS = 20


def q_factors(problem: Problem, policy: str | nn.Module | None, seed: int) -> nn.Module:
    """The table that Q-learning starts from."""
    if not problem.tabular:
        raise InputError("Q-learning needs numbered states and actions; use the weak derivative")
    if policy is None:
        states = problem.observation_size
        return QFactors(states, problem.pairs // states, mask=problem.mask)
    if not isinstance(policy, QFactors):
        raise InputError("Q-learning learns a table of QFactors; leave the policy out")
    return policy


class QLearner(Learner):
    """Sample a batch with the ε-greedy policy, and learn from it. ε fades as 1/n, to a floor."""

    def __init__(self, job: Job) -> None:
        problem = job.problem
        if job.ranks.size > 1:
            raise InputError("Q-learning runs in one process; start it without torchrun")
        if problem.limits is not None:
            raise InputError("Q-learning cannot keep to limits; use the weak derivative")
        chains, self._steps, self.iterations = usual_batches(problem, job.batch_steps)
        self.batch_steps = chains * self._steps
        assert isinstance(job.policy, QFactors)
        self._q = job.policy
        self._learning = QLearning(self._q, monotone=job.monotone)
        self._sampler = problem.sampler(self._q, seed=job.seed, chains=chains)
        self._clock = {"batches": 0}
        form = "relative" if problem.discount is None else None
        self.method = " ".join(filter(None, [form, job.monotone, "Q-learning"]))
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
        scalars = {"train/cost": path.mean_costs()[0].item(), **path_scalars(self._sampler)}
        return scalars | {"q/error": error, "q/exploration": self._q.exploration}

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
    named = {"states": states, "actions": actions, "next_states": next_states}
    x, u, after = (_numbers(column, name) for name, column in named.items())
    ended = None if terminated is None else as_mask(terminated, "terminated").reshape(1, -1)
    discount = None if discount is None else number(discount, "discount", 0, 1)
    log = Path(
        x, u, as_floats(costs, "costs").detach().reshape(1, -1), after, ended, discount=discount
    )
    shape = num_states or int(max(x.max(), after.max())) + 1, num_actions or int(u.max()) + 1
    q = QFactors(*shape, exploration=0)
    check_numbered(log, *shape)
    taken = torch.zeros_like(q.mask).index_put_((x, u), torch.tensor(True))
    if (unknown := ~taken.any(1)[after] & ~log.stopped).any():
        raise InputError(
            f"row {int(unknown.int().argmax())} leads to state {int(after[unknown][0])}, which the "
            "log never leaves, so its value is unknown; drop the row, or mark it terminated"
        )
    q.mask.copy_(taken | ~taken.any(1, keepdim=True))
    learning, generator, rows = QLearning(q, monotone=monotone), new_generator(seed), x.numel()
    passes = math.ceil(integer(updates, "updates") / rows)
    together = min(passes, math.ceil(100_000 / rows))
    columns = x, u, log.costs, after, log.stopped
    for _ in range(math.ceil(passes / together)):
        order = torch.randperm(rows * together, generator=generator) % rows
        learning.update(Path(*(column[:, order] for column in columns), discount=discount))  # type: ignore[arg-type,misc]
    return q


def _numbers(column: Any, name: str) -> torch.Tensor:
    values = as_tensor(column, name).reshape(1, -1)
    if not values.numel() or (values != values.long()).any():
        raise InputError(f"{name} must be whole numbers from 0, one for each transition")
    return values.long()
