"""Finding the size of good amounts, since a bound is often just a safe large number."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.analysis.paired import Difference
from torchsa.core.bounds import WIDEST
from torchsa.core.policy import Likeliest
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.simulators.replications import Replications
from torchsa.numerics.generators import new_generator

_PAIRS = 32
_STEPS = 64
_SCATTER = 0.25
"""Of a blind policy's outputs, from run to run. So each discrete value is tried in some runs."""
_RUNGS = 20
_OPEN_TOP = math.log(2) * _RUNGS / 2
_SWEEPS = 2
_GROWTH = 8
_ROUNDING = 1e-6
_NEAR = 0.01
"""The least unit is taken that keeps all but this share of the gain over doing nothing. Beyond it
a bound or a budget may cut every amount, and hide their slopes."""


@torch.no_grad()
def fit_amounts(policy: SharedPolicy, problem: Any, seed: int) -> int:
    """Give it the units of the best policy that ignores the state. Returns the steps taken.

    On recorded data, amounts are counted in the level of a column, unless that is clearly worse.
    """
    blind = _Blind(problem, seed)
    fits = [blind.fit(level) for level in range(-1, len(blind.policy.parts.floors))]
    best = min(fits[1:], key=lambda fit: fit.costs.mean(), default=fits[0])
    if not best.gains or _saving(best.costs, fits[0].costs).is_clear:
        best = fits[0]
    blind.count_in(best.level)
    blind.policy.log_units.copy_(best.log_units)
    policy.log_units.copy_(best.log_units)
    policy.multipliers.copy_(blind.policy.multipliers)
    if best.level >= 0:
        policy.divisors[blind.followers()] = best.level
    return blind.steps


class _Fit(NamedTuple):
    level: int
    log_units: Tensor
    costs: Tensor
    gains: bool
    """Whether some amount beats doing nothing."""


class _Blind:
    """A policy whose outputs are constant in each run, and which always meets the same noise."""

    def __init__(self, problem: Any, seed: int) -> None:
        self._problem = problem
        self._seed = seed
        self.policy = SharedPolicy(problem, seed=seed)
        self.policy.own_normalizer.count += 1  # its outputs are 0, so any scale will do
        generator = new_generator(seed)
        self._roots = problem.reset(_PAIRS, generator)
        self._moves = _scattering(self.policy, generator)
        self._widest = self.policy.log_units.clone()
        kinds = self.policy.parts.kinds
        self._amounts = [channel for kind in kinds if kind.are_amounts for channel in kind.channels]
        self.steps = 0

    def run(self) -> tuple[Tensor, Tensor]:
        """Each run's cost, and its last state."""
        problem = self._problem
        runs = Replications(problem, Likeliest(self.policy), self._seed, 2 * _PAIRS, self._roots)
        runs.moves = self._moves
        totals = runs.run(min(_STEPS, problem.time_limit or _STEPS))
        self.steps += runs.taken
        return totals[:, 0], runs.states

    def count_in(self, level: int) -> None:
        self.policy.multipliers[self._amounts] = level

    def fit(self, level: int) -> _Fit:
        """Each channel in turn halves its unit. All begin large, so that none starves another."""
        log_units = self.policy.log_units
        parts = self.policy.parts
        self.count_in(level)
        tops = {}
        for channel in self._amounts:
            ranges = (parts.high - parts.low)[parts.channels == channel]
            has_top = level < 0 and ranges.max() < WIDEST
            tops[channel] = self._widest[channel].item() if has_top else None
            log_units[channel] = self._widest[channel] if has_top else _OPEN_TOP

        def costs(channel: int, log_unit: float) -> Tensor:
            log_units[channel] = log_unit
            return self.run()[0]

        gains = False
        for channel in self._amounts * min(_SWEEPS, len(self._amounts)):
            tried = functools.cache(functools.partial(costs, channel))
            log_units[channel], gain = _best_rung(tried, tops[channel])
            gains |= gain
        return _Fit(level, log_units.clone(), self.run()[0], gains)

    def followers(self) -> Tensor:
        """The inputs from the state that grow with the amounts, as a stock does and an age not."""
        parts = self.policy.parts
        sizes = []
        for _ in range(2):
            seen = self._problem.observe(self.run()[1]).abs()
            own = seen[:, parts.own[:, : parts.state_entries]].mean((0, 1))
            recorded = own.new_zeros(parts.own.shape[1] - parts.state_entries)
            sizes.append(torch.cat([own, recorded, seen[:, parts.common].mean(0)]))
            self.policy.log_units[self._amounts] += math.log(_GROWTH)
        return (sizes[1] > 2 * sizes[0]) & (sizes[1] > 1)


def _scattering(blind: SharedPolicy, generator: torch.Generator) -> Tensor:
    """Moves of the outputs' biases alone."""
    moves = []
    for name, param in blind.named_parameters():
        move = torch.zeros(_PAIRS, *param.shape)
        if name.endswith("context_skip"):
            move[..., -1].normal_(0, _SCATTER, generator=generator)
        moves.append(move.flatten(1))
    return torch.cat(moves, 1)


def _best_rung(costs: Callable[[float], Tensor], top: float | None) -> tuple[float, bool]:
    """The log unit, and whether it beats doing nothing.

    If none does, it is the largest that no more than doubles the cost, or else the `top` or 1.
    """
    rung = math.log(2)
    usual = top or 0.0
    if top is None:
        top = _OPEN_TOP
        while top < math.log(WIDEST) and _saving(costs(top), costs(top + rung)).is_clear:
            top += rung
    rungs = [top - k * rung for k in range(_RUNGS)]
    nothing = costs(-math.inf)
    best = min(map(costs, rungs), key=torch.mean)
    gains = bool(_saving(nothing, best).is_clear or _gain(nothing, best).is_likely)
    if not gains:
        most = nothing.mean() + nothing.mean().abs()
        return next((each for each in rungs if costs(each).mean() <= most), usual), False
    most = best.mean() + _NEAR * (nothing - best).mean()
    least = next(each for each in reversed(rungs) if costs(each).mean() <= most)
    between = (least + quarters * rung / 4 for quarters in range(-3, 4))
    return min(between, key=lambda each: costs(each).mean().item()), True


def _gain(before: Tensor, after: Tensor) -> Difference:
    """In the mean, where large series count most: a fixed charge may ruin only the small ones."""
    return Difference.of(before - after - _ROUNDING * before.abs())


def _saving(before: Tensor, after: Tensor) -> Difference:
    """Beyond rounding. It is a share of each run's cost, since runs may differ a thousandfold."""
    shares = (before - after) / (before.abs() + after.abs())
    return Difference.of(shares.nan_to_num(0) - _ROUNDING)
