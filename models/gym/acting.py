"""From environments' observations and masks to the policy's actions."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite
from torchsa.core.memory import Recurrence

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment


def act(
    problem: "Environment",
    recurrence: Recurrence,
    memory: Tensor | None,
    observations: list[np.ndarray],
    masks: list[np.ndarray | None],
    randomness: Randomness,
) -> tuple[Tensor, Tensor | None]:
    """One allowed action for each observation, and the policy's memory afterwards."""
    batch = torch.from_numpy(np.array(observations))
    if not batch.sum().isfinite():  # cheaper than testing every entry
        check_finite(batch, "the environment's observations")
    distribution, memory = recurrence(batch, memory)
    draws = None if recurrence.is_likeliest else randomness
    actions = problem.action_space.choose(distribution, stack_masks(problem, masks), draws)
    return actions.cpu(), memory


def stack_masks(problem: "Environment", masks: list[np.ndarray | None]) -> Tensor | None:
    if all(mask is None for mask in masks):
        return None
    all_allowed = np.ones(problem.action_space.mask_size, bool)
    rows = [all_allowed if mask is None else mask for mask in masks]
    return torch.from_numpy(np.array(rows))
