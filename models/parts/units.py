"""Finding the size of good amounts, since a bound is often just a safe large number."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.actions import Product
from torchsa.analysis.paired import Difference
from torchsa.core.policy import Likeliest
from torchsa.models.parts.policy import WIDEST, SharedPolicy, origins
from torchsa.models.simulators.replications import Replications
from torchsa.numerics.generators import new_generator

_PAIRS = 16
_STEPS = 64
_SCATTER = 0.25
"""Of a blind policy's outputs, from run to run. So each discrete value is tried in some runs."""
_RUNGS = 20
_SWEEPS = 2
_NEAR = 0.05
"""A larger unit is preferred if it keeps all but this share of the gain over doing nothing."""


@torch.no_grad()
def blind_log_units(problem: Any, seed: int) -> tuple[Tensor, int]:
    """The best units for policies that ignore the state, and the steps that it took to find them.

    One channel after another tries units that halve, all on the same noise.
    """
    blind = SharedPolicy(problem, seed=seed)
    generator = new_generator(seed)
    roots = problem.reset(_PAIRS, generator)
    blind.own_normalizer.count += 1  # its outputs are 0, so any scale of the inputs will do
    moves = _scattering(blind, generator)
    steps = 0

    def costs(channel: int, log_unit: float) -> Tensor:
        nonlocal steps
        blind.log_units[channel] = log_unit
        runs = Replications(problem, Likeliest(blind), seed, 2 * _PAIRS, roots)
        runs.moves = moves
        totals = runs.run(min(_STEPS, problem.time_limit or _STEPS))
        steps += runs.taken
        return totals[:, 0]

    parts = blind.parts
    widest = blind.log_units.tolist()
    amounts = [channel for kind in parts.kinds if kind.are_amounts for channel in kind.channels]
    for channel in amounts * min(_SWEEPS, len(amounts)):
        tried = functools.cache(functools.partial(costs, channel))
        is_open = not (parts.high - parts.low)[parts.channels == channel].lt(WIDEST).all()
        blind.log_units[channel] = _best_rung(tried, widest[channel], is_open)
    return blind.log_units.detach(), steps


def log_units_of(policy: SharedPolicy, space: Product, actions: Tensor) -> Tensor:
    """Those of a rule's actions: each channel's mean distance from its origin, if not 0."""
    parts = policy.parts
    origin = origins(parts)[0]
    log_units = policy.log_units.detach().clone()
    for place in space.places.values():
        if place.decision.continuous:
            distances = (actions[:, place.actions] - origin[place.scores]).abs()
            channels = parts.channels[place.scores]
            for channel in channels.unique():
                own = distances[:, channels == channel]
                if own.any():
                    log_units[channel] = own[own > 0].mean().log()
    return log_units


def _scattering(blind: SharedPolicy, generator: torch.Generator) -> Tensor:
    """Moves of the outputs' biases alone."""
    moves = []
    for name, param in blind.named_parameters():
        move = torch.zeros(_PAIRS, *param.shape)
        if name.endswith("context_skip"):
            move[..., -1].normal_(0, _SCATTER, generator=generator)
        moves.append(move.flatten(1))
    return torch.cat(moves, 1)


def _best_rung(costs: Callable[[float], Tensor], top: float, is_open: bool) -> float:
    """Where doing nothing is best, the largest unit that no more than doubles the cost."""
    rung = math.log(2)
    if is_open:
        top += rung * _RUNGS / 2
        while top < math.log(WIDEST) and _saving(costs(top), costs(top + rung)).is_clear:
            top += rung
    rungs = [top - k * rung for k in range(_RUNGS)]
    nothing = costs(-math.inf)
    best = min(map(costs, rungs), key=torch.mean)
    gain = _saving(nothing, best)
    most = best.mean() + _NEAR * gain.mean
    if not gain.is_clear:
        most = nothing.mean() + nothing.mean().abs()
    return next((each for each in rungs if costs(each).mean() <= most), top)


def _saving(before: Tensor, after: Tensor) -> Difference:
    """Beyond rounding."""
    return Difference.of(before - after - 1e-6 * before.abs())
