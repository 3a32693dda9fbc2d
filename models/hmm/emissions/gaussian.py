"""Gaussian emissions. Their densities and derivatives are worked out in `normal`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_finite, check_shape, check_size, first, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions import normal
from torchsa.models.hmm.emissions.base import LEAST_WEIGHT, Emission, per_column
from torchsa.models.hmm.emissions.observations import dependent_column, seed_clusters
from torchsa.models.hmm.online import OnlineForm

ONLINE_LOG_FLOOR = np.log(1e-3)
"""Online the data's scale is unknown, so the floor is a share of the least starting deviation."""
_ASYMMETRY = 1e-5
"""The share by which rounding in float32 may leave a covariance short of symmetric."""

_MOST_COVARIANCES = 10_000_000
"""Entries. A fit holds them for each of its first guesses."""


class GaussianEmission(Emission):
    """Normal observations. Entries of a vector that are NaN are left out of its density.

    Args:
        mean: ``[states]`` for single numbers, or ``[states, size]`` for vectors.
        std: of the same shape, or anything that broadcasts to it.
        covariance: ``[states, size, size]``, in place of `std`, for correlated entries.
        shared: the states have one `std` between them.
    """

    takes_vectors = True

    def __init__(
        self, mean: Any, std: Any = None, *, covariance: Any = None, shared: bool = False
    ) -> None:
        means = _checked_means(mean)
        if (std is None) == (covariance is None) or (shared and std is None):
            raise InputError("give either std or covariance; only std can be shared")
        super().__init__(len(means), means.shape[1:])
        self.shared = shared
        self.mean = nn.Parameter(means)
        self.lower: nn.Parameter | None = None
        if covariance is None:
            like = means[:1] if shared else means
            self.log_std = nn.Parameter(checked_deviations(std, like).log())
        else:
            log_std, lower = _split_factor(_checked_factor(covariance, means))
            self.log_std = nn.Parameter(log_std)
            self.lower = nn.Parameter(lower)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        arguments = {"mean": self.mean.detach(), "shared": self.shared}
        if self.lower is None:
            return arguments | {"std": 1.0}
        return arguments | {"covariance": torch.ones_like(self.mean).diag_embed()}

    @property
    def std(self) -> Tensor:
        if self.lower is None:
            return self.log_std.exp().expand_as(self.mean)
        return self._cholesky().norm(dim=2).to(self.mean)

    @property
    def covariance(self) -> Tensor:
        return (self._cholesky() @ self._cholesky().mT).to(self.mean)

    def _cholesky(self) -> Tensor:
        """diag(exp(log_std)) (I + lower), in which `lower` has no unit."""
        scales = self.log_std.double().exp().expand_as(self.mean).reshape(self.num_states, -1)
        triangle = torch.eye(scales.shape[1]).to(scales)
        if self.lower is not None:
            triangle = triangle + self.lower.tril(-1)
        return scales[..., None] * triangle

    def forward(self, y: Tensor) -> Tensor:
        rows = y.double().reshape(len(y), -1)
        mean = self.mean.double().reshape(self.num_states, -1)
        if self.lower is None and not y.requires_grad:
            log_std = self.log_std.double().expand_as(self.mean).reshape(mean.shape)
            return normal.independent_log_densities(rows, mean, log_std)
        return normal.correlated_log_densities(rows, mean, self._cholesky())

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        mean = self.mean.cpu()[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=torch.float64)
        noise = noise.view(len(states), -1)
        for state, factor in enumerate(self._cholesky().cpu()):
            here = states == state
            noise[here] = noise[here] @ factor.T
        return mean + noise.view_as(mean).to(mean)

    def describe(self) -> dict[str, Any]:
        description = {"mean": self.mean.tolist(), "std": self.std.tolist()}
        if self.lower is not None:
            description["covariance"] = self.covariance.tolist()
        return description

    def table(
        self, values: dict[str, Any], columns: Sequence[str], regressors: Sequence[str]
    ) -> dict[str, list[Any]]:
        return per_column({name: values[name] for name in ("mean", "std")}, columns)

    def expected(self) -> Tensor:
        return self.mean

    @classmethod
    def with_regressors(cls) -> type[Emission]:
        from torchsa.models.hmm.emissions.regression import RegressionEmission

        return RegressionEmission if cls is GaussianEmission else super().with_regressors()

    @classmethod
    def first_guess(
        cls,
        y: Tensor,
        states: int,
        attempt: int,
        generator: torch.Generator,
        shared: bool = False,
        correlated: bool = False,
    ) -> "GaussianEmission":
        if correlated and y.ndim == 2:
            fix = "Use fewer columns, or the emission 'gaussian'."
            check_size(states * y.shape[1] ** 2, "the covariances", fix, _MOST_COVARIANCES)
        centres, deviations = seed_clusters(y, states, attempt, generator)
        if correlated and y.ndim == 2:
            return cls(centres, covariance=deviations.square().diag_embed())
        if shared:
            deviations = deviations[:1]
        shape = (-1, *y.shape[1:])
        return cls(centres.view(shape), deviations.view(shape), shared=shared)

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Each state takes the weighted mean and (co)variance of the rows."""
        rows = y.reshape(len(y), -1)
        if self.lower is None:
            return self._maximise_independent(rows, weights, floor)
        return self._maximise_correlated(rows, weights, floor)

    def _maximise_independent(self, rows: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Sums are taken about the old means, so that a large offset costs no digits."""
        mean = self.mean.detach().reshape(self.num_states, -1)
        total, errors, squares = normal.weighted_moments(rows, mean, weights)
        visited = total > LEAST_WEIGHT
        shift = (errors / total).where(visited, 0)
        squares = squares - shift * errors
        if self.shared:
            squares = squares.sum(0)
            total = total.sum(0)
            visited = visited.any(0)
        old_std = self.log_std.exp().reshape(visited.shape)
        std = (squares / total).clamp(min=0).sqrt().where(visited, old_std)
        new_mean = (mean + shift).view_as(self.mean)
        new_log_std = std.maximum(floor).log().view_as(self.log_std)
        assign([self.mean, self.log_std], [new_mean, new_log_std])
        return bool((std <= floor).any())

    def _maximise_correlated(self, rows: Tensor, weights: Tensor, floor: Tensor) -> bool:
        assert self.lower is not None
        gaps = rows.isnan()
        patterns = list(gaps[gaps.any(1)].unique(dim=0)) if gaps.any() else []
        floored = False
        for state, (weight, old) in enumerate(zip(weights.T, self.covariance, strict=True)):
            if weight.sum() <= LEAST_WEIGHT:
                continue
            errors = rows - self.mean[state]
            shift, covariance = normal.expected_moments(errors, weight, old, gaps, patterns)
            factor, at_floor = _floored_factor(covariance, floor)
            floored |= at_floor
            log_std, lower = _split_factor(factor)
            assign(
                [self.mean[state], self.log_std[state], self.lower[state]],
                [self.mean[state] + shift, log_std, lower],
            )
        return floored

    def why_floored(self, y: Tensor, columns: Sequence[str]) -> str:
        column = None if self.lower is None else dependent_column(y[~y.isnan().any(1)])
        if column is None:
            return super().why_floored(y, columns)
        name = repr(columns[column]) if columns else f"{column + 1} (from 1)"
        return f"column {name} is a linear combination of those before it. Drop it"

    def floored_parameters(self) -> set[str]:
        return {"log_std"}

    def units(self) -> dict[str, Tensor]:
        return {"mean": self.std.detach()}

    def free_parameters(self) -> int:
        count = self.mean.numel() + self.log_std.numel()
        if self.lower is not None:
            size = self.mean.shape[1]
            count += self.num_states * size * (size - 1) // 2
        return count

    def levels(self) -> Tensor:
        return self.mean.reshape(self.num_states, -1)[:, 0]

    def online_form(self) -> OnlineForm:
        """A state's row is its means, its log deviations, and any lower triangle."""
        rows = to_numpy(self.parameter_rows())
        size = self.mean[0].numel()
        log_std = slice(size, 2 * size)
        lowest = np.full_like(rows, -np.inf)
        lowest[:, log_std] = rows[:, log_std].min(0) + ONLINE_LOG_FLOOR
        highest = np.full_like(rows, np.inf)
        form = OnlineForm(normal.independent_score, rows, lowest, highest, lowest_is_floor=True)
        if self.lower is not None:
            return form._replace(score=normal.correlated_score, check=_refuse_partly_missing)
        return form._replace(score_is_inlined=True, shared_columns=size if self.shared else 0)


