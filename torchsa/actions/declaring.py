"""Reading what a user declares of a decision: its shape, and bounds that may follow the state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import MAX_COUNT, as_tensor, check_size, integer
from torchsa.core.errors import InputError

Side = Tensor | Callable[[Any], Any]
"""A bound for each entry, in float64; or a function of the state that gives them."""


class Sides(NamedTuple):
    """What limits a decision. For a choice, `high` says which values are allowed."""

    low: Side
    high: Side
    max_sum: Side


def read_shape(shape: Any, *bounds: Any) -> tuple[int, ...]:
    """Without a `shape`, a decision has that of its bounds."""
    if shape is None:
        shape = max((np.shape(side) for side in bounds if not callable(side)), key=len, default=())
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    shape = tuple(integer(length, "shape") for length in lengths)
    check_size(math.prod(shape), "a decision", "Use a smaller shape.", MAX_COUNT)
    return shape


def read_side(given: Any, name: str, shape: tuple[int, ...], absent: float) -> Side:
    if callable(given):
        return given
    values = as_tensor(np.asarray(absent if given is None else given), name).double().cpu()
    if values.isnan().any():
        raise InputError(f"{name} holds NaN; for no bound, give None")
    try:
        return torch.broadcast_to(values, shape).flatten().clone()
    except RuntimeError:
        raise InputError(
            f"{name} has shape {list(values.shape)}; give one number, a function of the state, or "
            f"an array of shape {list(shape)}"
        ) from None


def check_room(low: Tensor, high: Tensor, max_sum: Tensor, name: str) -> None:
    """Refuse bounds, on the last axis, that leave no action."""
    crossed = ~(low <= high) | (low == math.inf) | (high == -math.inf)
    if crossed.any():
        raise InputError(
            f"{name} has no value from low, {low[crossed][0]:g}, to high, {high[crossed][0]:g}; "
            "make low at most high, in every state"
        )
    least = low.sum(-1, keepdim=True)
    if (short := least > max_sum).any():
        raise InputError(
            f"{name} has max_sum {max_sum[short][0]:g}, but its entries sum to at least "
            f"{least[short][0]:g}; lower low, or raise max_sum"
        )


def highest(keys: Tensor, count: Tensor) -> Tensor:
    """Flags for the `count` highest keys of each row that are above 0. The earlier wins a tie."""
    ranks = keys.argsort(dim=1, descending=True, stable=True).argsort(1)
    return (keys > 0) & (ranks < count)
