"""A compiled step's arrays, dicts and enums, on the stack. Unlike the heap, it takes no time."""

from typing import Any

import numba
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, models, register_model


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, words: Any) -> Any:
    """Room for a constant number of 64-bit words, until the function that asked returns."""
    if not isinstance(words, numba.types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, cgutils.intp_t, size=words.literal_value)
        return builder.bitcast(room, cgutils.voidptr_t)

    return numba.types.voidptr(words), generate


class _Fields(numba.types.Record):
    """A record that a tuple holds by reference. Numba cannot return its own inside one."""


@register_model(_Fields)
class _ByReference(models.RecordModel):
    def get_data_type(self) -> Any:
        return self.get_value_type()

    def as_data(self, builder: Any, value: Any) -> Any:
        return value

    from_data = as_data


def bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The code of an intrinsic that returns its first argument, a pointer, under another type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def as_fields(typing: Any, room: Any, dtype: Any) -> Any:
    """The room, as numbers under the names of a structured `dtype`."""
    record = dtype.dtype
    fields = [(name, field._asdict()) for name, field in record.fields.items()]
    return _Fields(fields, record.size, record.aligned)(room, dtype), bitcast


@intrinsic
def as_member(typing: Any, enum: Any, number: Any) -> Any:
    """The member of an `IntEnum` that has this value."""
    return enum.member_type(enum, number), lambda context, builder, signature, given: given[1]


@intrinsic
def not_none(typing: Any, value: Any) -> Any:
    """The value, under a type that cannot be None."""
    kind = value.type if isinstance(value, numba.types.Optional) else value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, kind, arguments[0])

    return kind(kind), generate
