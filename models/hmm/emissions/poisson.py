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
    """Counts, with ``rate[state]``; or vectors of independent ones, with ``rate[state, entry]``."""

    support = "counts"
    takes_listed_vectors = True

    def __init__(self, rate: Any) -> None:
        rates = as_floats(rate, "rate").detach()
        check_finite(rates, "rate")
        if rates.ndim not in (1, 2) or not rates.numel() or (rates <= 0).any():
            raise InputError("rate must hold a positive number, or a row of them, for each state")
        super().__init__(len(rates), rates.shape[1:])
        self.log_rate = nn.Parameter(rates.log())

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"rate": torch.ones_like(self.log_rate).tolist()}

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def forward(self, y: Tensor) -> Tensor:
        counts, seen = _counts(y)
        log_rate = self.log_rate.double().view(self.num_states, -1).T
        return (
            counts @ log_rate - seen @ log_rate.exp() - (counts + 1).lgamma().sum(1, keepdim=True)
        )

    def expected(self) -> Tensor:
        return self.rate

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
        jitter = deviations * torch.rand(centres.shape, generator=generator) / 4
        return cls((centres.clamp(min=0) + jitter + _LEAST_FIRST_RATE).view(-1, *y.shape[1:]))

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Each rate becomes the weighted mean of the counts."""
        sums, total = ((weights.T @ part).view_as(self.log_rate) for part in _counts(y))
        fitted = (sums / total).clamp(min=_LEAST_FITTED_RATE).log()
        assign([self.log_rate], [fitted.where(total > LEAST_WEIGHT, self.log_rate)])
        return False

    def levels(self) -> Tensor:
        return self.log_rate.view(self.num_states, -1)[:, 0]

    def online_form(self) -> OnlineForm:
        rows = to_numpy(self.parameter_rows())
        lowest = np.full_like(rows, _LEAST_ONLINE_LOG_RATE)
        highest = np.full_like(rows, np.inf)
        return OnlineForm(_score, rows, lowest, highest)


def _counts(y: Tensor) -> tuple[Tensor, Tensor]:
    """``[rows, size]``: the counts, with 0 for those that are missing; and 1 for the others."""
    rows = y.double().reshape(len(y), -1)
    return rows.nan_to_num(0), (rows == rows).double()


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """∂ log p / ∂ log λ = y - λ."""
    for k in range(len(rows)):
        logs[k] = 0.0
        for d in range(y.shape[1]):
            count = y[t, d]
            slopes[k, d] = 0.0
            if count == count:
                rate = np.exp(rows[k, d])
                logs[k] += count * rows[k, d] - rate - math.lgamma(count + 1)
                slopes[k, d] = count - rate
