"""Probabilities as text. Their shortest exact forms would take longer than the filter."""

from typing import Any

import numpy as np
import pyarrow as pa

from torchsa.numerics.compiling import compiled

_DIGITS = 14
_WIDEST = _DIGITS + 8
"""With the mark, an exponent such as e-308, and a separator."""
_ZERO = ord("0")
_PAIRS = np.frombuffer("".join(f"{k:02}" for k in range(100)).encode(), np.uint8)
_POWERS = 10.0 ** np.arange(300)


def probability_cells(table: np.ndarray, separator: str, decimal: str) -> Any:
    """For each row of `table`, one Arrow string of its entries, to 14 decimals. NaN is empty.

    Those below 0.001 get an exponent. The `separator` is one ASCII character, and not the mark.
    """
    text = np.empty(table.size * _WIDEST, np.uint8)
    ends = np.zeros(len(table) + 1, np.int32)
    _fill(np.ascontiguousarray(table, np.float64), ord(separator), ord(decimal), text, ends)
    return pa.StringArray.from_buffers(len(table), pa.py_buffer(ends), pa.py_buffer(text))


@compiled
def _fill(table: np.ndarray, separator: int, mark: int, text: np.ndarray, ends: np.ndarray) -> None:
    at = 0
    for row in range(len(table)):
        for column in range(table.shape[1]):
            if column:
                text[at] = separator
                at += 1
            value = table[row, column]
            if value != value:
                continue
            value = min(value, 1.0) if value > 1e-290 else 0.0
            exponent = int(-np.log10(value)) + 1 if 0 < value < 1e-3 else 0
            digits = np.uint64(min(value * _POWERS[exponent], 9.99999999999998) * 10**_DIGITS + 0.5)
            for place in range(at + _DIGITS, at, -2):
                pair = digits % np.uint64(100) * np.uint64(2)
                digits //= np.uint64(100)
                text[place] = _PAIRS[pair]
                text[place + 1] = _PAIRS[pair + np.uint64(1)]
            text[at] = _ZERO + digits
            text[at + 1] = mark
            at += _DIGITS + 2
            if exponent:
                text[at] = ord("e")
                text[at + 1] = ord("-")
                at += 2
                for power in 100, 10, 1:
                    if exponent >= power:
                        text[at] = _ZERO + exponent // power % 10
                        at += 1
        ends[row + 1] = at
