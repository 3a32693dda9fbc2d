"""The weak derivative on a budget, with autograd's slopes as its control variate.

Let X′ be X with variable d drawn again, and s the score of that variable. The two can be exchanged,
so the gradient in its parameters is

    ½ E[(c(X′) - c(X)) (s(X′) - s(X))].

The trapezoid rule guesses c(X′) - c(X) as ½ (g(X) + g(X′)) · (X′ - X), from the cost's slope g.
With the guess in its place, and μ the variable's mean, the expectation is

    ½ E[g(X) · (∇μ + (X - μ) s(X))],

which one backward pass gives for all the variables. For a choice that is ReinMax (Liu, Dong, Liu,
Yu and Gao, "Bridging Discrete and Backpropagation: Straight-Through and Beyond", 2023), and is
biased unless the cost is quadratic. So half of the rows each change one variable of another row,
and measure what the rule missed. The sum is unbiased whatever g is.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, VonMises

from torchsa.core.errors import InputError
from torchsa.core.families import draws_as, stock_family
from torchsa.core.modes import uncompiled
from torchsa.estimators.expectation.costs import Cost, Draws
from torchsa.estimators.expectation.laws import Law
from torchsa.estimators.expectation.methods import joint_log_probs, leave_one_out, score_function
from torchsa.estimators.expectation.soundness import check_separate_slopes
from torchsa.numerics.generators import next_seed, seeded

_LEAST_EVALUATIONS = 4
"""A pilot, two draws, and a change."""


class Sloped(NamedTuple):
    """Rows of draws, with their costs and the slopes of those."""

    draws: Draws
    costs: Tensor
    slopes: dict[int, Tensor]
    """By a law's index, ``[n, problems, variables, entries, kinds]``."""


