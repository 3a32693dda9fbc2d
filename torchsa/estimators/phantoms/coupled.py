"""Coupled phantoms: new simulations that share their random numbers until they meet."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import Policy, action_probabilities
from torchsa.estimators.base import distribution_at, weigh
from torchsa.estimators.triplets import rule_for, triplets
from torchsa.numerics.generators import new_generator, unwrapped


def couple(
    policy: Policy, path: Path, branches: int | None, horizon: int | None
) -> tuple[Tensor, Phantoms]:
    """Branch at a random sample of the path's steps.

    The estimate is unbiased if the path is in its steady state and every phantom meets the rest.
    """
    assert path.branch is not None
    size, generator = path.costs.numel(), new_generator(path.seed)
    count = min(size, branches or max(1000, size // 20))
    steps = torch.randperm(size, generator=generator)[:count]
    taken = path.actions.flatten(0, 1)[steps]
    actions, weights = phantom_actions(distribution_at(policy, path, steps), taken, generator)
    phantoms = path.branch(steps, actions, horizon)
    excess = phantoms.costs - phantoms.costs[..., :1]
    return weigh(weights, excess * (size / count / path.duration)), phantoms


def phantom_actions(
    distribution: Distribution, taken: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Actions ``[steps, phantoms, ...]``, and weights for their costs, ``[steps, phantoms]``.

    The weighted costs have the gradient of the expected cost. Finitely many actions are all tried.
    A continuous one gets a pair of phantoms for each coordinate and parameter.
    """
    if not taken.is_floating_point():
        chances = action_probabilities(distribution)
        check_size(chances.numel(), "the phantoms", "Use fewer branches.")
        possible = chances.detach().cpu() > 0
        return torch.arange(chances.shape[1]).where(possible, taken[:, None]), chances
    try:
        rule_for(family := unwrapped(distribution))
    except InputError:
        raise InputError(
            f"no weak derivative is registered for {type(unwrapped(distribution)).__name__} "
            "actions; use ScoreFunction(), or algorithm='score-function'"
        ) from None
    x, width = taken.to(family.mean).reshape(1, *family.batch_shape), taken[0].numel()
    check_size(4 * x.numel() * width, "the phantoms", "Use fewer branches, or ScoreFunction().")
    one_coordinate = torch.eye(width, dtype=torch.bool, device=x.device)
    actions, weights = [], []
    for parameter, weight, plus, minus in triplets(family, x, generator):
        scaled = (parameter * weight).reshape(-1, width)
        for part, sign in (plus, 1), (minus, -1):
            actions.append(part.reshape(-1, 1, width).where(one_coordinate, x.view(-1, 1, width)))
            weights.append(sign * scaled)
    every = torch.cat(actions, 1).to(taken)
    return every.view(*every.shape[:2], *taken.shape[1:]), torch.cat(weights, 1)
