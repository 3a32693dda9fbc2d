"""Several steps on one batch, which stay near the policy that sampled it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import distribution_at
from torchsa.io.ranks import average_gradients
from torchsa.numerics.generators import new_generator
from torchsa.trainers.control.learner import Job

_CLIP = 0.2
_EPOCHS = 8
_RATE = 3e-3
"""At first, and at most."""
_LEAST_RATE = 1e-6
_RATE_PACE = 1.5
_NARROWING_STEPS = 15_000
_LEAST_MINIBATCH = 128
_MINIBATCHES = 8
_STRAYING = 0.1
"""The weight of a mean that lies so far beyond the bounds that no draw falls inside."""


class ProximalSteps:
    """Minimises the mean of max(r A, clip(r, 0.8, 1.2) A), where r = π(u | x) / π_old(u | x).

    At r = 1 its gradient is the score function's, with the advantages A. The clip lets one batch
    serve for many steps (Schulman, Wolski, Dhariwal, Radford and Klimov, "Proximal Policy
    Optimization Algorithms", 2017). Adam's rate adapts, so that a batch moves the policy by a given
    divergence. Parameters that set only the spread of real actions would then hardly move, so they
    keep the first rate. But a narrow policy learns slowly in noise, so they keep it only while the
    spread is above 1/√(1 + n/15,000) of its first size, after n steps.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        spreads = _spread_parameters(job)
        others = [param for param in job.parameters if all(param is not s for s in spreads)]
        groups: list[dict[str, Any]] = [
            {"params": others},
            {"params": spreads, "steps": 0, "first_width": None},
        ]
        self.optimizer = torch.optim.Adam(groups, _RATE, eps=1e-6, fused=True)

    def step(self, path: Path, before: Tensor, advantages: Tensor, divergence: float) -> float:
        """`before` holds log π_old of each step. Returns how far the policy has moved."""
        self._pace_spreads(-before.mean() / path.actions[0, 0].numel(), len(before))
        generator = new_generator(path.seed, 2)
        size = max(_LEAST_MINIBATCH, math.ceil(len(before) / _MINIBATCHES))
        moved = 0.0
        for _ in range(_EPOCHS):
            batches = torch.randperm(len(before), generator=generator).split(size)
            moves = [self._descend(path, rows, before, advantages) for rows in batches]
            moved = self._job.ranks.mean(torch.stack(moves).mean()).item()
            if not math.isfinite(moved):
                raise InputError("the policy's gradient holds NaN or infinity; check the network")
            if moved > 2 * divergence:
                break
        self._adapt_rate(moved / divergence)
        return moved

    def _descend(self, path: Path, rows: Tensor, before: Tensor, advantages: Tensor) -> Tensor:
        """One step. Returns an estimate of KL(π_old ‖ π) on these rows, from just before it."""
        distribution = distribution_at(self._job.policy, path, rows)
        logs = path.space.log_prob(distribution, path.actions.flatten(0, 1)[rows])
        log_ratios = (logs - before[rows].to(logs)).clamp(-20, 20)
        ratios = log_ratios.exp()
        costs = advantages[rows].to(ratios)
        loss = torch.maximum(ratios * costs, ratios.clamp(1 - _CLIP, 1 + _CLIP) * costs).mean()
        self.optimizer.zero_grad()
        (loss + _STRAYING * path.space.straying(distribution)).backward()
        if self._job.ranks.size > 1:
            average_gradients(self._job.parameters)
        self.optimizer.step()
        return (ratios - 1 - log_ratios).detach().mean().cpu()

    def _pace_spreads(self, entropy: Tensor, steps: int) -> None:
        """The `entropy` of a coordinate is the logarithm of its width, but for a constant."""
        weights, spreads = self.optimizer.param_groups
        width = self._job.ranks.mean(entropy).item()
        if spreads["first_width"] is None:
            spreads["first_width"] = width
        spreads["steps"] += steps
        least = spreads["first_width"] - math.log1p(spreads["steps"] / _NARROWING_STEPS) / 2
        spreads["lr"] = _RATE if width > least else weights["lr"]

    def _adapt_rate(self, share: float) -> None:
        group = self.optimizer.param_groups[0]
        factor = min(max(max(share, 1e-9) ** -0.5, 1 / _RATE_PACE), _RATE_PACE)
        group["lr"] = min(max(group["lr"] * factor, _LEAST_RATE), _RATE)


def _spread_parameters(job: Job) -> list[nn.Parameter]:
    """Those on which the likeliest action does not depend."""
    space = job.problem.action_space
    if not space.continuous:
        return []
    path = job.problem.glimpse(job.policy, job.seed, steps=1)
    centre = space.likeliest(distribution_at(job.policy, path)).sum()
    if not centre.requires_grad:
        return []
    slopes = torch.autograd.grad(centre, job.parameters, allow_unused=True)
    return [param for param, slope in zip(job.parameters, slopes, strict=True) if slope is None]
