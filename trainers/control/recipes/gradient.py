"""The recipes that follow a gradient: each joins a sampler, an estimator and a stepper."""

import torch
from torch import Tensor

from torchsa.core.path import Path
from torchsa.estimators.base import Estimator
from torchsa.estimators.critic import Critic
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.numerics.random import derive_seed
from torchsa.optim import SearchThenConvergeLR
from torchsa.trainers.control.gradients import PathGradient, PerturbedGradient
from torchsa.trainers.control.learner import Batches, Job, Learner, usual_batches
from torchsa.trainers.control.policy_gradient import PolicyGradient
from torchsa.trainers.control.steppers.base import Stepper, TableStepper, is_table, natural_stepper

_POOLED_RATE = 0.5
_SAMPLED_RATE = 0.2
"""A table's first step size. Pooled estimates are nearly exact, so they bear longer steps."""
_AVERAGE_HORIZON = 100
_LONGEST_HORIZON = 300
_DIRECTIONS = 4


def with_estimator(estimator: Estimator, job: Job, batches: Batches | None = None) -> Learner:
    """Any estimator, and natural-gradient steps."""
    source = PathGradient(job, batches or usual_batches(job.problem, job.batch_steps), estimator)
    if isinstance(estimator, WeakDerivative) and estimator.phantoms == "pooled":
        return PolicyGradient(source, natural_stepper(job, _POOLED_RATE, estimator.pair_costs))
    return PolicyGradient(source, natural_stepper(job, _SAMPLED_RATE))


def pooled_phantoms(job: Job) -> Learner:
    return with_estimator(WeakDerivative(memory=1), job)


def pooled_on_many_chains(job: Job) -> Learner:
    """On a batched simulator, a thousand chains cost little more than one, and give more counts."""
    size = job.batch_steps or min(max(32 * 1024, 8 * job.problem.pairs), 1_000_000)
    chains = max(1, min(1024, size // 32))
    iterations = 250 if job.problem.limits is None else 500
    return with_estimator(
        WeakDerivative(memory=1), job, Batches(chains, size // chains, iterations)
    )


def critic_phantoms(job: Job) -> Learner:
    return with_estimator(WeakDerivative(critic=_critic(job)), job)


def score_function(job: Job) -> Learner:
    return with_estimator(ScoreFunction(), job)


def actor_critic(job: Job) -> Learner:
    return with_estimator(ScoreFunction(critic=_critic(job)), job)


def _critic(job: Job) -> Critic:
    return Critic(seed=derive_seed(job.rank_seed, 1))


def coupled_phantoms(job: Job) -> Learner:
    """Phantoms look ahead until the discount leaves 5%."""
    problem = job.problem
    estimator = WeakDerivative("coupled", horizon=_AVERAGE_HORIZON)
    if not problem.cheap_steps:
        objective = problem.objective
        longest = _AVERAGE_HORIZON if objective.discount is None else _LONGEST_HORIZON
        horizon = min(objective.steps_until(0.05), objective.time_limit or longest, longest)
        # Until a batch holds about 16,000 numbers, torch's time goes on calls and not on rows.
        phantoms = 1024 if problem.observation_size <= 16 else 512
        branches = max(64, phantoms // problem.action_space.phantom_count)
        estimator = WeakDerivative("coupled", branches=branches, horizon=int(horizon))
    source = _GrowingHorizon(job, usual_batches(problem, job.batch_steps), estimator)
    return PolicyGradient(source, natural_stepper(job, _SAMPLED_RATE))


class _GrowingHorizon(PathGradient):
    """A poor policy's faults show soon, so the first batches need not look far."""

    _GROWTH = 25
    _full: int | None = None

    def estimate(self, iteration: int) -> tuple[Tensor, Path]:
        self._full = self._full or self.estimator.horizon
        self.estimator.horizon = min(self._GROWTH * (1 + iteration), self._full)
        return super().estimate(iteration)


def spsa(job: Job) -> Learner:
    """A table's parameters each move one probability; a network's all act together."""
    batches = usual_batches(job.problem, job.batch_steps)
    if job.problem.cheap_steps:  # the batch is long enough for the probes to share it
        batches = batches._replace(steps=max(1, batches.steps // (2 * _DIRECTIONS)))
    if is_table(job.policy):
        perturbation = 0.3
    else:
        count = sum(param.numel() for param in job.parameters)
        perturbation = 0.5 / max(9, count) ** 0.3
    source = PerturbedGradient(job, batches, _DIRECTIONS, perturbation)
    optimizer = torch.optim.Adam(job.parameters, lr=perturbation / 3, eps=1e-30)
    kind = TableStepper if is_table(job.policy) else Stepper
    return PolicyGradient(source, kind(job, optimizer, SearchThenConvergeLR(optimizer, 200)))
