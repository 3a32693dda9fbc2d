"""How a user's value, such as a state, is laid out as one row of float64.

A layout packs and unpacks values in Python, and writes the source that does so in compiled code.
"""

import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.functions.inner import NO_WRAPPERS

_WIDTHS = [bool, int, float]
_PLAIN = {*_WIDTHS, np.int64, np.float64}
_ARRAY_KINDS: dict[str, type] = {"b": bool, "i": int, "u": int, "f": float}


class Misfit(Exception):
    """A value has another form than its layout."""


class Source:
    """The lines of a function for numba, and the constants that they name."""

    def __init__(self, literal: bool) -> None:
        self.literal = literal
        """Whether a dict and a mixed list are built as Python writes them, which is slower."""
        self.lines: list[str] = []
        self.constants: dict[str, Any] = {}
        self._count = itertools.count()

    def constant(self, value: Any) -> str:
        name = f"constant_{next(self._count)}"
        self.constants[name] = value
        return name

    def variable(self, expression: str) -> str:
        name = f"value_{next(self._count)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def require(self, condition: str) -> None:
        self.lines.append(f"if not ({condition}): return 1")


class Layout(ABC):
    @property
    @abstractmethod
    def kinds(self) -> list[type]:
        """bool, int or float, for each number in the row."""

    @abstractmethod
    def names(self, stem: str) -> list[str]:
        """One for each number, given the name of the whole, which may be empty."""

    @abstractmethod
    def unpack(self, rows: np.ndarray) -> list[Any]:
        """A new value for each of ``[rows, size]``."""

    @abstractmethod
    def pack(self, value: Any, row: list[Any]) -> None:
        """Append the value's numbers, or raise `Misfit`."""

    @abstractmethod
    def widened(self, kinds: Iterator[type]) -> "Layout":
        """With each number of the given kind, if that is wider than its own."""

    @abstractmethod
    def read(self, source: Source, row: str, at: int) -> str:
        """An expression for the value that begins at ``row[at]``."""

    @abstractmethod
    def write(self, source: Source, value: str, at: int) -> None:
        """Lines that put the value into ``out``, from `at` on."""

    @cached_property
    def size(self) -> int:
        return len(self.kinds)

    def at_least(self, kind: type) -> "Layout":
        return self.widened(itertools.repeat(kind))

    def value(self, row: Any) -> Any:
        return self.unpack(np.array([row], float))[0]


@dataclass(frozen=True)
class Number(Layout):
    kind: type

    @property
    def kinds(self) -> list[type]:
        return [self.kind]

    def names(self, stem: str) -> list[str]:
        return [stem]

    def unpack(self, rows: np.ndarray) -> list[Any]:
        return rows[:, 0].astype(self.kind).tolist()

    def pack(self, value: Any, row: list[Any]) -> None:
        if type(value) not in _PLAIN:
            if not isinstance(value, numbers.Real | np.bool_ | np.ndarray | Tensor):
                raise Misfit(f"{value!r} where a number belongs")
            shape = list(getattr(value, "shape", ()))
            if math.prod(shape) != 1:
                raise Misfit(f"shape {shape} where one number belongs")
            value = value.item() if hasattr(value, "item") else float(value)
        row.append(value)

    def widened(self, kinds: Iterator[type]) -> Layout:
        return Number(max(self.kind, next(kinds), key=_WIDTHS.index))

    def read(self, source: Source, row: str, at: int) -> str:
        return f"{self.kind.__name__}({row}[{at}])"

    def write(self, source: Source, value: str, at: int) -> None:
        source.require(f"put_{self.kind.__name__}(out, {at}, {value})")


@dataclass(frozen=True)
class Array(Layout):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def kinds(self) -> list[type]:
        return [_ARRAY_KINDS[self.dtype.kind]] * int(np.prod(self.shape))

    def names(self, stem: str) -> list[str]:
        return [f"{stem or 'state'}{list(index)}" for index in np.ndindex(self.shape)]

    def unpack(self, rows: np.ndarray) -> list[Any]:
        return list(rows.astype(self.dtype).reshape(-1, *self.shape))

    def pack(self, value: Any, row: list[Any]) -> None:
        array = np.asarray(value)
        if array.shape != self.shape or array.dtype.kind not in _ARRAY_KINDS:
            raise Misfit(f"{value!r} where an array of shape {list(self.shape)} belongs")
        row.extend(array.ravel().tolist())

    def widened(self, kinds: Iterator[type]) -> Layout:
        own = self.kinds[0]
        widest = max([own, *itertools.islice(kinds, self.size)], key=_WIDTHS.index)
        return self if widest is own else Array(self.shape, np.dtype(widest))

    def read(self, source: Source, row: str, at: int) -> str:
        dtype = source.constant(self.dtype)
        room = source.variable(f"on_stack({self.size})")
        flat = source.variable(f"carray({room}, {self.size}, {dtype})")
        source.lines.append(f"for k in range({self.size}): {flat}[k] = {row}[{at} + k]")
        return f"carray({room}, {self.shape}, {dtype})"

    def write(self, source: Source, value: str, at: int) -> None:
        if len(self.shape) == 1:
            source.require(f"len({value}) == {self.size}")
        else:
            source.require(f"{value}.shape == {self.shape}")
            value = source.variable(f"{value}.ravel()")
        source.lines.append(f"for k in range({self.size}):")
        put = f"put_{self.kinds[0].__name__}(out, {at} + k, {value}[k])"
        source.lines.append(f"    if not {put}: return 1")


