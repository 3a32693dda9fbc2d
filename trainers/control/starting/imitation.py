"""Behaviour cloning: starting a policy from a user's rule."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsa.actions import Product, Randomness
from torchsa.core.errors import InputError
from torchsa.core.memory import LONGEST_SEGMENT, Recurrence
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.base import distribution_at
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import derive_seed
from torchsa.trainers.control.learner import Job
from torchsa.trainers.control.starting.preparing import calibrate, update_statistics

_UPDATES = 400
_MINIBATCH = 256
_RATE = 1e-2
_SMOOTHING = 0.05
"""Label smoothing: the share of the targets that are other actions, which so stay in play."""
_BLUR = 0.1
"""For real actions, the targets' noise as a share of the rule's own spread, to the same end."""


def imitate(job: Job, rule: Policy) -> None:
    """Fit the policy to the rule's actions by maximum likelihood, where the rule itself leads."""
    if not job.parameters:
        raise InputError("Q-learning cannot start from a rule; use the weak derivative")
    path = job.problem.glimpse(rule, derive_seed(job.seed, 4), steps=LONGEST_SEGMENT)
    if (memory := Recurrence(job.policy).initial(path.costs.numel())) is not None:
        # Every chain begins an episode and is one segment, so only its first memory is read.
        memories = memory.detach().cpu().unflatten(0, path.costs.shape)
        path = replace(path, memories=memories, num_states=None)
    if isinstance(job.policy, SharedPolicy) and not job.policy.is_calibrated:
        calibrate(job.policy, job.problem, derive_seed(job.seed, 9), job.ranks, guide=rule)
    update_statistics(job, path)
    if isinstance(job.policy, TabularPolicy):
        _fill_table(job.policy, path)
    elif isinstance(space := path.space, Product):
        _fit_scores(job, path, space, new_generator(job.seed, 5))
    else:
        _fit(job, path, new_generator(job.seed, 5))
    job.ranks.follow_leader(job.policy.state_dict().values())


def _fill_table(policy: TabularPolicy, path: Path) -> None:
    table = policy.probabilities().detach()
    counts = _SMOOTHING * table
    pairs = (path.observations.flatten(), path.actions.flatten())
    counts[pairs] += 1
    policy.set_probabilities(counts / counts.sum(1, keepdim=True))


def _fit_scores(job: Job, path: Path, space: Product, generator: torch.Generator) -> None:
    actions = path.actions.flatten(0, 1)
    masks = None if path.masks is None else path.masks.flatten(0, 1)

    def loss(rows: Tensor) -> Tensor:
        distribution = distribution_at(job.policy, path, rows)
        return space.misfit(distribution, actions[rows], None if masks is None else masks[rows])

    _descend(job, loss, len(actions), generator)


def _fit(job: Job, path: Path, generator: torch.Generator) -> None:
    space = path.space
    actions = path.actions.flatten(0, 1)

    def loss(rows: Tensor) -> Tensor:
        distribution = distribution_at(job.policy, path, rows)
        with torch.no_grad():
            targets = actions[rows]
            if space.continuous:
                spread = actions.std(0).maximum(_BLUR * actions.abs().mean(0)).clamp(min=1e-6)
                noise = Randomness(generator).like(torch.randn, targets)
                targets = targets + _BLUR * spread * noise
            else:
                smoothed = torch.rand(len(rows), generator=generator) < _SMOOTHING
                targets[smoothed] = space.candidates(distribution, generator)[smoothed, -1].cpu()
        logs = space.log_prob(distribution, targets)
        return -logs[logs.isfinite()].mean()

    _descend(job, loss, len(actions), generator)


def _descend(
    job: Job, loss: Callable[[Tensor], Tensor], steps: int, generator: torch.Generator
) -> None:
    """Minimise the `loss` of minibatches, which it gets as places among the path's `steps`."""
    optimizer = torch.optim.Adam(job.parameters, _RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.05, _UPDATES)
    for rows in torch.randint(steps, (_UPDATES, _MINIBATCH), generator=generator):
        optimizer.zero_grad()
        loss(rows).backward()
        torch.nn.utils.clip_grad_norm_(job.parameters, 1.0, error_if_nonfinite=False)
        optimizer.step()
        schedule.step()
