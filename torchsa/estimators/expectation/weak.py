"""The weak derivative by each family's rule: ∂/∂θ = g E[cost(X⁺) - cost(X⁻)], for each variable."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.estimators.expectation import soundness
from torchsa.estimators.expectation.costs import Cost, Draws
from torchsa.estimators.expectation.laws import Law
from torchsa.estimators.triplets import Triplet, rule_for, triplets


def weak_derivative(
    cost: Cost, samples: int, coupled: bool, chosen: list[Tensor] | None = None, share: float = 1.0
) -> Tensor:
    """The mean cost, with the gradient of Σ θ g mean(c(x⁺) - c(x⁻)).

    Args:
        chosen: for each triplet the variables to swap, if not all.
        share: the chance that each had of being chosen.
    """
    for law in cost.laws if len(cost.laws) == 1 else cost.learned:
        rule_for(law.family)  # refuses a family without a rule before any cost is evaluated
    value: Tensor | float = 0.0
    linear: Tensor | float = 0.0
    for draws in cost.batches(samples):
        costs = cost(draws)
        value = value + costs.sum(0)
        choices = itertools.repeat(None) if chosen is None else chosen
        for (law, triplet), which in zip(_triplets(cost, draws, coupled), choices, strict=False):
            variables = torch.arange(law.variables) if which is None else which
            with torch.no_grad():
                plus = _swapped_costs(cost, draws, costs, law, triplet.plus, variables)
                minus = _swapped_costs(cost, draws, costs, law, triplet.minus, variables)
            linear = linear + _linear(law, triplet, variables, plus - minus)
    assert isinstance(value, Tensor)
    return cost.surrogate(value / samples, linear / (share * samples))


def _linear(law: Law, triplet: Triplet, variables: Tensor, differences: Tensor) -> Tensor:
    """Σ θ g (c⁺ - c⁻). The samples are summed first where they share θ, to save memory."""
    batch = law.family.batch_shape

    def chosen(values: Tensor, rows: int) -> Tensor:
        return law.by_variable(values.expand(rows, *batch))[:, :, variables]

    weights = torch.as_tensor(triplet.weight, dtype=torch.float64).to(differences.device)
    slopes = chosen(weights, len(differences)) * differences
    if triplet.parameter.ndim <= len(batch):
        slopes = slopes.sum(0, keepdim=True)
    return (chosen(triplet.parameter, len(slopes)) * slopes).sum((0, 2))


def weak_derivative_within(cost: Cost, evaluations: int, coupled: bool) -> Tensor:
    """As many whole samples as fit; or else one, with a random few of its swaps."""
    draws = cost.draw(1)
    swaps = []
    rows = 1
    for law, (_, _, *parts) in _triplets(cost, draws, coupled):
        swaps.append(law.variables)
        rows += law.variables * sum(all(part is not x for x in draws) for part in parts)
    if rows <= evaluations:
        return weak_derivative(cost, evaluations // rows, coupled)
    count = min((evaluations - 1) // 2, sum(swaps))
    if not count:
        raise InputError(f"the weak derivative needs at least 3 evaluations, not {evaluations}")
    with cost.drawing():
        taken = torch.randperm(sum(swaps)) < count
    chosen = [flags.nonzero()[:, 0] for flags in taken.split(swaps)]
    return weak_derivative(cost, 1, coupled, chosen, count / sum(swaps))


def has_rules(cost: Cost) -> bool:
    """Whether every parameter that needs a gradient has a weak derivative."""
    try:
        list(_triplets(cost, cost.draw(1), coupled=True))
    except InputError:
        return False
    return True


def _triplets(cost: Cost, draws: Draws, coupled: bool) -> Iterator[tuple[Law, Triplet]]:
    """Those whose parameter needs a gradient."""
    for law, x in zip(cost.laws, draws, strict=True):
        if law.is_learned:
            soundness.check_resolution(law, x)
            for triplet in triplets(law.family, x, cost.generator, coupled):
                if triplet.parameter.requires_grad:
                    yield law, triplet


def _swapped_costs(
    cost: Cost, draws: Draws, costs: Tensor, law: Law, other: Tensor, variables: Tensor
) -> Tensor:
    """``[n, problems, variables, kinds]``: the cost with one variable taken from `other`."""
    index = cost.laws.index(law)
    x = draws[index]
    result = costs[:, :, None].repeat(1, 1, len(variables), 1)
    if other is x:
        return result
    others = law.by_variable(other.expand_as(x).to(x))
    at_once = max(1, cost.most_rows // len(x))
    for start in range(0, len(variables), at_once):
        swapped = variables[start : start + at_once].to(x.device)
        copies = [torch.cat([part] * len(swapped)) for part in draws]  # one for each swap
        changed = law.by_variable(copies[index]).unflatten(0, (len(swapped), -1))
        places = torch.arange(len(swapped), device=x.device)
        changed[places, :, :, swapped] = others[:, :, swapped].movedim(2, 0)
        copies[index] = changed.reshape(-1, *x.shape[1:])
        new_costs = cost(copies).unflatten(0, (len(swapped), -1))
        result[:, :, start : start + at_once] = new_costs.movedim(0, 2)
    return result