def _checked_means(mean: Any) -> Tensor:
    means = as_floats(mean, "mean").detach().clone()
    check_finite(means, "mean")
    if means.ndim not in (1, 2) or not means.numel():
        raise InputError(
            f"mean must have shape [states] or [states, size], not {list(means.shape)}"
        )
    return means


def checked_deviations(std: Any, like: Tensor, name: str = "std") -> Tensor:
    given = as_floats(std, name).detach().to(like)
    check_finite(given, name)
    try:
        given = given.expand_as(like).clone()
    except RuntimeError:
        raise InputError(
            f"{name} has shape {list(given.shape)}, which does not fit {list(like.shape)}"
        ) from None
    if (given <= 0).any():
        raise InputError(f"every {name} must be above 0")
    return given


def _checked_factor(covariance: Any, mean: Tensor) -> Tensor:
    given = as_floats(covariance, "covariance").detach().to(mean)
    if mean.ndim != 2:
        raise InputError("a covariance needs means of shape [states, size]")
    states, size = mean.shape
    check_shape(given, "covariance", states=states, rows=size, columns=size)
    factor, failed = torch.linalg.cholesky_ex(given)
    symmetric = (given - given.mT).abs().max() <= _ASYMMETRY * given.abs().max()
    if failed.any() or not symmetric:
        raise InputError("each covariance must be symmetric and positive definite")
    return factor


def _split_factor(factor: Tensor) -> tuple[Tensor, Tensor]:
    """A Cholesky factor as the parameters `log_std` and `lower`."""
    scales = factor.diagonal(dim1=-2, dim2=-1)
    lower = (factor / scales[..., None]).tril(-1)
    return scales.log().contiguous(), lower.contiguous()


def _floored_factor(covariance: Tensor, floor: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factor with no direction narrower than `floor`, and whether one was."""
    variances, axes = torch.linalg.eigh(covariance / floor.outer(floor))
    widened = (axes * variances.clamp(min=1)) @ axes.T
    return torch.linalg.cholesky(widened) * floor[:, None], bool(variances[0] <= 1)


def _refuse_partly_missing(y: np.ndarray) -> None:
    gaps = np.isnan(y)
    partly = gaps.any(1) & ~gaps.all(1)
    if partly.any():
        raise InputError(
            f"observation {first(partly)[0]} is only partly missing, which a full covariance "
            "cannot learn from here; make it all NaN, or use StreamLoss"
        )
