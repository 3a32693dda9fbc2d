"""Checks on what callers pass in."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError

SUM_TOLERANCE = 1e-5
MAX_ENTRIES = 250_000_000
"""The most numbers that any one table, path or batch may hold."""


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor from a list, an array or a tensor. Lists of floats become float64."""
    if not isinstance(value, Tensor):
        try:
            array = np.array(value)
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers ({error})") from None
    if value.is_complex():
        raise InputError(f"{name} is complex; pass real numbers")
    return value


def as_floats(value: Any, name: str) -> Tensor:
    """As `as_tensor`, with integers and booleans cast to float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.double()


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A contiguous array for a compiled loop, with floats in float64. It may share memory."""
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).contiguous().numpy()


def as_mask(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if not ((tensor == 0) | (tensor == 1)).all():
        raise InputError(f"{name} must hold only True and False (or 1 and 0)")
    return tensor.bool()


def action_mask(value: Any, states: int, actions: int) -> Tensor:
    """``mask[state, action]``, True where the action is allowed."""
    mask = as_mask(value, "mask")
    check_shape(mask, "mask", states=states, actions=actions)
    if (stuck := ~mask.any(-1)).any():
        raise InputError(f"mask leaves state {first(stuck)[0]} with no action; allow at least one")
    return mask.clone()


def first(flags: Tensor | np.ndarray) -> list[int]:
    """The index of the first True."""
    array = to_numpy(flags) if isinstance(flags, Tensor) else flags
    return [int(i) for i in np.unravel_index(array.argmax(), array.shape)]


def check_shape(tensor: Tensor, name: str, **sizes: int) -> None:
    shape, wanted = list(tensor.shape), list(sizes.values())
    if shape != wanted:
        hint = "; transpose it" if len(shape) == 2 and shape[::-1] == wanted else ""
        layout = ", ".join(sizes)
        raise InputError(f"{name} must have shape [{layout}] = {wanted}, but has {shape}{hint}")


def check_finite(tensor: Tensor, name: str) -> None:
    if not (finite := tensor.isfinite()).all():
        where = first(~finite)
        label = f"{name}{where}" if where else name
        raise InputError(f"{label} is {tensor[tuple(where)].item()}; it must be finite")


def check_size(entries: float, what: str, fix: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse a job before it is allocated."""
    if entries > limit:
        raise InputError(f"{what} would need {entries:,} entries; the limit is {limit:,}. {fix}")


def check_rows(sums: np.ndarray, lowest: np.ndarray, label: Callable[[list[int]], str]) -> None:
    """Refuse the first row that is no distribution, given each row's sum and least entry."""
    bad = ~(np.abs(sums - 1) <= SUM_TOLERANCE) | (lowest < 0)
    if bad.any():
        where = first(bad)
        total, least = sums[tuple(where)], lowest[tuple(where)]
        negative = f" and holds the negative entry {least:g}" if least < 0 else ""
        raise InputError(
            f"{label(where)} sums to {total:.7g}{negative}; "
            "probabilities must be non-negative and sum to 1"
        )


def as_distributions(value: Any, name: str) -> Tensor:
    """Probabilities along the last axis, with rounding error in their sums removed."""
    rows = as_floats(value, name)
    if rows.ndim == 0 or rows.numel() == 0:
        raise InputError(f"{name} must hold at least one row of probabilities")
    array = to_numpy(rows)
    check_rows(array.sum(-1), array.min(-1), lambda where: f"{name}{where or ''}")
    return rows / rows.sum(-1, keepdim=True)


def integer(value: Any, name: str, least: int = 1, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {value:,}")
    return int(value)


def number(
    value: Any, name: str, least: float = -math.inf, most: float = math.inf, *, above: bool = False
) -> float:
    """A finite float from `least` to `most`; with `above`, `least` itself is excluded."""
    try:
        result = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not (math.isfinite(result) and least <= result <= most) or (above and result == least):
        limits = [f"{'above' if above else 'at least'} {least:g}"] if least > -math.inf else []
        limits += [f"at most {most:g}"] if most < math.inf else []
        wanted = " and ".join(limits) or "that is finite"
        raise InputError(f"{name} must be a number {wanted}, not {value!r}")
    return result


def positive(value: Any, name: str) -> float:
    return number(value, name, 0, above=True)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
