"""What emissions share in looking at data: checks, the data's scale, and places to start from."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import first
from torchsa.core.errors import InputError
from torchsa.numerics.generators import next_seed

_LARGEST_COUNT = 2.0**53
"""Up to here float64 holds every whole number."""
GUESS_ROWS = 20_000
"""A first guess looks at no more, evenly spaced."""
_DEPENDENT = 1e-5
"""The share of a column's deviation that the others leave, as when it was rounded."""
_LEAST_SPREAD = 1e-140
_MOST_SPREAD = 1e140
"""Between these, variances and their floors stay well within float64."""


def check_counts(y: Tensor) -> None:
    _check_whole(y, _LARGEST_COUNT, "a count is a whole number from 0")


def check_symbols(y: Tensor, symbols: int) -> None:
    last = symbols - 1
    _check_whole(y, last, f"a symbol is a whole number from 0 to {last}")


def _check_whole(y: Tensor, most: float, rule: str) -> None:
    outside = (y < 0) | (y > most) | (y != y.floor())
    bad = outside & ~y.isnan()
    if bad.any():
        raise InputError(f"observation {first(bad)[0]} is {y[bad][0].item():g}, but {rule}")


def spread(y: Tensor) -> Tensor:
    """Each coordinate's standard deviation, without the entries that are NaN."""
    rows = y.reshape(len(y), math.prod(y.shape[1:]))
    if not len(rows) or not _varies(rows).all():
        raise InputError("the data do not vary, so they show no states; check the column")
    deviation = (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
    if not ((deviation > _LEAST_SPREAD) & (deviation < _MOST_SPREAD)).all():
        raise InputError("the data are too large or too small to square; change their unit")
    return deviation


def _varies(rows: Tensor) -> Tensor:
    highest = rows.nan_to_num(-torch.inf).amax(0)
    lowest = rows.nan_to_num(torch.inf).amin(0)
    return highest > lowest


def seed_clusters(
    y: Tensor, states: int, attempt: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A centre and a deviation for each state, both ``[states, size]``.

    Attempt 0 spaces the states by quantiles, and gives each an equal part of the variance. Later
    ones place them far apart at random, with deviations from 0.3 to 1 times the data's.
    """
    deviation = spread(y)
    rows = y.reshape(len(y), -1)
    rows = rows.where(~rows.isnan(), rows.nanmean(0))
    if attempt == 0:
        centres = _quantile_rows(rows, states)
        widths = torch.ones(states, 1) / states**0.5
    else:
        centres = _distant_rows(rows, deviation, states, generator)
        widths = 0.3 + 0.7 * torch.rand(states, 1, generator=generator)
    return centres, deviation * widths


def _quantile_rows(rows: Tensor, count: int) -> Tensor:
    """The middle rows of `count` equal parts, in the order of the first coordinate."""
    order = rows[:, 0].argsort(stable=True)
    shares = (torch.arange(count) + 0.5) / count
    return rows[order[(shares * len(rows)).long()]]


def _distant_rows(
    rows: Tensor, deviation: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """By k-means++ (Arthur and Vassilvitskii, 2007). Noise parts the rows that tie."""
    from scipy.cluster.vq import kmeans2

    random = np.random.default_rng(next_seed(generator))
    origin = rows.mean(0)
    sample = ((rows[:: 1 + len(rows) // GUESS_ROWS] - origin) / deviation).numpy()
    sample = sample + 1e-6 * random.standard_normal(sample.shape)
    with warnings.catch_warnings(action="ignore"):  # of a cluster that is left empty
        centres, _ = kmeans2(sample, count, iter=1, minit="++", seed=random)
    return origin + deviation * torch.from_numpy(centres).view(count, -1)


def dependent_column(table: Tensor) -> int | None:
    """The earliest that is constant, or a linear combination of those before it."""
    if len(table) <= table.shape[1]:
        return None
    centred = table - table.mean(0)
    unexplained = torch.linalg.qr(centred, mode="r").R.diagonal().abs()
    dependent = (unexplained <= _DEPENDENT * centred.norm(dim=0)) | ~_varies(table)
    return first(dependent)[0] if dependent.any() else None
