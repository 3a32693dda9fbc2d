"""The order of a file's rows: its column of times, and the sequences that it holds."""

import re
import warnings

import numpy as np
import pyarrow.compute as pc

from torchsa.core.errors import InputError
from torchsa.models.csv.numbers import is_gap, is_number
from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import Series, plain_numbers
from torchsa.models.csv.times import Reading, fitted, readings_of
from torchsa.models.hmm.inputs import numbered, time_order

_MOST_WATCHED = 50
"""Columns in which to look for dates, labels and counters."""
_PERIOD = re.compile(r"year|yr|month|week|day|quarter|season|hour|date|time|jahr|monat", re.I)
"""Such a label goes with a counter that starts again, as the month does with the year."""

_Times = tuple[int, Reading | None]
"""A column, and a way to read its dates; or None if its times are plain numbers."""


class Order:
    """Reads each row's time and sequence, and says when the rows seem to be in another order.

    Args:
        time: the column by which rows are ordered. Without one, any columns of dates are watched.
        ids: the column that names each row's sequence.

    Attributes:
        name: of the column whose times `read` gives, or None if there is none.
        has_dates: whether those are seconds since 1970, and not plain numbers.
        numbers: the number of each id that has been met.
    """

    def __init__(self, series: Series, time: str | None, ids: str | None = None) -> None:
        self._series = series
        self._time = None if time is None else series.position_of(time)
        self._ids = None if ids is None else series.position_of(ids)
        self.numbers: dict[str, int] = {}
        self._has_begun = False
        self._watched: dict[_Times, np.ndarray] = {}
        self._shown: _Times | None = None
        self.name: str | None = None
        self.has_dates = False

    def ids(self, chunk: Chunk) -> np.ndarray | None:
        """The text of each row's id."""
        if self._ids is None:
            return None
        names, which = self._labels(chunk, self._ids)
        return np.array(names, object)[which]

    def _labels(self, chunk: Chunk, ids: int) -> tuple[list[str], np.ndarray]:
        names, which = self._series.labels(chunk, ids)
        if "" in names:
            row = int((which == names.index("")).argmax())
            raise self._series.bad_cell(chunk, row, "is no id; fill it in", ids)
        return names, which

    def read(self, chunk: Chunk, can_sort: bool = False) -> np.ndarray | None:
        """Each row's time. Under --time, one out of order is refused unless it `can_sort`."""
        if not self._has_begun:
            self._begin(chunk)
            self._has_begun = True
        times = {key: self._times(chunk, *key) for key in {*self._watched, self._shown} if key}
        shown = times[self._shown] if self._shown else None
        if self._time is not None and shown is not None and np.isnan(shown).any():
            problem = "is not a time like the others, which --time needs; mend it"
            raise self._series.bad_cell(chunk, int(np.isnan(shown).argmax()), problem, self._time)
        if self._watched and not (can_sort and self._time is not None):
            self._check_rising(chunk, times)
        return shown

    def ranks(self, chunk: Chunk, times: np.ndarray) -> np.ndarray:
        """Each row's place when they are sorted by these times."""
        return time_order(times, self.sequences(chunk), f"column {self.name!r}").argsort()

    def _begin(self, chunk: Chunk) -> None:
        layout = self._series.layout
        chosen = layout.columns + [k for k in layout.others if k != self._time]
        free = [k for k in range(len(layout.header)) if k not in chosen][:_MOST_WATCHED]
        dates = {k: found for k in free if (found := self._readings(chunk, k))}
        sequences = self.sequences(chunk)
        rising = [key for each in dates.values() for key, t in each.items() if _rises(t, sequences)]
        is_panel = self._ids is None and not rising and self._warned_of_panel(chunk, free, dates)
        if self._time is not None:
            found = dates.get(self._time) or self._readings(chunk, self._time)
            self._show(self._only_reading(self._time, found))
            keys = [self._shown]
        else:
            keys = [] if is_panel else [key for each in dates.values() for key in each]
            if rising and _all_alike(list(dates[rising[0][0]].values())):
                self._show(rising[0])
        self._watched = {key: np.empty(0) for key in keys if key}

    def _show(self, key: _Times) -> None:
        self._shown = key
        self.name = self._series.layout.header[key[0]]
        self.has_dates = key[1] is not None

    def _readings(self, chunk: Chunk, column: int) -> dict[_Times, np.ndarray]:
        """The ways that read most of its cells as dates, if its first cell is one."""
        cells = chunk.columns[column][:50].to_pylist()
        first = next((cell for cell in cells if not is_gap(cell)), "")
        readings = [] if is_number(first) else readings_of(first)
        trimmed = pc.utf8_trim_whitespace(chunk.columns[column]) if readings else None
        found = {(column, it): it(trimmed) for each in readings if (it := fitted(each, trimmed))}
        if readings and not found and column == self._time:
            problem = "may end in a day or in a year; for --time, write it as 2024-01-31"
            raise self._series.bad_cell(chunk, cells.index(first), problem, column)
        unread = {key: np.isnan(times).sum() for key, times in found.items()}
        return {key: found[key] for key in found if unread[key] == min(unread.values())}

    def _only_reading(self, column: int, found: dict[_Times, np.ndarray]) -> _Times:
        if not _all_alike(list(found.values())):
            raise InputError(
                f"{self._series.name}: the dates in column {self._series.layout.header[column]!r} "
                "may have the day or the month first, and no row settles it; write them as "
                "2024-01-31"
            )
        return next(iter(found), (column, None))

    def _times(self, chunk: Chunk, column: int, reading: Reading | None) -> np.ndarray:
        if reading is None:
            return self._series.column(chunk, column)
        return reading(pc.utf8_trim_whitespace(chunk.columns[column]))

    def sequences(self, chunk: Chunk) -> np.ndarray:
        """A number for each row's id, which lasts from chunk to chunk."""
        if self._ids is None:
            return np.zeros(chunk.size, np.int64)
        names, which = self._labels(chunk, self._ids)
        return numbered(names, self.numbers)[which]

    def _check_rising(self, chunk: Chunk, times: dict[_Times, np.ndarray]) -> None:
        """Complain once no column of dates is in order. The others may be due dates, say."""
        sequences = self.sequences(chunk)
        for key, earlier in list(self._watched.items()):
            latest = np.full(max(1, len(self.numbers)), -np.inf)
            latest[: len(earlier)] = earlier
            row = _first_fall(times[key], sequences, latest)
            self._watched[key] = latest
            if row is not None:
                del self._watched[key]
        if self._watched:
            return
        assert row is not None
        if self._time is not None:
            problem = "is out of order, and a stream cannot sort by --time; sort the file first"
            raise self._series.bad_cell(chunk, row, problem, key[0])
        problem = (
            "is out of order, and the rows are taken as they stand. Sort them, or in a batch fit "
            f"pass --time {self._series.layout.header[key[0]]!r}"
        )
        warnings.warn(str(self._series.bad_cell(chunk, row, problem, key[0])), stacklevel=1)

    def _warned_of_panel(self, chunk: Chunk, columns: list[int], dates: dict[int, dict]) -> bool:
        """Whether a time or a counter starts again just where a label changes, and only there."""
        header = self._series.layout.header
        for column in columns:
            counters = list(dates.get(column, {}).values()) or _as_counter(chunk.columns[column])
            for restarts in (np.diff(counter) <= 0 for counter in counters):
                if not restarts.any() or 2 * restarts.sum() > len(restarts):
                    continue
                for label in columns:
                    is_period = _PERIOD.search(header[label]) or _is_year(chunk.columns[label])
                    if label in dates or label == column or is_period:
                        continue
                    changes = np.diff(self._series.labels(chunk, label)[1]) != 0
                    if changes[restarts].all() and 2 * restarts.sum() > changes.sum():
                        warnings.warn(
                            f"{header[column]!r} starts again where {header[label]!r} changes, but "
                            "the rows are taken as one sequence; for one each, pass hmm "
                            f"--id {header[label]!r}",
                            stacklevel=1,
                        )
                        return True
        return False


