"""Numbers as spreadsheets write them: with either decimal mark, and groups of thousands."""

import re
from collections import Counter
from collections.abc import Sequence

from torchsa.core.errors import InputError

GAPS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", ".", "?"})
"""What stands for a missing number, in lower case."""
OTHER_MARK = {".": ",", ",": "."}
"""For each decimal mark, the one that may then group thousands."""

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _group_separator(decimal: str) -> str:
    """A pattern for a space of any width, an apostrophe, or the other mark."""
    return f"[ \u00a0\u202f'’{OTHER_MARK[decimal]}]"


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}({_group_separator(decimal)}\d{{3}})+"
    with_whole_part = rf"({grouped}|\d+)({mark}\d*)?"
    only_fraction = rf"{mark}\d+"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?({with_whole_part}|{only_fraction})({exponent})?", re.ASCII)


_NUMBER = {mark: _number_pattern(mark) for mark in OTHER_MARK}
_GROUP_SEPARATOR = {mark: re.compile(_group_separator(mark)) for mark in OTHER_MARK}


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is no number."""
    cell = cell.replace("−", "-")
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    ungrouped = _GROUP_SEPARATOR[decimal].sub("", cell)
    return float(ungrouped.replace(",", "."))


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return any(to_number(cell.strip(), mark) is not None for mark in OTHER_MARK)


def decimal_mark(cells: Sequence[str], rows: list[list[str]], separator: str) -> str | None:
    """From a column's cells, or failing that from the whole rows. None if no cell needs one."""
    if mark := _evident_mark(cells):
        return mark
    doubtful = next(filter(_MAYBE_THOUSANDS.fullmatch, cells), None)
    if doubtful is None:
        return None
    if mark := _evident_mark([cell.strip() for row in rows for cell in row]):
        return mark
    mark = "," if "," in doubtful else "."
    if not _is_surely_decimal(mark, cells, separator, columns=len(rows[0])):
        raise InputError(f"{doubtful!r} may hold decimals or thousands; say which with --decimal")
    return mark


def _evident_mark(cells: Sequence[str]) -> str | None:
    """The commoner mark among the cells that are numbers under only one."""
    votes = Counter(
        mark
        for cell in cells
        for mark, other in OTHER_MARK.items()
        if to_number(cell, mark) is not None and to_number(cell, other) is None
    )
    if not votes:
        return None
    [(mark, _)] = votes.most_common(1)
    return mark


def _is_surely_decimal(mark: str, cells: Sequence[str], separator: str, columns: int) -> bool:
    """For cells such as 1.250. Spreadsheets that write decimal commas separate by semicolons."""
    if mark == ",":
        return separator == ";"
    if separator == ";" and columns > 1:
        return False
    if separator == ",":
        return True
    # 873 beside 1.250 looks like thousands.
    return not any(len(cell) == 3 and cell.isdecimal() for cell in cells)
