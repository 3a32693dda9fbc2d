"""How `train` prices its limits, with no step size or unit to choose."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.path import Path
from torchsa.io.ranks import Ranks
from torchsa.optim import PrimalDual
from torchsa.trainers.control.learner import constraint_scalars

_FADE = 0.2
"""The share of the way by which a unit falls to the latest spread, in each batch."""
_LEAST_SHARE = 1e-3
"""No unit falls below this share of its largest spread, as it would once an event is rare."""


class Lagrangian:
    """`PrimalDual`, in units of the recent spreads of a step's costs, over an episode's length.

    A first policy may be wild, and the constraint may later become a rare event. So the units rise
    at once, but fade.
    """

    def __init__(self, limits: Tensor, ranks: Ranks) -> None:
        self._ranks = ranks
        # The surrogates are already means over the ranks.
        self.dual = PrimalDual(limits, penalty=5, step_size=0.2, smoothing=1, distributed=False)
        self._largest = torch.zeros(1 + len(limits), dtype=torch.float64)
        self._recent = torch.zeros_like(self._largest)
        self.state: dict[str, Any] = {
            "dual": self.dual,
            "spreads": self._largest,
            "recent": self._recent,
        }

    def __call__(self, surrogates: Tensor, path: Path) -> Tensor:
        """One loss from those of the cost and the constraints, and a step of the multipliers."""
        dual = self.dual
        spreads = self._spreads(path)
        self._largest.copy_(self._largest.maximum(spreads))
        spreads = spreads.maximum(_LEAST_SHARE * self._largest)
        excess = surrogates[1:].detach().to(spreads) - dual.limits
        spreads[1:] = spreads[1:].maximum(excess.abs())
        # A price that has overshot may leave the cost constant, and must still be able to fall.
        priced = dual.multipliers @ spreads[1:]
        spreads[0] = spreads[0].maximum(priced.minimum(self._largest[0]))
        self._recent.copy_(self._recent.lerp(spreads, _FADE).maximum(spreads))
        dual.scales.copy_(self._recent.where(self._recent > 0, 1))
        return dual(surrogates)

    def _spreads(self, path: Path) -> Tensor:
        costs = path.all_costs.flatten(1)
        rounding = costs.mean(1).abs() * 1e-6
        deviations = costs.std(1, correction=0).maximum(rounding)
        return self._ranks.mean(deviations * path.weights.sum() / path.duration)

    def scalars(self, surrogates: Tensor) -> dict[str, float]:
        return constraint_scalars(surrogates[1:], self.dual.limits, self.dual.multipliers)
