"""Calling a network on the rows of several sequences, which are laid end to end."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.errors import InputError
from torchsa.core.modes import evaluating
from torchsa.models.hmm.emissions.base import Emission
from torchsa.numerics.generators import seeded

_TRIAL_ROWS = 32


def call_by_sequence(
    module: nn.Module,
    inputs: Sequence[Tensor],
    shape: tuple[int, ...],
    starts: np.ndarray,
    like: Tensor,
) -> Tensor:
    """``[rows, *shape]``, in one call; or in one for each sequence, if rows affect each other.

    An `Emission` is given float64. Any other module is given floats like its own parameters, or
    with none like `like`.
    """
    like = next(module.parameters(), like)
    is_cast = not isinstance(module, Emission)
    inputs = [
        x.to(like) if is_cast and x.is_floating_point() else x.to(like.device) for x in inputs
    ]
    if not len(inputs[0]):
        return like.new_zeros(0, *shape)

    def call(start: int, stop: int) -> Tensor:
        return _checked_call(module, [x[start:stop] for x in inputs], shape)

    is_own = type(module).__module__.startswith("torchsa.")
    if len(starts) <= 2 or is_own or not _has_memory(module, call, int(starts[1])):
        return _checked_call(module, inputs, shape)
    return torch.cat([call(start, stop) for start, stop in itertools.pairwise(starts)])


def _checked_call(module: nn.Module, inputs: Sequence[Tensor], shape: tuple[int, ...]) -> Tensor:
    result = module(*inputs)
    wanted = [len(inputs[0]), *shape]
    found = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
    if found != wanted:
        role = "emission must return log-densities"
        if len(shape) == 2:
            role = "transition must return logits"
        raise InputError(f"the {role} of shape {wanted}, not {found}")
    return result


def _has_memory(module: nn.Module, call: Callable[[int, int], Tensor], border: int) -> bool:
    """Whether the rows on either side of a border between sequences do otherwise when apart."""

    def trial(start: int, stop: int) -> Tensor:
        with evaluating(module), seeded(0, module.parameters()):
            return call(start, stop)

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
