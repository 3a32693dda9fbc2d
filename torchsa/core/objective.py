"""How the costs of single steps add up to the number that is minimised."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

NEGLIGIBLE = 1e-3
"""Of a step's weight under the discount."""


@dataclass(frozen=True)
class Objective:
    """The long-run cost per unit of time, or E Σ_k ρ^(t_k) c_k over an episode.

    ρ is the `discount`, and t_k the time at which step k begins. A step takes one unit of time
    unless it has a duration. Either objective is a ratio, total cost over total `clock`, so that
    one estimator serves for both.
    """

    discount: float | None = None
    """None for the long-run average, and 1 for an episode's total."""
    time_limit: int | None = None
    """The most steps in an episode. Nothing after them counts."""

    @property
    def survival(self) -> float:
        """The weight that is left after one unit of time."""
        return 1.0 if self.discount is None else self.discount

    def survival_over(self, durations: Tensor | None) -> Tensor | float:
        """The weight of the next step beside this one's."""
        return self.survival if durations is None else self.survival**durations

    def clock(
        self, final: Tensor, durations: Tensor | None = None, ages: Tensor | None = None
    ) -> Tensor:
        """What each step counts for, given whether it is the `final` one of its episode.

        For the average cost it counts its duration. Otherwise each episode counts 1 in all. A step
        then counts the chance that it ends its episode, a discount being a chance to stop. Under
        a time limit it counts its share of a whole episode, and the final step takes the rest.
        """
        if self.time_limit is not None:
            assert ages is not None
            return self._share(ages + 1).masked_fill(final, 1.0) - self._share(ages)
        ones = torch.ones_like(final, dtype=torch.float64)
        if self.discount is None:
            return ones if durations is None else durations
        return ones.where(final, 1 - self.survival_over(durations))

    def _share(self, steps: Tensor) -> Tensor:
        """Of a whole episode's weight, in its first `steps` steps."""
        assert self.time_limit is not None
        if self.survival == 1:
            return steps.double() / self.time_limit
        return (1 - self.survival ** steps.double()) / (1 - self.survival**self.time_limit)

    def steps_until(self, weight: float) -> float:
        """How many units of time it takes the discount to fall to `weight`."""
        if self.survival == 1:
            return math.inf
        if self.survival == 0:
            return 1
        return math.ceil(math.log(weight) / math.log(self.survival))

    @property
    def effective_horizon(self) -> float:
        """The time after which the discount leaves a negligible weight, a thousandth or less."""
        return self.steps_until(NEGLIGIBLE)

    def describe(self, noun: str) -> str:
        """In words, such as "reward discounted by 0.99"."""
        if self.discount is None:
            return f"average {noun}"
        if self.discount == 1:
            return f"total {noun}"
        return f"{noun} discounted by {self.discount:g}"
