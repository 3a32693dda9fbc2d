"""Gaussian emissions."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_finite, check_shape, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.core.surrogate import first_order
from torchsa.models.hmm.emissions import LEAST_WEIGHT, Emission
from torchsa.numerics.compiling import vectorised
from torchsa.numerics.threads import in_parallel

_LOG_ROOT_TAU = math.log(math.tau) / 2


class GaussianEmission(Emission):
    """Normal observations. Entries of a vector that are NaN are left out of its density.

    Args:
        mean: ``[states]`` for single numbers, or ``[states, size]`` for vectors.
        std: of the same shape, or anything that broadcasts to it.
        covariance: ``[states, size, size]``, in place of `std`, for correlated entries.
        shared: the states have one `std` between them.
    """

    def __init__(
        self, mean: Any, std: Any = None, *, covariance: Any = None, shared: bool = False
    ) -> None:
        super().__init__()
        centre = as_floats(mean, "mean").detach().clone()
        check_finite(centre, "mean")
        if centre.ndim not in (1, 2) or not centre.numel():
            raise InputError(
                f"mean must have shape [states] or [states, size], not {list(centre.shape)}"
            )
        if (std is None) == (covariance is None) or (shared and std is None):
            raise InputError("give either std or covariance; only std can be shared")
        self.num_states = len(centre)
        self.event_shape = tuple(centre.shape[1:])
        self.shared = shared
        self.mean = nn.Parameter(centre)
        self.lower: nn.Parameter | None = None
        if covariance is None:
            self.log_std = nn.Parameter(_deviations(std, centre[:1] if shared else centre).log())
        else:
            # The Cholesky factor is diag(exp(log_std)) (I + lower), so `lower` has no unit.
            log_std, lower = _split(_factor(covariance, centre))
            self.log_std, self.lower = nn.Parameter(log_std), nn.Parameter(lower)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        spread = (
            {"std": 1.0}
            if self.lower is None
            else {"covariance": torch.ones_like(self.mean).diag_embed()}
        )
        return {"mean": self.mean.detach(), "shared": self.shared} | spread

    @property
    def std(self) -> Tensor:
        if self.lower is None:
            return self.log_std.exp().expand_as(self.mean)
        return self._cholesky().norm(dim=2).to(self.mean)

    @property
    def covariance(self) -> Tensor:
        return (self._cholesky() @ self._cholesky().mT).to(self.mean)

    def _cholesky(self) -> Tensor:
        scales = self.log_std.double().exp().expand_as(self.mean).reshape(self.num_states, -1)
        unit = torch.eye(scales.shape[1]).to(scales)
        return scales[..., None] * (unit if self.lower is None else unit + self.lower.tril(-1))

    def forward(self, y: Tensor) -> Tensor:
        rows, mean = y.double().reshape(len(y), -1), self.mean.double().reshape(self.num_states, -1)
        if self.lower is None and not y.requires_grad:
            log_std = self.log_std.double().expand_as(self.mean).reshape(mean.shape)
            return _independent(rows, mean, log_std)
        factor, result = self._cholesky(), rows.new_zeros(len(rows), self.num_states)
        if not (gaps := rows.isnan()).any():
            return _correlated(rows, mean, factor)
        patterns, which = gaps.unique(dim=0, return_inverse=True)
        for index, seen in enumerate(~patterns):
            part = torch.linalg.cholesky(factor[:, seen] @ factor[:, seen].mT)
            result[which == index] = _correlated(rows[which == index][:, seen], mean[:, seen], part)
        return result

    def check(self, y: Tensor) -> None:
        """Every finite number will do."""

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        mean = self.mean.cpu()[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=torch.float64).view(
            len(states), -1
        )
        for state, factor in enumerate(self._cholesky().cpu()):
            noise[states == state] = noise[states == state] @ factor.T
        return mean + noise.view_as(mean).to(mean)

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        rows, mean = y.reshape(len(y), -1), self.mean.detach().reshape(self.num_states, -1)
        if self.lower is not None:
            return self._maximise_full(rows, weights, floor)
        total, first, second = _moments(rows, mean, weights)
        known = total > LEAST_WEIGHT
        shift = (first / total).where(known, 0)
        squares = second - shift * first
        if self.shared:
            squares, total, known = squares.sum(0), total.sum(0), known.any(0)
        std = (
            (squares / total)
            .clamp(min=0)
            .sqrt()
            .where(known, self.log_std.exp().reshape(known.shape))
        )
        assign(
            [self.mean, self.log_std],
            [(mean + shift).view_as(self.mean), std.maximum(floor).log().view_as(self.log_std)],
        )
        return bool((std <= floor).any())

    def _maximise_full(self, rows: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Missing entries take their conditional means, and add their conditional covariance."""
        assert self.lower is not None
        gaps, held = rows.isnan(), False
        patterns = gaps[gaps.any(1)].unique(dim=0) if gaps.any() else []
        for state, (weight, old) in enumerate(zip(weights.T, self.covariance, strict=True)):
            if (total := weight.sum()) <= LEAST_WEIGHT:
                continue
            errors, unseen = rows - self.mean[state], torch.zeros_like(old)
            for gap in patterns:
                here, gain = (gaps == gap).all(1), torch.linalg.solve(old[~gap][:, ~gap], old[~gap])
                errors[here] = errors[here][:, ~gap] @ gain
                unseen += weight[here].sum() * (old - old[:, ~gap] @ gain)
            shift = weight @ errors / total
            errors -= shift
            scaled = ((errors.T * weight) @ errors + unseen) / total / floor.outer(floor)
            sizes, axes = torch.linalg.eigh(scaled)
            held |= bool(sizes[0] <= 1)
            factor = torch.linalg.cholesky((axes * sizes.clamp(min=1)) @ axes.T) * floor[:, None]
            assign(
                [self.mean[state], self.log_std[state], self.lower[state]],
                [self.mean[state] + shift, *_split(factor)],
            )
        return held

    def describe(self) -> dict[str, Any]:
        full = {} if self.lower is None else {"covariance": self.covariance.tolist()}
        return {"mean": self.mean.tolist(), "std": self.std.tolist(), **full}

    def levels(self) -> Tensor:
        return self.mean.reshape(self.num_states, -1)[:, 0]

    def free_parameters(self) -> int:
        pairs = 0 if self.lower is None else self.mean.numel() * (self.mean.shape[1] - 1) // 2
        return self.mean.numel() + self.log_std.numel() + pairs


