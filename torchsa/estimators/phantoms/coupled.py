"""Coupled phantoms: new simulations that share their random numbers until they meet."""

import torch
from torch import Tensor

from torchsa.core.modes import untransformed
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import Policy
from torchsa.estimators.base import distribution_at, weigh
from torchsa.numerics.generators import new_generator

_LEAST_BRANCHES = 1000
_STEPS_A_BRANCH = 20
"""Neighbouring steps say much the same, so by default only one in so many branches."""


def couple(
    policy: Policy, path: Path, branches: int | None, horizon: int | None
) -> tuple[Tensor, Phantoms]:
    """Σ_m Σ_u ∇π(u | x_m) Q(x_m, u) over a random sample of the path's steps m.

    Q is a phantom's cost, less that of the first phantom of its branch. The estimate is unbiased
    if the path is in its steady state and every phantom meets the rest.
    """
    assert path.branch is not None
    size = path.costs.numel()
    count = min(size, branches or max(_LEAST_BRANCHES, size // _STEPS_A_BRANCH))
    generator = new_generator(path.seed)
    steps = torch.randperm(size, generator=generator)[:count]
    taken = path.actions.flatten(0, 1)[steps]
    actions, weights = path.space.phantoms(distribution_at(policy, path, steps), taken, generator)
    phantoms = untransformed(path.branch, steps, actions, horizon)
    excess = phantoms.excess(path) * path.weights.flatten()[steps, None]
    return weigh(weights, excess * (size / count / path.duration)), phantoms