def _as_counter(cells: object) -> list[np.ndarray]:
    """Whole numbers that mostly rise by one amount."""
    values = plain_numbers(cells)
    if values is None or len(values) < 3 or (values % 1 != 0).any():
        return []
    steps = np.diff(values)
    rises = steps[steps > 0]
    return [values] if len(rises) and (rises == rises.min()).mean() >= 0.5 else []


def _is_year(cells: object) -> bool:
    values = plain_numbers(cells)
    if values is None or not 1600 <= values[0] <= 2200:
        return False
    return bool(np.isin(np.diff(values), (0, 1)).all())


def _all_alike(readings: list[np.ndarray]) -> bool:
    return all(np.array_equal(each, readings[0], equal_nan=True) for each in readings[1:])


def _rises(times: np.ndarray, sequences: np.ndarray) -> bool:
    return _first_fall(times, sequences, np.full(sequences.max() + 1, -np.inf)) is None


def _first_fall(times: np.ndarray, sequences: np.ndarray, latest: np.ndarray) -> int | None:
    """The earliest row that comes before the last of its sequence. `latest` is kept up to date."""
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[sequences[rows].argsort(kind="stable")]
    own = sequences[rows]
    before = np.where(np.diff(own, prepend=-1) != 0, latest[own], np.roll(times[rows], 1))
    latest[own] = times[rows]
    falls = rows[times[rows] < before]
    return int(falls.min()) if len(falls) else None
