"""How `train` runs Q-learning."""

import copy
from typing import Any

from torch import nn

from torchsa.core.errors import InputError
from torchsa.models.policies.q_factors import QFactors
from torchsa.models.problem import Problem
from torchsa.trainers.control.learner import Job, Learner, path_scalars, usual_batches
from torchsa.trainers.control.q.learning import QLearning
from torchsa.trainers.control.q.logs import learn_from_log as learn_from_log  # its released home

_LEAST_EXPLORATION = 0.2
"""Q-learning is off-policy, so exploring does not bias it, and every pair must keep its visits."""
_FADE_STEPS = 20
"""The batches after which ε has halved. Until then the greedy actions are mostly guesses."""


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
        self._sampler = problem.sampler(self._q, seed=job.rank_seed, chains=chains)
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
            "train/loss": error,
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
