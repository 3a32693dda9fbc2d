"""Observations as analysts hold them: in pandas, with gaps of any kind, or as text labels."""

import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.errors import InputError

MOST_LABELS = 1000
"""A column with more is most likely one of numbers or of names, chosen by mistake."""


def as_array(given: Any, name: str, labels: Sequence[str] | None = None) -> Any:
    """Numbers, with NaN for None and pandas' NA. With `labels`, text becomes its position there."""
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.filled(given.astype(float), np.nan)
    if hasattr(given, "iloc") and given.ndim == 2:
        columns = [as_array(cells, f"column {key!r}", labels) for key, cells in given.items()]
        return np.stack(columns, 1) if columns else np.empty((len(given), 0))
    is_array = hasattr(given, "dtype") or isinstance(given, list | tuple)
    cells = _cells(given) if is_array else None
    if cells is None:
        return given
    if cells.dtype.kind not in "OUSMm":
        return cells
    codes = {normal_form(label): code for code, label in enumerate(labels or [])}
    values = [_number(cell, name, codes) for cell in cells.astype(object).flat]
    if cells.dtype.kind in "Mm":
        raise _not_numbers(name, cells.flat[0])
    return np.array(values, float).reshape(cells.shape)


def labels_in(given: Any) -> list[str] | None:
    """The sorted labels in one or several sequences, or None if they hold no text."""
    if _is_several(given):
        found = {label for part in given for label in labels_in(part) or []}
        return sorted(found, key=_by_number_then_text) or None
    cells = _cells(given)
    if cells is None or cells.dtype.kind not in "OU":
        return None
    return alphabet(cell for cell in cells.flat if isinstance(cell, str)) or None


def alphabet(cells: Iterable[str]) -> list[str]:
    """The distinct labels, in order. Any that differ only in case or punctuation get a warning."""
    labels = sorted(set(map(normal_form, set(cells))), key=_by_number_then_text)
    if len(labels) > MOST_LABELS:
        raise InputError(
            f"the column has {len(labels):,} different labels; the limit is {MOST_LABELS:,}"
        )
    warn_of_lookalikes(labels, "labels", "symbols")
    return labels


def warn_of_lookalikes(names: Iterable[Any], what: str, counted: str) -> None:
    plain: dict[str, str] = {}
    for label in (name for name in names if isinstance(name, str)):
        key = " ".join(label.casefold().strip(".,;: ").split())
        if len(key) > 1 and plain.setdefault(key, label) != label:
            warnings.warn(
                f"the {what} {plain[key]!r} and {label!r} count as two {counted}; if they are "
                "one, spell them alike",
                stacklevel=2,
            )
            return


def time_order(times: np.ndarray, sequences: np.ndarray, name: str) -> np.ndarray:
    """The rows by sequence, and then by time. Ties get a warning, if any row has to move."""
    by_time = times.argsort(kind="stable")
    order = by_time[sequences[by_time].argsort(kind="stable")]
    goes_on = np.diff(sequences[order]) == 0
    ties = times[order[1:]] == times[order[:-1]]
    if (ties & goes_on).any() and (np.diff(order)[goes_on] < 0).any():
        warnings.warn(
            f"times repeat in {name}, so sorting by it may shuffle rows together; give a time that "
            "is whole, with its date, or the ids of the sequences (--id)",
            stacklevel=2,
        )
    return order


def normal_form(label: str) -> str:
    """An accent may be a character of its own, or part of its letter."""
    return unicodedata.normalize("NFC", label)


def check_index(given: Any) -> None:
    """Warn of a pandas index of times that does not rise."""
    for part in given if _is_several(given) else [given]:
        index = getattr(part, "index", None) if hasattr(part, "iloc") else None
        if hasattr(index, "quarter") and not index.dropna().is_monotonic_increasing:  # type: ignore[union-attr]
            warnings.warn(
                "the index of times is out of order, and the rows are taken as they stand; call "
                "sort_index() to put the earliest first",
                stacklevel=2,
            )
            return


def check_column(column: np.ndarray, name: str, rows: int) -> None:
    """Ids and times must be there for every row."""
    if column.shape != (rows,):
        raise InputError(f"{name} must have one entry for each of the {rows} rows")
    cells = column.tolist()
    if any(map(_is_missing, set(cells))):
        row = list(map(_is_missing, cells)).index(True)
        raise InputError(f"{name} is missing in row {row}; fill it in")


def numbered(names: Iterable[Any], numbers: dict[Any, int]) -> np.ndarray:
    """The number of each name. Those that `numbers` lacks are added to it, in their order."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)


def _is_several(given: Any) -> bool:
    return bool(isinstance(given, list | tuple) and given and np.ndim(given[0]))


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or cell != cell


def _cells(given: Any) -> np.ndarray | None:
    """None for a tensor, or if it is ragged. In a list, NaN beside text must not become "nan"."""
    if isinstance(given, Tensor):
        return None
    try:
        cells = np.asarray(given)
    except (ValueError, TypeError, RuntimeError):
        return None
    is_text_list = cells.dtype.kind == "U" and isinstance(given, list | tuple)
    return np.array(given, object) if is_text_list else cells


def _number(cell: Any, name: str, codes: dict[str, int]) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return math.nan
    if isinstance(cell, str) and codes:
        if normal_form(cell) not in codes:
            raise InputError(f"{cell!r} is not among the model's labels; fit data that hold it")
        return codes[normal_form(cell)]
    if not isinstance(cell, numbers.Number | np.bool_) or isinstance(cell, complex):
        raise _not_numbers(name, cell)
    if codes and cell == cell:
        raise InputError(f"{name} mixes labels with the number {cell}; make them all text")
    return float(cell)  # type: ignore[arg-type]


def _not_numbers(name: str, cell: Any) -> InputError:
    fix = "drop it, or make it the index with set_index"
    if isinstance(cell, str):
        fix = "drop it, convert it to numbers, or for labels use the emission 'categorical'"
    return InputError(f"{name} holds {cell!r}, which is no number; {fix}")


def _by_number_then_text(label: str) -> tuple[float, str]:
    return float(label) if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?", label) else 0, label
