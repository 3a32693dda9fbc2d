"""Student's t, for heavy tails. With z = (y - centre) / scale and ν degrees of freedom,

log p(y) = log Γ((ν + 1)/2) - log Γ(ν/2) - log(scale √(νπ)) - (ν + 1)/2 log(1 + z²/ν).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import FLOOR, newton_step
from torchsa.models.hmm.emissions.gaussian import checked_deviations
from torchsa.models.hmm.emissions.location import LocationEmission, standard_residual, write_slopes
from torchsa.models.hmm.online import OnlineForm, digamma
from torchsa.numerics.compiling import vectorised
from torchsa.numerics.generators import next_seed

_LOG_DF_RANGE = (math.log(0.3), math.log(10_000))
"""At the top it is as good as normal. Further down, a state could collapse on to any one row."""
_MOST_ONLINE_LOG_DF = math.log(200)
"""The score fades as 1/ν, so a stream would never come back from further out."""
_FIRST_DF = (8.0, 3.0, 30.0)


class StudentTEmission(LocationEmission):
    """Each state has its own location `mean`, `scale` and `df`, which lies from 0.3 to 10,000.

    Args:
        coefficients: ``[states, regressors]``, if the location is a regression.
    """

    _scale_name = "scale"

    def __init__(self, mean: Any, scale: Any, df: Any, coefficients: Any = None) -> None:
        super().__init__(mean, coefficients, scale)
        self.log_df = nn.Parameter(checked_deviations(df, self.log_scale, "df").log())
        if not torch.allclose(self.log_df, self.log_df.clamp(*_LOG_DF_RANGE)):
            raise InputError("every df must be from 0.3 to 10,000")

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self.describe() | {"scale": 1.0, "df": 1.0}

    @property
    def scale(self) -> Tensor:
        return self._scale

    @property
    def df(self) -> Tensor:
        return self.log_df.clamp(*_LOG_DF_RANGE).exp()

    def forward(self, y: Tensor, regressors: Tensor | None = None) -> Tensor:
        squares = self._squares(y, self._design(len(y), regressors))
        return _log_density(squares, self.df.double()) - self.log_scale

    def _squares(self, y: Tensor, design: Tensor) -> Tensor:
        return (self._residuals(y, design) / self.scale).square()

    def sample(
        self, states: Tensor, generator: torch.Generator, regressors: Tensor | None = None
    ) -> Tensor:
        random = np.random.default_rng(next_seed(generator))
        noise = random.standard_t(self.df.detach().cpu()[states].numpy())
        return self._centres(states, regressors) + self.scale.cpu()[states] * torch.tensor(noise)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"scale": self.scale.tolist(), "df": self.df.tolist()}

    @classmethod
    def first_guess(
        cls,
        y: Tensor,
        states: int,
        attempt: int,
        generator: torch.Generator,
        regressors: Tensor | None = None,
    ) -> "StudentTEmission":
        """Outliers would each be given a state, so they are first drawn in."""
        zeros = y.new_zeros(states, 0 if regressors is None else regressors.shape[1])
        emission = cls(y[0].repeat(states), 1.0, _FIRST_DF[attempt % len(_FIRST_DF)], zeros)
        low, high = (y.kthvalue(1 + int(share * (len(y) - 1))).values for share in (0.02, 0.98))
        calmer = y.clamp(low, high) if low < high and attempt % 5 < 4 else y
        emission._guess(calmer, regressors, attempt, generator)
        return emission

    def floor(self, y: Tensor) -> Tensor:
        """From the typical distance to the median, since a heavy tail may have no variance."""
        typical = (y - y.median()).abs().median()
        usual = super().floor(y)
        return usual.minimum(FLOOR * typical) if typical > 0 else usual

    def maximise(
        self, y: Tensor, weights: Tensor, floor: Tensor, regressors: Tensor | None = None
    ) -> bool:
        """Least squares, in which a row also weighs (ν + 1) / (ν + z²); then a step in each ν.

        The scale is divided by those weights' sum, as by Kent, Tyler and Vardi (1994).
        """
        design = self._design(len(y), regressors)
        trust = (self.df + 1) / (self.df + self._squares(y, design))
        floored = self._refit(y, design, weights * trust, floor)
        self._raise_df(self._squares(y, design).detach(), weights)
        return floored

    def _raise_df(self, squares: Tensor, weights: Tensor) -> None:
        def likelihood(log_df: Tensor) -> Tensor:
            return (weights * _log_density(squares, log_df.exp())).sum(0)

        assign([self.log_df], [newton_step(likelihood, self.log_df, _LOG_DF_RANGE)])

    def online_form(self) -> OnlineForm:
        form = self._online_form(_score)
        form.rows[:, -1] = form.rows[:, -1].clip(_LOG_DF_RANGE[0], _MOST_ONLINE_LOG_DF)
        form.lowest[:, -1] = _LOG_DF_RANGE[0]
        form.highest[:, -1] = _MOST_ONLINE_LOG_DF
        return form


def _log_density(squares: Tensor, df: Tensor) -> Tensor:
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2
    return constant - (df + 1) / 2 * (squares / df).log1p()


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """As for a normal, with each z weighed by (ν + 1) / (ν + z²); and the derivative in log ν."""
    size = y.shape[1]
    for k in range(len(rows)):
        z, scale = standard_residual(y, t, rows, k)
        df = math.exp(rows[k, size + 1])
        trust = (df + 1) / (df + z * z)
        tail = math.log1p(z * z / df)
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(math.pi * df) / 2
        logs[k] = constant - rows[k, size] - (df + 1) / 2 * tail
        write_slopes(y, t, k, trust * z / scale, scale, slopes, units)
        slopes[k, size] = trust * z * z - 1
        gammas = digamma((df + 1) / 2) - digamma(df / 2)
        slopes[k, size + 1] = (df * (gammas - tail) + slopes[k, size]) / 2