def _deviations(std: Any, like: Tensor) -> Tensor:
    given = as_floats(std, "std").detach().to(like)
    check_finite(given, "std")
    try:
        given = given.expand_as(like).clone()
    except RuntimeError:
        raise InputError(
            f"std has shape {list(given.shape)}, which does not fit {list(like.shape)}"
        ) from None
    if (given <= 0).any():
        raise InputError("every std must be above 0")
    return given


def _factor(covariance: Any, mean: Tensor) -> Tensor:
    given = as_floats(covariance, "covariance").detach().to(mean)
    if mean.ndim != 2:
        raise InputError("a covariance needs means of shape [states, size]")
    check_shape(given, "covariance", states=len(mean), rows=mean.shape[1], columns=mean.shape[1])
    factor, failed = torch.linalg.cholesky_ex(given)
    if failed.any() or not ((given - given.mT).abs().max() <= 1e-5 * given.abs().max()):
        raise InputError("each covariance must be symmetric and positive definite")
    return factor


def _split(factor: Tensor) -> tuple[Tensor, Tensor]:
    scales = factor.diagonal(dim1=-2, dim2=-1)
    return scales.log().contiguous(), (factor / scales[..., None]).tril(-1).contiguous()


def _correlated(rows: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    z = torch.linalg.solve_triangular(factor, rows.T - mean[..., None], upper=False)
    return -z.square().sum(1).T / 2 - (factor.diagonal(dim1=1, dim2=2).log() + _LOG_ROOT_TAU).sum(1)


def _independent(rows: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """One compiled pass each way: autograd's own would make five tables of ``[rows, states]``."""
    y, centre, spread = map(to_numpy, (rows, mean.T, log_std.T))
    result = np.empty((len(y), len(mean)))
    in_parallel(
        lambda at: _densities(y[at], centre, spread, result[at]), len(y), y.size * len(mean)
    )

    def gradients(upstream: Tensor) -> list[Tensor]:
        total, first, second = _moments(rows, mean, upstream)
        precision = (-2 * log_std.detach()).exp()
        return [first * precision, second * precision - total]

    return first_order(torch.from_numpy(result).to(mean.device), [mean, log_std], gradients)


@vectorised
def _densities(y: np.ndarray, mean: np.ndarray, log_std: np.ndarray, out: np.ndarray) -> None:
    scale, offset = np.exp(-log_std) * np.sqrt(0.5), log_std + _LOG_ROOT_TAU
    for d in range(y.shape[1]):
        for t in range(len(y)):
            value = y[t, d]
            for k in range(out.shape[1]):
                z = (value - mean[d, k]) * scale[d, k]
                term = z * z + offset[d, k] if value == value else 0.0
                out[t, k] = (out[t, k] if d else 0.0) - term


def _moments(rows: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
    """``[3, states, size]``: weighted sums of 1, y - mean and its square, over what is not NaN."""
    y, centre, w = map(to_numpy, (rows, mean.T, weights))
    parts = in_parallel(lambda at: _sums(y[at], centre, w[at]), len(y), y.size * len(mean))
    return torch.from_numpy(np.sum(parts, 0)).mT.to(mean)


@vectorised
def _sums(y: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((3, *mean.shape))
    for d in range(y.shape[1]):
        total, first, second = sums[0, d], sums[1, d], sums[2, d]
        for t in range(len(y)):
            value = y[t, d]
            if value == value:
                for k in range(weights.shape[1]):
                    error = value - mean[d, k]
                    total[k] += weights[t, k]
                    first[k] += weights[t, k] * error
                    second[k] += weights[t, k] * error * error
    return sums
