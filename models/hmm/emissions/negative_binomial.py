"""Overdispersed counts: Poisson, with a rate that is itself a gamma variable.

With the mean λ and r = 1 / dispersion, the variance is λ + λ²/r, and

    p(y) = Γ(y + r) / (Γ(r) y!) (r / (r + λ))^r (λ / (r + λ))^y.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import newton_step
from torchsa.models.hmm.emissions.poisson import PoissonEmission
from torchsa.models.hmm.online import OnlineForm, digamma
from torchsa.numerics.compiling import vectorised
from torchsa.numerics.generators import next_seed

_LOG_DISPERSION_RANGE = (math.log(1e-6), math.log(10_000))
_LEAST_ONLINE_LOG_DISPERSION = math.log(1e-4)
"""The score fades with the dispersion, so a stream would never come back from further down."""


class NegativeBinomialEmission(PoissonEmission):
    """Counts with the mean ``rate[state]``, and the variance rate + dispersion × rate².

    Args:
        rate: as for `PoissonEmission`, and so perhaps a row for each state.
        dispersion: one number, or one for each rate, from 10⁻⁶ to 10,000. Near 0 it is Poisson.
    """

    def __init__(self, rate: Any, dispersion: Any = 1.0) -> None:
        super().__init__(rate)
        logs = as_floats(dispersion, "dispersion").detach().to(self.log_rate).log()
        if logs.ndim and logs.shape != self.log_rate.shape:
            raise InputError("dispersion must be one number, or have the shape of rate")
        if not torch.allclose(logs, logs.clamp(*_LOG_DISPERSION_RANGE)):
            raise InputError("every dispersion must be from 0.000001 to 10,000")
        self.log_dispersion = nn.Parameter(logs.expand_as(self.log_rate).clone())

    @property
    def dispersion(self) -> Tensor:
        return self.log_dispersion.clamp(*_LOG_DISPERSION_RANGE).exp()

    def forward(self, y: Tensor) -> Tensor:
        return self._log_densities(y, self.dispersion).sum(2)

    def _log_densities(self, y: Tensor, dispersion: Tensor) -> Tensor:
        """``[rows, states, entries]``, with 0 for an entry that is missing."""
        given = y.double().reshape(len(y), 1, -1)
        counts = given.nan_to_num(0)
        r = 1 / dispersion.double().view(self.num_states, -1)
        log_odds = self.log_rate.double().view_as(r) - r.log()
        ways = (counts + r).lgamma() - r.lgamma() - (counts + 1).lgamma()
        logs = ways + counts * log_odds + (counts + r) * nn.functional.logsigmoid(-log_odds)
        return logs.where(given == given, 0)

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        random = np.random.default_rng(next_seed(generator))
        rate, dispersion = (to_numpy(x.cpu()[states]) for x in (self.rate, self.dispersion))
        return torch.from_numpy(random.poisson(random.gamma(1 / dispersion, dispersion * rate)))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"dispersion": self.dispersion.tolist()}

    @classmethod
    def first_guess(
        cls, y: Tensor, states: int, attempt: int, generator: torch.Generator
    ) -> "NegativeBinomialEmission":
        """Poisson's rates, with dispersions from near Poisson to very wide in turn."""
        rate = PoissonEmission.first_guess(y, states, attempt, generator).rate
        return cls(rate, (0.1, 0.01, 1.0)[attempt % 3])

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """The rate is the weighted mean, whatever the dispersion; then a step in that."""
        super().maximise(y, weights, floor)

        def likelihood(logs: Tensor) -> Tensor:
            return (weights[..., None] * self._log_densities(y, logs.exp())).sum(0).view_as(logs)

        found = newton_step(likelihood, self.log_dispersion, _LOG_DISPERSION_RANGE)
        assign([self.log_dispersion], [found])
        return False

    def online_form(self) -> OnlineForm:
        form = super().online_form()._replace(score=_score)
        dispersions = np.s_[:, form.rows.shape[1] // 2 :]
        form.lowest[dispersions] = _LEAST_ONLINE_LOG_DISPERSION
        form.highest[dispersions] = _LOG_DISPERSION_RANGE[1]
        form.rows[dispersions] = form.rows[dispersions].clip(min=_LEAST_ONLINE_LOG_DISPERSION)
        return form


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """∂ log p / ∂ log λ = r (y - λ) / (r + λ); and the derivative in the log dispersion, -log r."""
    size = y.shape[1]
    for k in range(len(rows)):
        logs[k] = 0.0
        for d in range(size):
            count = y[t, d]
            slopes[k, d] = 0.0
            slopes[k, size + d] = 0.0
            if count == count:
                rate = math.exp(rows[k, d])
                r = math.exp(-rows[k, size + d])
                tail = math.log1p(rate / r)
                ways = math.lgamma(count + r) - math.lgamma(r) - math.lgamma(count + 1)
                logs[k] += ways + count * (rows[k, d] + rows[k, size + d]) - (count + r) * tail
                slopes[k, d] = r * (count - rate) / (r + rate)
                slopes[k, size + d] = slopes[k, d] - r * (digamma(count + r) - digamma(r) - tail)
