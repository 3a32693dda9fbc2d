"""Poisson emissions: p(y | state) = exp(-λ) λ^y / y!, with the state's rate λ."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_finite, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import LEAST_WEIGHT, Emission
from torchsa.models.hmm.emissions.observations import seed_clusters
from torchsa.models.hmm.online import OnlineForm
from torchsa.numerics.compiling import vectorised

# A state that emits only zeros would have its log rate fall for ever. These stop it.
_LEAST_FIRST_RATE = 1e-6
_LEAST_FITTED_RATE = 1e-12
_LEAST_ONLINE_LOG_RATE = -20.0


class PoissonEmission(Emission):
    """Counts, with one rate for each state."""

    support = "counts"

    def __init__(self, rate: Any) -> None:
        rates = as_floats(rate, "rate").detach()
        check_finite(rates, "rate")
        if rates.ndim != 1 or not len(rates) or (rates <= 0).any():
            raise InputError("rate must hold one positive number for each state")
        super().__init__(len(rates))
        self.log_rate = nn.Parameter(rates.log())

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"rate": [1.0] * self.num_states}

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def forward(self, y: Tensor) -> Tensor:
        counts = y.double()[:, None]
        log_rate = self.log_rate.double()
        return torch.addcmul(-log_rate.exp(), counts, log_rate) - (counts + 1).lgamma()

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return torch.poisson(self.rate.cpu().double()[states], generator).long()

    def describe(self) -> dict[str, Any]:
        return {"rate": self.rate.tolist()}

    @classmethod
    def first_guess(
        cls, y: Tensor, states: int, attempt: int, generator: torch.Generator
    ) -> "PoissonEmission":
        """Counts often tie, and EM cannot part equal states, so each rate is moved a little."""
        centres, deviations = seed_clusters(y, states, attempt, generator)
        jitter = deviations[:, 0] * torch.rand(states, generator=generator) / 4
        return cls(centres[:, 0].clamp(min=0) + jitter + _LEAST_FIRST_RATE)

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Each rate becomes the weighted mean of the counts."""
        total = weights.sum(0)
        fitted = (y @ weights / total).clamp(min=_LEAST_FITTED_RATE).log()
        assign([self.log_rate], [fitted.where(total > LEAST_WEIGHT, self.log_rate)])
        return False

    def free_parameters(self) -> int:
        return self.num_states

    def levels(self) -> Tensor:
        return self.log_rate

    def online_form(self) -> OnlineForm:
        rows = to_numpy(self.parameter_rows())
        lowest = np.full_like(rows, _LEAST_ONLINE_LOG_RATE)
        highest = np.full_like(rows, np.inf)
        return OnlineForm(_score, rows, lowest, highest)


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """∂ log p / ∂ log λ = y - λ."""
    count = y[t, 0]
    for k in range(len(rows)):
        log_rate = rows[k, 0]
        rate = np.exp(log_rate)
        logs[k] = count * log_rate - rate - math.lgamma(count + 1)
        slopes[k, 0] = count - rate
