"""The Lagrange multipliers of limits, for a learner that moves its policy at a steady pace."""

from typing import Any

import torch
from torch import Tensor

from torchsa.io.ranks import Ranks
from torchsa.trainers.control.learner import constraint_scalars

_INTEGRAL = 4.5
"""Over the learner's `search_steps`. A price that outruns the policy swings ever wider."""
_PROPORTIONAL = 0.4
_CROSSINGS = 20
"""Of its limit by a constraint, after which its gain ε has halved (Kesten, 1958)."""
_MEMORY = 0.7
_WHILE_KEPT = 1 / 4
_RANGE = (1e-4, 100)
"""Of a price, over the ratio of the advantages, so that it can soon return. At either end one side
of the Lagrangian has no say left."""


class Prices:
    """Proportional and integral control of each log multiplier (Stooke, Achiam and Abbeel, 2020).

    With e a constraint's excess over its limit, in units of its own recent size,

        log λ ← log λ + ε e,    price = λ exp(κ e).

    The best policy under limits mixes actions that tie at the right price, so λ alone cannot set
    the mix. The term in κ does, by pushing the logits whichever way the excess asks.

    A `deterministic` policy cannot mix, and must end on the safe side. Its e is 1 while a limit is
    broken. While it is kept e is -1 at first, and later -1/4, so that it is kept in four batches of
    five.

    Attributes:
        multipliers: λ.
        scalars: about the last batch, for TensorBoard.
    """

    def __init__(
        self, limits: Tensor, ranks: Ranks, search_steps: float, deterministic: bool = False
    ) -> None:
        self._deterministic = deterministic
        self._gain = _INTEGRAL / search_steps
        self._limits = limits = limits.double().flatten()
        self._ranks = ranks
        self.scalars: dict[str, float] = {}
        self.multipliers = torch.zeros_like(limits)
        self._squares = torch.zeros_like(limits)
        self._signs = torch.zeros_like(limits)
        self._crossings = torch.zeros_like(limits)
        self.state: dict[str, Any] = {
            "multipliers": self.multipliers,
            "excess_squares": self._squares,
            "excess_signs": self._signs,
            "crossings": self._crossings,
        }

    def follow(self, constraints: Tensor, sizes: Tensor) -> Tensor:
        """The prices, given the size of the policy's effect on the cost and on each constraint."""
        constraints = self._ranks.mean(constraints)
        if not constraints.isfinite().all():
            return self.multipliers
        self.scalars = constraint_scalars(constraints, self._limits, self.multipliers)
        sizes = self._ranks.mean(sizes)
        known = (sizes[0] > 0) & (sizes[1:] > 0)
        ratios = sizes[0] / sizes[1:]
        multipliers = self.multipliers.where(self.multipliers > 0, ratios.where(known, 1) / 2)
        excess = constraints - self._limits
        self._squares.lerp_(excess.square(), 1 - _MEMORY * (self._squares > 0).double())
        self._crossings += excess * self._signs < 0
        self._signs.copy_(excess.sign())
        error = (excess / self._squares.sqrt()).nan_to_num(0)
        if self._deterministic:
            error = torch.where(excess > 0, 1, -(2 / (2 + self._crossings)).clamp(min=_WHILE_KEPT))
        fading = 1 / (1 + self._crossings / _CROSSINGS)
        multipliers = multipliers * (self._gain * fading * error).exp()
        bounded = multipliers.clamp(*(end * ratios for end in _RANGE))
        # Where the cost is flat the ratio is near 0, and must not cut the price of a broken limit.
        bounded = bounded.maximum(self.multipliers * (excess > 0))
        self.multipliers.copy_(bounded.where(known, multipliers))
        return self.multipliers * (_PROPORTIONAL * fading.sqrt() * error).exp()
