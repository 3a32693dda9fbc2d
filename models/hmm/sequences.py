"""One or several sequences of observations, laid end to end."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import as_tensor, check_finite
from torchsa.core.errors import InputError


class Sequences:
    """`rows` holds every observation, and `seen` is False at the gaps, or None without any.

    `event_shape` is that of one observation. If it is None, an array is one sequence, and a list
    of arrays or of lists is several.
    """

    def __init__(self, y: Any, event_shape: tuple[int, ...] | None) -> None:
        self._form, parts = _separate(y, event_shape)
        if not parts or not all(map(len, parts)):
            raise InputError("a sequence is empty; each needs at least one observation")
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError("the sequences' observations differ in shape")
        self.rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        self.starts = np.cumsum([0, *map(len, parts)])
        self.seen = _seen(self.rows)

    @property
    def observed(self) -> Tensor:
        """The rows that are not gaps."""
        return self.rows if self.seen is None else self.rows[self.seen]

    def one(self) -> Tensor:
        """The rows, which must be a single sequence."""
        if len(self.starts) > 2:
            raise InputError("a stream takes one sequence at a time")
        return self.rows

    def split(self, result: Tensor, lengths: list[int] | None = None) -> Any:
        """A result for each row, in the form in which the sequences came."""
        if self._form == "one":
            return result
        parts = result.split(lengths or np.diff(self.starts).tolist())
        return list(parts) if self._form == "list" else torch.stack(parts)


def _separate(y: Any, event_shape: tuple[int, ...] | None) -> tuple[str, list[Tensor]]:
    """The form in which the sequences came, ``"one"``, ``"list"`` or ``"stack"``, and each one."""
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    event_axes = len(event_shape or ())
    if isinstance(y, list | tuple) and y and np.ndim(y[0]) > event_axes:
        return "list", [_read(part, event_shape) for part in y]
    whole = _read(y, event_shape, may_be_stack=True)
    if event_shape is not None and whole.ndim == event_axes + 2:
        return "stack", list(whole)
    return "one", [whole]


def _seen(rows: Tensor) -> Tensor | None:
    """False for a row that is all NaN. A finite sum shows at little cost that there is none."""
    if not rows.is_floating_point() or rows.sum().isfinite():
        return None
    gaps = rows.isnan()
    check_finite(rows.where(~gaps, 0), "observation")
    return ~gaps.reshape(len(rows), -1).all(1)


def _read(y: Any, event_shape: tuple[int, ...] | None, may_be_stack: bool = False) -> Tensor:
    if isinstance(y, list | tuple) and any(item is None for item in y):
        gap = np.full(event_shape or (), np.nan)
        y = [gap if item is None else item for item in y]
    rows = as_tensor(y, "the observations")
    if event_shape is not None:
        return _with_event_shape(rows, event_shape, may_be_stack).double()
    if not rows.is_floating_point():
        rows = rows.long()
    return torch.atleast_1d(rows)


def _with_event_shape(rows: Tensor, event_shape: tuple[int, ...], may_be_stack: bool) -> Tensor:
    """As ``[steps, *event_shape]``, or for a stack ``[sequences, steps, *event_shape]``."""
    if rows.shape == event_shape:  # a single observation
        rows = rows[None]
    if not event_shape and rows.ndim >= 2 and rows.shape[-1] == 1:  # a column
        rows = rows[..., 0]
    leading_axes = rows.ndim - len(event_shape)
    allowed = (1, 2) if may_be_stack else (1,)
    if leading_axes not in allowed or rows.shape[leading_axes:] != event_shape:
        raise InputError(
            f"a sequence must have shape {['steps', *event_shape]} for this emission, "
            f"not {list(rows.shape)}"
        )
    return rows
