"""Finding the scale of good real actions, since a bound is often just a safe large number."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal

from torchsa.analysis.paired import Difference
from torchsa.core.bounds import WIDEST, read_bounds
from torchsa.core.errors import InputError
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.models.policies.networks import GaussianPolicy
from torchsa.models.problem import Problem

_FACTOR = 4.0
"""Between scales that are tried. A network easily makes up for less."""
_MOST_RUNGS = 16
_LIVE_STEPS = 768
_SIMULATED_STEPS = 64
_BLOCKS = 8
_NEAR = 0.25
"""A wider window is preferred if it keeps all but this share of the gain over doing nothing."""
_HARMFUL = 10.0
"""Where no constant action gains, noise may cost so many times the system's own cost."""
_MOST_REFINED = 8


def fit_units(policy: nn.Module, problem: Problem, seed: int) -> int:
    """Give a ready-made policy the units of good actions. Returns the steps that it took."""
    if not isinstance(policy, GaussianPolicy | DecisionPolicy) or not problem.action_size:
        return 0
    trials = _Trials(problem, seed)
    window = _find_window(trials) if trials.nothing.isfinite().all() else None
    if window is not None:
        policy.set_units(tuple(side.tolist() for side in window))
    return trials.steps


def _find_window(trials: "_Trials") -> tuple[Tensor, Tensor] | None:
    """Try blind random policies in windows that shrink or grow by fours, all on the same noise.

    A window runs from the allowed action nearest to 0. The best one is taken if it beats both
    doing nothing and the whole box. If nothing beats doing nothing, as in a regulator, the box is
    narrowed only while its noise swamps the system's own cost.
    """
    found = [_Ladder(trials, side).best() for side in trials.sides]
    gainful = [reach for reach in found if reach is not None]
    if not gainful:
        return _harmless(trials)
    reach = _refined(trials, min(gainful, key=lambda each: trials(each).mean()))
    return trials.window(reach) if trials.differs(reach) else None


