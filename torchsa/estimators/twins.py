"""A leave-one-out baseline, over episodes that share their random numbers."""

import torch
from torch import Tensor

from torchsa.core.path import Path


def leave_one_out(advantages: Tensor, path: Path, longest: int) -> Tensor:
    """Each advantage, less what the same step of its twins predicts: episodes with the same seed.

    A twin's actions are drawn apart, so its advantage is a baseline that adds no bias. With n twins
    whose advantages have the correlation r, the best linear prediction is their sum times
    r / (1 + (n - 1) r). It is 0 where seeds fix nothing, and their mean where they fix all. A step
    with no twin keeps its noise, so it is weighted down by the ratio of the variances.

    Args:
        longest: the most steps that an episode has taken. Two steps match only if the batch's end
            cuts their futures alike.
    """
    scenarios = path.scenarios
    if scenarios is None or path.ages is None:
        return advantages
    steps = path.ages.shape[1]
    reach = (path.ages + torch.arange(steps, 0, -1)).clamp(max=longest)
    family = _numbered(_numbered(scenarios.flatten(), path.ages.flatten()), reach.flatten())
    own = advantages.flatten()
    twins = (family.bincount()[family] - 1).double()
    others = family.bincount(own)[family] - own
    power = (twins * own.square()).sum()
    if power == 0:
        return advantages
    correlation = ((own * others).sum() / power).clamp(0, 1)
    left = own - others * correlation / (1 + (twins - 1).clamp(min=0) * correlation)
    matched = twins > 0
    if left[~matched].any():
        ratio = left[matched].square().mean() / left[~matched].square().mean()
        left[~matched] *= ratio.clamp(max=1)
    return left.view_as(advantages)


def _numbered(first: Tensor, second: Tensor) -> Tensor:
    """A number from 0 for each distinct pair."""
    return (first * (int(second.max()) + 1) + second).unique(return_inverse=True)[1]
