"""Scoring a policy on a simulator, from independent runs that go on for as long as they need.

The runs are independent, so their spread gives a true error bar however slowly each one mixes.
What the error bar cannot show is a bias from stopping too soon. That is what `settled` reports.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.core.checks import check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy
from torchsa.models.problem import Runs
from torchsa.models.simulators.systems import Systems
from torchsa.numerics.threads import small_operations

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_EFFORT = 30_000_000
"""Steps, times the numbers in a state, of an evaluation that settles at once."""
_FIRST_CHECK = 1024
_LONGEST_AVERAGE = 2**14
_LONGEST_DRIFT = 2**15
"""A run that is merely slow stops at the former length. One that still drifts gets the latter."""
_LONGEST_EPISODE = 2**15
_NEGLIGIBLE = 1e-4
"""An episode is cut once the discount leaves this weight, unless its costs have grown to match."""
_TOLERANCE = 1e-3
"""A bias below this share of the value does not count as unsettled."""
_MOST_CORRELATION = 0.15


@torch.no_grad()
def simulate(
    problem: "Simulation", policy: Policy, seed: int, runs: int | None, at_least: int
) -> Runs:
    if runs is None:
        objective = problem.objective
        steps = min(objective.steps_until(_NEGLIGIBLE), objective.time_limit or 2 * _FIRST_CHECK)
        runs = int(min(max(_EFFORT / steps / (16 + problem.observation_size), 200), 50_000))
    systems = Systems(problem, policy, seed, integer(runs, "runs", 2, 10**7))
    with small_operations(problem.is_small(policy)):
        found = _episodes(systems) if problem.discount is not None else _long_run(systems, at_least)
    check_finite(found.costs, f"the cost from {problem.name}.step")
    return found


@torch.no_grad()
def rough_runs(problem: "Simulation", policy: Policy, seed: int, runs: int, steps: int) -> Runs:
    """Of a fixed length, for the long-run average. They have a `doubt` if that looks too short."""
    if problem.discount is not None:
        return simulate(problem, policy, seed, runs, 0)._replace(doubt=None)
    systems = Systems(problem, policy, seed, runs)
    with small_operations(problem.is_small(policy)):
        _window(systems, steps // 4)
        earlier = _window(systems, steps // 4)
        later = _window(systems, steps // 2)
    check_finite(later, f"the cost from {problem.name}.step")
    slow = _drifts(earlier, later, torch.zeros(()), errors=3).any() or _remembers(earlier, later)
    return Runs((earlier + 2 * later) / 3, None, "too short" if slow else None, steps)


def _long_run(systems: Systems, at_least: int) -> Runs:
    """Double the length until the last half agrees with the quarter before, and has forgotten it.

    The last half is the estimate, and all before it the warm-up.
    """
    steps = _FIRST_CHECK // 2
    _window(systems, steps // 2)
    earlier = _window(systems, steps // 2)
    later = _window(systems, steps)
    while True:
        last_drift = (later - earlier).mean(0)
        steps *= 2
        earlier = later
        later = _window(systems, steps)
        length = 2 * steps
        if not later.isfinite().all():
            raise InputError(
                f"the cost from {systems.problem.name}.step is NaN or infinite within {length:,} "
                "steps; if the system is unstable under this policy, bound its state"
            )
        patient = length < _LONGEST_AVERAGE
        drifts = _drifts(earlier, later, last_drift, errors=2.5 if patient else 3.5)
        if length < at_least or (patient and _remembers(earlier, later)):
            continue
        if not drifts.any():
            return Runs(later, steps=length)
        if length >= _LONGEST_DRIFT or (not patient and _diverges(earlier, later, last_drift)):
            kind = int(drifts.byte().argmax())
            before, after = (abs(window[:, kind].mean().item()) for window in (earlier, later))
            doubt = (
                f"the system has not settled in {length:,} steps: the size of its mean went from "
                f"{before:.4g} to {after:.4g} as the run doubled. It is unstable under this "
                "policy, or mixes very slowly"
            )
            return Runs(later, doubt=doubt, steps=length)


def _window(systems: Systems, steps: int) -> Tensor:
    """``[runs, kinds]``: each run's cost per unit of time over its next steps.

    The weights rise and fall smoothly, or a cycle that the window cuts would look like a drift.
    With durations the estimate is a ratio of means, so each run gives its term in the delta method.
    """
    weights = torch.hann_window(steps + 2, periodic=False, dtype=torch.float64)[1:-1].clamp(max=0.5)
    costs = torch.zeros(systems.runs, systems.problem.kinds, dtype=torch.float64)
    times = torch.zeros(systems.runs, dtype=torch.float64)
    weights /= weights.sum()
    taken = 0
    while taken < steps:
        paid, _, durations = systems.take(steps - taken)
        own = weights[taken : taken + len(paid)]
        costs.view(-1).addmv_(paid.flatten(1).T, own)
        if durations is not None:
            times.addmv_(durations.T, own)
        taken += len(paid)
    if not systems.problem.timed:
        return costs
    if not times.any():
        raise InputError("no time passed under this policy; give the steps durations above 0")
    rate = costs.mean(0) / times.mean()
    return rate + (costs - rate * times[:, None]) / times.mean()


def _drifts(earlier: Tensor, later: Tensor, last_drift: Tensor, errors: float) -> Tensor:
    """For each kind of cost: the mean has moved by more than noise, and is not dying away."""
    change = later - earlier
    drift = change.mean(0).abs()
    size = later.abs().mean(0)
    noise = errors * change.std(0) / len(change) ** 0.5 + 1e-7 * size
    dying = (drift <= _TOLERANCE * size) & (drift <= last_drift.abs() / 2)
    return (drift > noise) & ~dying


def _diverges(earlier: Tensor, later: Tensor, last_drift: Tensor) -> bool:
    """The drift doubles with the length, as a queue's does when it cannot keep up."""
    return bool(((later - earlier).mean(0).abs() >= 1.8 * last_drift.abs()).all())


