"""Working out how a table was saved: its separator, its header and its columns."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsa.core.errors import InputError
from torchsa.io.text import LONGEST_LINE
from torchsa.models.csv import header as csv_header
from torchsa.models.csv.header import Rows, is_value, key, width_of
from torchsa.models.csv.numbers import amount, is_gap, is_number, value_of

SEPARATORS = "\t;|, "
"""In the order in which they are tried: those first that are least likely to lie within a cell."""
_ONE_COLUMN_SEPARATOR = ";"
"""For a single column, whose commas must be left alone."""
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
"""Excel's way to name the separator, on the first line."""

_MOST_NAMES_SHOWN = 20
LONGEST_SHOWN = 40
"""The characters of a name or a cell that a message quotes."""


class Layout(NamedTuple):
    """A file's dialect, its header, and the columns that were asked for."""

    separator: str
    skipped: int
    """Rows above the data, not counting empty ones."""
    header: list[str]
    columns: list[int]
    """The positions of the chosen columns."""
    others: list[int]
    """Those of the other columns that were named."""
    begins_with_values: bool
    """Whether the first column holds numbers or dates."""


class _Table(NamedTuple):
    separator: str
    header: list[str]
    skipped: int


def reader(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader` of lines without their ends. Spaces alone, or as padding, are no cell."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    lines = (f"{line.strip() if separator == ' ' or line.isspace() else line}\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def is_empty(row: list[str]) -> bool:
    """Whether a row is a blank line, or only separators. A lone quoted empty cell is a gap."""
    return row != [""] and not "".join(row).strip()


def find_layout(
    lines: list[str],
    comment: str,
    wanted: Sequence[str] | None,
    others: Sequence[str],
    decimal: str | None,
) -> Layout:
    """The layout, from the first lines of a file and the last ``#`` line above them.

    Columns are named in any case, or numbered from 1. With None, all the rest are `wanted`.
    """
    readings = _readings(lines)
    if not any(readings.values()):
        raise InputError("it is empty")
    names = [key(name) for name in (*(wanted or ()), *others) if not name.isdecimal()]
    named = _named_table(readings, names, lines)
    table = named or _guessed_table(readings, comment, lines, decimal)
    header = table.header
    rows = readings[table.separator][table.skipped :]
    taken = [_find_column(header, name) for name in others]
    columns = [_find_column(header, name) for name in wanted or ()]
    if wanted is None:
        columns = [k for k, name in enumerate(header) if name.strip() and k not in taken]
    elif not wanted:
        columns = [_only_column(header, rows, taken)]
    if wanted and "1" in wanted and not header[0].strip() and "1" in header:
        warnings.warn(
            "--column 1 counts from 1, and so reads the unnamed index. For the column that is "
            f"named 1, pass --column {header.index('1') + 1}",
            stacklevel=2,
        )
    skipped = table.skipped + (csv_header.unit_rows(rows, columns) if any(header) else 0)
    titles = [name.strip() or f"column {k + 1}" for k, name in enumerate(header)]
    firsts = [row[:1] for row in readings[table.separator][skipped:]]
    return Layout(table.separator, skipped, titles, columns, taken, csv_header.is_numeric(firsts))


def _readings(lines: list[str]) -> dict[str, Rows]:
    """The rows that are not empty, under each separator that the file may have."""
    separators = SEPARATORS
    if lines and (stated := _STATED_SEPARATOR.fullmatch(lines[0])) and stated[1] != '"':
        separators = stated[1]
    return {
        separator: [row for row in reader(lines, separator) if not is_empty(row)]
        for separator in separators
    }


def _named_table(readings: dict[str, Rows], names: list[str], lines: list[str]) -> _Table | None:
    """The table whose header has these names and is widest, if most rows fit it."""
    tables = []
    for separator, rows in readings.items():
        at = csv_header.named_position(rows, names) if names else None
        if at is None:
            continue
        below = rows[at + 1 :]
        header = _over_row_names(rows[at], below, separator, lines)
        if 2 * sum(bool("".join(row[len(header) :]).strip()) for row in below) <= len(below):
            tables.append(_Table(separator, header, at + 1))
    # Spaces separate only if nothing else does, since names hold them.
    return max(tables, key=lambda table: (table.separator != " ", len(table.header)), default=None)


def _guessed_table(
    readings: dict[str, Rows], comment: str, lines: list[str], decimal: str | None
) -> _Table:
    separator = _guess_separator(readings, decimal)
    rows = readings[separator]
    if not rows:  # it holds nothing but separators
        raise InputError("it is empty")
    width = width_of(rows)
    at, first = csv_header.guessed_position(rows)
    header = [] if at is None else _over_row_names(rows[at], rows[first:], separator, lines)
    if at is not None and len(header) >= width:
        return _Table(separator, header, first)
    header = _commented_header(comment, separator, width) if not first else []
    if not header:
        _doubt_numbered_names(rows[first:])
    return _Table(separator, header or [""] * width, first)


def _over_row_names(header: list[str], data: Rows, separator: str, lines: list[str]) -> list[str]:
    """The header, with an empty name added if the data have row names, as R writes them.

    A decimal comma among commas looks the same.
    """
    if not data or width_of(data) != len(header) + 1:
        return header
    full = [row for row in data if len(row) == len(header) + 1]
    if not any(row[-1].strip() for row in full) or len({row[0] for row in full}) < len(full):
        return header
    is_quoted = any(line.startswith(f'"{full[0][0]}"') for line in lines)
    if separator in ", " and not is_quoted and all(_joins_up(row, separator) for row in full):
        return header
    return ["", *header]


def _joins_up(row: list[str], separator: str) -> bool:
    """Whether two neighbours may be one number that was cut at its comma or its space."""
    pairs = itertools.pairwise(row)
    return any(value_of(amount(separator.join(pair)), ",") is not None for pair in pairs)


def _commented_header(comment: str, separator: str, width: int) -> list[str]:
    """The header in a ``#`` line, as NumPy writes it, perhaps with another separator.

    Or else the ``#`` names a column.
    """
    bare = comment.lstrip().lstrip("#")
    tries = [(bare, each) for each in (separator, " ", ",")] + [(comment, separator)]
    for text, each in tries if bare.strip() else []:
        names = next(reader([text], each))
        if len(names) == width and names[0].strip() and not all(map(is_value, names)):
            return names
    return []


def _doubt_numbered_names(rows: Rows) -> None:
    """Warn of a first row 0, 1, ..., which may be the header that pandas gives to an array."""
    first, *rest = rows
    if csv_header.numbered_from(first) != 0 or not rest:
        return
    columns = [[row[k] for row in rest if k < len(row) and row[k]] for k in range(len(first))]
    counts_on = len(first) > 1 and columns[0][:1] == ["1"]
    unlike = any(cells and not any(map(str.isdecimal, cells)) for cells in columns)
    if len(first) > 2 or (unlike and not counts_on):
        warnings.warn(
            f"the first row, {', '.join(first[:4])}, is read as data, but looks like the header "
            "that pandas writes; if it is, name the columns, or save with header=False",
            stacklevel=2,
        )


def _guess_separator(readings: dict[str, Rows], decimal: str | None) -> str:
    """The separator that the file states, or else the first that gives several columns."""
    is_stated = len(readings) == 1
    for separator, rows in readings.items():
        if not rows or (width_of(rows) == 1 and not is_stated):
            continue
        if separator == " " and not _are_columns(rows[-1]):
            continue
        if separator in "\t;|" and not is_stated and _lies_within(rows, separator, readings[","]):
            continue
        if separator == "," and _commas_are_decimal(rows, decimal):
            break
        return separator
    return _ONE_COLUMN_SEPARATOR


def _lies_within(rows: Rows, separator: str, by_commas: Rows) -> bool:
    """Whether it only parts a list in a cell: commas fit more rows, and are no decimal marks."""
    if not by_commas or width_of(by_commas) == 1:
        return False
    own, theirs = (list(map(len, each)).count(width_of(each)) for each in (rows, by_commas))
    has_decimals = any("," in cell and is_number(cell) for row in rows for cell in row)
    return theirs > own and (separator == "|" or not has_decimals)


def _are_columns(cells: list[str]) -> bool:
    """Whether the spaces of a row part values, and not a number from its unit, or two words."""
    whole = amount(" ".join(cells))
    if whole and whole.unit:
        return False
    if not all(is_value(cell) or is_gap(cell) for cell in cells[1:]):
        return False
    return (is_number(cells[0]) and is_number(cells[-1])) or not is_value(" ".join(cells))


def _commas_are_decimal(rows: Rows, decimal: str | None) -> bool:
    """Whether what seem to be two columns are one. If it may be so, the caller has to say."""
    if width_of(rows) != 2:
        return False
    joined = [",".join(row) for row in rows if len(row) == 2]
    if joined[0] == ",0" or any(value_of(amount(cell), ",") is None for cell in joined):
        return False
    if decimal is None:
        raise InputError(
            f"{joined[0]!r} may be two columns or a decimal comma; say which with --decimal"
        )
    return decimal == ","


def _find_column(header: list[str], name: str) -> int:
    """A column's position, by number or name. Of names that differ in case, the exact one wins."""
    alike = [k for k, title in enumerate(header) if key(title) == key(name)]
    if not alike and header[0] and key(name.lstrip("# ")) == key(header[0]):
        alike = [0]  # it was taken from a comment
    if name.isdecimal() and 0 < int(name) <= len(header):
        return int(name) - 1
    places = [k for k in alike if header[k].strip() == name] if len(alike) > 1 else alike
    if len(places) != 1:
        count = "more than one" if len(alike) > 1 else "no"
        raise InputError(
            f"it has {count} column {name!r}; {_listing(header)}. A number from 1 also works"
        )
    return places[0]


def _only_column(header: list[str], data: Rows, taken: list[int]) -> int:
    """The only column that is not `taken`, or the only one with numbers."""
    free = [k for k in range(len(header)) if k not in taken]
    if len(free) > 1:
        free = [k for k in free if any(k < len(row) and is_number(row[k]) for row in data)]
    if len(free) != 1:
        raise InputError(f"choose a column with --column; {_listing(header)}")
    return free[0]


def _listing(header: list[str]) -> str:
    """What a message says of the columns that there are."""
    names = [name[:LONGEST_SHOWN] for name in header[:_MOST_NAMES_SHOWN] if name.strip()]
    if not names:
        return f"there is no header, so give a number from 1 to {len(header)}"
    return f"the columns are {', '.join(map(repr, names))}"
