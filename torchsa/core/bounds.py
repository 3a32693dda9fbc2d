"""Boxes: a lower and an upper bound for each coordinate."""

import math
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.checks import as_floats, first
from torchsa.core.errors import InputError
from torchsa.core.parameters import BLOCK

WIDEST = 1e9
"""A wider range of actions says no more about their size than none."""


def read_bounds(bounds: Any, like: Tensor, *, is_start: bool = False) -> tuple[Tensor, Tensor]:
    """From ``(lower, upper)``, each a number, None or an array; or SciPy's pairs or `Bounds`.

    Returns views shaped as `like`. With `is_start`, `like` should lie inside them.
    """
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    elif _is_pairs(bounds, like, is_start):
        bounds = _sides(bounds)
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


def _is_pairs(bounds: Any, like: Tensor, is_start: bool) -> bool:
    if not _is_sequence(bounds) or like.shape != (len(bounds),):
        return False
    if not all(_is_sequence(pair) and len(pair) == 2 for pair in bounds):
        return False
    if len(bounds) != 2:
        return True

    # Two coordinates can be read both ways.
    if not _fits(_sides(bounds), like, is_start):
        return False
    if not _fits(bounds, like, is_start):
        return True
    both_agree = bounds[0][1] == bounds[1][0]
    documented = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple)
    if both_agree or documented:
        return False
    doubt = f"bounds={bounds} may be (lower, upper), or one pair for each coordinate"
    fix = "pass the tuple of lists ([lower0, lower1], [upper0, upper1])"
    if isinstance(bounds, list):
        raise InputError(f"{doubt}; {fix}")
    warnings.warn(f"{doubt}. It is read as (lower, upper); {fix}", stacklevel=3)
    return False


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray | Tensor):
        return value.ndim > 0
    return isinstance(value, list | tuple)


def _sides(pairs: Any) -> tuple[list[Any], list[Any]]:
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _fits(sides: Any, like: Tensor, is_start: bool) -> bool:
    low = _side(sides[0], -math.inf, like)
    high = _side(sides[1], math.inf, like)
    if is_start and ((like < low) | (like > high)).any():
        return False
    return bool((low <= high).all() and (low < high).any())


def _side(value: Any, absent: float, like: Tensor) -> Tensor:
    """One side of a box, with `absent` in place of each None."""
    if value is None:
        value = absent
    elif isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    return as_floats(value, "bounds").detach().to(like)


def check_inside(x: Tensor, lower: Tensor, upper: Tensor, name: str, fix: str) -> None:
    for start in range(0, x.numel(), BLOCK):
        block = slice(start, start + BLOCK)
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
