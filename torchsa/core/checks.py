"""Checks on what callers pass in."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from torchsa.core.errors import InputError
from torchsa.core.modes import untransformed

SUM_TOLERANCE = 1e-5
"""How far from 1 probabilities may sum: enough for float32, or for six printed decimals."""
MAX_ENTRIES = 250_000_000
"""The most numbers that any one table, path or batch may hold: 2 GB of float64."""
MAX_TABLE_ENTRIES = 50_000_000
"""The most in each table, where about five of one size are held at once."""
MAX_COUNT = 10_000_000
"""The most chains, runs, directions or entries of a decision. More is taken for a slip."""
MAX_DENSE = 2000
"""The most rows of a dense square matrix, on which work grows as their cube."""
_deferred: ContextVar[list[tuple[Tensor, Callable[[], str]]] | None] = ContextVar(
    "deferred", default=None
)


def as_tensor(value: Any, name: str) -> Tensor:
    """A real tensor from a list, an array or a tensor. Lists of floats become float64."""
    if not isinstance(value, Tensor):
        try:
            array = np.array(_densified(value, name))
            native = array.dtype.newbyteorder("=")  # torch reads no other byte order
            value = torch.from_numpy(array.astype(native, copy=False))
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers ({error})") from None
    if value.is_complex():
        raise InputError(f"{name} is complex; pass real numbers")
    return value


def _densified(value: Any, name: str) -> Any:
    """SciPy's sparse matrix, or a list of them, as dense arrays."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "toarray"):
        return [_densified(part, name) for part in value]
    if not hasattr(value, "toarray"):
        return value
    check_size(math.prod(value.shape), name, "Use a smaller one.")
    return value.toarray()


def as_floats(value: Any, name: str) -> Tensor:
    """As `as_tensor`, with integers and booleans cast to float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.double()


def as_doubles(value: Any, name: str) -> Tensor:
    """As `as_tensor`, in float64 on the CPU, and with no gradient. It may share memory."""
    return as_tensor(value, name).detach().cpu().double()


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A contiguous array for a compiled loop, with floats in float64. It may share memory."""
    if tensor.dtype != torch.float64 and tensor.is_floating_point():
        tensor = tensor.detach().cpu().double()
    try:
        return tensor.contiguous().numpy(force=True)
    except RuntimeError:
        return untransformed(lambda plain: plain.contiguous().numpy(force=True), tensor)


