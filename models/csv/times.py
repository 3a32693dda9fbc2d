"""Columns of dates and times, as seconds since 1970."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_DAYS = [
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"{first}{mark}%Y" for mark in "/-" for first in (f"%d{mark}%m", f"%m{mark}%d")),
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d%b%Y",
    "%b %d, %Y",
    "%b %d %Y",
]
_DAYS += [day.replace("%Y", "%y") for day in _DAYS if day.endswith("%Y")]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_MONTHS = ["%Y-%m", "%Y/%m", "%YM%m", "%Ym%m", "%m/%Y", "%b %Y", "%b-%Y", "%Y %b", "%b-%y"]
_QUARTER = r"(?i)^(?:(\d{4})[- :]?Q([1-4])|Q([1-4])[- /]?(\d{4}))$"
_EARLIEST = -3.06e10
"""About the year 1000. Before that, two digits have been read as a whole year."""
_LONGEST = 40
_CENTURY = 36_525 * 86_400
_LATEST_START = 2045
"""Years of two digits that would begin after this begin a century earlier."""

Reading = Callable[[Any], np.ndarray]
"""From trimmed cells to seconds, with NaN for those that it cannot read."""


def readings_of(cell: str) -> list[Reading]:
    """Every way to read this cell. Only a date such as 01/02/2024 has more than one."""
    cell = cell.strip()
    if not 4 < len(cell) <= _LONGEST or cell.isdecimal() or not any(map(str.isdecimal, cell)):
        return []
    cells = pa.array([cell])
    found = [reading for reading in _READINGS if not np.isnan(reading(cells)[0])]
    if _iso in found:
        return [_iso]
    return [month for month in _MONTH_READINGS if month in found] or found  # Jan 2021 has no day


def fitted(reading: Reading, cells: Any) -> Reading | None:
    """The reading, with two-digit years in the century that keeps the dates closest together.

    None if it may well be a day, as in Jan-26, Jan-27, Feb-02: it alone moves, but not in order.
    """
    seconds = reading(cells) if "%y" in str(getattr(reading, "args", "")) else np.empty(0)
    seconds = seconds[~np.isnan(seconds)]
    if not len(seconds):
        return reading
    years = _years(seconds)
    distinct = np.unique(years)
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    start = distinct[gaps.argmax()]
    cut = start - 100 * (start > _LATEST_START) - gaps.max() // 2

    def in_century(cells: Any) -> np.ndarray:
        seconds = reading(cells)
        return seconds - (_years(np.nan_to_num(seconds)) - cut) // 100 * _CENTURY

    months = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12
    turns = np.sign(np.diff(years))
    moves = np.count_nonzero(np.diff(seconds))
    moves_alone = 2 * np.count_nonzero(turns[np.diff(months) == 0]) > moves
    is_day = moves_alone and (distinct % 100 <= 31).all() and np.ptp(months) and np.ptp(turns) > 1
    return None if is_day else in_century


def _years(seconds: np.ndarray) -> np.ndarray:
    return 1970 + seconds.astype("datetime64[s]").astype("datetime64[Y]").astype(int)


def _seconds(stamps: Any) -> np.ndarray:
    micro = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).cast(pa.int64())
    seconds = micro.to_numpy(zero_copy_only=False) / 1e6
    return np.where(seconds > _EARLIEST, seconds, np.nan)


def _iso(cells: Any) -> np.ndarray:
    """Read ISO 8601, with or without a zone. A column that fails is halved, to find the cause."""
    for kind in (pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")):
        try:
            return _seconds(cells.cast(kind))
        except pa.ArrowInvalid:
            pass
    fits = pc.match_substring_regex(cells, r"^\d{4}-\d\d-\d\d").to_numpy(zero_copy_only=False)
    seconds = np.full(len(cells), np.nan)
    if len(cells) > 1:
        for half in np.array_split(np.flatnonzero(fits), 2):
            seconds[half] = _iso(cells.take(half)) if len(half) else np.nan
    return seconds


def _formatted(formats: list[str], cells: Any) -> np.ndarray:
    """Read each cell by the first format that fits. A spreadsheet drops the time at midnight."""
    seconds = np.full(len(cells), np.nan)
    for form in formats:
        if np.isnan(seconds).any():
            stamps = pc.strptime(cells, form, "s", error_is_null=True)
            seconds = np.where(np.isnan(seconds), _seconds(stamps), seconds)
    return seconds


def _quarters(cells: Any) -> np.ndarray:
    months = pc.replace_substring_regex(cells, _QUARTER, r"\1\4 Q\2\3")
    for quarter in range(4):
        months = pc.replace_substring(months, f"Q{quarter + 1}", f"#{3 * quarter + 1}")
    return _formatted(["%Y #%m"], months)


def _clock(cells: Any) -> np.ndarray:
    dated = pc.binary_join_element_wise("2000-01-01", cells, " ")
    return _formatted([f"%Y-%m-%d{clock}" for clock in _CLOCKS[1:]], dated)


_MONTH_READINGS: list[Reading] = [partial(_formatted, [month]) for month in _MONTHS]
_READINGS: list[Reading] = [
    _iso,
    *(partial(_formatted, [day + clock for clock in _CLOCKS]) for day in _DAYS),
    *_MONTH_READINGS,
    _quarters,
    _clock,
]
