"""Results as tables, in plain text and in HTML."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Its cells are text, never markup. Without a header it is a list of facts."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    """For a page."""

    def as_text(self) -> str:
        rows = [list(map(one_line, row)) for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        justify = str.rjust if self.header else str.ljust
        lines = (
            "  ".join([name.ljust(widths[0]), *map(justify, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        )
        return "\n".join(lines)

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left", *["right" if self.header else "left"] * (len(cells) - 1)]
            tagged = (
                f'<{tag} style="text-align:{side}">{html.escape(one_line(cell))}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        return (
            f"<table>{head}<tbody>{''.join(line(row, 'td') for row in self.rows)}</tbody></table>"
        )


class Tabulated:
    """A result that prints as its `tables`, and shows as them in a notebook."""

    def tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_of(self.tables())

    def _repr_html_(self) -> str:
        return "\n".join(table.as_html() for table in self.tables() if table.rows)


def text_of(tables: Iterable[Table]) -> str:
    return "\n\n".join(table.as_text() for table in tables if table.rows)


def one_line(text: str) -> str:
    """A user's name, without the characters that would break a line or steer a terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def with_error(value: float, error: float, sign: str = "") -> str:
    """To the second digit of the error."""
    if not math.isfinite(value) or error <= 1e-9 * abs(value):
        return f"{value:{sign}.6g}"
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    return f"{value:{sign}.{decimals}f} ± {error:.{decimals}f}"
