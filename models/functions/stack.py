"""A compiled step's arrays and dicts, on the stack. Unlike the heap, it takes no time."""

from typing import Any

import numba
from numba.core import cgutils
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


@intrinsic
def as_fields(typing: Any, room: Any, dtype: Any) -> Any:
    """The room, as numbers under the names of a structured `dtype`."""
    record = dtype.dtype
    fields = [(name, field._asdict()) for name, field in record.fields.items()]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return _Fields(fields, record.size, record.aligned)(room, dtype), generate
