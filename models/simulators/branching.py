"""Running phantoms from the steps of a simulator's path."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size
from torchsa.core.path import Phantoms
from torchsa.core.policy import Policy
from torchsa.numerics.generators import new_generator

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_HORIZON = 1000
_NEGLIGIBLE = 1e-3
_MET = 1e-6
_CHECK_EVERY = 12


@torch.inference_mode()
def run_phantoms(
    problem: "Simulation",
    policy: Policy,
    states: Tensor,
    seed: int,
    steps: Tensor,
    actions: Tensor,
    horizon: int | None,
) -> Phantoms:
    """Phantoms leave the batch when their episode ends, and branches when theirs have met."""
    generator = new_generator(seed, 1)
    branches, width = actions.shape[:2]
    check_size(branches * width * states[0].numel(), "the phantoms", "Use fewer branches.")
    enough = problem.objective.steps_until(_NEGLIGIBLE)
    horizon = horizon or int(_HORIZON if enough > 1e6 else enough)
    state = states[steps].repeat_interleave(width, 0)
    totals = torch.zeros(branches * width, problem.kinds, dtype=torch.float64)
    running = torch.zeros_like(totals)
    alive = torch.arange(branches * width)
    groups = alive // width
    count = branches
    weight = 1.0
    for t in range(horizon):
        forced = None if t else actions.flatten(0, 1)
        _, state, cost, ended = problem.advance(
            policy, state, Randomness(generator, groups), forced
        )
        running.add_(cost, alpha=weight)
        weight *= problem.objective.survival
        if t & (t + 1) == 0 or t % _CHECK_EVERY == 0 or t == horizon - 1:
            met = _met(state, ended, groups, count, width)
            ended = met if ended is None else met | ended
        if ended is not None and ended.any():
            kept = (~ended).nonzero()[:, 0]
            totals.index_copy_(0, alive, running)
            state = state.index_select(0, kept.to(state.device))
            alive = alive.index_select(0, kept)
            running = running.index_select(0, kept)
            if not len(alive):
                break
            left, groups = (alive // width).unique_consecutive(return_inverse=True)
            count = len(left)
    check_finite(totals.index_copy_(0, alive, running), "the phantoms' costs")
    unmet = min(len(alive), count * (width - 1)) if horizon < enough else 0
    return Phantoms(totals.T.reshape(-1, branches, width), branches * (width - 1), unmet)


def _met(state: Tensor, ended: Tensor | None, groups: Tensor, count: int, width: int) -> Tensor:
    """For each phantom: its whole branch is still running, and is in one state up to rounding."""
    rows = state.reshape(len(state), -1).cpu()
    leader = rows[torch.searchsorted(groups, groups)]
    if rows.is_floating_point():
        same = ((rows - leader).abs() <= _MET * leader.abs()).all(1)
    else:
        same = (rows == leader).all(1)
    if ended is not None:
        same &= ~ended
    return (torch.bincount(groups[same], minlength=count) == width)[groups]
