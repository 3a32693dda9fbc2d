"""Boxes: a lower and an upper bound for each coordinate."""

import math
from typing import Any

from torch import Tensor

from torchsa.core.checks import as_floats, first
from torchsa.core.errors import InputError

_BLOCK = 2**16
"""Entries to compare at a time, so that checking a large model allocates little."""


def read_bounds(bounds: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """From ``(lower, upper)``, each a number, None or an array; or SciPy's list of pairs.

    Returns views shaped as `like`.
    """
    if bounds is None:
        bounds = (None, None)
    elif _is_pairs(bounds, like):
        bounds = tuple(zip(*bounds, strict=True))
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (lower, upper), each a number, None or an array like the parameters; "
            "or a list of one (lower, upper) for each coordinate"
        ) from None
    low = _side(lower, -math.inf, like)
    high = _side(upper, math.inf, like)
    try:
        result = low.expand_as(like), high.expand_as(like)
    except RuntimeError:
        raise InputError(
            f"bounds of shapes {list(low.shape)} and {list(high.shape)} do not fit parameters of "
            f"shape {list(like.shape)}; pass (lower, upper)"
        ) from None
    crossed = ~(low <= high)  # True for NaN
    if crossed.any():
        raise InputError(
            f"the lower bound{first(crossed) or ''} is not at or below the upper one; "
            "pass the tuple (lower, upper)"
        )
    return result


def _is_pairs(bounds: Any, like: Tensor) -> bool:
    """With two coordinates a list can be read both ways, and one of them must make no box."""
    if not isinstance(bounds, list) or like.shape != (len(bounds),):
        return False
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in bounds):
        return False
    if len(bounds) != 2:
        return True
    lower, upper = bounds
    if not _is_box(lower, upper, like):
        return True
    lower, upper = zip(*bounds, strict=True)  # read as one pair for each coordinate
    if _is_box(lower, upper, like):
        raise InputError(
            f"bounds={bounds} may be (lower, upper), or one pair for each coordinate; "
            "pass the tuple ([lower0, lower1], [upper0, upper1])"
        )
    return False


def _is_box(lower: Any, upper: Any, like: Tensor) -> bool:
    low = _side(lower, -math.inf, like)
    high = _side(upper, math.inf, like)
    return bool((low <= high).all() and (low < high).any())


def _side(value: Any, absent: float, like: Tensor) -> Tensor:
    """One side of a box, with `absent` in place of each None."""
    if value is None:
        value = absent
    elif isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    return as_floats(value, "bounds").detach().to(like)


def check_inside(x: Tensor, lower: Tensor, upper: Tensor, name: str, fix: str) -> None:
    for start in range(0, x.numel(), _BLOCK):
        block = slice(start, start + _BLOCK)
        values = x.reshape(-1)[block]
        low = lower.reshape(-1)[block]
        high = upper.reshape(-1)[block]
        outside = (values < low) | (values > high)
        if outside.any():
            (at,) = first(outside)
            raise InputError(
                f"{name} holds {values[at]:g}, outside its bounds [{low[at]:g}, {high[at]:g}]; "
                + fix
            )
