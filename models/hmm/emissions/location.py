"""What emissions of the form y = mean + coefficients · regressors + noise have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_finite, check_shape, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import LEAST_WEIGHT, Emission, per_column
from torchsa.models.hmm.emissions.gaussian import ONLINE_LOG_FLOOR, checked_deviations
from torchsa.models.hmm.emissions.observations import GUESS_ROWS, dependent_column, seed_clusters
from torchsa.models.hmm.online import OnlineForm
from torchsa.numerics.compiling import spliced

_RIDGE = 1e-12
"""Of a state's weight. One with fewer rows than coefficients then keeps the rest as they are."""


class LocationEmission(Emission):
    """A location-scale family, whose location is a linear regression in each state.

    The regressors are centred and made uncorrelated inside, so no unit or offset matters.
    The parameter `weight` holds each state's centre at the regressors' mean, and then its slopes
    in those standard regressors. All are in the unit of the observations.
    """

    regressors: int
    centre: Tensor
    whitening: Tensor
    _scale_name = "std"
    """What the subclass calls its argument `scale`."""

    def __init__(self, mean: Any, coefficients: Any, scale: Any, shared: bool = False) -> None:
        means = as_floats(mean, "mean").detach()
        if means.ndim != 1 or not len(means):
            raise InputError(f"mean must hold one number for each state, not {list(means.shape)}")
        super().__init__(len(means))
        slopes = means.new_zeros(len(means), 0)
        if coefficients is not None:
            slopes = as_floats(coefficients, "coefficients").detach().to(means)
        self.regressors = slopes.shape[-1] if slopes.ndim else 1
        check_shape(slopes, "coefficients", states=len(means), regressors=self.regressors)
        self.weight = nn.Parameter(torch.cat([means[:, None], slopes], 1))
        check_finite(self.weight, "the mean and coefficients")
        like = means[:1] if shared else means
        self.log_scale = nn.Parameter(checked_deviations(scale, like, self._scale_name).log())
        self.register_buffer("centre", means.new_zeros(self.regressors))
        self.register_buffer("whitening", torch.eye(self.regressors).to(means))

    @property
    def coefficients(self) -> Tensor:
        """``[states, regressors]``."""
        return self.weight[:, 1:] @ self.whitening.T

    @property
    def mean(self) -> Tensor:
        """Each state's constant. With lags it is not the long-run mean."""
        return self.weight[:, 0] - self.coefficients @ self.centre

    @property
    def _scale(self) -> Tensor:
        return self.log_scale.exp().expand(self.num_states)

    def _design(self, rows: int, regressors: Tensor | None) -> Tensor:
        """``[rows, 1 + regressors]``: ones, and then the standard regressors."""
        ones = self.centre.new_ones(rows, 1, dtype=torch.float64)
        x = ones[:, :0] if regressors is None else regressors.to(ones)
        self.check_regressors(x.shape[-1])
        return torch.cat([ones, (x - self.centre) @ self.whitening.double()], 1)

    def _residuals(self, y: Tensor, design: Tensor) -> Tensor:
        return torch.addmm(y.double()[:, None], design, self.weight.double().T, alpha=-1)

    def expected(self, regressors: Tensor | None = None) -> Tensor:
        rows = None if regressors is None else regressors[None]
        return (self._design(1, rows) @ self.weight.double().T)[0]

    def _centres(self, states: Tensor, regressors: Tensor | None) -> Tensor:
        return (self._design(len(states), regressors) * self.weight[states]).sum(1).cpu()

    def describe(self) -> dict[str, Any]:
        slopes = {"coefficients": self.coefficients.tolist()} if self.regressors else {}
        return {"mean": self.mean.tolist(), **slopes}

    def table(
        self, values: dict[str, Any], columns: Sequence[str], regressors: Sequence[str]
    ) -> dict[str, list[Any]]:
        rest = dict(values)
        slopes = np.array(rest.pop("coefficients", []), object).T.tolist()
        named = {f"× {name}": row for name, row in zip(regressors, slopes, strict=True)}
        return {"mean": rest.pop("mean"), **named, **per_column(rest, columns)}

    @torch.no_grad()
    def _guess(
        self, y: Tensor, regressors: Tensor | None, attempt: int, generator: torch.Generator
    ) -> None:
        """Start from least squares on all the rows, and then part the states in one of four ways.

        They differ in their constants, in their noise, in the level of the series, or in time.
        """
        stride = 1 + len(y) // GUESS_ROWS
        if regressors is not None:
            self._standardise(regressors)
            regressors = regressors[::stride]
        y = y[::stride]
        design = self._design(len(y), regressors)
        floor = self.floor(y)
        self._refit(y, design, y.new_ones(len(y), self.num_states), floor)
        errors = self._residuals(y, design)[:, 0]
        way = attempt % 4
        if way == 0 or regressors is None:
            if errors.std() > floor:
                centres, deviations = seed_clusters(errors, self.num_states, attempt, generator)
                self.weight[:, 0] += centres[:, 0]
                self.log_scale.copy_(deviations[: len(self.log_scale), 0].log())
            return
        direction = torch.randn(design.shape[1], generator=generator, dtype=torch.float64)
        keys = [errors.abs(), design @ direction + errors / self._scale[0], torch.arange(len(y))]
        ranks = keys[way - 1].argsort().argsort() / len(y)
        shares = 0.15 + torch.rand(self.num_states, generator=generator)
        turn = torch.rand((), generator=generator) if way == 3 else 0
        groups = torch.bucketize((ranks + turn) % 1, shares.cumsum(0)[:-1] / shares.sum())
        weights = nn.functional.one_hot(groups, self.num_states).double() + 0.02
        self._refit(y, design, weights, floor)

    def _standardise(self, regressors: Tensor) -> None:
        if len(regressors) <= self.regressors + 1:
            raise InputError(
                f"{len(regressors)} observations cannot show {self.regressors + 1} coefficients; "
                "use fewer lags or covariates"
            )
        column = dependent_column(regressors)
        if column is not None:
            raise InputError(
                f"regressor {column + 1}, counting the lags and then the covariates, is constant "
                "or a linear combination of those before it; drop it"
            )
        self.centre = regressors.mean(0)
        triangle = torch.linalg.qr(regressors - self.centre, mode="r").R
        self.whitening = (triangle.inverse() * len(regressors) ** 0.5).contiguous()

    def _refit(self, y: Tensor, design: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Weighted least squares, solved for the change, so that a large offset costs no digits."""
        errors = self._residuals(y, design)
        totals = weights.sum(0)
        moments = torch.stack([design.T @ (design * column[:, None]) for column in weights.T])
        ridge = (_RIDGE * totals + LEAST_WEIGHT)[:, None, None] * torch.eye(design.shape[1])
        change = torch.linalg.solve(moments + ridge, ((weights * errors).T @ design)[..., None])
        errors = torch.addmm(errors, design, change[..., 0].T, alpha=-1)
        squares = (weights * errors.square()).sum(0)
        if len(self.log_scale) < self.num_states:
            squares = squares.sum(0, keepdim=True)
            totals = totals.sum(0, keepdim=True)
        scale = (squares / totals).sqrt().where(totals > LEAST_WEIGHT, self.log_scale.exp())
        new = [self.weight + change[..., 0], scale.maximum(floor).log()]
        assign([self.weight, self.log_scale], new)
        return bool((scale <= floor).any())

    def floored_parameters(self) -> set[str]:
        return {"log_scale"}

    def why_floored(self, y: Tensor, columns: Sequence[str]) -> str:
        if not self.regressors:
            return super().why_floored(y, columns)
        return "its regression fits its rows exactly. Try fewer states, lags or covariates"

    def units(self) -> dict[str, Tensor]:
        return {"weight": self._scale.detach()[:, None]}

    def levels(self) -> Tensor:
        return self.mean

    def online_inputs(self, y: Tensor, regressors: Tensor | None = None) -> Tensor:
        """The observation, and then the standard regressors. A gap is NaN throughout."""
        inputs = self._design(len(y), regressors)
        inputs[:, 0] = y
        return inputs.where(~y.isnan()[:, None], torch.nan)

    def _online_form(self, score: Any) -> OnlineForm:
        """A state's row is its `weight`, its log scale, and any more."""
        rows = to_numpy(self.parameter_rows())
        lowest = np.full_like(rows, -np.inf)
        lowest[:, 1 + self.regressors] = self.log_scale.min().item() + ONLINE_LOG_FLOOR
        return OnlineForm(score, rows, lowest, np.full_like(rows, np.inf), lowest_is_floor=True)


@spliced
def standard_residual(y: np.ndarray, t: int, rows: np.ndarray, k: int) -> tuple[float, float]:
    """For `online_inputs`: state k's residual over its scale, and that scale."""
    size = y.shape[1]
    error = y[t, 0] - rows[k, 0]
    for d in range(1, size):
        error -= rows[k, d] * y[t, d]
    scale = np.exp(rows[k, size])
    return error / scale, scale


@spliced
def write_slopes(
    y: np.ndarray, t: int, k: int, pull: float, scale: float, slopes: np.ndarray, units: np.ndarray
) -> None:
    """The derivatives in state k's `weight`, given the `pull` on its centre."""
    for d in range(y.shape[1]):
        slopes[k, d] = pull * y[t, d] if d else pull
        units[k, d] = scale