class _Blind(nn.Module):
    """Normal actions that fill a window, whatever is observed. A function would pass for a rule."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self._middle = ((lower + upper) / 2).float()
        self._deviation = (upper - lower).float() / 4

    def forward(self, observations: Tensor) -> Independent:
        mean = self._middle.expand(len(observations), -1)
        return Independent(Normal(mean, self._deviation, validate_args=False), 1)


class _Trials:
    """Scores windows. A `reach` holds each coordinate's signed distance from the anchor."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        self._seed = seed
        self._costs: dict[Any, Tensor] = {}
        self.steps = 0
        self.own_cost = 0.0  # the size of a step's cost, when nothing is done
        like = torch.zeros(problem.action_size or 0, dtype=torch.float64)
        self.lower, self.upper = read_bounds(problem.action_bounds, like)
        self.anchor = like.clamp(self.lower, self.upper)
        up = self.upper - self.anchor
        down = self.lower - self.anchor
        self.sides = [up.where(up > 0, down)]
        if ((up > 0) & (down < 0)).any():
            self.sides.append(down.where(down < 0, up))
        self.nothing = self(like)

    def window(self, reach: Tensor) -> tuple[Tensor, Tensor]:
        far = (self.anchor + reach).clamp(self.lower, self.upper)
        return far.minimum(self.anchor), far.maximum(self.anchor)

    def differs(self, reach: Tensor) -> bool:
        """Whether it is far from the units that a policy would take from the bounds alone."""
        width = self.upper - self.lower
        usual = torch.maximum(self.upper - self.anchor, self.anchor - self.lower)
        ratios = (reach.abs() / usual.where(width.isfinite(), 1.0))[width > 0]
        narrow = _FACTOR ** -len(self.sides)  # a box round 0 is seldom a mere cap
        return bool(((ratios <= narrow) | (ratios > _FACTOR)).any())

    def __call__(self, reach: Tensor) -> Tensor:
        return self.costs_in(*self.window(reach))

    def costs_in(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The mean cost of a step, in each of a few blocks of the path."""
        key = (*lower.tolist(), *upper.tolist())
        if key not in self._costs:
            self._costs[key] = self._simulate(lower, upper)
        return self._costs[key]

    def _simulate(self, lower: Tensor, upper: Tensor) -> Tensor:
        problem = self._problem
        steps = _SIMULATED_STEPS
        if problem.live:
            steps = math.ceil(_LIVE_STEPS / problem.glimpse_chains / _BLOCKS) * _BLOCKS
        try:
            costs = (
                problem.glimpse(_Blind(lower, upper), self._seed, steps).costs.double().flatten()
            )
        except InputError:  # wild actions may overflow the state; other faults show in training
            return torch.full((_BLOCKS,), math.inf)
        self.steps += len(costs)
        if not self._costs:
            self.own_cost = costs.square().mean().sqrt().item()
        return costs.view(_BLOCKS, -1).mean(1).nan_to_num(math.inf, math.inf, math.inf)


class _Ladder:
    """The windows on one `side` of the anchor."""

    def __init__(self, trials: _Trials, side: Tensor) -> None:
        self._trials = trials
        bounded = side.abs() <= WIDEST
        self._top = side.where(bounded, side.sign())
        self._open = ~bounded

    def best(self) -> Tensor | None:
        """The widest that is nearly the best; or None if none beats doing nothing."""
        trials = self._trials
        rungs = [*reversed(self._upwards()), self._top]
        rungs += self._downwards(min(trials(reach).mean().item() for reach in rungs))
        best = min(map(trials, rungs), key=torch.mean)
        harm = (trials(self._top) - trials.nothing).mean()
        is_harmful = harm > trials.own_cost  # so any sign of a gain will do
        if not _beats(best, trials.nothing, clearly=not is_harmful):
            return None
        slack = _NEAR * (trials.nothing - best).mean()
        return next(reach for reach in rungs if (trials(reach) - best).mean() <= slack)

    def _upwards(self) -> list[Tensor]:
        rungs = [self._top]
        earlier = self._trials.nothing
        while self._open.any() and len(rungs) < _MOST_RUNGS:
            latest = self._trials(rungs[-1])
            if not latest.mean() < earlier.mean():
                break
            earlier = latest
            rungs.append(rungs[-1].where(~self._open, rungs[-1] * _FACTOR))
        return rungs[1:]

    def _downwards(self, least: float) -> list[Tensor]:
        """Until the costs have passed their least, or twice looked like doing nothing."""
        trials = self._trials
        rungs = [self._top]
        idle = 0
        while len(rungs) < _MOST_RUNGS:
            costs = trials(rungs[-1])
            excess = (costs - trials.nothing).mean().abs()
            small = bool(excess <= trials.own_cost / 4)
            differs = _beats(costs, trials.nothing, small) or _beats(trials.nothing, costs, small)
            idle = 0 if differs and excess > 1e-3 * trials.own_cost else idle + 1
            passed = least < costs.mean() and least < trials.nothing.mean()
            if idle == 2 or (passed and differs):
                break
            least = min(least, costs.mean().item())
            rungs.append(rungs[-1] / _FACTOR)
        return rungs[1:]


def _beats(costs: Tensor, others: Tensor, clearly: bool = True) -> bool:
    if not others.isfinite().all():
        return bool(costs.isfinite().all())
    gain = Difference.of(others - costs)
    return gain.is_clear if clearly else gain.is_likely


def _refined(trials: _Trials, reach: Tensor) -> Tensor:
    """Coordinates may differ in sign and scale, so each then moves alone while that gains."""
    if not 1 < len(reach) <= _MOST_REFINED or not trials.differs(reach):
        return reach
    has_two_sides = (trials.lower < trials.anchor) & (trials.anchor < trials.upper)
    for coordinate, may_turn in enumerate(has_two_sides.tolist()):
        for factor in [-1] * may_turn + [_FACTOR, 1 / _FACTOR]:
            for _ in range(_MOST_RUNGS):
                moved = reach.clone()
                moved[coordinate] *= factor
                slack = _NEAR * (trials.nothing - trials(reach)).mean() * (0 < factor < 1)
                if not _beats(trials(moved) + slack, trials(reach)):
                    break
                reach = moved
    lower, upper = trials.window(reach)
    return reach.sign() * (upper - lower)


def _harmless(trials: _Trials) -> tuple[Tensor, Tensor] | None:
    """The widest part of the box round the anchor whose noise does not swamp the cost."""
    sides = torch.stack([trials.lower, trials.upper]) - trials.anchor
    if not sides.isfinite().all() or not trials.own_cost:
        return None
    sides = sides * (WIDEST / sides.abs().amax(0)).clamp(max=1)
    for rung in range(2 * _MOST_RUNGS):
        lower, upper = trials.anchor + sides / _FACTOR**rung
        if (trials.costs_in(lower, upper) - trials.nothing).mean() <= _HARMFUL * trials.own_cost:
            return (lower, upper) if rung else None
    return None
