"""The Lagrange multipliers of limits, for a learner that moves its policy at a steady pace."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.path import Path
from torchsa.estimators.lookahead import Advantages
from torchsa.io.ranks import Ranks
from torchsa.trainers.control.learner import constraint_scalars, mean_costs

_INTEGRAL = 0.15
_PROPORTIONAL = 0.4
_SEARCH_STEPS = 60
_MEMORY = 0.9
_RANGE = 1e4
"""A price stays within this factor of the ratio of the advantages, so that it can soon return."""


class Prices:
    """Proportional and integral control of each log multiplier (Stooke, Achiam and Abbeel, 2020).

    With e a constraint's excess over its limit, in units of its own recent size,

        log λ ← log λ + ε e,    price = λ exp(κ e).

    The best policy under limits mixes actions that tie at the right price, so λ alone cannot set
    the mix. The term in κ does, by pushing the logits whichever way the excess asks.

    Attributes:
        multipliers: λ.
        scalars: about the last batch, for TensorBoard.
    """

    def __init__(self, limits: Tensor, ranks: Ranks) -> None:
        self._limits = limits = limits.double().flatten()
        self._ranks = ranks
        self.scalars: dict[str, float] = {}
        self.multipliers = torch.zeros_like(limits)
        self._squares = torch.zeros_like(limits)
        self._steps = torch.zeros((), dtype=torch.int64)
        self.state: dict[str, Any] = {
            "multipliers": self.multipliers,
            "excess_squares": self._squares,
            "price_steps": self._steps,
        }

    def step(self, path: Path, advantages: Advantages) -> Tensor:
        """Each constraint's price for this batch."""
        constraints = mean_costs(path, self._ranks)[1:]
        if not constraints.isfinite().all():
            return self.multipliers
        return self.follow(constraints, advantages.costs.abs().mean((1, 2)))

    def follow(self, constraints: Tensor, sizes: Tensor) -> Tensor:
        """The prices, given the size of the policy's effect on the cost and on each constraint."""
        self.scalars = constraint_scalars(constraints, self._limits, self.multipliers)
        sizes = self._ranks.mean(sizes)
        known = (sizes[0] > 0) & (sizes[1:] > 0)
        ratios = sizes[0] / sizes[1:]
        multipliers = self.multipliers.where(self.multipliers > 0, ratios.where(known, 1) / 2)
        excess = constraints - self._limits
        self._squares.lerp_(excess.square(), 1 - _MEMORY if self._steps else 1.0)
        error = (excess / self._squares.sqrt()).nan_to_num(0)
        fading = 1 / (1 + self._steps / _SEARCH_STEPS)
        multipliers = multipliers * (_INTEGRAL * fading * error).exp()
        bounded = multipliers.clamp(ratios / _RANGE, ratios * _RANGE)
        self.multipliers.copy_(bounded.where(known, multipliers))
        self._steps += 1
        return self.multipliers * (_PROPORTIONAL * fading.sqrt() * error).exp()
