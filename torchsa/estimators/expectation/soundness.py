"""Refusing the laws and the costs on which an estimator would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Poisson, constraints
from torch.overrides import TorchFunctionMode

from torchsa.actions import densities
from torchsa.core.errors import InputError
from torchsa.core.families import check_density, given_as, leaves_zero, support_of
from torchsa.estimators.expectation.costs import Cost, Draws
from torchsa.estimators.expectation.laws import Law
from torchsa.numerics.generators import parameters_of, seeded

_TRIAL_DRAWS = 1024
_TRIAL_ENTRIES = 2**16
"""Draws that the cost never sees show how a law behaves: so many at most, of so many numbers."""
_COMPANY = 32
"""Draws among which to look for a low one and a high one."""
_ROUNDING = 1e-4
"""Rows that share only a shift, such as their maximum, still affect each other by so much."""
_CONFIRMATIONS = (0, 1, 1, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0, 1, 1, 0)
"""Which of two batches to repeat. The order has no period for a cost's own cycle to match."""


def check_scores(cost: Cost) -> None:
    """The score function needs draws that follow the density, and every value within reach."""
    for law in cost.learned:
        check_density(law.family)
        densities.check_fixed_support(law.family)
        check_interior(law)
        support = support_of(law.family)
        if not getattr(support, "is_discrete", False):
            count = 1 if support is constraints.real else _TRIAL_ENTRIES // law.shape.numel()
            draws = _trial_draws(law, min(max(count, 1), _TRIAL_DRAWS))
            densities.check_unclamped(law.family, draws)
            check_resolution(law, draws)


def check_interior(law: Law) -> None:
    """At a probability or a rate of 0, some values are never drawn, though their costs matter."""
    family: Any = law.family
    chances = []
    if given_as(family) == "probs":
        is_table = family.probs.ndim > len(family.batch_shape)
        chances = [family.probs] if is_table else [family.probs, 1 - family.probs]
    elif isinstance(family, Poisson):
        chances = [family.rate]
    if any(map(leaves_zero, chances)):
        raise InputError(
            f"{law.name} has a probability of exactly 0, whose slope this method cannot see; use "
            "method='weak-derivative', or keep the parameters inside their range"
        )


def check_resolution(law: Law, draws: Tensor) -> None:
    """Rounding must resolve a step of 1 in a count, and the spread of any other variable."""
    if not draws.is_floating_point() or law.is_choice:
        return
    sizes = draws + 1
    unit: Tensor | float = 1.0
    if not getattr(support_of(law.family), "is_discrete", False):
        try:
            sizes, unit = law.family.mean, law.family.stddev
        except NotImplementedError:
            return
    if (sizes.abs() * torch.finfo(law.dtype).eps > 2 * unit).any():
        raise InputError(
            f"the draws of {law.name} are so large that {law.dtype} rounds their differences "
            "away; build the distribution from parameters of a higher precision"
        )


def _trial_draws(law: Law, count: int) -> Tensor:
    with seeded(0, parameters_of(law.family)):
        return law.family.sample(torch.Size([count]))


def _mixed_rows() -> InputError:
    return InputError(
        "a row's cost depends on the other rows, as under a BatchNorm in training mode, so no "
        "draw can be credited with it; call eval() on that layer, or use LayerNorm. If the rows "
        "of the batch do interact, leave out separable=True"
    )


class NoBatchStatistics(TorchFunctionMode):
    """Refuses a batch norm in training mode, where there is no row to spare for a trial."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is nn.functional.batch_norm and kwargs.get("training"):
            raise _mixed_rows()
        return func(*args, **kwargs)


def check_separate_slopes(slopes: list[Tensor]) -> None:
    """Those of the costs of every other problem in the first row must lie only there."""
    for slope in slopes:
        sizes = slope.abs().amax((2, 3))
        is_felt = sizes > _ROUNDING * sizes.max()
        if is_felt[1:].any() or is_felt[0, 1::2].any():
            raise _mixed_rows()


@torch.no_grad()
def check_separate_rows(cost: Cost) -> None:
    """Evaluate one draw twice: beside low draws, and beside high ones.

    If its cost differs, that may be noise. It is no noise if each batch then repeats its own.
    """
    if not cost.learned:
        return
    batches = _two_companies(cost)

    def first_cost(batch: int) -> Tensor:
        with seeded(0, batches[batch]):
            return cost(batches[batch])[0, ::2]

    try:
        low, high = firsts = first_cost(0), first_cost(1)
    except Exception:  # it has taken the samples, and so needs just their number of rows
        return
    differs = (low - high).abs().max() > _ROUNDING * low.abs().max().clamp(min=high.abs().max())
    if differs and all(first_cost(batch).equal(firsts[batch]) for batch in _CONFIRMATIONS):
        raise _mixed_rows()


def _two_companies(cost: Cost) -> tuple[Draws, Draws]:
    """Two batches of two rows, which have only every other problem of the first row in common."""
    lows: Draws = []
    highs: Draws = []
    for law in cost.laws:
        draws = _trial_draws(law, min(_COMPANY, max(3, cost.most_rows)))
        flat = draws.reshape(len(draws), cost.problems, -1)
        sizes = (flat * torch.arange(1, flat.shape[2] + 1, device=flat.device)).sum(2)
        problems = torch.arange(cost.problems, device=flat.device)
        for batches, chosen in (lows, sizes.argmin(0)), (highs, sizes.argmax(0)):
            rows = flat[chosen, problems].repeat(2, 1, 1)
            rows[0, ::2] = flat[0, ::2]
            batches.append(rows.view(2, *law.shape))
    return lows, highs
