"""What an emission is, and those for counts and symbols.

Any module that maps ``[rows, ...]`` observations to ``[rows, states]`` log-densities is one.
The built-in ones can also be sampled, fitted in closed form, and learned by `RecursiveMLE`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import as_distributions, as_floats, check_finite, first
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.policies.parametrizations import Exponential

LEAST_WEIGHT = 1e-10
"""A state with less than this many observations keeps its parameters."""


class Emission(nn.Module, ABC):
    event_shape: tuple[int, ...] = ()
    num_states: int

    @abstractmethod
    def check(self, y: Tensor) -> None:
        """Refuse an observation that is not of this family, by its position. NaN is a gap."""

    @abstractmethod
    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Fit to ``weights[row, state]``. Returns whether a deviation was held at `floor`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The parameters as lists, with one entry for each state."""

    @abstractmethod
    def levels(self) -> Tensor:
        """A number for each state, by which states are put in order."""

    def free_parameters(self) -> int:
        return sum(param.numel() for param in self.parameters())


class PoissonEmission(Emission):
    """Counts, with one rate for each state."""

    def __init__(self, rate: Any) -> None:
        super().__init__()
        rates = as_floats(rate, "rate").detach()
        check_finite(rates, "rate")
        if rates.ndim != 1 or not len(rates) or (rates <= 0).any():
            raise InputError("rate must hold one positive number for each state")
        self.num_states, self.log_rate = len(rates), nn.Parameter(rates.log())

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"rate": [1.0] * self.num_states}

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def forward(self, y: Tensor) -> Tensor:
        counts, log_rate = y.double()[:, None], self.log_rate.double()
        return torch.addcmul(-log_rate.exp(), counts, log_rate) - (counts + 1).lgamma()

    def check(self, y: Tensor) -> None:
        _check_whole(y, 2.0**53, "a count is a whole number from 0")

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return torch.poisson(self.rate.cpu().double()[states], generator).long()

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        total = weights.sum(0)
        fitted = (y @ weights / total).clamp(min=1e-12).log()
        assign([self.log_rate], [fitted.where(total > LEAST_WEIGHT, self.log_rate)])
        return False

    def describe(self) -> dict[str, Any]:
        return {"rate": self.rate.tolist()}

    def levels(self) -> Tensor:
        return self.log_rate


class CategoricalEmission(Emission):
    """Symbols numbered from 0, with ``probabilities[state, symbol]``. `labels` may name them."""

    def __init__(self, probabilities: Any, labels: Sequence[str] | None = None) -> None:
        super().__init__()
        rows = as_distributions(probabilities, "probabilities").detach()
        if rows.ndim != 2 or (labels is not None and len(labels) != rows.shape[1]):
            raise InputError(
                "probabilities must have shape [states, symbols], with one label a symbol"
            )
        self.num_states, self.labels = len(rows), None if labels is None else list(labels)
        self.logits = nn.Parameter(Exponential().right_inverse(rows))

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"probabilities": self.probabilities.detach(), "labels": self.labels}

    @property
    def probabilities(self) -> Tensor:
        return self.logits.softmax(1)

    def forward(self, y: Tensor) -> Tensor:
        logs = self.logits.double().log_softmax(1)
        return (
            logs.masked_fill(logs.exp() == 0, -torch.inf).T.contiguous().index_select(0, y.long())
        )

    def check(self, y: Tensor) -> None:
        last = self.logits.shape[1] - 1
        _check_whole(y, last, f"a symbol is a whole number from 0 to {last}")

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        symbols = torch.empty_like(states)
        for state, row in enumerate(self.probabilities.cpu()):
            if count := int((here := states == state).sum()):
                symbols[here] = torch.multinomial(row, count, True, generator=generator)
        return symbols

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        counts = weights.new_zeros(self.logits.shape[::-1]).index_add_(0, y.long(), weights).T
        assign([self.logits], [Exponential().invert(normalised(counts, self.probabilities))])
        return False

    def describe(self) -> dict[str, Any]:
        symbols: list[Any] = list(range(self.logits.shape[1]))
        return {"symbols": self.labels or symbols, "probabilities": self.probabilities.tolist()}

    def levels(self) -> Tensor:
        return self.probabilities @ torch.arange(self.logits.shape[1]).to(self.logits)

    def free_parameters(self) -> int:
        return self.logits.numel() - self.num_states


def normalised(counts: Tensor, otherwise: Tensor) -> Tensor:
    total = counts.sum(-1, keepdim=True)
    return (counts / total).where(total > LEAST_WEIGHT, otherwise)


def _check_whole(y: Tensor, most: float, rule: str) -> None:
    if (bad := ((y < 0) | (y > most) | (y != y.floor())) & ~y.isnan()).any():
        raise InputError(f"observation {first(bad)[0]} is {y[bad][0].item():g}, but {rule}")
