"""Handling a list of parameters."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchsa.core.errors import InputError

Params = Tensor | Iterable[Tensor]
BLOCK = 2**15
"""Entries to work on at a time, so that a large model needs no second copy of its parameters."""


def parameter_list(params: Params) -> list[Tensor]:
    if isinstance(params, torch.nn.Module):
        raise InputError("params must be tensors, not a module; pass module.parameters()")
    tensors = [params] if isinstance(params, Tensor) else list(params)
    all_floats = all(isinstance(item, Tensor) and item.is_floating_point() for item in tensors)
    if not tensors or not all_floats:
        raise InputError("params must be one or more floating-point tensors")
    return tensors


def held_by(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    """The parameters of all its groups."""
    return [param for group in optimizer.param_groups for param in group["params"]]


def assign(params: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    """Overwrite parameters in place, unseen by autograd, so that graphs built earlier still run."""
    for param, value in zip(params, values, strict=True):
        param.data.copy_(value)
    torch.clear_autocast_cache()  # which holds casts of the old values


@contextmanager
def restored(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """Yield copies of the parameters, and put them back bit for bit however the block ends."""
    copies = [param.detach().clone() for param in params]
    try:
        yield copies
    finally:
        assign(params, copies)
