"""Feasibility restoration: Newton steps that move a trained policy onto its limits.

Training circles the limits, and measures them only roughly. At a constrained optimum
∇C = -λ'∇B, so any short step that changes the constraints B by δ costs λ'δ, which is the least
that δ can cost. The shortest one will thus do (gradient projection):

    θ ← θ - G'(GG')⁻¹ r,

where G holds the gradients of the limits that bind, and r their excesses. The gradients are
estimates, and a policy that draws nothing moves in jumps. So each limit has a gain, which doubles
while its steps fall short, and halves when one crosses the limit.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsa.core.policy import Policy
from torchsa.models.scores.limits import MARGIN, rounding
from torchsa.models.scores.runs import Runs
from torchsa.trainers.control.learner import Job, Learner

_ROUNDS = 16
_RELAXATIONS = 4
"""Steps from a feasible policy towards the limits that it leaves room under."""
_NEGLIGIBLE = 1e-3
"""The share of the cost that unused room, or the margin for noise, may be worth."""
_RADIUS = 0.02
"""The longest step at a gain of 1, as a share of the length of θ."""
_MOST_RADII = 8
"""At any gain. Towards a limit that is out of reach, longer steps would end in overflow."""
_RIDGE = 1e-2
_BATCHES_A_GRADIENT = 50
"""G is the mean of one more batch for every so many of the training's."""


class _Reading(NamedTuple):
    cost: float
    excess: Tensor
    """Over each limit, with the margin for its error. At most 0 if it is surely kept."""
    errors: Tensor


def restore_feasibility(
    job: Job, learner: Learner, acting: Callable[[nn.Module], Policy], batches: int, seed: int
) -> None:
    """Leave the job's policy as the cheapest that was found to keep the limits, or the nearest.

    Args:
        acting: gives the form in which a module will be used.
        batches: how many the training took. This takes at most about half as many steps.
    """
    policy = job.policy
    multipliers = torch.tensor(learner.multipliers, dtype=torch.float64)
    work = job.ranks.mean(torch.tensor(sum(learner.steps_taken(batches)) / 2)).item()
    gauge = _Gauge(job, acting, seed, multipliers, work)
    reading = gauge.first
    scales = reading.excess.abs() + reading.errors + gauge.rounding
    best = _rank(reading, scales), copy.deepcopy(policy.state_dict())
    gains = torch.ones_like(multipliers)
    jumps = job.deterministic and job.problem.num_actions  # and leaves room that no step can use
    relaxations = 0 if jumps else _RELAXATIONS
    for _ in range(_ROUNDS):
        broken = reading.excess > 0
        room = -multipliers * (reading.excess + reading.errors)
        binds = broken | (multipliers * scales > _NEGLIGIBLE * (multipliers * scales).max())
        if not broken.any():
            if not relaxations or room.sum() <= _NEGLIGIBLE * abs(reading.cost):
                break
            relaxations -= 1
        if gauge.is_spent:
            break
        slopes = _constraint_gradients(job, learner, 1 + batches // _BATCHES_A_GRADIENT)
        moving = broken if broken.any() else room > 0
        aimed = reading.excess + reading.errors / 2  # a little inside, or it would never arrive
        _step(job.parameters, slopes[binds], aimed[binds], (gains * moving)[binds])
        before, reading = reading, gauge.read()
        crossed = broken != (reading.excess > 0)
        stalled = broken | (reading.excess < before.excess / 2)
        gains *= torch.where(crossed, 1 / 2, 1.0 + stalled).where(moving, 1)
        if (rank := _rank(reading, scales)) < best[0]:
            best = rank, copy.deepcopy(policy.state_dict())
    policy.load_state_dict(best[1])


def _rank(reading: _Reading, scales: Tensor) -> tuple[float, float]:
    return (reading.excess.clamp(min=0) / scales).sum().item(), reading.cost


def _constraint_gradients(job: Job, learner: Learner, batches: int) -> Tensor:
    """``[limits, weights]``."""
    before = copy.deepcopy(job.policy.state_dict())
    total = torch.stack([learner.surrogates()[1:] for _ in range(batches)]).mean(0)
    options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
    rows = (torch.autograd.grad(each, job.parameters, **options) for each in total)
    flat = [torch.cat([grad.flatten().cpu() for grad in row]) for row in rows]
    job.policy.load_state_dict(before)  # a batch may have moved its statistics
    return job.ranks.mean(torch.stack(flat).double().nan_to_num(0, 0, 0))


@torch.no_grad()
def _step(parameters: list[nn.Parameter], slopes: Tensor, excess: Tensor, gains: Tensor) -> None:
    lengths = slopes.norm(dim=1).clamp(min=torch.finfo(slopes.dtype).tiny)
    directions = slopes / lengths[:, None]
    radius = _RADIUS * max(1, math.hypot(*(param.norm().item() for param in parameters)))
    distances = gains * (excess / lengths).clamp(-radius, radius)
    overlaps = directions @ directions.T + _RIDGE * torch.eye(len(slopes))
    move = torch.linalg.solve(overlaps, (1 + _RIDGE) * distances) @ directions
    move *= (radius * gains.max().clamp(max=_MOST_RADII) / move.norm()).clamp(max=1).nan_to_num(0)
    for param, part in zip(parameters, move.split([p.numel() for p in parameters]), strict=True):
        param.sub_(part.view_as(param).to(param))


class _Gauge:
    """Scores the job's policy as it changes, always on the same noise.

    If the margin for that noise would cost much, the first policy is also scored on many more
    runs, and serves the later ones as a control variate.
    """

    def __init__(
        self,
        job: Job,
        acting: Callable[[nn.Module], Policy],
        seed: int,
        prices: Tensor,
        work: float,
    ) -> None:
        problem = job.problem.on_periods("training")
        assert problem.limits is not None
        self._job = job
        self._limits = problem.limits
        self.rounding = torch.tensor(list(map(rounding, problem.limits.tolist())))

        def runs(seed: int, count: int | None = None, at_least: int = 0) -> Runs:
            return problem.runs_of(acting(job.policy), seed, count, at_least)

        base = runs(seed)
        self._runs = lambda: runs(seed, None, base.steps)
        self._left = work + _ROUNDS / 2 * base.taken
        self._base = self._precise = base
        self.first = self._reading(base)
        worth = (MARGIN * prices @ self.first.errors / _NEGLIGIBLE / abs(self.first.cost)).item()
        factor = min(work / base.taken, worth**2) if base.taken and worth > 1 else 0
        if factor >= 2:
            self._precise = runs(seed + 1, int(factor * len(base.costs)), base.steps)
            self.first = self._reading(base)

    @property
    def is_spent(self) -> bool:
        return bool(self._job.ranks.mean(torch.tensor(float(self._left))) < 0)

    def read(self) -> _Reading:
        runs = self._runs()
        self._left -= runs.taken
        return self._reading(runs)

    def _reading(self, runs: Runs) -> _Reading:
        means, errors = runs.costs.mean(0), runs.errors(runs.costs)
        if self._precise is not self._base:
            change = runs.costs - self._base.costs
            means = self._precise.costs.mean(0) + change.mean(0)
            errors = self._precise.errors(self._precise.costs).hypot(runs.errors(change))
        if runs.clusters:  # more runs could not say more about these periods
            errors = torch.zeros_like(errors)
        means, errors = self._job.ranks.mean(torch.stack([means, errors]))
        excess = means[1:] + MARGIN * errors[1:] - self._limits - self.rounding / 2
        return _Reading(means[0].item(), excess, errors[1:] + self.rounding)