@dataclass(frozen=True)
class Group(Layout):
    """A tuple, a named tuple, a list or a dict."""

    container: type
    keys: tuple[Any, ...]
    """A dict's keys, or else positions."""
    parts: tuple[Layout, ...]

    @property
    def kinds(self) -> list[type]:
        return [kind for part in self.parts for kind in part.kinds]

    def names(self, stem: str) -> list[str]:
        labels = self.keys if self.container is dict else getattr(self.container, "_fields", None)
        if labels is None:
            stems = [f"{stem or 'state'}[{key}]" for key in self.keys]
        else:
            stems = [f"{stem}.{label}" if stem else str(label) for label in labels]
        return [
            name for part, own in zip(self.parts, stems, strict=True) for name in part.names(own)
        ]

    def unpack(self, rows: np.ndarray) -> list[Any]:
        blocks = np.split(rows, self._starts(0)[1:], 1)
        columns = [part.unpack(block) for part, block in zip(self.parts, blocks, strict=True)]
        tuples = zip(*columns, strict=True)
        if self.container is dict:
            return [dict(zip(self.keys, values, strict=True)) for values in tuples]
        return list(map(getattr(self.container, "_make", self.container), tuples))

    def pack(self, value: Any, row: list[Any]) -> None:
        try:
            fits = len(value) == len(self.keys)
            values = [value[key] for key in self.keys]
        except (TypeError, LookupError):
            fits = False
        if not fits:
            wanted = f"keys {list(self.keys)}" if self.container is dict else len(self.keys)
            raise Misfit(f"{value!r} where a {self.container.__name__} of {wanted} belongs")
        for part, each in zip(self.parts, values, strict=True):
            if type(part) is Number and type(each) in _PLAIN:  # a call would double the time
                row.append(each)
            else:
                part.pack(each, row)

    def widened(self, kinds: Iterator[type]) -> Layout:
        return replace(self, parts=tuple(part.widened(kinds) for part in self.parts))

    def _starts(self, at: int) -> list[int]:
        return list(itertools.accumulate((part.size for part in self.parts[:-1]), initial=at))

    def read(self, source: Source, row: str, at: int) -> str:
        starts = self._starts(at)
        values = [part.read(source, row, k) for part, k in zip(self.parts, starts, strict=True)]
        listed = "".join(f"{value}, " for value in values)
        if self.container is dict:
            return self._read_dict(source, values)
        if self.container is list and (source.literal or len(set(self.parts)) == 1):
            return f"[{listed}]"
        if self.container in (tuple, list):
            return f"({listed})"
        return f"{source.constant(self.container)}({listed})"

    def _read_dict(self, source: Source, values: list[str]) -> str:
        """Numbers under names become a record, whose fields cost no look-up."""
        named = all(isinstance(key, str) and key for key in self.keys)
        pairs = list(zip(self.keys, values, strict=True))
        if source.literal or not named or not all(isinstance(p, Number) for p in self.parts):
            return "{" + ", ".join(f"{key!r}: {value}" for key, value in pairs) + "}"
        fields = np.dtype(list(zip(self.keys, self.kinds, strict=True)), align=True)
        record = source.variable(f"as_fields(on_stack({self.size}), {source.constant(fields)})")
        source.lines += [f"{record}[{key!r}] = {value}" for key, value in pairs]
        return record

    def write(self, source: Source, value: str, at: int) -> None:
        source.require(f"count({value}) == {len(self.keys)}")
        if self.container is dict:
            value = source.variable(f"{source.constant(_getter(self.keys))}({value})")
        for index, (part, start) in enumerate(zip(self.parts, self._starts(at), strict=True)):
            part.write(source, source.variable(f"{value}[{index}]"), start)


@cache
def _getter(keys: tuple[Any, ...]) -> Any:
    """From a dict to a tuple. Inlined by force, it would have numba compile its hashing again."""
    items = "".join(f"values[{key!r}], " for key in keys)
    return numba.njit(eval(f"lambda values: ({items})"), forceinline=False, **NO_WRAPPERS)


def layout_of(value: Any, what: str) -> Layout:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS and value.size:
        return Array(value.shape, value.dtype) if value.ndim else layout_of(value.item(), what)
    if isinstance(value, numbers.Real | np.bool_):
        return Number(kind_of(value))
    if isinstance(value, Mapping) and value and all(type(key) in (str, int) for key in value):
        return Group(dict, tuple(value), tuple(layout_of(part, what) for part in value.values()))
    if isinstance(value, tuple | list) and value:
        parts = tuple(layout_of(part, what) for part in value)
        return Group(type(value), tuple(range(len(value))), parts)
    raise InputError(
        f"{what} holds {value!r}; it must be made of numbers, in tuples, lists, dicts or NumPy "
        "arrays that are never empty and keep their size. Number any labels"
    )


def kind_of(number: Any) -> type:
    if isinstance(number, bool | np.bool_):
        return bool
    return int if isinstance(number, numbers.Integral) else float


def packed(layout: Layout, value: Any) -> list[Any]:
    row: list[Any] = []
    layout.pack(value, row)
    return row


def rows_of(layout: Layout, values: Sequence[Any]) -> np.ndarray:
    return np.array([packed(layout, value) for value in values], float) + 0.0


def fitted(layout: Layout, value: Any) -> Layout:
    """The layout, widened to hold this value too. A whole number that turns real stays real."""
    return layout.widened(map(kind_of, packed(layout, value)))
