"""The pathwise derivative, the score function, and the exact sum."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Binomial

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.core.families import is_a, reachable, table_of
from torchsa.estimators.expectation import soundness
from torchsa.estimators.expectation.costs import Cost, Draws
from torchsa.estimators.expectation.laws import Law

_MOST_OUTCOMES = 2**22


def pathwise(cost: Cost, samples: int) -> Tensor:
    """The mean cost of reparametrized samples, which autograd differentiates as it is."""
    fix = "use method='weak-derivative' or 'score-function'"
    for law in cost.laws:
        if not law.family.has_rsample:
            raise InputError(f"{law.name} has no pathwise derivative; {fix}")
    sums = []
    for draws in cost.batches(samples, "rsample"):
        total = cost(draws).sum(0)
        if any(x.requires_grad for x in draws) and not total.requires_grad:
            raise InputError(
                f"autograd cannot follow this cost, so it has no pathwise derivative; {fix}"
            )
        sums.append(total)
    return cost.result(torch.stack(sums).sum(0) / samples)


def score_function(
    cost: Cost,
    samples: int,
    earlier: Tensor | None = None,
    evaluate: Callable[[Draws], Tensor] | None = None,
) -> Tensor:
    """The mean of (c_k - b_k) ∇log p(x_k), with b_k the mean of the other and `earlier` costs.

    `evaluate` may stand in for the plain call of the cost.
    """
    cost_batches = []
    log_prob_batches = []
    for draws in cost.batches(samples):
        log_prob_batches.append(joint_log_probs(cost, draws, cost.learned))
        cost_batches.append((evaluate or cost)(draws))
    costs = torch.cat(cost_batches)
    linear = leave_one_out(costs, torch.cat(log_prob_batches), earlier)
    return cost.surrogate(costs.mean(0), linear)


def joint_log_probs(cost: Cost, draws: Draws, laws: list[Law]) -> Tensor:
    """``[n, problems]``: of the draws from some of the laws."""
    total = torch.zeros(len(draws[0]), cost.problems, device=draws[0].device)
    for law, x in zip(cost.laws, draws, strict=True):
        if law in laws:
            total = total + law.log_probs(x).sum(2)
    return total


def leave_one_out(costs: Tensor, log_probs: Tensor, earlier: Tensor | None = None) -> Tensor:
    """``[problems, kinds]``, whose gradient is the estimate. A lone cost has no baseline.

    Of m costs, one's excess over the others' mean is m / (m - 1) times that over the mean of all.
    """
    known = (costs if earlier is None else torch.cat([costs, earlier])).detach()
    credit = costs.detach()
    if len(known) > 1:
        credit = (credit - known.mean(0)) * len(known) / (len(known) - 1)
    return (credit * log_probs[..., None]).mean(0)


def outcomes(cost: Cost) -> float:
    """How many values one problem's variables can take together, if that is few enough to list."""
    bits = sum(law.variables * math.log2(_values(law)) for law in cost.laws)
    return round(2**bits) if bits <= math.log2(_MOST_OUTCOMES) else math.inf


def _values(law: Law) -> float:
    if law.is_choice:
        return table_of(law.family).shape[-1]
    if is_a(law.family, Binomial):
        return int(law.family.total_count.max()) + 1
    return math.inf


def enumerated(cost: Cost, evaluations: int | None) -> Tensor:
    """Σ p(x) cost(x), which autograd differentiates as it is, to any order.

    Outcome i is the digits of i, with one digit for each variable.
    """
    count = _checked_outcomes(cost, evaluations)
    tables = [_table(law) for law in cost.laws]
    sums = []
    for numbers in torch.arange(count, device=cost.device).split(cost.most_rows):
        draws = []
        chances: Tensor | float = 1.0
        for law, (table, stand_ins) in zip(cost.laws, tables, strict=True):
            base = table.shape[-1]
            variables = torch.arange(law.variables, device=cost.device)
            digits = numbers[:, None] // base**variables % base
            numbers = numbers // base**law.variables
            draws.append(law.from_indices(stand_ins[:, variables, digits].movedim(1, 0)))
            chances = chances * table[:, variables, digits].prod(-1).T[..., None]
        sums.append((chances * cost(draws)).sum(0))
    return cost.result(torch.stack(sums).sum(0))


def _checked_outcomes(cost: Cost, evaluations: int | None) -> int:
    for law in cost.laws:
        if _values(law) == math.inf:
            raise InputError(
                f"{law.name} cannot be enumerated: only torch's Bernoulli, Binomial, Categorical "
                "and OneHotCategorical can; leave out method, and give evaluations"
            )
    count = outcomes(cost)
    most = min(evaluations or _MOST_OUTCOMES, _MOST_OUTCOMES)
    if count > most:
        raise InputError(
            f"the variables have over {most:,} outcomes, too many to enumerate; leave out method "
            "and give evaluations, or pass separable=True if the batch holds separate problems"
        )
    check_size(count * cost.size, "the outcomes", "Leave out method, and give evaluations.")
    return int(count)


def _table(law: Law) -> tuple[Tensor, Tensor]:
    """``[problems, variables, values]``: each value's probability, and the value to try for it.

    The likeliest stands in for one that is impossible, whose cost may not be defined.
    """
    family = law.family
    values = torch.arange(int(_values(law)), device=law.device)
    if isinstance(family, Binomial):
        soundness.check_interior(law)
        counts = values.view(-1, *[1] * len(family.batch_shape))
        table = family.log_prob(counts.minimum(family.total_count)).exp()
        table = (table * (counts <= family.total_count)).movedim(0, -1)
    else:
        table = table_of(family)
    stand_ins = values.where(reachable(family, table), table.argmax(-1, keepdim=True))
    return law.by_variable(table[None].double())[0], law.by_variable(stand_ins[None])[0]
