"""Maps from free parameters ψ to rows of probabilities θ.

Both are from Krishnamurthy (2015), "Parametrizations of Policy".
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsa.core.checks import as_distributions, as_mask, choice, first
from torchsa.core.errors import InputError
from torchsa.numerics.rounding import LOG_OF_ZERO


class Parametrization(nn.Module, ABC):
    """Makes the last axis a distribution. `mask` is False where the probability must stay 0."""

    mask: Tensor | None

    def __init__(self, mask: Any = None) -> None:
        super().__init__()
        if mask is not None:
            mask = as_mask(mask, "mask").clone()
            _check_no_empty_row(mask)
        self.register_buffer("mask", mask)

    def right_inverse(self, probabilities: Any) -> Tensor:
        """Parameters that give these probabilities."""
        rows = as_distributions(probabilities, "probabilities")
        if self.mask is not None:
            forbidden = (rows > 0) & ~self.mask
            if forbidden.any():
                raise InputError(f"probabilities{first(forbidden)} is masked, so it must be 0")
        return self.invert(rows)

    @abstractmethod
    def invert(self, probabilities: Tensor) -> Tensor:
        """`right_inverse`, for probabilities that are already checked."""

    @abstractmethod
    def fisher(self, weight: Tensor) -> Tensor:
        """The diagonal that divides a gradient to make it the natural gradient."""


def _check_no_empty_row(mask: Tensor) -> None:
    empty = ~mask.any(-1)
    if empty.any():
        row = first(empty) or ""  # a mask of one row has no index to show
        raise InputError(f"mask{row} allows nothing; allow at least one")


class Exponential(Parametrization):
    """The softmax, θ_a = exp(ψ_a) / Σ_u exp(ψ_u): one parameter for each probability.

    >>> layer = nn.Linear(3, 2)
    >>> layer.weight.data = torch.tensor([[0.2, 0.6, 0.2], [0.5, 0.5, 0.0]])
    >>> _ = nn.utils.parametrize.register_parametrization(layer, "weight", Exponential())
    >>> layer.weight[1].tolist()
    [0.5, 0.5, 0.0]
    """

    def forward(self, weight: Tensor) -> Tensor:
        if self.mask is not None:
            weight = weight.masked_fill(~self.mask, -torch.inf)
        return weight.softmax(-1)

    def invert(self, probabilities: Tensor) -> Tensor:
        return probabilities.log().clamp(min=LOG_OF_ZERO)

    def fisher(self, weight: Tensor) -> Tensor:
        """θ. The Fisher information is diag(θ) - θθᵀ, but its second term only shifts a row."""
        return self(weight)


class Spherical(Parametrization):
    """Spherical coordinates on the simplex, with one angle fewer than a row has probabilities.

    θ_a = cos²(ψ_a) Π_(p<a) sin²(ψ_p), and the last takes the rest. It reaches the edge of the
    simplex at finite angles. The inverse gives angles in [0, π/2].

    >>> Spherical()(torch.tensor([0.0, 1.0])).tolist()
    [1.0, 0.0, 0.0]
    """

    def forward(self, weight: Tensor) -> Tensor:
        share, remaining = self._break_stick(weight)
        return share * remaining

    def _break_stick(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The share that each entry takes of what earlier entries left, and what they left.

        A masked entry takes nothing, and the last allowed one takes all that remains.
        """
        share = functional.pad(weight.cos().square(), (0, 1), value=1.0)
        passed_on = functional.pad(weight.sin().square(), (0, 1), value=0.0)
        if self.mask is not None:
            none_later = self.mask.cumsum(-1) == self.mask.sum(-1, keepdim=True)
            last = self.mask & none_later
            share = share.masked_fill(~self.mask, 0.0).masked_fill(last, 1.0)
            passed_on = passed_on.masked_fill(~self.mask, 1.0).masked_fill(last, 0.0)
        remaining = functional.pad(passed_on[..., :-1], (1, 0), value=1.0).cumprod(-1)
        return share, remaining

    def invert(self, probabilities: Tensor) -> Tensor:
        """tan²(ψ_a) = Σ_(u>a) θ_u / θ_a."""
        later = probabilities.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return torch.atan2(later.sqrt(), probabilities[..., :-1].sqrt())

    def fisher(self, weight: Tensor) -> Tensor:
        """4 Π_(p<a) sin²(ψ_p). In these coordinates the Fisher information is diagonal."""
        _, remaining = self._break_stick(weight)
        return 4 * remaining[..., :-1]


def by_name(name: str, mask: Any = None) -> Parametrization:
    if choice(name, "parametrization", ("exponential", "spherical")) == "exponential":
        return Exponential(mask)
    return Spherical(mask)
