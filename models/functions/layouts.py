"""How a user's value, such as a state, is laid out as one row of float64.

A layout packs and unpacks values in Python, and writes the source that does so in compiled code.
"""

import bisect
import collections
import dataclasses
import enum
import itertools
import math
import numbers
import types
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.functions.dicts import entries_maker
from torchsa.models.functions.inner import NO_WRAPPERS
from torchsa.models.functions.labels import LABEL, Labels
from torchsa.models.functions.source import Place, Source, Uncompilable
from torchsa.models.functions.stack import as_member

_WIDTHS = [bool, int, float]
_PLAIN = {*_WIDTHS, np.int64, np.float64}
_ARRAY_KINDS: dict[str, type] = {"b": bool, "i": int, "u": int, "f": float}
_LONGEST_UNROLLED = 8
"""A longer list or tuple of like parts is copied by a loop, which is quicker to compile."""


class Misfit(Exception):
    """A value has another form than its layout."""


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
        if type(value) not in _PLAIN:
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
        return (
            Member(int, type(value))
            if kind is int and isinstance(value, enum.Enum)
            else Number(kind)
        )

    def read(self, source: Source, row: str, at: Place) -> str:
        return f"{self.kind.__name__}({row}[{at}])"

    def write(self, source: Source, value: str, at: Place) -> None:
        source.require(f"put_{self.kind.__name__}(out, {at}, {value})")


@dataclass(frozen=True)
class Member(Number):
    """Of an enum: its value if it is a number or a flag, and otherwise its position."""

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
        return (
            number if source.literal else source.call(as_member, source.constant(self.of), number)
        )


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

    def widened(self, row: Iterator[Any]) -> Layout:
        own = _ARRAY_KINDS[self.dtype.kind]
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


@dataclass(frozen=True)
class Group(Layout):
    """A tuple, a named tuple, a list, a deque, a dict or a dataclass."""

    container: type
    keys: tuple[Any, ...]
    """A dict's keys, an object's attributes, or else positions."""
    parts: tuple[Layout, ...]
    maxlen: int | None = None
    """Of a deque."""

    @property
    def kinds(self) -> list[type]:
        return [kind for part in self.parts for kind in part.kinds]

    @cached_property
    def is_sequence(self) -> bool:
        return issubclass(self.container, Sequence)

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """What its parts are called, if they have names."""
        return getattr(self.container, "_fields", None) if self.is_sequence else self.keys

    def names(self, stem: str) -> list[str]:
        if self.labels is None:
            stems = [f"{stem or 'state'}[{key}]" for key in self.keys]
        else:
            stems = [f"{stem}.{label}" if stem else str(label) for label in self.labels]
        return [
            name for part, own in zip(self.parts, stems, strict=True) for name in part.names(own)
        ]

    def unpack(self, rows: np.ndarray) -> list[Any]:
        blocks = np.split(rows, self._offsets[1:], 1)
        columns = [part.unpack(block) for part, block in zip(self.parts, blocks, strict=True)]
        tuples = zip(*columns, strict=True)
        if self.maxlen is not None:
            return [self.container(values, self.maxlen) for values in tuples]
        if self.is_sequence:
            return list(map(getattr(self.container, "_make", self.container), tuples))
        dicts = [dict(zip(self.keys, values, strict=True)) for values in tuples]
        return dicts if self.container is dict else list(map(self._instance, dicts))

    def text(self, column: int, number: float) -> str | None:
        index = bisect.bisect(self._offsets, column) - 1
        return self.parts[index].text(column - self._offsets[index], number)

    def _instance(self, attributes: dict[str, Any]) -> Any:
        """As a copy is made: without ``__init__`` and ``__post_init__``, even if it is frozen."""
        instance = self.container.__new__(self.container)  # type: ignore[call-overload]
        for name, value in attributes.items():
            object.__setattr__(instance, name, value)
        return instance

    def pack(self, value: Any, row: list[Any]) -> None:
        try:
            items = value
            if not self.is_sequence and self.container is not dict:
                items = _attributes(value) if type(value) is self.container else None
            fits = len(items) == len(self.keys)
            values = [items[key] for key in self.keys]
        except (TypeError, LookupError):
            fits = False
        if not fits:
            wanted = len(self.keys) if self.is_sequence else f"keys {list(self.keys)}"
            raise Misfit(f"{value!r} where a {self.container.__name__} of {wanted} belongs")
        for part, each in zip(self.parts, values, strict=True):
            if type(part) is Number and type(each) in _PLAIN:  # a call would double the time
                row.append(each)
            else:
                part.pack(each, row)

    def widened(self, row: Iterator[Any]) -> Layout:
        return replace(self, parts=tuple(part.widened(row) for part in self.parts))

    @cached_property
    def _offsets(self) -> list[int]:
        return list(itertools.accumulate((part.size for part in self.parts[:-1]), initial=0))

    def _loops(self, source: Source) -> bool:
        is_long = self.is_sequence and len(self.parts) > _LONGEST_UNROLLED
        return is_long and not source.literal and len(set(self.parts)) == 1

    def read(self, source: Source, row: str, at: Place) -> str:
        if not issubclass(self.container, tuple | list | dict):
            raise Uncompilable(f"its state holds a {self.container.__name__}")
        if self.container is list and self._loops(source) and isinstance(self.parts[0], Number):
            place = f"{at} + k"
            return f"[{self.parts[0].read(source, row, place)} for k in range({self.size})]"
        pairs = zip(self.parts, self._offsets, strict=True)
        values = [source.variable(part.read(source, row, f"{at} + {k}")) for part, k in pairs]
        listed = "".join(f"{value}, " for value in values)
        if self.container is dict:
            return self._read_dict(source, values)
        if self.container is list and (source.literal or len(set(self.parts)) == 1):
            return f"[{listed}]"
        if self.container in (tuple, list):
            return f"({listed})"
        return f"{source.constant(self.container)}({listed})"

    def _read_dict(self, source: Source, values: list[str]) -> str:
        """Entries under names become fields, which cost no look-up and may differ in type."""
        pairs = list(zip(self.keys, values, strict=True))
        if source.literal or not all(isinstance(key, str) and key for key in self.keys):
            return "{" + ", ".join(f"{key!r}: {value}" for key, value in pairs) + "}"
        if not all(type(part) is Number for part in self.parts):
            source.has_mixed_dicts = True
            return source.call(entries_maker(self.keys), *values)
        fields = np.dtype(list(zip(self.keys, self.kinds, strict=True)), align=True)
        record = source.variable(f"as_fields(on_stack({self.size}), {source.constant(fields)})")
        for key, value in pairs:
            source.add(f"{record}[{key!r}] = {value}")
        return record

    def write(self, source: Source, value: str, at: Place) -> None:
        source.require(f"len({value}) == {len(self.keys)}")
        if self._loops(source):
            part = self.parts[0]
            with source.loop(len(self.parts)) as k:
                part.write(source, source.variable(f"{value}[{k}]"), f"{at} + {k} * {part.size}")
            return
        if self.container is dict:
            source.has_mixed_dicts |= not all(type(part) is Number for part in self.parts)
            value = source.variable(source.call(_getter(self.keys), value))
        for index, (part, offset) in enumerate(zip(self.parts, self._offsets, strict=True)):
            part.write(source, source.variable(f"{value}[{index}]"), f"{at} + {offset}")