def as_mask(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.dtype != torch.bool and not ((tensor == 0) | (tensor == 1)).all():
        raise InputError(f"{name} must hold only True and False (or 1 and 0)")
    return tensor.bool()


def action_mask(value: Any, states: int, actions: int, terminal: Tensor | None = None) -> Tensor:
    """``mask[state, action]``, True where an action is allowed; with None, everywhere.

    Only a `terminal` state may have no action.
    """
    if value is None:
        return torch.ones(states, actions, dtype=torch.bool)
    mask = as_mask(value, "mask")
    check_shape(mask, "mask", states=states, actions=actions)
    stuck = ~mask.any(-1)
    if terminal is not None and not stuck.all():
        stuck &= ~terminal.to(stuck)
    if stuck.any():
        raise InputError(f"mask leaves state {first(stuck)[0]} with no action; allow at least one")
    return mask.clone()


def first(flags: Tensor | np.ndarray) -> list[int]:
    """The index of the first True."""
    array = to_numpy(flags) if isinstance(flags, Tensor) else flags
    return [int(i) for i in np.unravel_index(array.argmax(), array.shape)]


def check_shape(tensor: Tensor, name: str, **sizes: int) -> None:
    """Refuse any shape but that of `sizes`, whose keywords name the axes in the message."""
    shape = list(tensor.shape)
    wanted = list(sizes.values())
    if shape != wanted:
        is_transposed = len(shape) == 2 and shape[::-1] == wanted
        hint = "; transpose it" if is_transposed else ""
        layout = ", ".join(sizes)
        raise InputError(f"{name} must have shape [{layout}] = {wanted}, but has {shape}{hint}")


def check_finite(tensor: Tensor, name: str) -> None:
    if math.isfinite(tensor.sum().item()):  # one operation, where the test of each takes five
        return
    finite = tensor.isfinite()
    if not finite.all():
        where = first(~finite)
        label = f"{name}{where}" if where else name
        raise InputError(f"{label} is {tensor[tuple(where)].item()}; it must be finite")


def require(holds: Tensor, fault: Callable[[], str]) -> None:
    """Refuse with the message `fault()` unless the flag holds: now, or as `checks_at_end` says."""
    if isinstance(holds, FakeTensor):  # it is being exported, and has no value
        return
    waiting = _deferred.get()
    if waiting is not None and holds.device.type != "cpu":
        waiting.append((holds, fault))
    elif not holds:
        raise InputError(fault())


@contextmanager
def checks_at_end() -> Iterator[None]:
    """Inside, `require` does not wait for a device. Its flags are all read as the block ends."""
    waiting: list[tuple[Tensor, Callable[[], str]]] = []
    token = _deferred.set(waiting)
    try:
        yield
    finally:  # an error further on may have one of these as its cause
        _deferred.reset(token)
        if waiting:
            failed = ~torch.stack([holds for holds, _ in waiting]).cpu()
            if failed.any():
                raise InputError(waiting[first(failed)[0]][1]())


def check_indices(values: Tensor, name: str, count: int, fix: str = "") -> None:
    """Compiled loops check no index, so whatever one will use as an index is checked here."""
    if not values.numel():
        return
    if values.is_floating_point() or values.dtype == torch.bool:
        raise InputError(f"{name} must be integers, not {values.dtype}")
    low, high = map(Tensor.item, values.aminmax())
    if low < 0 or high >= count:
        fault = f"{name} run from {low} to {high}, but must be from 0 to {count - 1}"
        raise InputError(f"{fault}; {fix}" if fix else fault)


def check_size(entries: float, what: str, fix: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse a job before it is allocated."""
    if entries > limit:
        raise InputError(f"{what} would need {entries:,} entries; the limit is {limit:,}. {fix}")


def check_rows(sums: np.ndarray, lowest: np.ndarray, label: Callable[[list[int]], str]) -> None:
    """Refuse the first row that is no distribution, given each row's sum and least entry."""
    sums_to_one = np.abs(sums - 1) <= SUM_TOLERANCE  # False for NaN
    bad = ~sums_to_one | (lowest < 0)
    if bad.any():
        where = first(bad)
        total = sums[tuple(where)]
        least = lowest[tuple(where)]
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


def as_transition_matrix(value: Any, name: str) -> Tensor:
    """``[states, next states]``, as `as_distributions` gives it."""
    matrix = as_distributions(value, name)
    check_shape(matrix, name, states=len(matrix), next_states=len(matrix))
    return matrix


def integer(value: Any, name: str, least: int = 1, most: int = 2**63 - 1) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {value:,}")
    return int(value)


def number(
    value: Any, name: str, least: float = -math.inf, most: float = math.inf, *, above: bool = False
) -> float:
    """A finite float from `least` to `most`; with `above`, `least` itself is excluded."""
    result = _float_or_nan(value)
    high_enough = result > least if above else result >= least
    if not (math.isfinite(result) and high_enough and result <= most):
        wanted = _range_in_words(least, most, above)
        raise InputError(f"{name} must be a number {wanted}, not {value!r}")
    return result


def _float_or_nan(value: Any) -> float:
    if isinstance(value, str | bytes):  # float() would parse them
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _range_in_words(least: float, most: float, above: bool) -> str:
    limits = []
    if least > -math.inf:
        relation = "above" if above else "at least"
        limits.append(f"{relation} {least:g}")
    if most < math.inf:
        limits.append(f"at most {most:g}")
    if not limits:
        return "that is finite"
    return " and ".join(limits)


def positive(value: Any, name: str) -> float:
    return number(value, name, 0, above=True)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def check_settings(settings: Any, may_be_zero: tuple[str, ...] = ()) -> None:
    """Each number of a dataclass must be above 0, and whole where its type says so."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if field.name in may_be_zero:
            number(value, field.name, 0)
        elif field.type is float:
            positive(value, field.name)
        elif value is not None or field.type is int:
            integer(value, field.name)
