"""Recorded series as a system reads them: one at a time, or one for each of its parts."""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Array, Number
from torchsa.models.recorded.data import Recorded

CURSOR = 3
"""A state's row ends with its position in the table, and the first and the end of the positions
that it may take. At the end it goes back to the first, and so never leaves its split."""


class Drawn(NamedTuple):
    cursors: np.ndarray
    weights: np.ndarray
    """Under these, a mean over the cursors is one over all the training periods."""


class Feed:
    """The table of recorded rows from which a system's steps and its policy are fed.

    A *track* is the run of positions that one system follows.

    Attributes:
        table: ``[columns, parts, positions]``.
        row: the layout of what a step gets.
        windows: that of the dict that a rule gets, with the history and the present.
        hidden: the places in those windows that are not known before deciding.
    """

    def __init__(self, data: Recorded, parts: int | None) -> None:
        if not isinstance(data, Recorded):
            raise InputError('data must be a Recorded, as in data=Recorded("sales.csv")')
        self.data = data
        self._tracks = slice(None) if parts is None else slice(1)
        if parts is not None:
            _check_side_by_side(data, parts)
        self.table = data.values.reshape(len(data.columns), parts or 1, -1)
        self.ids = data.ids if parts is None else ["all"]
        self.first_periods = data.first_periods[self._tracks]
        self.firsts = data.edges[:-1][self._tracks]
        shape = () if parts is None else (parts,)
        kinds = [int if whole else float for whole in data.whole]
        fields = tuple(Array(shape, np.dtype(kind)) if shape else Number(kind) for kind in kinds)
        self.row = Group(_row_type(data.columns), tuple(range(len(fields))), fields)
        window = Array((*shape, data.history + 1), np.dtype(float))
        self.windows = Group(dict, data.columns, (window,) * len(fields))
        hidden = np.zeros((*self.table.shape[:2], data.history + 1), bool)
        hidden[[name not in data.known for name in data.columns], :, -1] = True
        self.hidden = np.flatnonzero(hidden)
        self._training = self.spans("training")
        self._chances: dict[int | None, tuple[np.ndarray, np.ndarray]] = {}

    def spans(self, split: str) -> tuple[np.ndarray, np.ndarray]:
        begins, ends = self.data.spans(split)
        return begins[self._tracks], ends[self._tracks]

    @functools.cached_property
    def is_training(self) -> np.ndarray:
        """For each position: whether training may read it, if only as history."""
        ends = self._training[1]
        counts = np.diff([*self.firsts, self.table.shape[2]])
        periods = np.arange(counts.sum()) - (self.firsts - self.first_periods).repeat(counts)
        return (periods < self.data.cuts[1]) & (ends > self._training[0]).repeat(counts)

    @functools.cached_property
    def usual_length(self) -> int:
        """The median number of a track's training periods."""
        lengths = self._training[1] - self._training[0]
        return int(np.median(lengths[lengths > 0]))

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        return self.table[..., positions].reshape(-1, len(positions)).T

    def windows_at(self, positions: np.ndarray, absent: float = 0.0) -> np.ndarray:
        lags = positions[:, None] + np.arange(-self.data.history, 1)
        windows = np.moveaxis(self.table[..., lags], 2, 0).reshape(len(positions), -1)
        windows[:, self.hidden] = absent
        return windows

    def draw(self, levels: np.ndarray, steps: int = 1, column: int | None = None) -> Drawn:
        """Cursors in the training periods with room for some `steps`.

        Tracks are drawn in proportion to their length, and to the root of their size in a `column`
        if one is given.

        Args:
            levels: ``[2, cursors]``, uniform from 0 to 1.
        """
        if column not in self._chances:
            lengths = self._training[1] - self._training[0]
            roots = np.ones(len(lengths)) if column is None else self.sizes(column).sum(0) ** 0.5
            roots /= np.average(roots, weights=lengths)
            self._chances[column] = np.cumsum(lengths * roots), roots
        cumulative, roots = self._chances[column]
        tracks = cumulative.searchsorted(levels[0] * cumulative[-1], "right")
        begins, ends = (side[tracks] for side in self._training)
        positions = begins + (levels[1] * (ends - begins - steps + 1).clip(1)).astype(np.int64)
        return Drawn(np.stack([positions, begins, ends], 1), 1 / roots[tracks])

    def sizes(self, column: int) -> np.ndarray:
        """``[parts, tracks]``: each series' mean size in the training periods, and never 0."""
        begins, ends = self._training
        sums = np.pad(np.abs(self.table[column]).cumsum(1), ((0, 0), (1, 0)))
        sizes = (sums[:, ends] - sums[:, begins]) / (ends - begins).clip(1)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def some_row(self, generator: np.random.Generator) -> Any:
        positions = self.draw(generator.random((2, 1))).cursors[:, 0]
        return self.row.value(self.rows_at(positions)[0])

    def summary(self, windows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """A few figures of each window, for pictures: names, and ``[rows, parts, names]``."""
        shaped = windows.reshape(len(windows), *self.table.shape[:2], -1)
        found = {}
        for name, column in zip(self.data.columns, shaped.swapaxes(0, 1), strict=True):
            if name in self.data.known:
                found[name] = column[..., -1]
            elif self.data.history:
                found |= {f"mean {name}": column[..., :-1].mean(2), f"last {name}": column[..., -2]}
        empty = np.zeros((len(windows), self.table.shape[1], 0))
        return list(found), np.dstack([empty, *found.values()])


def uniform_levels(count: int, generator: torch.Generator) -> np.ndarray:
    return torch.rand(2, count, dtype=torch.float64, generator=generator).numpy()


def _check_side_by_side(data: Recorded, parts: int) -> None:
    if len(data.ids) != parts:
        raise InputError(
            f"a system of {parts} parts steps through {parts} series at once, but the data have "
            f"{len(data.ids):,}; give one series for each part"
        )
    lengths = np.diff(data.edges)
    if (odd := (lengths != lengths.max()) | (data.first_periods != 0)).any():
        raise InputError(
            f"the series {data.ids[odd.argmax()]!r} begins late or ends early, and a system of "
            "parts needs them all in every period; fill it in, or cut the others"
        )


@functools.cache
def _row_type(fields: tuple[str, ...]) -> type:
    """The named tuple of a row. It is cached, so that compiled code can be used again."""
    return collections.namedtuple("Row", fields)
