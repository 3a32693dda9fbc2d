"""First guesses at a hidden Markov model, from the data's own scale."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size, choice
from torchsa.core.errors import InputError
from torchsa.models.hmm.emissions import CategoricalEmission, Emission, PoissonEmission
from torchsa.models.hmm.gaussian import GaussianEmission
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences

FAMILIES = ("gaussian", "gaussian-shared", "gaussian-full", "poisson", "categorical")
_FLOOR = 1e-5
_MOST_SYMBOLS = 100_000


def read(y: Any, family: str) -> Sequences:
    """For a Gaussian family, an array of ``[steps, size]`` is one sequence of vectors."""
    choice(family, "emission", FAMILIES)
    if isinstance(y, Sequences):
        return y
    if not family.startswith("gaussian"):
        return Sequences(y, ())
    if isinstance(y, list | tuple):
        shape = np.shape(y[0])[1:] if y else ()
    else:
        shape = np.shape(y)[1:][-1:]
    return Sequences(y, () if shape == (1,) else tuple(shape))


def check(data: Sequences, family: str, symbols: int | None) -> None:
    if family == "poisson":
        PoissonEmission([1]).check(data.rows)
    elif family == "categorical":
        size = symbols or _MOST_SYMBOLS
        CategoricalEmission(torch.ones(1, size, dtype=torch.float64) / size).check(data.rows)


def spread(data: Sequences) -> Tensor:
    """Each coordinate's deviation."""
    rows = data.observed.reshape(len(data.observed), data.rows[0].numel())
    highest, lowest = rows.nan_to_num(-torch.inf), rows.nan_to_num(torch.inf)
    if not len(rows) or (highest.amax(0) <= lowest.amin(0)).any():
        raise InputError("the data do not vary, so they show no states; check the column")
    deviation = (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
    if not ((deviation > 1e-140) & (deviation < 1e140)).all():
        raise InputError("the data are too large or too small to square; change their unit")
    return deviation


def floor(data: Sequences) -> Tensor:
    return _FLOOR * spread(data)


def guess(
    data: Sequences,
    states: int,
    family: str,
    attempt: int,
    generator: torch.Generator,
    symbols: int | None = None,
) -> HMM:
    """Attempt 0 spaces the states by quantiles; later ones seed them far apart, at random."""
    rows, deviation = data.observed, spread(data)
    if len(rows) < states:
        raise InputError(f"{len(rows)} observations cannot show {states} states; use fewer")
    emission: Emission
    if family == "categorical":
        counts = rows.long().bincount(minlength=symbols or 0) + (0.5 if symbols else 0)
        check_size(states * len(counts), "the emission", "Use fewer symbols.")
        table = counts * torch.empty(states, len(counts), dtype=torch.float64).exponential_(
            generator=generator
        )
        emission = CategoricalEmission(table / table.sum(1, keepdim=True))
    else:
        flat = rows.reshape(len(rows), -1)
        centres = _centres(
            flat.where(~flat.isnan(), flat.nanmean(0)), deviation, states, attempt, generator
        )
        std = deviation * (
            0.3 + 0.7 * torch.rand(states, 1, generator=generator)
            if attempt
            else torch.ones(states, 1) / states**0.5
        )
        if family == "poisson":
            emission = PoissonEmission(
                centres[:, 0].clamp(min=0)
                + std[:, 0] * torch.rand(states, generator=generator) / 4
                + 1e-6
            )
        elif family == "gaussian-full" and rows.ndim == 2:
            emission = GaussianEmission(centres, covariance=std.square().diag_embed())
        else:
            shape, shared = (-1, *rows.shape[1:]), family == "gaussian-shared"
            emission = GaussianEmission(
                centres.view(shape), (std[:1] if shared else std).view(shape), shared=shared
            )
    moves = (
        torch.rand(states, states, generator=generator, dtype=torch.float64) * bool(attempt) + 0.5
    )
    moves += (attempt % 3 != 2) * 4 * states * torch.eye(states)
    return HMM.from_probabilities(
        [1 / states] * states, moves / moves.sum(1, keepdim=True), emission
    )


def _centres(
    rows: Tensor, deviation: Tensor, states: int, attempt: int, generator: torch.Generator
) -> Tensor:
    if not attempt:
        return rows[
            rows[:, 0].argsort(stable=True)[
                ((torch.arange(states) + 0.5) / states * len(rows)).long()
            ]
        ]
    chosen, distance = [], torch.ones(len(rows), dtype=torch.float64)
    for _ in range(states):
        sums = (distance + 1e-12).cumsum(0)
        chosen.append(
            rows[torch.searchsorted(sums, torch.rand((), generator=generator) * sums[-1])]
        )
        new = ((rows - chosen[-1]) / deviation).square().sum(1)
        distance = new if len(chosen) == 1 else distance.minimum(new)
    return torch.stack(chosen)
