"""Numbers as spreadsheets write them: either decimal mark, thousands, currencies, and brackets."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsa.core.errors import InputError

GAPS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", ".", "?"})
"""What stands for a missing number, in lower case. So do asterisks."""
OTHER_MARK = {".": ",", ",": "."}
"""For each decimal mark, the one that may then group thousands."""

_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN |= str.maketrans("−\u00a0\u202f\u2009\u3000’￥￡", "-    '¥£")
"""Full-width characters, and the variants of a minus, a space and an apostrophe."""
_CODES = (
    "AED|ARS|AUD|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|"
    "MXN|MYR|NGN|NOK|NZD|PHP|PKR|PLN|RMB|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_UNIT = (
    rf"[A-Z]{{0,3}}[$¢-¥֏؋৳฿៛₠-⃀﷼]|[%‰円元]|{_CODES}|kr\.?|zł|Kč|Ft|lei|Fr\.|Rs\.?|Rp|RM|R|руб\.?"
)
_DRESSED = re.compile(
    rf"(?P<open>[-+(]? ?)(?P<before>{_UNIT})? ?(?P<inner>[-+(]?)"
    rf"(?P<digits>[0-9.,][0-9., ']*?(?:[eE][+-]?[0-9]+)?)"
    rf"(?P<close>[-)]?) ?(?P<after>{_UNIT})?(?P<end>[-)]?)"
)
_SIGNS = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}
_LONGEST = 400
_NINES = np.array([(10**n - 1) / 10**d for n in range(2, 10) for d in range(min(n, 5))])
_GAP_CODES = np.concatenate([-_NINES, [-999.25, -32767, -32768], _NINES[_NINES >= 999]])
"""Numbers that instruments and agencies write for a gap. A price may well be 99.99."""


class Amount(NamedTuple):
    sign: int
    digits: str
    """With their marks, and any exponent."""
    unit: str


def _digits_pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = f"[ '{OTHER_MARK[decimal]}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"  # the second is Indian
    return re.compile(rf"(({grouped}|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", re.ASCII)


_DIGITS = {mark: _digits_pattern(mark) for mark in OTHER_MARK}
_UNGROUP = {mark: str.maketrans(mark, ".", f" '{other}") for mark, other in OTHER_MARK.items()}


def is_gap(cell: str) -> bool:
    return cell.strip().strip("*").casefold() in GAPS


def gap_code(values: np.ndarray) -> float | None:
    """A number such as -999, if it lies further from the rest than their range; ten times above."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    if not np.isin(ends, _GAP_CODES).any():
        return None
    rest = values[~np.isin(values, _GAP_CODES) & ~np.isnan(values)]
    if len(np.unique(rest)) < 4:
        return None
    if ends[0] < min(0, rest.min() - np.ptp(rest)):
        return float(ends[0])
    return float(ends[1]) if ends[1] > rest.max() + 10 * np.ptp(rest) else None


def amount(cell: str) -> Amount | None:
    """A cell taken apart, or None if it has the form of no number."""
    found = _DRESSED.fullmatch(cell.translate(_PLAIN).strip()) if len(cell) <= _LONGEST else None
    if found is None or (found["before"] and found["after"]):
        return None
    sign = _SIGNS.get((found["open"].strip() + found["inner"], found["close"] + found["end"]))
    unit = found["before"] or found["after"] or ""
    return None if sign is None else Amount(sign, found["digits"], unit)


def value_of(found: Amount | None, decimal: str) -> float | None:
    if found is None or not _DIGITS[decimal].fullmatch(found.digits):
        return None
    plain = found.digits.translate(_UNGROUP[decimal])
    return found.sign * float(plain) if plain.count(".") <= 1 else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_possible_marks(cell))


def as_text(cell: str) -> str:
    """The cell, with an apostrophe before it if a spreadsheet would run it as a formula."""
    if cell.lstrip()[:1] in ("=", "+", "-", "@") and cell.strip() != "-" and not is_number(cell):
        return f"'{cell}"
    return cell


def _possible_marks(cell: str) -> list[str]:
    found = amount(cell)
    return [mark for mark in OTHER_MARK if value_of(found, mark) is not None]


def decimal_mark(cells: Sequence[str], others: Sequence[str], separator: str) -> str | None:
    """The decimal mark of a column's cells, or else of the `others`. None if no cell needs one."""
    if mark := _evident_mark(cells):
        return mark
    digits = [found.digits for found in map(amount, cells) if found]
    doubtful = next(filter(_MAYBE_THOUSANDS.fullmatch, digits), None)
    if doubtful is None:
        return None
    if mark := _evident_mark(others):
        return mark
    mark = "," if "," in doubtful else "."
    if not _is_surely_decimal(mark, digits, separator, alone=not others):
        raise InputError(f"{doubtful!r} may hold decimals or thousands; say which with --decimal")
    return mark


def _evident_mark(cells: Sequence[str]) -> str | None:
    """The commoner mark among the cells that are numbers under only one."""
    votes = Counter(marks[0] for marks in map(_possible_marks, cells) if len(marks) == 1)
    return max(votes, key=lambda mark: votes[mark], default=None)


def _is_surely_decimal(mark: str, cells: Sequence[str], separator: str, alone: bool) -> bool:
    """For cells such as 1.250. Spreadsheets that write decimal commas separate by semicolons."""
    if mark == "," and separator != ";":
        return False
    if mark == "." and separator == ";" and not alone:
        return False
    if separator == ",":
        return True
    # 873 beside 1.250 looks like thousands.
    return not any(len(cell) == 3 and cell.isdecimal() for cell in cells)
