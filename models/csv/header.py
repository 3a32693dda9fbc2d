"""Telling the header of a table from its titles, its units and its data."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from torchsa.models.csv.numbers import amount, is_gap, is_number
from torchsa.models.csv.times import readings_of

Rows = list[list[str]]

HEADER_ROWS = 30
"""A header is sought below at most this many rows of titles and notes."""
_BAD_NUMBER = re.compile(r"^[-+]?([\d#]\S*|(?i:inf|infinity|∞))$|\b\d+[.,]\d")
"""Alone in its row under a name, such a cell is likelier a slip than a name or a unit."""


def key(name: str) -> str:
    """A name as it is compared: without regard to case or spacing."""
    return " ".join(name.split()).casefold()


def width_of(rows: Rows) -> int:
    """The commonest number of cells. Later rows settle a tie, since titles come first."""
    [(width, _)] = Counter(map(len, reversed(rows))).most_common(1)
    return width


@lru_cache(1024)
def is_value(cell: str) -> bool:
    """A number or a date."""
    return is_number(cell) or bool(readings_of(cell))


def named_position(rows: Rows, names: list[str]) -> int | None:
    """The last row near the top that holds the names."""
    found = None
    for position, row in enumerate(rows[:HEADER_ROWS]):
        if not set(names) <= set(map(key, row)):
            continue
        if found is None or (row != rows[found] and not any(map(is_number, row))):
            found = position
    return found


def guessed_position(rows: Rows) -> tuple[int | None, int]:
    """The header's row if there is one, and the first row after it that may be data.

    Data begin at the first full row with a number. Among labels, the header never recurs.
    """
    width = width_of(rows)
    full = [position for position, row in enumerate(rows) if len(row) >= width]
    first = next((at for at in full if _holds_number(rows[at:])), None)
    if first is None:
        later_cells = {cell for row in rows[full[0] + 1 :] for cell in row}
        is_header = later_cells.isdisjoint(rows[full[0]])
        return (full[0], full[0] + 1) if is_header else (None, full[0])
    if _is_pandas_header(rows[first], rows[first + 1 :]):
        return first, first + 1
    while first and len(rows[first - 1]) == width and _is_data_with_gaps(rows[first - 1]):
        first -= 1
    top = first
    while top and len(rows[top - 1]) >= width:
        top -= 1
    if top == first:  # a header that is one cell short may stand over row names
        return (first - 1 if first and len(rows[first - 1]) == width - 1 else None), first
    while first > top + 1 and _is_slip(rows[first - 1]):
        first -= 1
    above = range(top if width > 1 else max(top, first - 1), first)
    return max(above, key=lambda at: sum(bool(cell.strip()) for cell in rows[at])), first


def _holds_number(rows: Rows) -> bool:
    """Whether the first row does. ``R0`` is a name, unless the cells under it are in rand too."""
    for k, cell in enumerate(rows[0]):
        found = amount(cell) if is_number(cell) else None
        if found and not (found.unit.isalpha() and cell.strip().isalnum() and rows[1:]):
            return True
        if found and any(found.unit in "".join(row[k : k + 1]) for row in rows[1:]):
            return True
    return False


def _is_data_with_gaps(row: list[str]) -> bool:
    return all(is_gap(cell) or readings_of(cell) for cell in row)


def _is_slip(row: list[str]) -> bool:
    return len(row) == 1 and bool(_BAD_NUMBER.search(row[0].strip()))


def numbered_from(row: list[str]) -> int | None:
    """Where the names 0, 1, ... begin that pandas gives to columns that have none."""
    cells = [cell.strip() for cell in row]
    for start in range(min(len(cells), 8)):
        if cells[start:] == list(map(str, range(len(cells) - start))):
            return start
    return None


def _is_pandas_header(row: list[str], below: Rows) -> bool:
    """Before the numbered names stands an empty cell, or the name of an index of values."""
    start = numbered_from(row)
    if not start or any(map(is_value, row[:start])):
        return False
    return not row[0].strip() or all(is_value(each[0]) for each in below[:10])


def unit_rows(rows: Rows, columns: Sequence[int]) -> int:
    """How many of the rows under the names still belong to the header, as units or sub-headings."""
    first = next((at for at, row in enumerate(rows[:HEADER_ROWS]) if _holds_values(row)), 0)
    if not first:
        return 0
    data = rows[first:]
    numeric = [k for k in range(width_of(data)) if is_numeric([row[k : k + 1] for row in data])]
    for at, row in enumerate(rows[:first]):
        cells = dict(enumerate(cell.strip() for cell in row))
        chosen = [cells.get(k, "") for k in columns]
        has_text = any(not is_gap(cells.get(k, "")) for k in numeric)
        has_gap = any(is_gap(cell) and cell not in ("", "-") for cell in chosen)
        labels = {(k, cell.strip()) for each in data for k, cell in enumerate(each) if cell.strip()}
        if not has_text or has_gap or _is_slip(row) or not labels.isdisjoint(cells.items()):
            return at
    return first


def _holds_values(row: list[str]) -> bool:
    """Whether a row has a number or a date. (1), (2), ... only number the columns."""
    numbering = [f"({k + 1})" for k in range(len(row))]
    return any(map(is_value, row)) and (len(row) == 1 or list(map(str.strip, row)) != numbering)


def is_numeric(column: Rows) -> bool:
    cells = [row[0] for row in column[:20] if row and not is_gap(row[0])]
    return 2 * sum(map(is_value, cells)) > len(cells)
