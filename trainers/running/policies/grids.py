"""A decision, summed up over the cells of a grid on one or two axes."""

from typing import NamedTuple

import numpy as np

from torchsa.trainers.running.policies.axes import Axis, Fit, along
from torchsa.trainers.running.policies.visits import Decision, Visits
from torchsa.trainers.running.policies.walking import MOST_NUMBERS

_MAP_CELLS = 48
_CURVE_CELLS = 400
_MOST_CURVES = 6
_TAIL = 1e-4
"""The share of the visits that may lie beyond each end of an axis."""
_WALL = 0.02
"""An end with this share of the visits is taken for a bound, such as a capacity."""
_MARGIN = 0.3
"""How far a curve goes beyond the visited states, as a share of their range."""
_LONG_TAILS = (1e-3, 1e-2, 3e-2)
"""Or these, if each whole number then has a cell of its own, so that a threshold shows exactly."""
_MOSTLY = 0.8


class Scale(NamedTuple):
    """Cells of equal width along an axis."""

    first: float
    """The centre of the first."""
    width: float
    cells: int
    whole: bool

    @property
    def centres(self) -> np.ndarray:
        return self.first + self.width * np.arange(self.cells)

    @property
    def edges(self) -> np.ndarray:
        return self.first + self.width * (np.arange(self.cells + 1) - 0.5)

    def cell_of(self, values: np.ndarray) -> np.ndarray:
        return np.floor((values - self.first) / self.width + 0.5).astype(int)


