"""The normal distribution's log-density, moments and score, for rows in which NaN is missing.

With the covariance LLᵀ and z = L⁻¹(y - mean), log p(y) = -|z|²/2 - Σ log(L_dd √2π).
In the compiled loops, t is a row, k a state and d a coordinate. ``x == x`` is False for NaN.
"""

import math

import numpy as np
import torch
from numba import carray
from torch import Tensor

from torchsa.core.checks import check_shape, to_numpy
from torchsa.core.surrogate import first_order
from torchsa.models.hmm.unrolling import stack, unrolling
from torchsa.numerics.compiling import spliced, vectorised
from torchsa.numerics.threads import in_parallel

LOG_ROOT_TAU = math.log(math.tau) / 2


def correlated_log_densities(rows: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    """``[rows, states]``, from Cholesky factors. A row with gaps takes the marginal of the rest."""
    gaps = rows.isnan()
    if not gaps.any():
        return _complete_log_densities(rows, mean, factor)
    result = rows.new_zeros(len(rows), len(mean))
    patterns, pattern_of_row = gaps.unique(dim=0, return_inverse=True)
    for index, seen in enumerate(~patterns):
        here = pattern_of_row == index
        marginal = torch.linalg.cholesky(factor[:, seen] @ factor[:, seen].mT)
        result[here] = _complete_log_densities(rows[here][:, seen], mean[:, seen], marginal)
    return result


def _complete_log_densities(rows: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    z = torch.linalg.solve_triangular(factor, rows.T - mean[..., None], upper=False)
    squares = z.square().sum(1).T
    log_normaliser = (factor.diagonal(dim1=1, dim2=2).log() + LOG_ROOT_TAU).sum(1)
    return -squares / 2 - log_normaliser


def independent_log_densities(rows: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """``[rows, states]``, in one compiled pass each way. Autograd's would make five such tables."""
    check_shape(rows, "the observations", rows=len(rows), size=mean.shape[1])
    y = to_numpy(rows)
    means = to_numpy(mean.T)
    log_stds = to_numpy(log_std.T)
    result = np.empty((len(y), len(mean)))

    def fill(piece: slice) -> None:
        _fill_log_densities(y[piece], means, log_stds, result[piece], unrolling(*result.shape))

    def gradients(upstream: Tensor) -> list[Tensor]:
        total, errors, squares = weighted_moments(rows, mean, upstream)
        precision = (-2 * log_std.detach()).exp()
        return [errors * precision, squares * precision - total]

    in_parallel(fill, len(y), y.size * len(mean))
    return first_order(torch.from_numpy(result).to(mean.device), [mean, log_std], gradients)


@vectorised
def _fill_log_densities(
    y: np.ndarray, mean: np.ndarray, log_std: np.ndarray, out: np.ndarray, unrolled: tuple
) -> None:
    states = len(unrolled) if len(unrolled) else out.shape[1]
    scale = np.exp(-log_std) * np.sqrt(0.5)
    offset = log_std + LOG_ROOT_TAU
    for d in range(y.shape[1]):
        for t in range(len(y)):
            value = y[t, d]
            for k in range(states):
                z = (value - mean[d, k]) * scale[d, k]
                term = z * z + offset[d, k] if value == value else 0.0
                so_far = out[t, k] if d else 0.0  # which saves a pass to clear `out`
                out[t, k] = so_far - term


def weighted_moments(rows: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
    """``[3, states, size]``: weighted sums of 1, y - mean and its square, over what is not NaN."""
    check_shape(rows, "the observations", rows=len(rows), size=mean.shape[1])
    check_shape(weights, "the weights", rows=len(rows), states=len(mean))
    y = to_numpy(rows)
    means = to_numpy(mean.T)
    row_weights = to_numpy(weights)

    def add_up(piece: slice) -> np.ndarray:
        return _weighted_sums(y[piece], means, row_weights[piece], unrolling(*row_weights.shape))

    parts = in_parallel(add_up, len(y), y.size * len(mean))
    return torch.from_numpy(np.sum(parts, 0)).mT.to(mean)


@vectorised
def _weighted_sums(
    y: np.ndarray, mean: np.ndarray, weights: np.ndarray, unrolled: tuple
) -> np.ndarray:
    states = len(unrolled) if len(unrolled) else weights.shape[1]
    sums = np.empty((3, *mean.shape))
    total = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    errors = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    squares = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    for d in range(y.shape[1]):
        for k in range(states):
            total[k] = errors[k] = squares[k] = 0.0
        for t in range(len(y)):
            value = y[t, d]
            if value == value:
                for k in range(states):
                    error = value - mean[d, k]
                    total[k] += weights[t, k]
                    errors[k] += weights[t, k] * error
                    squares[k] += weights[t, k] * error * error
        for k in range(states):
            sums[0, d, k] = total[k]
            sums[1, d, k] = errors[k]
            sums[2, d, k] = squares[k]
    return sums


def expected_moments(
    errors: Tensor, weight: Tensor, covariance: Tensor, gaps: Tensor, patterns: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The weighted mean and covariance of `errors`, which is overwritten.

    `patterns` lists the distinct rows of `gaps` that hold any. Under the old `covariance`, missing
    entries take their conditional means, and add their conditional covariance. See Little and
    Rubin, "Statistical Analysis with Missing Data".
    """
    unexplained = torch.zeros_like(covariance)
    for missing in patterns:
        seen = ~missing
        here = (gaps == missing).all(1)
        regression = torch.linalg.solve(covariance[seen][:, seen], covariance[seen])
        errors[here] = errors[here][:, seen] @ regression
        unexplained += weight[here].sum() * (covariance - covariance[:, seen] @ regression)
    total = weight.sum()
    mean = weight @ errors / total
    errors -= mean
    return mean, ((errors.T * weight) @ errors + unexplained) / total


@spliced
def independent_score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """An `OnlineForm.score`: ∂ log p / ∂ mean = z / std, and ∂ log p / ∂ log std = z² - 1."""
    size = y.shape[1]
    for k in range(len(rows)):
        logs[k] = 0.0
        for d in range(size):
            slopes[k, d] = 0.0
            slopes[k, size + d] = 0.0
            if y[t, d] == y[t, d]:
                std = np.exp(rows[k, size + d])
                units[k, d] = std
                z = (y[t, d] - rows[k, d]) / std
                logs[k] -= z * z / 2 + rows[k, size + d] + LOG_ROOT_TAU
                slopes[k, d] = z / std
                slopes[k, size + d] = z * z - 1


@vectorised
def correlated_score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """An `OnlineForm.score`, for L = diag(std) (I + lower).

    Forward substitution gives z, and back substitution v = (I + lower)⁻ᵀ z. The derivatives are
    v / std in the mean, v (y - mean) / std - 1 in log std, and v zᵀ in `lower`.
    """
    size = y.shape[1]
    z = np.empty(size)
    v = np.empty(size)
    for k in range(len(rows)):
        row = rows[k]
        lower = row[2 * size :].reshape(size, size)
        d_lower = slopes[k, 2 * size :].reshape(size, size)
        logs[k] = 0.0
        for d in range(size):
            units[k, d] = np.exp(row[size + d])
            z[d] = (y[t, d] - row[d]) / units[k, d]
            for e in range(d):
                z[d] -= lower[d, e] * z[e]
            logs[k] -= z[d] * z[d] / 2 + row[size + d] + LOG_ROOT_TAU
        for d in range(size - 1, -1, -1):
            v[d] = z[d]
            for e in range(d + 1, size):
                v[d] -= lower[e, d] * v[e]
            slopes[k, d] = v[d] / units[k, d]
            slopes[k, size + d] = slopes[k, d] * (y[t, d] - row[d]) - 1
            for e in range(d):
                d_lower[d, e] = v[d] * z[e]
