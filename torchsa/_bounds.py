"""Boxes: a lower and an upper bound for each coordinate."""

import math
from typing import Any

from torch import Tensor

from torchsa._checks import as_floats, first
from torchsa._errors import InputError

_BLOCK = 2**16


def read_bounds(bounds: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """From ``(lower, upper)``: numbers, None, or arrays. Returns views shaped as `like`."""
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (lower, upper), each a number, None or an array like the parameters; "
            "for a list of pairs, pass tuple(zip(*pairs))"
        ) from None
    low, high = _side(lower, -math.inf, like), _side(upper, math.inf, like)
    try:
        result = low.expand_as(like), high.expand_as(like)
    except RuntimeError:
        raise InputError(
            f"bounds of shapes {list(low.shape)} and {list(high.shape)} do not fit parameters of "
            f"shape {list(like.shape)}; pass (lower, upper)"
        ) from None
    if (crossed := ~(low <= high)).any():
        raise InputError(
            f"the lower bound{first(crossed) or ''} is not at or below the upper one; "
            "pass (lower, upper), not one pair for each coordinate"
        )
    return result


def _side(value: Any, absent: float, like: Tensor) -> Tensor:
    if isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    return as_floats(absent if value is None else value, "bounds").detach().to(like)


def check_inside(x: Tensor, lower: Tensor, upper: Tensor, name: str, fix: str) -> None:
    for start in range(0, x.numel(), _BLOCK):  # in blocks, to spare memory
        values, low, high = (part.reshape(-1)[start : start + _BLOCK] for part in (x, lower, upper))
        if (outside := (values < low) | (values > high)).any():
            (at,) = first(outside)
            raise InputError(
                f"{name} holds {values[at]:g}, outside its bounds [{low[at]:g}, {high[at]:g}]; "
                + fix
            )
