"""Graphs in text files, with one edge a line."""

import csv
import re

from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.io.text import errors_in, lines_of

_SEPARATORS = "\t;|,"
"""In order of preference: a comma is the likeliest to be part of a name."""
_PREAMBLE_LINES = 10
"""How far down to look for a header. Below that, a node may be named like a heading."""
_HEADINGS = re.compile(
    r"(source|target|from|to|src|dst|(node|vertex|user|id)[ _]?[12ab]"
    r"|(from|to)[ _]?node[ _]?(id)?)",
    re.IGNORECASE,
)


def read_edges(file: File) -> list[tuple[str, str]]:
    """Two nodes a line, and anything after them. Comments, a title and a header are passed over."""
    with errors_in(file):
        lines = _content_lines(file)
        separator = _separator(lines)
        rows = [_first_two(text, separator) for _, text in lines]
    start = _first_edge(rows)
    edges = []
    for (number, _), row in zip(lines[start:], rows[start:], strict=True):
        if len(row) < 2 or not all(row):
            raise InputError(
                f"{file}: line {number} must hold two nodes; put # before a title or a comment"
            )
        edges.append((row[0], row[1]))
    return edges


def _content_lines(file: File) -> list[tuple[int, str]]:
    """The number and the text of each line that is neither blank nor a comment."""
    kept = []
    with open(file, "rb") as stream:
        for number, line in enumerate(lines_of(stream), 1):
            text = line.strip()
            is_blank = not text.strip(' \t,;|"')
            if not is_blank and text[0] not in "#%":
                kept.append((number, text))
    return kept


def _separator(lines: list[tuple[int, str]]) -> str:
    """The separator in the last line, since the first may be a title."""
    last = lines[-1][1] if lines else ""
    return next((separator for separator in _SEPARATORS if separator in last), " ")


def _first_two(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells[:2]]


def _first_edge(rows: list[list[str]]) -> int:
    """The row after a known header; or the first, if only numbered nodes follow some words."""
    for index, row in enumerate(rows[:_PREAMBLE_LINES]):
        if len(row) == 2 and all(_HEADINGS.fullmatch(cell) for cell in row):
            return index + 1
    numbered = [all(cell.isdecimal() for cell in row) for row in rows]
    if any(numbered[:_PREAMBLE_LINES]):
        first = numbered.index(True)
        if all(numbered[first:]):
            return first
    return 0