@cache
def _getter(keys: tuple[Any, ...]) -> Any:
    """From a dict to a tuple. Inlined by force, it would have numba compile its hashing again."""
    items = "".join(f"values[{key!r}], " for key in keys)
    return numba.njit(eval(f"lambda values: ({items})"), forceinline=False, **NO_WRAPPERS)


def _attributes(instance: Any) -> dict[str, Any]:
    """Its fields, and whatever else it has been given, but for cached properties."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    found = {each.name: getattr(instance, each.name, None) for each in fields}
    for name, value in getattr(instance, "__dict__", {}).items():
        if not isinstance(getattr(type(instance), name, None), cached_property):
            found[name] = value
    return found


def layout_of(value: Any, what: str, labels: Labels | None = None) -> Layout:
    """Without `labels`, in which to number them, a value may hold none."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS and value.size:
        return Array(value.shape, value.dtype) if value.ndim else layout_of(value.item(), what)
    if labels is not None and isinstance(value, enum.Enum):
        return Member(kind_of(value) if isinstance(value, numbers.Real) else int, type(value))
    if labels is not None and isinstance(value, LABEL):
        labels.number(value)
        return Label(float, labels)
    if isinstance(value, numbers.Real | np.bool_):
        return Number(kind_of(value))
    container = type(value)
    items: dict[Any, Any] = {}
    if isinstance(value, Mapping) and all(isinstance(key, str | int | enum.Enum) for key in value):
        container = dict
        items = dict(value)
    elif isinstance(value, tuple | list | collections.deque):
        items = dict(enumerate(value))
    elif dataclasses.is_dataclass(container) or container is types.SimpleNamespace:
        items = _attributes(value)
    if not items:
        raise InputError(
            f"{what} holds {value!r}; it must be made of numbers{' and labels' * bool(labels)}, in "
            "tuples, lists, deques, dicts, dataclasses or NumPy arrays that are never empty and "
            "keep their size"
        )
    parts = tuple(layout_of(part, what, labels) for part in items.values())
    maxlen = value.maxlen if isinstance(value, collections.deque) else None
    return Group(container, tuple(items), parts, maxlen)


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
