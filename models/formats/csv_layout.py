"""Working out how a spreadsheet saved a table: its separator, its header and its columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsa.core.errors import InputError
from torchsa.models.formats.csv_numbers import GAPS, is_number, to_number

Rows = list[list[str]]

_SEPARATORS = "\t;|, "
"""In the order in which they are tried: those first that are least likely to lie within a cell."""
_ONE_COLUMN_SEPARATOR = ";"
"""For a single column, whose commas must be left alone."""
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
"""Excel's way to name the separator, on the first line."""
_HEADER_ROWS = 30
"""A header is sought below at most this many rows of titles and notes."""

# What fits in a message.
_MOST_NAMES_SHOWN = 20
_LONGEST_NAME_SHOWN = 40


class Layout(NamedTuple):
    separator: str
    skipped: int
    """Rows above the data, not counting empty ones."""
    header: list[str]
    columns: list[int]
    """The positions of the chosen columns."""


def reader(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader` to which a line of only spaces is a blank one."""
    lines = ("\n" if line.isspace() else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def is_empty(row: list[str]) -> bool:
    """A lone quoted empty cell is a gap. A blank line, or only separators, is nothing."""
    return row != [""] and not "".join(row).strip()


def find_layout(lines: list[str], wanted: Sequence[str], decimal: str | None) -> Layout:
    """From the first lines of a file. Columns are named in any case, or numbered from 1."""
    readings = _readings(lines)
    if not any(readings.values()):
        raise InputError("it is empty")
    names = [_key(name) for name in wanted if not name.isdecimal()]
    if names and (found := _find_named_header(readings, names)):
        separator, position = found
        return _layout(separator, position + 1, readings[separator][position], wanted, [])
    separator = _guess_separator(readings, decimal)
    rows = readings[separator]
    if not rows:  # it holds nothing but separators
        raise InputError("it is empty")
    width = _width(rows)
    skipped = _rows_above_data(rows, width)
    has_header = skipped > 0 and len(rows[skipped - 1]) >= width
    header = rows[skipped - 1] if has_header else [""] * width
    return _layout(separator, skipped, header, wanted, rows[skipped:])


def _readings(lines: list[str]) -> dict[str, Rows]:
    """The rows that are not empty, under each separator that the file may have."""
    separators = _SEPARATORS
    if lines and (stated := _STATED_SEPARATOR.fullmatch(lines[0])):
        separators = stated[1]
    return {
        separator: [row for row in reader(lines, separator) if not is_empty(row)]
        for separator in separators
    }


def _key(name: str) -> str:
    """Names are compared without regard to case or spacing."""
    return " ".join(name.split()).casefold()


def _width(rows: Rows) -> int:
    """The commonest number of cells. Later rows settle a tie, since titles come first."""
    [(width, _)] = Counter(map(len, reversed(rows))).most_common(1)
    return width


def _find_named_header(readings: dict[str, Rows], names: list[str]) -> tuple[str, int] | None:
    """The separator that gives the widest header with these names, and that header's position."""
    positions = {}
    for separator, rows in readings.items():
        position = _header_position(rows, names)
        if position is not None:
            positions[separator] = position
    if not positions:
        return None
    if len(positions) > 1:  # spaces separate only if nothing else does, since names hold them
        positions.pop(" ", None)
    widths = {separator: len(readings[separator][at]) for separator, at in positions.items()}
    widest = max(widths, key=lambda separator: widths[separator])
    return widest, positions[widest]


def _header_position(rows: Rows, names: list[str]) -> int | None:
    """The last row near the top that holds the names, if most of the rows below it fit."""
    found = None
    for position, row in enumerate(rows[:_HEADER_ROWS]):
        if not set(names) <= set(map(_key, row)):
            continue
        if found is None or (row != rows[found] and not any(map(is_number, row))):
            found = position
    if found is None:
        return None
    width = len(rows[found])
    below = rows[found + 1 :]
    too_wide = [row for row in below if "".join(row[width:]).strip()]
    return found if 2 * len(too_wide) <= len(below) else None


def _guess_separator(readings: dict[str, Rows], decimal: str | None) -> str:
    """The first that the file states, or that gives several columns."""
    is_stated = len(readings) == 1
    for separator, rows in readings.items():
        if not rows or (_width(rows) == 1 and not is_stated):
            continue
        if separator == " " and not all(is_number(cell) for cell in rows[-1] if cell):
            continue
        if separator == "," and _commas_are_decimal(rows, decimal):
            break
        return separator
    return _ONE_COLUMN_SEPARATOR


def _commas_are_decimal(rows: Rows, decimal: str | None) -> bool:
    """Whether what seem to be two columns are one. If it may be so, the caller has to say."""
    if _width(rows) != 2:
        return False
    joined = [",".join(row) for row in rows if len(row) == 2]
    if any(to_number(cell, ",") is None for cell in joined):
        return False
    if decimal is None:
        raise InputError(
            f"{joined[0]!r} may be two columns or a decimal comma; say which with --decimal"
        )
    return decimal == ","


def _rows_above_data(rows: Rows, width: int) -> int:
    """Up to the first full row with a number. Among labels, the header is one that never recurs."""
    full = [position for position, row in enumerate(rows) if len(row) >= width]
    for position in full:
        if any(map(is_number, rows[position])):
            while position and _is_all_gaps(rows[position - 1], width):  # those are data too
                position -= 1
            return position
    top = full[0]
    later_cells = {cell for row in rows[top + 1 :] for cell in row}
    is_header = later_cells.isdisjoint(rows[top])
    return top + 1 if is_header else top


def _is_all_gaps(row: list[str], width: int) -> bool:
    return len(row) == width and all(_key(cell) in GAPS for cell in row)


def _layout(
    separator: str, skipped: int, header: list[str], wanted: Sequence[str], data: Rows
) -> Layout:
    columns = [_find_column(header, name) for name in wanted]
    if not columns:
        columns = [_only_column(header, data)]
    names = [name.strip() or f"column {k + 1}" for k, name in enumerate(header)]
    return Layout(separator, skipped, names, columns)


def _find_column(header: list[str], name: str) -> int:
    """By number or by name. Among names that differ only in case, the exact one is meant."""
    alike = [k for k, title in enumerate(header) if _key(title) == _key(name)]
    if name.isdecimal():
        places = [int(name) - 1]
    elif len(alike) > 1:
        places = [k for k in alike if header[k].strip() == name]
    else:
        places = alike
    if len(places) != 1 or not 0 <= places[0] < len(header):
        count = "more than one" if len(alike) > 1 else "no"
        raise InputError(
            f"it has {count} column {name!r}; {_listing(header)}. A number from 1 also works"
        )
    return places[0]


def _only_column(header: list[str], data: Rows) -> int:
    """The only column, or the only one with numbers."""
    if len(header) == 1:
        return 0
    numeric = [
        k for k in range(len(header)) if any(k < len(row) and is_number(row[k]) for row in data)
    ]
    if len(numeric) != 1:
        raise InputError(f"choose a column with --column; {_listing(header)}")
    return numeric[0]


def _listing(header: list[str]) -> str:
    """What a message says of the columns that there are."""
    names = [name[:_LONGEST_NAME_SHOWN] for name in header[:_MOST_NAMES_SHOWN] if name.strip()]
    if not names:
        return f"there is no header, so give a number from 1 to {len(header)}"
    return f"the columns are {', '.join(map(repr, names))}"
