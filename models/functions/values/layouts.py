"""How a user's value, such as a state, is laid out as one row of float64.

A layout packs and unpacks values in Python, and writes the source that does so in compiled code.
"""

import enum
import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.models.functions.jit.source import Place, Source, Uncompilable
from torchsa.models.functions.jit.stack import as_member
from torchsa.models.functions.values.labels import LABEL, Labels

_WIDTHS = [bool, int, float]
PLAIN = {*_WIDTHS, np.int64, np.float64}
ARRAY_KINDS: dict[str, type] = {"b": bool, "i": int, "u": int, "f": float}


class Misfit(Exception):
    """A value has another form than its layout."""


class Layout(ABC):
    """The structure of a nested value and the kinds of its numbers, as a pytree's spec is."""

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
    def widened(self, row: Iterator[Any]) -> "Layout":
        """With each number of the kind of that in a packed `row`, if that is wider than its own."""

    @abstractmethod
    def read(self, source: Source, row: str, at: Place) -> str:
        """An expression for the value that begins at ``row[at]``."""

    @abstractmethod
    def write(self, source: Source, value: str, at: Place) -> None:
        """Lines that put the value into ``out``, from `at` on."""

    @cached_property
    def size(self) -> int:
        return len(self.kinds)

    def at_least(self, kind: type) -> "Layout":
        return self.widened(itertools.repeat(kind()))

    def text(self, column: int, number: float) -> str | None:
        """The label or the enum's member that a number in the row stands for, if any."""
        return None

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
        if type(value) not in PLAIN:
            if not isinstance(value, numbers.Real | np.bool_ | np.ndarray | Tensor):
                raise Misfit(f"{value!r} where a number belongs")
            shape = list(getattr(value, "shape", ()))
            if math.prod(shape) != 1:
                raise Misfit(f"shape {shape} where one number belongs")
            if not isinstance(value, enum.IntEnum | enum.IntFlag):
                value = value.item() if hasattr(value, "item") else float(value)
        row.append(value)

    def widened(self, row: Iterator[Any]) -> Layout:
        value = next(row)
        kind = max(self.kind, kind_of(value), key=_WIDTHS.index)
        if kind is int and isinstance(value, enum.Enum):
            return Member(int, type(value))
        return Number(kind)

    def read(self, source: Source, row: str, at: Place) -> str:
        return f"{self.kind.__name__}({row}[{at}])"

    def write(self, source: Source, value: str, at: Place) -> None:
        source.require(f"put_{self.kind.__name__}(out, {at}, {value})")


@dataclass(frozen=True)
class Member(Number):
    """An enum's member, as its value if that is a number or a flag, and else as its position."""

    of: type[enum.Enum]

    @cached_property
    def _members(self) -> list[Any] | None:
        return None if issubclass(self.of, numbers.Real | enum.Flag) else list(self.of)

    def unpack(self, rows: np.ndarray) -> list[Any]:
        return list(map(self._member, super().unpack(rows)))

    def text(self, column: int, number: float) -> str | None:
        is_place = self._members is None or 0 <= number < len(self._members)
        return getattr(self.value([number]), "name", None) if is_place and not number % 1 else None

    def _member(self, number: Any) -> Any:
        try:
            return self._members[number] if self._members else self.of(number)
        except ValueError:  # arithmetic on an IntEnum may give any number
            return number

    def pack(self, value: Any, row: list[Any]) -> None:
        if isinstance(value, self.of):
            row.append(self._members.index(value) if self._members else value.value)
        elif issubclass(self.of, numbers.Real) and not isinstance(value, enum.Enum):
            super().pack(value, row)
        else:
            raise Misfit(f"{value!r} where a member of the enum {self.of.__name__} belongs")

    def widened(self, row: Iterator[Any]) -> Layout:
        return replace(self, kind=float) if kind_of(next(row)) is float else self

    def read(self, source: Source, row: str, at: Place) -> str:
        if not issubclass(self.of, numbers.Real):
            raise Uncompilable("its state holds an enum that is no IntEnum")
        number = super().read(source, row, at)
        if source.literal:
            return number
        return source.call(as_member, source.constant(self.of), number)


@dataclass(frozen=True)
class Label(Number):
    """A string or None, as its number in the `labels`."""

    labels: Labels = field(compare=False)

    def unpack(self, rows: np.ndarray) -> list[Any]:
        return list(map(self.labels.label, rows[:, 0].tolist()))

    def text(self, column: int, number: float) -> str | None:
        return str(self.labels.label(number)) if number in self.labels else None

    def pack(self, value: Any, row: list[Any]) -> None:
        if not isinstance(value, LABEL):
            raise Misfit(f"{value!r} where a label, such as {self.labels.label(0)!r}, belongs")
        row.append(self.labels.number(value))

    def widened(self, row: Iterator[Any]) -> Layout:
        next(row)
        return self

    def read(self, source: Source, row: str, at: Place) -> str:
        raise Uncompilable("its state holds a label; an IntEnum would compile")


@dataclass(frozen=True)
class Array(Layout):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def kinds(self) -> list[type]:
        return [ARRAY_KINDS[self.dtype.kind]] * math.prod(self.shape)

    def names(self, stem: str) -> list[str]:
        return [f"{stem or 'state'}{list(index)}" for index in np.ndindex(self.shape)]

    def unpack(self, rows: np.ndarray) -> list[Any]:
        return list(rows.astype(self.dtype).reshape(-1, *self.shape))

    def pack(self, value: Any, row: list[Any]) -> None:
        array = np.asarray(value)
        if array.shape != self.shape or array.dtype.kind not in ARRAY_KINDS:
            raise Misfit(f"{value!r} where an array of shape {list(self.shape)} belongs")
        row.extend(array.ravel().tolist())

    def widened(self, row: Iterator[Any]) -> Layout:
        own = ARRAY_KINDS[self.dtype.kind]
        examples = {type(value): value for value in itertools.islice(row, self.size)}
        widest = max([own, *map(kind_of, examples.values())], key=_WIDTHS.index)
        return self if widest is own else Array(self.shape, np.dtype(widest))

    def read(self, source: Source, row: str, at: Place) -> str:
        dtype = source.constant(self.dtype)
        room = source.variable(f"on_stack({self.size})")
        flat = source.variable(f"carray({room}, {self.size}, {dtype})")
        with source.loop(self.size) as k:
            source.add(f"{flat}[{k}] = {row}[{at} + {k}]")
        return f"carray({room}, {self.shape}, {dtype})"

    def write(self, source: Source, value: str, at: Place) -> None:
        if len(self.shape) == 1:
            source.require(f"len({value}) == {self.size}")
        else:
            source.require(f"{value}.shape == {self.shape}")
            value = source.variable(f"{value}.ravel()")
        with source.loop(self.size) as k:
            Number(self.kinds[0]).write(source, f"{value}[{k}]", f"{at} + {k}")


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
    return layout.widened(iter(packed(layout, value)))
