"""Scoring a policy on a simulator, from independent runs that go on for as long as they need.

The runs are independent, so their spread gives a true error bar however slowly each one mixes.
What the error bar cannot show is a bias from stopping too soon. That is what `settled` reports.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsa.core.checks import check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy
from torchsa.models.problem import Contrast, Score
from torchsa.models.simulators.systems import Systems
from torchsa.numerics.random import resolve_seed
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


class Runs(NamedTuple):
    costs: Tensor
    """``[runs, kinds]``. Their mean is the estimate, and their spread gives its error."""
    totals: Tensor | None
    """Each episode's cost without the discount."""
    steps: int
    doubt: str | None
    """Why the estimate may be biased."""


def score(problem: "Simulation", runs: Runs) -> Score:
    check_finite(runs.costs, f"the cost from {problem.name}.step")
    return problem.score(runs.costs, runs.totals, runs.doubt)


def contrast(problem: "Simulation", first: Policy, second: Policy, seed: int | None) -> Contrast:
    """Both meet the same noise, so their difference is known better than either value."""
    seed = resolve_seed(seed)
    one = simulate(problem, first, seed, None)
    other = simulate(problem, second, seed, None, at_least=one.steps)
    differences = other.costs[:, 0] - one.costs[:, 0]
    error = differences.std().item() / len(differences) ** 0.5
    return Contrast(score(problem, one), score(problem, other), differences.mean().item(), error)


@torch.no_grad()
def simulate(
    problem: "Simulation", policy: Policy, seed: int | None, runs: int | None, at_least: int = 0
) -> Runs:
    seed = resolve_seed(seed)
    if runs is None:
        objective = problem.objective
        steps = min(objective.steps_until(_NEGLIGIBLE), objective.time_limit or 2 * _FIRST_CHECK)
        runs = int(min(max(_EFFORT / steps / (16 + problem.observation_size), 200), 50_000))
    systems = Systems(problem, policy, seed, integer(runs, "runs", 2, 10**7))
    with small_operations(problem.is_small(policy)):
        if problem.discount is None:
            return _long_run(systems, at_least)
        return _episodes(systems)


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
            return Runs(later, None, length, None)
        if length >= _LONGEST_DRIFT or (not patient and _diverges(earlier, later, last_drift)):
            kind = int(drifts.byte().argmax())
            before, after = (abs(window[:, kind].mean().item()) for window in (earlier, later))
            doubt = (
                f"the system has not settled in {length:,} steps: the size of its mean went from "
                f"{before:.4g} to {after:.4g} as the run doubled. It is unstable under this "
                "policy, or mixes very slowly"
            )
            return Runs(later, None, length, doubt)


def _window(systems: Systems, steps: int) -> Tensor:
    """``[runs, kinds]``: each run's cost per unit of time over its next steps.

    The weights rise and fall smoothly, or a cycle that the window cuts would look like a drift.
    With durations the estimate is a ratio of means, so each run gives its term in the delta method.
    """
    weights = torch.hann_window(steps + 2, periodic=False, dtype=torch.float64)[1:-1].clamp(max=0.5)
    costs = torch.zeros(systems.runs, systems.problem.kinds, dtype=torch.float64)
    times = torch.zeros(systems.runs, dtype=torch.float64)
    for weight in (weights / weights.sum()).tolist():
        paid, _, durations = systems.step()
        costs.add_(paid, alpha=weight)
        if durations is not None:
            times.add_(durations, alpha=weight)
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
        paid, ended, durations = systems.step()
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
            return Runs(costs, None, longest, doubt)
    return Runs(costs, totals if objective.time_limit else None, longest, None)


def _rest(charged: Tensor, survival: float, costs: Tensor) -> float:
    """The costs still to come if the latest were to repeat, as a share of those so far."""
    if survival == 1:
        return math.inf
    rest = charged.abs().sum(0) * survival / (1 - survival)
    return (rest / costs.abs().sum(0)).nan_to_num(0).max().item()
