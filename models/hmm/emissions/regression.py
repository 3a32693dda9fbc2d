"""A linear regression with normal noise in each state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.hmm.emissions.location import LocationEmission, standard_residual, write_slopes
from torchsa.models.hmm.emissions.normal import LOG_ROOT_TAU
from torchsa.models.hmm.online import OnlineForm
from torchsa.numerics.compiling import vectorised


class RegressionEmission(LocationEmission):
    """y ~ N(mean[state] + coefficients[state] · regressors, std[state]²).

    With lags among the regressors it is the switching regression of Goldfeld and Quandt (1973),
    and not Hamilton's form, in which the lags' own states matter too.

    Args:
        coefficients: ``[states, regressors]``: for the model's lags, and then its covariates.
        shared: the states have one `std` between them.
    """

    def __init__(self, mean: Any, coefficients: Any, std: Any, *, shared: bool = False) -> None:
        super().__init__(mean, coefficients, std, shared)
        self.shared = shared

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self.describe() | {"std": 1.0, "shared": self.shared}

    @property
    def std(self) -> Tensor:
        return self._scale

    def forward(self, y: Tensor, regressors: Tensor | None = None) -> Tensor:
        log_std = self.log_scale.double()
        z = self._residuals(y, self._design(len(y), regressors)) * (-log_std).exp()
        return torch.addcmul(-log_std - LOG_ROOT_TAU, z, z, value=-0.5)

    def sample(
        self, states: Tensor, generator: torch.Generator, regressors: Tensor | None = None
    ) -> Tensor:
        noise = torch.randn(len(states), generator=generator, dtype=torch.float64)
        return self._centres(states, regressors) + self.std.cpu()[states] * noise

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"std": self.std.tolist()}

    @classmethod
    def first_guess(
        cls,
        y: Tensor,
        states: int,
        attempt: int,
        generator: torch.Generator,
        regressors: Tensor | None = None,
        shared: bool = False,
        correlated: bool = False,
    ) -> "RegressionEmission":
        if regressors is None or y.ndim > 1:
            raise InputError("--lags and --covariate (lags=, covariates=) explain one --column")
        zeros = y.new_zeros(states, regressors.shape[1])
        emission = cls(zeros[:, 0] + y[0], zeros, 1.0, shared=shared)
        emission._guess(y, regressors, attempt, generator)
        return emission

    def maximise(
        self, y: Tensor, weights: Tensor, floor: Tensor, regressors: Tensor | None = None
    ) -> bool:
        """Weighted least squares in each state."""
        return self._refit(y, self._design(len(y), regressors), weights, floor)

    def online_form(self) -> OnlineForm:
        return self._online_form(_score)._replace(shared_columns=int(self.shared))


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """∂ log p / ∂ centre = z / std, and ∂ log p / ∂ log std = z² - 1."""
    size = y.shape[1]
    for k in range(len(rows)):
        z, std = standard_residual(y, t, rows, k)
        logs[k] = -z * z / 2 - rows[k, size] - LOG_ROOT_TAU
        write_slopes(y, t, k, z / std, std, slopes, units)
        slopes[k, size] = z * z - 1
