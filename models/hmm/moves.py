"""Transitions that a network makes from covariates: the input-output HMM.

See Bengio and Frasconi, "An Input Output HMM Architecture" (1995).
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import check_size, first
from torchsa.core.errors import InputError
from torchsa.models.hmm.calling import call_by_sequence
from torchsa.models.hmm.sequences import Sequences


def moves_into(network: nn.Module, states: int, data: Sequences, is_continued: bool) -> Tensor:
    """``[rows, states, states]``: the probabilities of the move into each row."""
    return _probabilities(network, states, _covariates_of(data, is_continued), data.starts)


def moves_after(
    network: nn.Module, states: int, data: Sequences, steps: int, covariates: object
) -> Tensor:
    """``[sequences, steps, states, states]``, under later covariates. It sees the past ones too."""
    blank = torch.zeros(len(data.lengths), steps)
    future = Sequences(blank[0] if data.form == "one" and not data.ids else list(blank), None)
    later = _covariates_of(future.arranged(covariates=covariates), is_continued=True).split(steps)
    lengths = (data.lengths - data.lags).clip(min=0)
    earlier = _covariates_of(data, is_continued=False).split(lengths.tolist())
    joined = torch.cat([part for pair in zip(earlier, later, strict=True) for part in pair])
    starts = np.append(0, (lengths + steps).cumsum())
    moves = _probabilities(network, states, joined, starts)
    return torch.stack([moves[stop - steps : stop] for stop in starts[1:]])


def _probabilities(
    network: nn.Module, states: int, covariates: Tensor, starts: np.ndarray
) -> Tensor:
    check_size(len(covariates) * states**2, "the transitions", "Use shorter batches.")
    like = next((x for x in network.buffers() if x.is_floating_point()), covariates)
    logits = call_by_sequence(network, [covariates], (states, states), starts, like)
    moves = logits.double().softmax(2)
    if moves.sum().isnan():
        raise InputError(
            f"the transition's logits for row {first(moves.isnan())[0]} hold NaN or +inf, or "
            "allow no move; check its parameters"
        )
    return moves


def _covariates_of(data: Sequences, is_continued: bool) -> Tensor:
    """No move leads into a sequence's first row, so that may lack them, unless it continues one."""
    if data.covariates is None:
        raise InputError(
            "the transition network needs covariates; pass hmm.read(y, covariates=...) in place "
            "of y, and covariates= to forecast and sample"
        )
    missing = data.covariates.isnan().any(1)
    if not is_continued:
        missing = missing.index_fill(0, torch.from_numpy(data.starts[:-1]), False)
    if missing.any():
        assert data.places is not None
        raise InputError(
            f"row {data.places[missing][0].item()} lacks a covariate, and the move into it needs "
            "them all; fill it in"
        )
    return data.covariates.nan_to_num(0)
