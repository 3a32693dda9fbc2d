"""The noise in the mean of a correlated path."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import as_doubles, as_floats, check_finite, check_size
from torchsa.core.errors import InputError

_LEAST_STEPS = 10
"""Fewer give too few lags to see the correlation fade."""
_LEAST_EFFECTIVE_SAMPLES = 20
"""A path worth fewer independent samples hides much of its correlation in its own mean."""


def standard_error(path: Any) -> Tensor:
    """The standard error of the mean of a correlated path, ``[steps, ...]``, over its steps.

    It is √(σ²/n), with σ² = γ_0 + 2 Σ_k γ_k. The autocovariances γ_k are summed for as long as
    they stay positive in pairs: Geyer's initial monotone sequence estimator (1992).
    """
    rows = _centred(path)
    variances, _ = _long_run_variances(rows)
    error = (variances / len(rows)).sqrt()
    return error.view(as_floats(path, "path").shape[1:])


def long_run_covariance(path: Any) -> Tensor:
    """The long-run covariance of ``[steps, size]``: Σ_k Cov(x_0, x_k), over lags of either sign."""
    rows = _centred(path)
    check_size(rows.shape[1] ** 2, "the covariance", "Use fewer coordinates.")
    steps = len(rows)
    _, longest_lag = _long_run_variances(rows)
    # The window has a margin, since one column may lead another for longer than either remembers.
    window = min(longest_lag * 3 // 2 + 4, steps // 4)

    running_sums = torch.cat([torch.zeros_like(rows[:1]), rows]).cumsum(0)
    times = torch.arange(steps)
    starts = (times - window).clamp(min=0)
    stops = (times + window + 1).clamp(max=steps)
    window_sums = running_sums[stops] - running_sums[starts]

    # A truncated sum need not be positive semidefinite, so its negative eigenvalues are dropped.
    eigenvalues, eigenvectors = torch.linalg.eigh(rows.T @ window_sums / steps)
    return (eigenvectors * eigenvalues.clamp(min=0)) @ eigenvectors.T


def _centred(path: Any) -> Tensor:
    rows = as_doubles(path, "path")
    if rows.ndim == 0 or len(rows) < _LEAST_STEPS:
        raise InputError(f"a path needs at least {_LEAST_STEPS} steps, on its first axis")
    check_finite(rows, "path")
    rows = rows - rows[0]  # a constant less its rounded mean would seem correlated for ever
    return (rows - rows.mean(0)).reshape(len(rows), -1)


def _long_run_variances(rows: Tensor) -> tuple[Tensor, int]:
    """Each column's long-run variance, and the longest lag that counted."""
    steps = len(rows)
    spectrum = torch.fft.rfft(rows, 2 * steps, 0).abs().square()  # padded, so lags do not wrap
    autocovariances = torch.fft.irfft(spectrum, dim=0)[:steps] / steps
    pairs = autocovariances[: steps // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    pairs = pairs.cummin(0).values.clamp(min=0)
    variances = (2 * pairs.sum(0) - autocovariances[0]).clamp(min=0)
    if (_LEAST_EFFECTIVE_SAMPLES * variances > steps * autocovariances[0]).any():
        warnings.warn(
            "the path is short for its correlation, so the error is underestimated", stacklevel=3
        )
    longest_lag = 2 * int((pairs > 0).sum(0).max())
    return variances, longest_lag
