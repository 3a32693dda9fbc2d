"""How the costs of single steps add up to the number that is minimised."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Objective:
    """The long-run average cost, or E Σ_t ρ^t c_t over an episode, with ρ the `discount`.

    Both are a ratio, total cost over total `clock`, so that one estimator serves for either.
    """

    discount: float | None = None
    """None for the long-run average, and 1 for an episode's total."""
    time_limit: int | None = None
    """The most steps in an episode."""

    @property
    def survival(self) -> float:
        """The weight of the next step beside this one's."""
        return 1.0 if self.discount is None else self.discount

    def clock(self, final: Tensor) -> Tensor:
        """What each step counts for, given whether it is the `final` one of its episode.

        For the average cost each step counts 1. Otherwise it counts the chance that it ends its
        episode, a discount being a chance of 1 - discount to stop.
        """
        if self.discount is None:
            return torch.ones_like(final, dtype=torch.float64)
        return final.double().clamp_(min=1 - self.discount)

    def steps_until(self, weight: float) -> float:
        """How many steps it takes the discount to fall to `weight`."""
        if self.survival == 1:
            return math.inf
        if self.survival == 0:
            return 1
        return math.ceil(math.log(weight) / math.log(self.survival))

    def describe(self, noun: str) -> str:
        """In words, such as "reward discounted by 0.99"."""
        if self.discount is None:
            return f"average {noun}"
        if self.discount == 1:
            return f"total {noun}"
        return f"{noun} discounted by {self.discount:g}"
