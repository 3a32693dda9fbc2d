"""The noise in the mean of a correlated path."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import as_floats, check_finite, check_size
from torchsa.core.errors import InputError


def standard_error(path: Any) -> Tensor:
    """Of the mean over the first axis of ``[steps, ...]``, allowing for correlation in time.

    It sums autocovariances for as long as they stay positive in pairs (Geyer's rule).
    """
    rows = _centred(path)
    error = (_variances(rows)[0] / len(rows)).sqrt()
    return error.view(as_floats(path, "path").shape[1:])


def long_run_covariance(path: Any) -> Tensor:
    """Σ_k Cov(x_0, x_k) over all lags k, positive and negative, for ``[steps, size]``."""
    rows = _centred(path)
    check_size(rows.shape[1] ** 2, "the covariance", "Use fewer coordinates.")
    window = min(_variances(rows)[1] * 3 // 2 + 4, len(rows) // 4)
    sums, place = torch.cat([rows[:1] * 0, rows]).cumsum(0), torch.arange(len(rows))
    near = sums[(place + window + 1).clamp(max=len(rows))] - sums[(place - window).clamp(min=0)]
    sizes, axes = torch.linalg.eigh(rows.T @ near / len(rows))
    return (axes * sizes.clamp(min=0)) @ axes.T


def _centred(path: Any) -> Tensor:
    rows = as_floats(path, "path").detach().cpu().double()
    if rows.ndim == 0 or len(rows) < 10:
        raise InputError("a path needs at least 10 steps, on its first axis")
    check_finite(rows, "path")
    return (rows - rows.mean(0)).reshape(len(rows), -1)


def _variances(rows: Tensor) -> tuple[Tensor, int]:
    """Each column's long-run variance, and the longest lag that counted."""
    steps = len(rows)
    lags = torch.fft.irfft(torch.fft.rfft(rows, 2 * steps, 0).abs().square(), dim=0)[:steps] / steps
    pairs = lags[: steps // 2 * 2].unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp(min=0)
    variances = (2 * pairs.sum(0) - lags[0]).clamp(min=0)
    if (20 * variances > steps * lags[0]).any():
        warnings.warn(
            "the path is short for its correlation, so the error is underestimated", stacklevel=3
        )
    return variances, 2 * int((pairs > 0).sum(0).max())
