"""From a CSV file, a data frame or arrays, to rows that each have a series, a time and values."""

import keyword
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.hmm.inputs import check_index, numbered

_MOST_CELLS = 100_000_000
_FEWER = "Use fewer rows, or list the columns that matter."
_FLAGS = {
    r"\. For a gap, pass --gap .*": "",
    r"--time": "time_column",
    r"(pass|with) --column": r"\1 columns=",
    r"pass --decimal .*": "save it with one decimal mark, and no marks between thousands",
}
"""The reader's advice to the commands, as advice to a caller."""


class Rows(NamedTuple):
    """The rows of a source, in any order."""

    columns: dict[str, np.ndarray]
    """With NaN where a number is missing."""
    series: np.ndarray
    """Each row's place among the `ids`."""
    ids: list[Any]
    times: np.ndarray | None
    """Numbers, or seconds since 1970."""
    place: Callable[[int], str]
    """Where a row stands in the source, in words."""


def read_rows(
    source: Any, ids: str | None, time: str | None, wanted: Sequence[str] | None, wide: str | None
) -> Rows:
    if isinstance(source, str | os.PathLike):
        try:
            rows = _from_file(os.fspath(source), ids, time, wanted, keeps_names=bool(wide))
        except OSError as error:
            raise InputError(
                f"{source} cannot be read ({error.strerror}); check its path"
            ) from None
        except InputError as error:
            message = str(error)
            for flag, argument in _FLAGS.items():
                message = re.sub(flag, argument, message)
            raise InputError(message) from None
    elif isinstance(source, Mapping) or hasattr(source, "columns"):
        rows = _from_columns(source, ids, time, wanted)
    else:
        raise InputError(
            "source must be a CSV file, a data frame, or a dict of arrays, as in "
            f'{{"units": array}}, not {type(source).__name__}'
        )
    if not rows.columns or not len(rows.series):
        raise InputError("the data have no named column of numbers, or no row")
    return _stacked(rows, wide) if wide else rows


def field_name(name: Any, lower: bool) -> str:
    """A column's name as a row's attribute."""
    text = re.sub(r"\W+", "_", str(name).lower() if lower else str(name)).strip("_")
    return text if text.isidentifier() and not keyword.iskeyword(text) else f"column_{text}"


def _from_file(
    file: str, ids: str | None, time: str | None, wanted: Sequence[str] | None, keeps_names: bool
) -> Rows:
    from torchsa.models.csv.order import Order
    from torchsa.models.csv.series import Series

    pieces: list[list[Any]] = []
    cells = 0
    with Series(file, wanted, None, [name for name in (ids, time) if name]) as series:
        order = Order(series, time, ids)
        for chunk in series.chunks():
            if not pieces:
                columns = _numeric_columns(series, chunk, bool(ids and time and not wanted), file)
            cells += chunk.size * len(columns)
            check_size(cells, "the data", _FEWER, _MOST_CELLS)
            which = order.sequences(chunk)
            times = order.read(chunk, can_sort=True) if time else chunk.lines
            measured = [series.measured(chunk, k) for k in columns]
            pieces.append([which, times, chunk.lines, *measured])
    which, times, lines, *values = map(np.concatenate, zip(*pieces, strict=True))
    whole = (each if (np.nan_to_num(each) % 1).any() else each.view(Whole) for each in values)
    names = [series.layout.header[k] for k in columns]
    names = names if keeps_names else [field_name(name, lower=True) for name in names]
    found = _named(names, list(whole))
    labels: list[Any] = list(order.numbers) or [0]
    return Rows(found, which, labels, times if time else None, _row_of(file, lines))


def _numeric_columns(series: Any, chunk: Any, may_pass_over: bool, file: str) -> list[int]:
    """The chosen columns of a file, less those whose first cells are text or dates."""
    from torchsa.models.csv.header import is_numeric
    from torchsa.models.csv.times import readings_of

    def holds_text(top: list[str]) -> bool:
        is_text = not is_numeric([[cell] for cell in top]) and not all(map(series.is_gap, top))
        return is_text or bool(readings_of(top[0]))

    layout = series.layout
    texts = [k for k in layout.columns if holds_text(chunk.columns[k][:20].to_pylist())]
    unexplained = [layout.header[k] for k in texts if k not in layout.others]
    _pass_over(unexplained, may_pass_over, f"{file}: ")
    return [k for k in layout.columns if k not in texts]


class Whole(np.ndarray):
    """Marks floats that were given as whole numbers, and are passed on as such."""


def _row_of(source: str, labels: Any) -> Callable[[int], str]:
    return lambda row: f"{source}: row {labels[row]}"


def _pass_over(texts: list[Any], is_safe: bool, where: str = "") -> None:
    """Warn that columns of text are left out; or refuse them, if they may be ids or times."""
    if texts and not is_safe:
        raise InputError(
            f"{where}column {texts[0]!r} does not hold numbers; name it as id_column or "
            "time_column, or leave it out by listing the others as columns=[...]"
        )
    if texts:
        warnings.warn(
            f"{where}the columns {texts} do not hold numbers, and are left out", stacklevel=1
        )


