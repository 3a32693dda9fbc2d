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
        if isinstance(y, np.ma.MaskedArray):
            y = np.ma.filled(y.astype(float), np.nan)
        listed = isinstance(y, list | tuple) and len(y) > 0
        if listed and np.ndim(y[0]) > len(event_shape or ()):
            self._form, parts = "list", [_read(part, event_shape) for part in y]
        else:
            whole = _read(y, event_shape, batch=True)
            stacked = event_shape is not None and whole.ndim == len(event_shape) + 2
            self._form, parts = ("stack", list(whole)) if stacked else ("one", [whole])
        if not parts or not all(map(len, parts)):
            raise InputError("a sequence is empty; each needs at least one observation")
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError("the sequences' observations differ in shape")
        self.rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        self.starts = np.cumsum([0, *map(len, parts)])
        self.seen: Tensor | None = None
        if self.rows.is_floating_point() and not self.rows.sum().isfinite():
            check_finite(self.rows.where(~self.rows.isnan(), 0), "observation")
            self.seen = ~self.rows.isnan().reshape(len(self.rows), -1).all(1)

    @property
    def observed(self) -> Tensor:
        return self.rows if self.seen is None else self.rows[self.seen]

    def one(self) -> Tensor:
        if len(self.starts) > 2:
            raise InputError("a stream takes one sequence at a time")
        return self.rows

    def split(self, result: Tensor, lengths: list[int] | None = None) -> Any:
        """A result for each row, in the form in which the sequences came."""
        if self._form == "one":
            return result
        parts = result.split(lengths or np.diff(self.starts).tolist())
        return list(parts) if self._form == "list" else torch.stack(parts)


def _read(y: Any, event_shape: tuple[int, ...] | None, batch: bool = False) -> Tensor:
    if isinstance(y, list | tuple) and any(item is None for item in y):
        y = [np.full(event_shape or (), np.nan) if item is None else item for item in y]
    rows = as_tensor(y, "the observations")
    if event_shape is None:
        rows = rows if rows.is_floating_point() else rows.long()
        return rows if rows.ndim else rows[None]
    if rows.shape == event_shape:
        rows = rows[None]
    if not event_shape and rows.ndim >= 2 and rows.shape[-1] == 1:  # a column
        rows = rows[..., 0]
    axes = rows.ndim - len(event_shape)
    if axes not in (1, 1 + batch) or rows.shape[axes:] != event_shape:
        raise InputError(
            f"a sequence must have shape {['steps', *event_shape]} for this emission, "
            f"not {list(rows.shape)}"
        )
    return rows.double()
