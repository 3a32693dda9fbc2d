"""Telling a table's rows from comments among them, and from notes under them."""

import re

from torchsa.models.csv.header import is_value
from torchsa.models.csv.layout import Layout, is_empty
from torchsa.models.csv.numbers import is_gap

TOTAL = re.compile(r"((grand )?totals?|sum(me)?|gesamt|average|mean|median|mittelwert):?", re.I)
_MOST_NOTES = 200

Lines = list[tuple[list[str], int]]
"""Rows, each with its line in the file."""


def is_comment(row: list[str], layout: Layout) -> bool:
    """Whether a row is a ``#`` comment. ``#N/A`` is a cell, as ``#ff0000`` is among labels."""
    pattern = r"\s*#+( |[a-z])" if layout.begins_with_values else r"\s*#+ \D"
    return bool(row and re.match(pattern, row[0]))


def notes_begin(rows: Lines, layout: Layout) -> int:
    """Where the rows begin that are notes, if no more data follow. Empty ones are among them."""
    at = len(rows)
    while at and (is_empty(rows[at - 1][0]) or is_note(rows[at - 1][0], layout, is_apart=True)):
        at -= 1
        if len(rows) - at > _MOST_NOTES:
            return len(rows)
    while at < len(rows) and not (is_empty(rows[at][0]) or is_note(rows[at][0], layout)):
        at += 1
    return at


def is_note(row: list[str], layout: Layout, is_apart: bool = False) -> bool:
    """Whether a row is a footnote: words where the table has values, or alone on their line.

    Args:
        is_apart: whether an empty line stands between it and the table.
    """
    first = row[0].strip()
    if not any(map(str.isalpha, first)) or is_gap(first) or TOTAL.fullmatch(first):
        return False
    is_alone = not "".join(row[1:]).strip()
    is_short = len(row) <= max(layout.columns + layout.others)
    if is_alone and len(layout.header) > 1 and (is_short or is_apart):
        return not is_value(first)
    is_out_of_place = layout.begins_with_values and (is_apart or 0 not in layout.columns)
    return is_out_of_place and not first[0].isdecimal() and not is_value(first)
