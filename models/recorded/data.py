"""Recorded series, in order, and their split in time."""

import numbers
import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsa.core.checks import integer, number
from torchsa.core.errors import InputError
from torchsa.models.recorded.reading import Rows, Whole, as_times, field_name, read_rows

SPLITS = ("training", "validation", "test")
_MOST_COLUMNS = 100
_LONGEST_HISTORY = 1000
_LEAST_PERIODS = 4
"""In each split."""
_GAP = 1.5
"""Of the usual time between periods. Months differ by less."""
_REPEATS = "repeats a time; merge the rows, or name the id_column"
_SKIPS = (
    "follows a gap in time; add the missing rows, or to take the rows as they stand, leave out "
    "time_column and list the columns"
)


class Recorded:
    """Past sales, prices or arrivals, as the `data` of a `FunctionSimulator`.

    Its step is then ``step(state, action, rng, row)``, with the present row as a named tuple. The
    cost is the mean of a period. `train` learns on the early periods and stops by the next ones.
    Every score is of the last ones, and its error counts the data as a sample.

    Args:
        source: a CSV file or a data frame, with a row for each period of each series; or a dict
            with an array ``[series, periods]`` for each column. A series may begin late or end
            early, but a gap or a repeated time inside one is refused. A file's columns are named
            in lower case, with ``_`` for whatever is no letter or digit.
        history: how many earlier rows a policy sees.
        known: the columns whose present value is known before deciding, such as the weekday.
        id_column: the one that names each row's series.
        time_column: the one by which rows are ordered. Without it they are taken as they stand,
            and all series end together.
        test: the last share of the periods, or the time at which they begin.
        validation: the last share of the periods before those.
        columns: those to read. By default all that hold numbers. Those of text must be left out
            here, unless both `id_column` and `time_column` are given.
        wide: for a table with a column for each series, what to call their values.

    Attributes:
        columns: the names of a row's fields.
        ids: those of the series.

    >>> sales = Recorded({"units": np.ones((3, 100))}, history=8)
    >>> sales
    Recorded(3 series of units: 68 periods for training, 12 for validation, 20 for test)
    """

    def __init__(
        self,
        source: Any,
        history: int = 16,
        known: Sequence[str] = (),
        id_column: str | None = None,
        time_column: str | None = None,
        test: Any = 0.2,
        *,
        validation: float = 0.15,
        columns: Sequence[str] | None = None,
        wide: str | None = None,
    ) -> None:
        self.history = integer(history, "history", 0, _LONGEST_HISTORY)
        rows = read_rows(source, id_column, time_column, _listed(columns), wide)
        if len(rows.columns) > _MOST_COLUMNS:
            raise InputError(
                f"the data have {len(rows.columns):,} columns, of at most {_MOST_COLUMNS}; if each "
                'is a series, name their values, as in wide="units"'
            )
        self.columns = tuple(field_name(name, lower=False) for name in rows.columns)
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"some of the columns {self.columns} have one name; rename them")
        self.known = tuple(map(self.column_called, _listed(known) or ()))
        self.whole = [isinstance(each, Whole) for each in rows.columns.values()]
        times = self._arrange(rows)
        self.cuts = self._cut(times, test, number(validation, "validation", 0, 1))
        self._check_lengths()

    def column_called(self, name: Any) -> str:
        """The field for a name as the user writes it."""
        for lower in False, True:
            if field_name(name, lower) in self.columns:
                return field_name(name, lower)
        raise InputError(f"the data have no column {name!r}; they have {', '.join(self.columns)}")

    def _arrange(self, rows: Rows) -> np.ndarray:
        """Sort the rows by series and period, into `values`. Returns the periods' times."""
        order, series, times = _in_order(rows)
        self.values = np.stack([np.asarray(each)[order] for each in rows.columns.values()])
        if not np.isfinite(self.values).all():
            row, column = np.argwhere(~np.isfinite(self.values.T))[0]
            raise InputError(
                f"{rows.place(order[row])} has no finite number for {self.columns[column]}; fill "
                "it in, with 0 if nothing happened"
            )
        distinct = np.unique(times)
        periods = distinct.searchsorted(times)
        usual = np.median(np.diff(distinct)) if len(distinct) > 1 else 1.0
        goes_on = np.diff(series) == 0
        repeats = goes_on & (np.diff(periods) == 0)
        skips = goes_on & ((np.diff(periods) > 1) | (np.diff(times) > _GAP * usual))
        for wrong, problem in (repeats, _REPEATS), (skips, _SKIPS):
            if wrong.any():
                raise InputError(f"{rows.place(order[1 + wrong.argmax()])} {problem}")
        self.edges = np.concatenate([[0], 1 + np.flatnonzero(~goes_on), [len(series)]])
        self.first_periods = periods[self.edges[:-1]]
        self.ids = [rows.ids[k] for k in series[self.edges[:-1]]]
        self.checksum = zlib.crc32(self.values.data, zlib.crc32(self.edges.data))
        return distinct

    def _cut(self, times: np.ndarray, test: Any, validation: float) -> list[int]:
        """The periods at which the splits begin, and the number of them all."""
        if isinstance(test, numbers.Real) and 0 <= float(test) < 1:
            first_tested = len(times) - round(float(test) * len(times))
        else:
            time = as_times([test])[0]
            first_tested = int(times.searchsorted(time))
            if not times[0] < time <= times[-1]:
                raise InputError(
                    f"test must be a share below 1, or a time among the data's, not {test!r}"
                )
        cuts = [0, first_tested - round(validation * first_tested), first_tested, len(times)]
        counts = np.diff([self.history, *cuts[1:]]).clip(0)
        if counts.min() < _LEAST_PERIODS:
            raise InputError(
                f"after a history of {self.history}, the {len(times)} periods leave {counts[0]} "
                f"for training, {counts[1]} for validation and {counts[2]} for test, and each "
                f"needs {_LEAST_PERIODS}; give more data, or change history, validation or test"
            )
        return cuts

    def _check_lengths(self) -> None:
        for split in SPLITS:
            begins, ends = self.spans(split)
            if (ends - begins).max() < _LEAST_PERIODS:
                raise InputError(
                    f"no series has {_LEAST_PERIODS} periods for {split} after its history; give "
                    "longer series, or a shorter history"
                )
        if (short := np.diff(self.edges) <= self.history).any():
            warnings.warn(
                f"{short.sum():,} series, such as {self.ids[short.argmax()]!r}, are no longer than "
                f"the history of {self.history}, and are left out",
                stacklevel=3,
            )

    def spans(self, split: str) -> tuple[np.ndarray, np.ndarray]:
        """For each series, the first of its rows in a split that has a history, and their end."""
        index = SPLITS.index(split)
        firsts, ends = self.edges[:-1], self.edges[1:]
        begins, stops = (
            (firsts + cut - self.first_periods).clip(np.minimum(firsts + self.history, ends), ends)
            for cut in self.cuts[index : index + 2]
        )
        return begins, stops

    def __repr__(self) -> str:
        training, validation, test = np.diff(self.cuts)
        return (
            f"Recorded({len(self.ids):,} series of {', '.join(self.columns)}: {training:,} periods "
            f"for training, {validation:,} for validation, {test:,} for test)"
        )


def _listed(names: Any) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def _in_order(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows' order, and their series and times in it, without empty rows at a series' ends."""
    keys = [rows.series] if rows.times is None else [rows.times, rows.series]
    order = np.lexsort(keys)
    series = rows.series[order]
    edges = series.searchsorted(np.arange(len(rows.ids) + 1))
    if rows.times is None:  # all the series end together
        times = np.arange(len(order)) - edges[1:][series]
        times -= times.min()
    else:
        times = rows.times[order]
    is_empty = np.logical_and.reduce([np.isnan(np.asarray(each)) for each in rows.columns.values()])
    if not is_empty.any():
        return order, series, times
    filled = np.concatenate([[0], np.cumsum(~is_empty[order])])
    kept = (filled[1:] > filled[edges[:-1]][series]) & (filled[:-1] < filled[edges[1:]][series])
    if not kept.any():
        raise InputError("the data hold no number")
    return order[kept], series[kept], times[kept]