class Grid:
    """A decision and its visits, binned on one or two axes.

    Its tables are ``[x, y]``, with one y if there is one axis, and NaN where nothing is known.

    Attributes:
        curves: whether it reads best as a curve for each y. Otherwise it is a map.
        shares: of the visits.
        typical: the commonest action, or the median of a quantity. It was really taken there.
        low, high: the actions between which 80% of a cell's visits lie.
        forced: whether the mask left no choice at any visit.
        asked: the action at the centre of each cell.
        hidden: the entries that vary, and that no axis shows on its own.
    """

    def __init__(self, visits: Visits, decision: Decision, axes: list[Axis]) -> None:
        self.visits = visits
        self.decision = decision
        self.axes = axes
        self.explained = Fit(visits, decision).explained(axes)
        self.hidden = [entry for entry in visits.varying if (entry,) not in axes]
        self._mirrored = visits.on_beliefs and len(visits.names) == 2 and len(axes) == 1
        if self._mirrored:
            self.hidden = []
        self._values = [along(axis, visits.states) for axis in axes]
        self.curves = len(axes) == 1 or self._has_few_levels()
        # A rule may refuse the states beyond those that it met.
        for margin in _MARGIN, 0.0:
            self._lay_out(margin)
            asked = self._ask()
            if asked is not None:
                break
        self.asked = np.full(self.shape, np.nan) if asked is None else asked
        self._sum_up()

    def zero_from(self, level: int) -> float | None:
        """Where a quantity, such as an order, falls to 0 for good along a curve."""
        across = self.scales[0]
        if self.decision.few or not across.whole or across.width > 1:
            return None
        typical = self.typical[:, level]
        actions = np.where(np.isnan(typical), self.asked[:, level], typical)
        positive = np.flatnonzero(actions > 0)
        if not len(positive) or not (actions[positive[-1] + 1 :][:1] == 0).any():
            return None
        return float(across.centres[positive[-1] + 1])

    def _has_few_levels(self) -> bool:
        across, levels = (_scale(values, self.visits.shares, _MAP_CELLS) for values in self._values)
        return not self.decision.few and levels.cells <= _MOST_CURVES and across.cells > 24

    def _lay_out(self, margin: float) -> None:
        visits = self.visits
        cells = min(_MAP_CELLS, max(8, int(visits.steps**0.5 / 2)))
        self.scales = [_scale(values, visits.shares, cells) for values in self._values]
        if self.curves and not visits.numbered:
            self.scales[0] = _scale(self._values[0], visits.shares, _CURVE_CELLS, margin)
        if visits.numbered:
            self.scales = [_scale(self._values[0], visits.shares, _CURVE_CELLS)]
            if margin and visits.numbered <= _CURVE_CELLS:
                self.scales = [Scale(0, 1, visits.numbered, True)]
        if self._mirrored:
            self.scales = [Scale(0, 0.005, 201, False)]
        self.shape = (self.scales[0].cells, self.scales[1].cells if len(self.axes) == 2 else 1)

    def _ask(self) -> np.ndarray | None:
        """Hidden entries are held as in a typical state, so they must matter little."""
        visits = self.visits
        cells = self.shape[0] * self.shape[1]
        if any(len(axis) > 1 for axis in self.axes) or cells * len(visits.names) > MOST_NUMBERS:
            return None
        if self.hidden and (visits.on_beliefs or self.explained < _MOSTLY):
            return None
        states = np.tile(self._typical_state(), (cells, 1))
        centres = np.meshgrid(*(scale.centres for scale in self.scales), indexing="ij")
        for (entry,), values in zip(self.axes, centres, strict=True):
            states[:, entry] = values.ravel()
        if self._mirrored:
            states[:, 1 - entry] = 1 - states[:, entry]
        actions = visits.ask(states)
        return None if actions is None else actions[:, self.decision.column].reshape(self.shape)

    def _typical_state(self) -> np.ndarray:
        """Of the visited states that leave a choice, the nearest to their mean."""
        visits = self.visits
        free = visits.free[:, self.decision.column]
        rows = free if free.any() else ~free
        states = visits.states[rows]
        squares = np.square(states - np.average(states, 0, visits.shares[rows]))
        distances = squares @ (1 / (squares.mean(0) + 1e-12))
        return states[distances.argmin()]

    def _sum_up(self) -> None:
        visits = self.visits
        places = [scale.cell_of(v) for scale, v in zip(self.scales, self._values, strict=True)]
        x = places[0]
        y = places[1] if len(places) == 2 else np.zeros_like(x)
        inside = np.flatnonzero((x >= 0) & (x < self.shape[0]) & (y >= 0) & (y < self.shape[1]))
        cells = x[inside] * self.shape[1] + y[inside]
        order = np.argsort(cells, kind="stable")
        occupied, starts = np.unique(cells[order], return_index=True)

        self.shares = np.zeros(self.shape)
        self.forced = np.zeros(self.shape, bool)
        self.low, self.typical, self.high = np.full((3, *self.shape), np.nan)
        count = self.decision.values if self.decision.few else None
        self.mixture = np.zeros((*self.shape, count or 0))
        """For few actions, the share of each in a cell."""
        chances = visits.chances() if self.decision.few else None
        for cell, rows in zip(occupied, np.split(inside[order], starts[1:]), strict=True):
            self._fill(divmod(cell, self.shape[1]), rows, chances)

    def _fill(self, cell: tuple[int, int], rows: np.ndarray, chances: np.ndarray | None) -> None:
        visits = self.visits
        self.shares[cell] = visits.shares[rows].sum()
        free = visits.free[rows, self.decision.column]
        self.forced[cell] = not free.any()
        if free.any():
            rows = rows[free]
        actions = visits.actions[rows, self.decision.column]
        weights = visits.shares[rows] / visits.shares[rows].sum()
        if self.decision.few:
            votes = np.bincount(actions.astype(int), weights, self.mixture.shape[2])
            self.typical[cell] = votes.argmax()
            self.mixture[cell] = votes if chances is None else weights @ chances[rows]
        else:
            quantiles = _quantiles(actions, weights, [0.1, 0.5, 0.9])
            self.low[cell], self.typical[cell], self.high[cell] = quantiles


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """Each is one of the values."""
    order = np.argsort(values)
    return values[order[weights[order].cumsum().searchsorted(levels)]]


def _scale(values: np.ndarray, shares: np.ndarray, most: int, margin: float = 0.0) -> Scale:
    low, high = _quantiles(values, shares, [_TAIL, 1 - _TAIL]).tolist()
    whole = bool((values == values.round()).all() and np.abs(values).max() < 2**53)
    if low == high:
        return Scale(low, 1, 1, whole)
    unit = float(np.gcd.reduce((values - low).astype(int))) if whole else (high - low) / (most - 1)
    if whole and high - low >= most * unit:
        ranges = (_quantiles(values, shares, [0, 1 - tail]).tolist() for tail in _LONG_TAILS)
        low, high = next(((a, b) for a, b in ranges if 0 < b - a < most * unit), (low, high))
    reach = unit * np.ceil(margin * (high - low) / unit)
    if shares[values >= high].sum() < _WALL:
        high += reach
    if shares[values <= low].sum() < _WALL:
        low -= reach if low < 0 else min(reach, low // unit * unit)
    width = (high - low) / (most - 1)
    if whole:
        width = unit * np.ceil(width / unit)
    return Scale(low, width, int((high - low) / width + 0.5) + 1, whole)