def with_slopes(cost: Cost, evaluations: int) -> Tensor:
    """A pilot row shows in which laws the cost has slopes. The others get the score function.

    The method depends on the pilot, so its row serves only as a baseline, or there would be a bias.
    """
    wanted = [index for index, law in enumerate(cost.laws) if _can_use_slopes(law)]
    if not wanted or evaluations < _LEAST_EVALUATIONS:
        return score_function(cost, evaluations)
    draws = cost.draw(1)
    before = torch.get_rng_state()
    try:
        pilot = _evaluate(cost, draws, wanted)
    except InputError:
        raise
    except Exception:  # as when the cost calls numpy(); any other fault will recur
        return score_function(cost, evaluations - 1)
    is_random = cost.device.type != "cpu" or not before.equal(torch.get_rng_state())
    followed = [index for index in wanted if pilot.slopes[index].any()]
    if not followed:
        # A cost that centres its rows has no slope in a lone one, so the others are checked too.
        def checked(draws: Draws) -> Tensor:
            return _evaluate(cost, draws, wanted, check=True).costs

        evaluate = checked if pilot.costs.requires_grad else None
        return score_function(cost, evaluations - 1, pilot.costs, evaluate)

    groups = max(1, (evaluations - 1) // (2 * max(2, cost.most_rows)))
    rows = (evaluations - 1) // groups
    estimates = [_estimate(cost, rows, followed, is_random) for _ in range(groups)]
    values, linears = (torch.stack(parts).mean(0) for parts in zip(*estimates, strict=True))
    return cost.surrogate(values, linears)


def _can_use_slopes(law: Law) -> bool:
    """The guess needs the true mean of real-valued draws. A von Mises states its circular one."""
    family = law.family
    if not law.is_learned or isinstance(family, Categorical | VonMises):
        return False
    try:
        return draws_as(family, stock_family(family)) and bool(family.mean.isfinite().all())
    except NotImplementedError:
        return False


def _estimate(cost: Cost, rows: int, followed: list[int], is_random: bool) -> tuple[Tensor, Tensor]:
    """The mean cost, and a tensor whose gradient in the laws' parameters is the estimate."""
    changes = rows // 2
    draws = _stratified(cost, rows - changes, followed)
    # A cost that draws, as dropout does, must draw the same for a row and for its change.
    seed = next_seed(cost.generator) if is_random else None
    if seed is not None and rows > 2 * changes:
        first = _evaluate(cost, [x[:changes] for x in draws], followed, seed, check=True)
        base = _joined(first, _evaluate(cost, [x[changes:] for x in draws], followed))
    else:
        base = _evaluate(cost, draws, followed, seed, check=True)

    linear = _missed(cost, base, changes, seed)
    for index, slopes in base.slopes.items():
        linear = linear + _guess(cost.laws[index], draws[index], slopes)
    others = [law for law in cost.learned if cost.laws.index(law) not in followed]
    if others:
        linear = linear + leave_one_out(base.costs, joint_log_probs(cost, draws, others))
    return base.costs.mean(0), linear


def _stratified(cost: Cost, count: int, followed: list[int]) -> Draws:
    """Each choice is drawn at `count` evenly spaced levels, from a random one of its own.

    This is systematic sampling. Each row is still a true draw, but the slopes' errors cancel.
    """
    draws = []
    with cost.drawing():
        for index, law in enumerate(cost.laws):
            if index in followed and law.is_choice:
                offsets = torch.rand(law.family.batch_shape, device=law.device)
                spacing = torch.arange(count, device=law.device) / count
                levels = offsets + spacing.view(-1, *[1] * offsets.ndim)
                draws.append(law.quantiles(levels.frac_()))
            else:
                draws.append(law.family.sample(torch.Size([count])))
    return draws


def _guess(law: Law, x: Tensor, slopes: Tensor) -> Tensor:
    """½ g · (μ + (x - μ) log p(x)), in which only the first μ and the logarithm have gradients."""
    mean = law.by_variable(law.family.mean.expand(1, *law.shape))[..., None]
    rises = (slopes * (law.by_variable(x)[..., None] - mean.detach())).sum(3)
    return ((slopes.mean(0) * mean[0]).sum((1, 2)) + _scored(law, x, rises)) / 2


def _scored(law: Law, x: Tensor, weights: Tensor) -> Tensor:
    """``[problems, kinds]``, with the gradient of the rows' mean of Σ weight log p(x).

    A choice's score in its logits is x - μ, so its rows are summed before autograd sees them.
    """
    if not law.is_choice:
        return (weights * law.log_probs(x)[..., None]).sum(2).mean(0)
    scores = law.by_variable(x - law.family.mean.detach())[..., None]
    logits = law.by_variable(law.family.logits[None])[0, ..., None]  # type: ignore[attr-defined]
    return ((scores * weights[:, :, :, None]).mean(0) * logits).sum((1, 2))


def _missed(cost: Cost, base: Sloped, count: int, seed: int | None) -> Tensor:
    """½ (c(x′) - c(x) - the trapezoid's guess) (log p(x′) - log p(x)), summed over the variables.

    All are drawn again. One of those that differ is changed, and it counts for them all.
    """
    laws = {index: cost.laws[index] for index in base.slopes}
    old = [x[:count] for x in base.draws]
    again = _stratified(cost, count, list(laws))
    picks, differing = _pick_one(
        cost, [law.by_variable(again[index] != old[index]).any(-1) for index, law in laws.items()]
    )
    new = list(old)
    for (index, law), picked in zip(laws.items(), picks, strict=True):
        mixed = law.by_variable(again[index]).where(picked[..., None], law.by_variable(old[index]))
        new[index] = mixed.reshape(old[index].shape)

    changed = _evaluate(cost, new, list(laws), seed)
    missed = (changed.costs - base.costs[:count]).detach()
    for index, law in laws.items():
        step = law.by_variable(new[index] - old[index])[..., None]
        both_ends = base.slopes[index][:count] + changed.slopes[index]
        missed = missed - (both_ends * step).sum((2, 3)) / 2
    credit = (missed * differing[..., None] / 2)[:, :, None]
    terms = []
    for (index, law), picked in zip(laws.items(), picks, strict=True):
        weights = credit.to(new[index]) * picked[..., None]
        terms.append(_scored(law, new[index], weights) - _scored(law, old[index], weights))
    return torch.stack(terms).sum(0)


def _pick_one(cost: Cost, flags: list[Tensor]) -> tuple[Sequence[Tensor], Tensor]:
    """In each row and problem, keep one of all the laws' flags at random. Also their number."""
    joined = torch.cat(flags, 2)
    ranks = joined.cumsum(2, dtype=torch.int32)
    counts = ranks[..., -1:]
    with cost.drawing():
        chosen = 1 + (torch.rand(counts.shape, device=joined.device) * counts).int()
    return (joined & (ranks == chosen)).split([part.shape[2] for part in flags], 2), counts[..., 0]


def _evaluate(
    cost: Cost, draws: Draws, wanted: list[int], seed: int | None = None, check: bool = False
) -> Sloped:
    """The costs stay attached to the cost's own parameters, whose `.grad` is not touched.

    A compiled graph may overwrite its own tensors on the way back, and so allows only one pass.
    """
    zero = torch.zeros((), device=cost.device, requires_grad=True)
    traced = [x + zero if index in wanted else x for index, x in enumerate(draws)]
    inputs = [traced[index] for index in wanted]
    with uncompiled(), nullcontext() if seed is None else seeded(seed, draws):
        costs = cost(traced)

    def slopes_of(total: Tensor) -> list[Tensor]:
        """A slope that is not finite, as that of a root at 0, is no guess, and counts as 0."""
        if total.requires_grad:
            found = torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
        else:
            found = tuple(map(torch.zeros_like, inputs))
        return [
            cost.laws[index].by_variable(slope.detach().nan_to_num(0, 0, 0))
            for index, slope in zip(wanted, found, strict=True)
        ]

    if check:
        check_separate_slopes(slopes_of(costs[0, ::2].sum()))
    by_kind = [slopes_of(total) for total in costs.sum((0, 1))]
    slopes = [torch.stack(kinds, -1) for kinds in zip(*by_kind, strict=True)]
    return Sloped(draws, costs, dict(zip(wanted, slopes, strict=True)))


def _joined(first: Sloped, second: Sloped) -> Sloped:
    return Sloped(
        [torch.cat(pair) for pair in zip(first.draws, second.draws, strict=True)],
        torch.cat([first.costs, second.costs]),
        {index: torch.cat([slope, second.slopes[index]]) for index, slope in first.slopes.items()},
    )
