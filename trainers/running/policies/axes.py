"""Which of a state's entries to draw a decision against."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.trainers.running.policies.visits import Decision, Visits

Axis = tuple[int, ...]
"""The positions of the entries that are added up along it. Mostly there is one."""

_ROWS = 8000
_ROWS_A_CELL = 8
_LEAST_BINS = 12
_MOST_ENTRIES = 32
_MOST_PAIRED = 8
_ENOUGH = 0.98
"""One axis that explains so much of a decision needs no second."""
_SUM_HANDICAP = 0.05
_LEAST_FOR_A_SUM = 0.8
"""Entries may be in different units, so a sum is drawn only if the policy plainly follows it."""
_MOST_SIZES = 30
_TIE_BREAK = 0.02
"""The weight of the states in which the mask leaves no choice."""


def read_axes(given: Any, names: list[str]) -> list[Axis]:
    """From a user's one or two names or positions."""
    entries = [given] if isinstance(given, str | Integral) else given
    if not isinstance(entries, Sequence) or len(entries) not in (1, 2):
        raise InputError(f"axes must be one or two names or positions of entries, not {given!r}")
    axes: list[Axis] = [(_position(entry, names),) for entry in entries]
    if len(set(axes)) < len(axes):
        raise InputError(f"axes names one entry twice, in {given!r}; give it once")
    return axes


def _position(entry: Any, names: list[str]) -> int:
    if isinstance(entry, str) and entry in names:
        return names.index(entry)
    if isinstance(entry, Integral) and 0 <= int(entry) < len(names):
        return int(entry)
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise InputError(
        f"axes has {entry!r}, which is no entry of the state; give one of {listed}, or a "
        f"position from 0 to {len(names) - 1}"
    )


def along(axis: Axis, states: np.ndarray) -> np.ndarray:
    return states[:, axis].sum(1)


def best_axes(visits: Visits, decision: Decision) -> list[Axis]:
    """The one or two that best explain the decision, where the mask leaves a choice.

    A rule for stocks often follows a total, such as the stock and all that is on order. So the
    sums of the first few entries are candidates too, if those share a unit.
    """
    entries = decision.entries or range(len(visits.names))
    varying = [entry for entry in visits.varying if entry in entries] or [entries[0]]
    if visits.on_beliefs and len(visits.names) == 2:  # each determines the other
        return [(0,)]
    if len(varying) == 1:
        return [(varying[0],)]
    fit = Fit(visits, decision)
    singles: list[Axis] = [(entry,) for entry in fit.likeliest_entries(varying)]
    if 2 < len(varying) <= _MOST_PAIRED and not visits.on_beliefs and (decision.values or 4) > 3:
        sums = (tuple(varying[:count]) for count in range(2, len(varying) + 1))
        singles += [axis for axis in sums if _share_a_unit(visits, axis)]
    singles.sort(key=lambda axis: -fit.merit([axis]))
    if fit.explained(singles[:1]) >= _ENOUGH and visits.free[:, decision.column].all():
        return singles[:1]
    if len(varying) == 2:
        return [(entry,) for entry in varying]
    pairs = itertools.combinations(singles[:_MOST_PAIRED], 2)
    return list(max(pairs, key=fit.merit))


def _share_a_unit(visits: Visits, axis: Axis) -> bool:
    """As far as their values show: all are counts or all are amounts, of like size, and none is a
    label, or a flag or a probability among larger numbers."""
    values = visits.states[:, axis]
    sizes = np.abs(values).max(0)
    kinds = zip((values % 1 == 0).all(0), sizes <= 1, strict=True)
    is_labelled = any(visits.label_of(entry, visits.states[0, entry]) for entry in axis)
    return len(set(kinds)) == 1 and sizes.max() < _MOST_SIZES * sizes.min() and not is_labelled


class Fit:
    """How much of a decision's variation some axes explain, on an even sample of the visits."""

    def __init__(self, visits: Visits, decision: Decision) -> None:
        count = min(_ROWS, visits.steps)
        rows = visits.shares.cumsum().searchsorted((np.arange(count) + 0.5) / count)
        self._states = visits.states[rows]
        self._distinct = len(np.unique(self._states[:, decision.entries or slice(None)], axis=0))
        self._free = visits.free[rows, decision.column]
        if not self._free.any():
            self._free = ~self._free
        actions = visits.actions[rows, decision.column, None]
        self._targets = actions - actions[0]
        if decision.few:
            self._targets = (actions == np.arange(decision.values or 0)).astype(float)

    def likeliest_entries(self, entries: list[int]) -> list[int]:
        """Of a wide state, such as an image, those most correlated with the decision."""
        if len(entries) <= _MOST_ENTRIES:
            return entries
        states = self._states[:, entries]
        covariances = (self._targets - self._targets.mean(0)).T @ states
        strengths = np.abs(covariances).max(0) / (states.std(0) + 1e-12)
        return [entries[index] for index in np.argsort(-strengths, kind="stable")[:_MOST_ENTRIES]]

    def merit(self, axes: Sequence[Axis]) -> float:
        merit = self.explained(axes)
        sums = sum(len(axis) > 1 for axis in axes)
        if sums and merit < _LEAST_FOR_A_SUM:
            merit /= 2
        if not self._free.all():
            merit += _TIE_BREAK * _explained(self._cells(axes), self._targets)
        return merit - sums * _SUM_HANDICAP

    def explained(self, axes: Sequence[Axis]) -> float:
        return _explained(self._cells(axes)[self._free], self._targets[self._free])

    def _cells(self, axes: Sequence[Axis]) -> np.ndarray:
        def bins_for(rows: int) -> int:
            return int((rows / _ROWS_A_CELL) ** (1 / len(axes)))

        most = max(2, bins_for(len(self._states)))
        cells = np.zeros(len(self._states), int)
        for axis in axes:
            values = along(axis, self._states)
            edges = np.unique(values)
            bins = most
            if len(edges) > self._distinct / 2:  # a cell for each state would explain anything
                bins = min(most, max(_LEAST_BINS, bins_for(self._distinct)))
            if len(edges) > bins:
                edges = np.quantile(values, np.arange(1, bins) / bins)
            cells = cells * (most + 1) + edges.searchsorted(values)
        return cells


def _explained(cells: np.ndarray, targets: np.ndarray) -> float:
    """The adjusted R² of predicting ``targets[row]`` by the mean of its cell."""
    centred = targets - targets.mean(0)
    total = np.square(centred).sum()
    _, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
    if total == 0:
        return 1.0
    between = sum((np.bincount(cells, column) ** 2 / counts).sum() for column in centred.T)
    freedom = max(1, len(cells) - len(counts)) / (len(cells) - 1)
    return float(np.clip(1 - (1 - between / total) / freedom, 0, 1))
