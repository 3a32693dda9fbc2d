"""Values that hold other values, and the layout that a user's value implies."""

import bisect
import collections
import dataclasses
import enum
import itertools
import numbers
import types
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.functions.jit.dicts import entries_maker, values_getter
from torchsa.models.functions.jit.source import Place, Source, Uncompilable
from torchsa.models.functions.values.labels import LABEL, Labels
from torchsa.models.functions.values.layouts import (
    ARRAY_KINDS,
    PLAIN,
    Array,
    Label,
    Layout,
    Member,
    Misfit,
    Number,
    kind_of,
)

_LONGEST_UNROLLED = 8
"""A longer list or tuple of like parts is copied by a loop, which is quicker to compile."""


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
    def part_names(self) -> tuple[Any, ...] | None:
        """The names of the parts, or None if they have only positions."""
        return getattr(self.container, "_fields", None) if self.is_sequence else self.keys

    def names(self, stem: str) -> list[str]:
        if self.part_names is None:
            stems = [f"{stem or 'state'}[{key}]" for key in self.keys]
        else:
            stems = [f"{stem}.{label}" if stem else str(label) for label in self.part_names]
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
            if type(part) is Number and type(each) in PLAIN:  # a call would double the time
                row.append(each)
            else:
                part.pack(each, row)

    def widened(self, row: Iterator[Any]) -> Layout:
        return replace(self, parts=tuple(part.widened(row) for part in self.parts))

    @cached_property
    def _offsets(self) -> list[int]:
        return list(itertools.accumulate((part.size for part in self.parts[:-1]), initial=0))

    @property
    def _is_mixed(self) -> bool:
        return not all(type(part) is Number for part in self.parts)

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
        if self._is_mixed:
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
            source.has_mixed_dicts |= self._is_mixed
            value = source.variable(source.call(values_getter(self.keys), value))
        for index, (part, offset) in enumerate(zip(self.parts, self._offsets, strict=True)):
            part.write(source, source.variable(f"{value}[{index}]"), f"{at} + {offset}")


def _attributes(instance: Any) -> dict[str, Any]:
    """Its fields, and whatever else it has been given, but for cached properties."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    found = {each.name: getattr(instance, each.name, None) for each in fields}
    for name, value in getattr(instance, "__dict__", {}).items():
        if not isinstance(getattr(type(instance), name, None), cached_property):
            found[name] = value
    return found


def layout_of(value: Any, what: str, labels: Labels | None = None) -> Layout:
    """The layout of a user's value. It may hold labels only if given `labels` to number them."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS and value.size:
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
