"""Working out how a spreadsheet saved a table: its separator, its header and its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchsa.core.errors import InputError

GAPS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", ".", "?"})
_SEPARATORS = "\t;|, "
_GROUPS = "[ \u00a0\u202f'’{}]"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}({_GROUPS.format(other)}\d{{3}})+|\d+)({re.escape(mark)}\d*)?|{re.escape(mark)}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Layout(NamedTuple):
    separator: str
    skipped: int
    """Rows above the data, not counting empty ones."""
    header: list[str]
    columns: list[int]


def to_number(cell: str, decimal: str) -> float | None:
    cell = cell.replace("−", "-")
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(_GROUPS.format(",."[decimal == ","]), "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(to_number(cell.strip(), mark) is not None for mark in ".,")


def reader(lines: Iterable[str], separator: str) -> Any:
    lines = ("\n" if line.isspace() else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def is_empty(row: list[str]) -> bool:
    """A lone quoted empty cell is a gap. A blank line, or only separators, is nothing."""
    return row != [""] and not "".join(row).strip()


def decimal_mark(cells: Sequence[str], rows: list[list[str]], separator: str) -> str | None:
    """From a column's cells, or failing that from the whole rows. None if no cell needs one."""
    if mark := _plain_mark(cells):
        return mark
    if not (doubtful := next(filter(_MAYBE_THOUSANDS.fullmatch, cells), None)):
        return None
    if mark := _plain_mark([cell.strip() for row in rows for cell in row]):
        return mark
    if "," in doubtful:
        sure = separator == ";"
    elif separator == ";" and len(rows[0]) > 1:  # spreadsheets with decimal commas save so
        sure = False
    else:  # 873 beside 1.250 looks like thousands
        sure = separator == "," or not any(len(c) == 3 and c.isdecimal() for c in cells)
    if not sure:
        raise InputError(f"{doubtful!r} may hold decimals or thousands; say which with --decimal")
    return doubtful[-4]


def _plain_mark(cells: Sequence[str]) -> str | None:
    only = Counter(
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if to_number(cell, mark) is not None and to_number(cell, other) is None
    )
    return only.most_common(1)[0][0] if only else None


def find_layout(lines: list[str], wanted: Sequence[str], decimal: str | None) -> Layout:
    """From the first lines of a file. Columns are named in any case, or numbered from 1."""
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    options = {
        s: [row for row in reader(lines, s) if not is_empty(row)]
        for s in ([stated[1]] if stated else _SEPARATORS)
    }
    if not any(options.values()):
        raise InputError("it is empty")
    names = [_key(name) for name in wanted if not name.isdecimal()]
    if names:
        found = [
            (len(rows[at]), s, at)
            for s, rows in options.items()
            if (at := _named_header(rows, names)) is not None
        ]
        # Spaces separate only if nothing else does, since names hold them.
        for _, separator, at in sorted(found, key=lambda item: (item[1] == " ", -item[0]))[:1]:
            return _choose(separator, at + 1, options[separator][at], wanted, [])
    separator = _separator(options, decimal)
    rows = options[separator]
    width = _width(rows)
    skipped = _rows_above_data(rows, width)
    header = rows[skipped - 1] if skipped and len(rows[skipped - 1]) >= width else [""] * width
    return _choose(separator, skipped, header, wanted, rows[skipped:])


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows[::-1])).most_common(1)[0][0]


def _named_header(rows: list[list[str]], names: list[str]) -> int | None:
    """The last row near the top that holds the names, if the rows below it fit."""
    found = None
    for at, row in enumerate(rows[:30]):
        if set(names) <= set(map(_key, row)) and (
            found is None or not (row == rows[found] or any(map(is_number, row)))
        ):
            found = at
    if found is None:
        return None
    wide = [row for row in rows[found + 1 :] if "".join(row[len(rows[found]) :]).strip()]
    return found if 2 * len(wide) <= len(rows) - found - 1 else None


def _separator(options: dict[str, list[list[str]]], decimal: str | None) -> str:
    for separator, rows in options.items():
        if not rows or (_width(rows) == 1 and len(options) > 1):
            continue
        if separator == " " and not all(map(is_number, filter(None, rows[-1]))):
            continue
        pairs = [",".join(row) for row in rows if len(row) == 2]
        if (
            separator == ","
            and _width(rows) == 2
            and all(to_number(p, ",") is not None for p in pairs)
        ):
            if decimal == ",":
                break
            if decimal is None:
                raise InputError(
                    f"{pairs[0]!r} may be two columns or a decimal comma; say which with --decimal"
                )
        return separator
    return ";"


def _rows_above_data(rows: list[list[str]], width: int) -> int:
    """Up to the first full row with a number. Among labels, the header is one that never recurs."""
    full = [at for at, row in enumerate(rows) if len(row) >= width]
    for at in full:
        if any(map(is_number, rows[at])):
            while at and len(rows[at - 1]) == width and all(_key(c) in GAPS for c in rows[at - 1]):
                at -= 1
            return at
    later = {cell for row in rows[full[0] + 1 :] for cell in row}
    return full[0] + (not later & set(rows[full[0]]))


def _choose(
    separator: str, skipped: int, header: list[str], wanted: Sequence[str], rows: list[list[str]]
) -> Layout:
    keys = list(map(_key, header))
    listing = ", ".join(repr(name[:40]) for name in header[:20] if name.strip())
    known = (
        f"the columns are {listing}"
        if listing
        else f"there is no header, so give a number from 1 to {len(header)}"
    )
    columns = []
    for name in wanted:
        places = (
            [int(name) - 1]
            if name.isdecimal()
            else [k for k, key in enumerate(keys) if key == _key(name)]
        )
        places = [k for k in places if header[k].strip() == name] if len(places) > 1 else places
        if len(places) != 1 or not 0 <= places[0] < len(header):
            count = "more than one" if keys.count(_key(name)) > 1 else "no"
            raise InputError(f"it has {count} column {name!r}; {known}. A number from 1 also works")
        columns += places
    if not wanted:
        numeric = [
            k for k in range(len(header)) if any(is_number("".join(row[k : k + 1])) for row in rows)
        ]
        columns = [0] if len(header) == 1 else numeric
        if len(columns) != 1:
            raise InputError(f"choose a column with --column; {known}")
    return Layout(
        separator,
        skipped,
        [name.strip() or f"column {k + 1}" for k, name in enumerate(header)],
        columns,
    )