def _named(names: list[str], columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"two columns are both called {twice!r}; rename one")
    return dict(zip(names, columns, strict=True))


def _from_columns(
    source: Any, ids: str | None, time: str | None, wanted: Sequence[str] | None
) -> Rows:
    levels = getattr(getattr(source, "index", None), "names", ())
    if any(name and name in levels for name in (ids, time)):
        source = source.reset_index([name for name in (ids, time) if name and name in levels])
    elif time is None:
        check_index(source)
    have = list(source if isinstance(source, Mapping) else source.columns)
    for name in ids, time, *(wanted or ()):
        if name is not None and name not in have:
            raise InputError(f"the data have no column {name!r}; they have {have!r:.300}")
    names = [name for name in wanted or have if name not in (ids, time)]
    check_size(sum(np.size(source[name]) for name in names), "the data", _FEWER, _MOST_CELLS)
    found = [(name, _numbers(source[name])) for name in names]
    _pass_over([name for name, each in found if each is None], bool(ids and time and not wanted))
    names = [name for name, each in found if each is not None]
    values = [each for _, each in found if each is not None]
    shapes = {each.shape for each in values} or {(0,)}
    shape = shapes.pop()
    if shapes or len(shape) not in (1, 2) or (len(shape) == 2 and (ids or time)):
        raise InputError(
            "the columns must all be [series, periods], or all be [rows]; pad a shorter series "
            "with NaN at its ends. Only [rows] go with an id_column or a time_column"
        )
    columns = _named(list(map(str, names)), [each.ravel() for each in values])
    if len(shape) == 2:
        return _from_arrays(columns, *shape)
    return _from_table(columns, source, ids, time, shape[0])


def _from_arrays(columns: dict[str, np.ndarray], count: int, length: int) -> Rows:
    """The rows of `count` series of one `length`, which lie one after another."""
    series, periods = np.divmod(np.arange(count * length), max(1, length))

    def place(row: int) -> str:
        return f"series {row // length}, period {row % length}"

    return Rows(columns, series, list(range(count)), periods, place)


def _from_table(
    columns: dict[str, np.ndarray], source: Any, ids: str | None, time: str | None, count: int
) -> Rows:
    """The `count` rows of a long table, with the ids and the times that its `source` gives."""
    where = _row_of("the data", range(count))
    series, labels = np.zeros(count, np.int64), [0]
    if ids is not None:
        numbers: dict[Any, int] = {}
        series = numbered(np.asarray(source[ids]).tolist(), numbers)
        labels = list(numbers)
        for number, label in enumerate(labels):
            if str(label) in ("None", "nan", "<NA>", ""):
                raise InputError(f"{where(int((series == number).argmax()))} has no id; fill it in")
    times = None if time is None else as_times(source[time])
    if times is not None and np.isnan(times).any():
        raise InputError(f"{where(int(np.isnan(times).argmax()))} has no time that can be read")
    return Rows(columns, series, labels, times, where)


def _numbers(given: Any) -> np.ndarray | None:
    """A column as floats, or None if it holds text or dates."""
    kind = getattr(getattr(given, "dtype", None), "kind", None)
    try:
        if kind is None:
            given = np.asarray(given)
            kind = given.dtype.kind
        if kind in "mMSU":
            return None
        values = given.to_numpy(float, na_value=np.nan) if hasattr(given, "iloc") else given
        return np.array(values, float).view(Whole if kind in "iub" else np.ndarray)
    except (TypeError, ValueError):
        return None


def as_times(given: Any) -> np.ndarray:
    """Numbers as they are, and dates as seconds since 1970. What cannot be read is NaN."""
    import pyarrow as pa

    from torchsa.models.csv.times import readings_of

    cells = np.asarray(given)
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    if cells.dtype.kind == "M":
        return (cells - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    distinct: dict[Any, int] = {}
    which = numbered(cells.tolist(), distinct)
    texts = [str(getattr(cell, "start_time", cell)).strip() for cell in distinct]
    found = [reading(pa.array(texts)) for reading in readings_of(texts[0])]
    complete = [each for each in found if not np.isnan(each).any()]
    if any((each != complete[0]).any() for each in complete):
        raise InputError(f"{texts[0]!r} may have the day or the month first; write 2024-01-31")
    return (complete or found or [np.full(len(texts), np.nan)])[0][which]


def _stacked(rows: Rows, name: str) -> Rows:
    """Each column of a wide table becomes a series."""
    if len(rows.ids) > 1:
        raise InputError("wide data have a column for each series; leave id_column out")
    count = len(rows.series)
    is_whole = all(isinstance(each, Whole) for each in rows.columns.values())
    values = np.concatenate(list(rows.columns.values())).view(Whole if is_whole else np.ndarray)
    ids = list(rows.columns)
    times = np.arange(count) if rows.times is None else rows.times

    def place(row: int) -> str:
        return f"{rows.place(row % count)}, column {ids[row // count]!r}"

    series = np.arange(len(ids)).repeat(count)
    return Rows({name: values}, series, ids, np.tile(times, len(ids)), place)
