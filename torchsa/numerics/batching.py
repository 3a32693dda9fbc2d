"""Calling a user's function of one item on a batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def over_batch(function: Callable[..., Any], *batches: Tensor) -> Tensor:
    """By `torch.vmap`; or item by item, if the function branches on values or leaves torch."""
    try:
        return torch.vmap(function)(*batches)
    except (RuntimeError, ValueError, TypeError):
        results = [function(*items) for items in zip(*batches, strict=True)]
        return torch.stack([_as_tensor(result) for result in results])


def _as_tensor(result: Any) -> Tensor:
    if isinstance(result, Tensor):
        return result
    return torch.as_tensor(result, dtype=torch.float64)