def _remembers(earlier: Tensor, later: Tensor) -> bool:
    """The runs that were dear are still the dear ones, so a slow drift could hide in the noise."""
    a = earlier - earlier.mean(0)
    b = later - later.mean(0)
    varies = b.std(0) > 1e-7 * later.abs().mean(0)
    correlation = (a * b).sum(0) / (a.norm(dim=0) * b.norm(dim=0))
    limit = max(_MOST_CORRELATION, 3 / len(a) ** 0.5)
    return bool((varies & (correlation > limit)).any())


def _episodes(systems: Systems) -> Runs:
    """Each run goes on until it ends, or until what the discount leaves of it cannot matter."""
    problem = systems.problem
    objective = problem.objective
    costs = torch.zeros(systems.runs, problem.kinds, dtype=torch.float64)
    totals = torch.zeros(systems.runs, dtype=torch.float64)
    weights = torch.ones(systems.runs, 1, dtype=torch.float64)
    longest = objective.time_limit or _LONGEST_EPISODE
    for _ in range(longest):
        paid, ended, durations = systems.take(1).part(0)
        charged = paid * weights
        costs.index_add_(0, systems.alive, charged)
        if objective.time_limit:
            totals.index_add_(0, systems.alive, paid[:, 0])
        weights *= objective.survival_over(None if durations is None else durations[:, None])
        if ended is not None and ended.any():
            systems.keep(~ended)
            weights = weights[~ended]
        if not len(weights):
            break
        spent = not objective.time_limit and weights.max() <= _NEGLIGIBLE
        if spent and _rest(charged, objective.survival, costs) <= _TOLERANCE / 4:
            break
    else:
        if not objective.time_limit and _rest(charged, objective.survival, costs) > _TOLERANCE:
            doubt = (
                f"{len(weights):,} of {systems.runs:,} episodes were cut after {longest:,} steps, "
                "and the rest of them still counts. Give a time_limit, or a lower discount"
            )
            return Runs(costs, doubt=doubt)
    return Runs(costs, totals if objective.time_limit else None)


def _rest(charged: Tensor, survival: float, costs: Tensor) -> float:
    """The costs still to come if the latest were to repeat, as a share of those so far."""
    if survival == 1:
        return math.inf
    rest = charged.abs().sum(0) * survival / (1 - survival)
    return (rest / costs.abs().sum(0)).nan_to_num(0).max().item()
