"""Calling a network on the rows of several sequences, which are laid end to end."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.errors import InputError
from torchsa.core.modes import evaluating
from torchsa.models.hmm.emissions.base import Emission
from torchsa.numerics.generators import seeded

_TRIAL_ROWS = 32


def _call(module: nn.Module, inputs: Sequence[Tensor], shape: tuple[int, ...]) -> Tensor:
    """``[rows, *shape]``. An `Emission` is given float64, and any other module its own floats."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    like = next((x for x in tensors if x.is_floating_point()), torch.zeros((), dtype=torch.float64))
    if not len(inputs[0]):
        return like.new_zeros(0, *shape)
    is_cast = not isinstance(module, Emission)
    result = module(
        *(x.to(like) if is_cast and x.is_floating_point() else x.to(like.device) for x in inputs)
    )
    wanted = [len(inputs[0]), *shape]
    found = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
    if found != wanted:
        role = "emission must return log-densities"
        if len(shape) == 2:
            role = "transition must return logits"
        raise InputError(f"the {role} of shape {wanted}, not {found}")
    return result


def call_by_sequence(
    module: nn.Module, inputs: Sequence[Tensor], shape: tuple[int, ...], starts: np.ndarray
) -> Tensor:
    """In one call; or, if a row's result depends on other rows, in one for each sequence."""
    is_own = type(module).__module__.startswith("torchsa.")
    if len(starts) <= 2 or is_own or not _has_memory(module, inputs, shape, int(starts[1])):
        return _call(module, inputs, shape)
    pieces = ([x[start:stop] for x in inputs] for start, stop in itertools.pairwise(starts))
    return torch.cat([_call(module, piece, shape) for piece in pieces])


def _has_memory(
    module: nn.Module, inputs: Sequence[Tensor], shape: tuple[int, ...], border: int
) -> bool:
    """Whether the rows on either side of a border between sequences do otherwise when apart."""

    def trial(start: int, stop: int) -> Tensor:
        with evaluating(module), seeded(0, module.parameters()):
            return _call(module, [x[start:stop] for x in inputs], shape)

    def differ(one: Tensor, other: Tensor) -> bool:
        return not torch.allclose(one, other, rtol=1e-4, atol=1e-5, equal_nan=True)

    start = max(0, border - _TRIAL_ROWS)
    stop = border + _TRIAL_ROWS
    together = trial(start, stop)
    if not differ(together, torch.cat([trial(start, border), trial(border, stop)])):
        return False
    if differ(together, trial(start, stop)):
        raise InputError(
            f"{type(module).__name__} keeps a memory between calls, which would run on from one "
            "sequence into the next; start it afresh in each call of forward"
        )
    return True
