"""Whole amounts, and flags."""

from typing import Any

from torch import Tensor
from torch.nn import functional

from torchsa.actions.declaring import highest
from torchsa.actions.real import Real
from torchsa.core.errors import InputError


class Integer(Real):
    """A decision that is a whole number from `low` to `high`, which is included, or an array.

    The arguments are those of `Real`. Amounts that `max_sum` has cut are rounded down, and the
    units that are left go to the largest remainders.

    >>> Integer(0, 120, shape=50).size
    50
    """

    whole = True
    dtype: type = int

    def tightened(
        self, low: Tensor, high: Tensor, max_sum: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        return low.ceil(), high.floor(), max_sum.floor()

    def decode(self, scores: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        low, high, max_sum = self.tightened(low, high, max_sum)
        rounded = (scores.clamp(low, high) + 0.5).floor()
        if not self.has_budget:
            return rounded
        cut = super().decode(scores, low, high, max_sum)
        down = cut.floor()
        shared = down + highest(cut - down, max_sum - down.sum(1, keepdim=True))
        return shared.where(rounded.sum(1, keepdim=True) > max_sum, rounded)

    def checked(self, actions: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        if (wrong := (actions < low) | (actions > high) | (actions % 1 != 0)).any():
            raise InputError(
                f"the rule chose {actions[wrong][0]:g}, where the whole numbers from "
                f"{low[wrong][0]:g} to {high[wrong][0]:g} are allowed; round it, and clip it"
            )
        return super().checked(actions, low, high, max_sum)


class MultiBinary(Integer):
    """A decision that is an array of `n` whole numbers, each 0 or 1.

    Args:
        max_sum: the most that may be 1: a number, or a function of the state. The entries that a
            policy scores highest get them.

    >>> MultiBinary(40, max_sum=4).size
    40
    """

    continuous = False

    def __init__(self, n: Any, max_sum: Any = None) -> None:
        super().__init__(0, 1, n, max_sum)

    def decode(self, scores: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        return highest(scores.where(high > 0, 0), max_sum.floor()).to(scores)

    def misfit(self, scores: Tensor, actions: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, actions, high)
