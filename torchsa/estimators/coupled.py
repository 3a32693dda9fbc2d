"""Coupled phantoms: new simulations that share their random numbers until they meet."""

import torch
from torch import Tensor

from torchsa._checks import check_size
from torchsa._path import Path
from torchsa.estimators.base import Estimate


def couple(table: Tensor, path: Path, branches: int | None, horizon: int | None) -> Estimate:
    """Branch at a random sample of the path's steps, with one phantom for each possible action.

    The estimate is unbiased if the path is in its steady state and every phantom meets the rest.
    """
    assert path.branch is not None
    size = path.costs.numel()
    count = min(size, branches or max(1000, size // 20))
    check_size(count * table.shape[1], "the phantoms", "Use fewer branches.")
    steps = torch.randperm(size, generator=torch.Generator().manual_seed(path.seed))[:count]
    states = path.observations.flatten()[steps]
    possible = table.detach().cpu()[states] > 0
    taken = path.actions.flatten()[steps, None]
    actions = torch.where(possible, torch.arange(table.shape[1]), taken)
    phantoms = path.branch(steps, actions, horizon)
    excess = phantoms.costs - phantoms.costs.gather(2, taken.expand(len(phantoms.costs), -1, -1))
    weights = excess.new_zeros(len(excess), *table.shape).index_add_(1, states, excess)
    weights *= size / count / path.duration
    return Estimate(path.mean_costs(), weights, phantoms.started, phantoms.unmet)
