"""Dicts that hold more than numbers, such as a number and an array, in compiled code.

Numba's own cannot be changed or returned. These are structures with a field for each key.
"""

import operator
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.experimental import structref

from torchsa.models.functions.jit.inner import INLINED, NO_WRAPPERS, overload

MIXED = "has mixed dicts"
"""Among a function's globals, it says whether `MixedDicts` applies."""
INFO = "keys of the info"
"""Likewise, in their order in a row."""


@structref.register
class _Entries(types.StructRef):
    pass


def _field(key: str) -> str:
    return f"key_{key.encode().hex()}"


def _real(value: Any) -> Any:
    """For compiled code: a number, or a pair of them, as real ones. An array stays as it is."""


@overload(_real, INLINED)
def _compiled_real(value: Any) -> Any:
    if isinstance(value, types.BaseTuple) and len(value) == 2:
        return lambda value: (_real(value[0]), _real(value[1]))
    if isinstance(value, types.Number | types.Boolean):
        return lambda value: value + 0.0
    return lambda value: value


@cache
def _tuple_maker(order: tuple[int, ...]) -> Any:
    """For compiled code: from values to a tuple of them in this order, with real numbers."""
    given = ", ".join(f"v{k}" for k in range(len(order)))
    made = "".join(f"real(v{k}), " for k in order)
    return numba.njit(eval(f"lambda {given}: ({made})", {"real": _real}), **INLINED)


@cache
def values_getter(keys: tuple[Any, ...]) -> Any:
    """For compiled code: from a dict to a tuple, unless `MixedDicts` has made it one already."""

    def values_of(entries: Any) -> Any:
        return tuple(entries[key] for key in keys)

    # Inlined by force, it would have numba compile its hashing again.
    @overload(values_of, NO_WRAPPERS | {"forceinline": False})
    def compiled(entries: Any) -> Any:
        items = "".join(f"entries[{key!r}], " for key in keys)
        is_tuple = isinstance(entries, types.BaseAnonymousTuple)
        return eval(f"lambda entries: {'entries' if is_tuple else f'({items})'}")

    return values_of


@cache
def entries_maker(keys: tuple[str, ...]) -> Any:
    """For compiled code: from values to a dict with these keys."""

    def make(*values: Any) -> Any:
        return dict(zip(keys, values, strict=True))

    @overload(make, INLINED)
    def compiled(*values: Any) -> Any:
        fields = list(map(_field, keys))
        names = {"new": structref.new, "kind": _Entries(sorted(zip(fields, values, strict=True)))}
        stores = "".join(f"made.{field} = values[{k}]; " for k, field in enumerate(fields))
        exec(f"def make(*values): made = new(kind); {stores}return made", names)
        return names["make"]

    return make


@overload(operator.getitem, INLINED, prefer_literal=True)
def _get(entries: Any, key: Any) -> Any:
    if isinstance(entries, _Entries) and isinstance(key, types.StringLiteral):
        return eval(f"lambda entries, key: entries.{_field(key.literal_value)}")
    return None


@overload(operator.setitem, INLINED, prefer_literal=True)
def _set(entries: Any, key: Any, value: Any) -> Any:
    names: dict[str, Any] = {}
    if isinstance(entries, _Entries) and isinstance(key, types.StringLiteral):
        exec(f"def put(entries, key, value): entries.{_field(key.literal_value)} = value", names)
    return names.get("put")


@overload(len, INLINED)
def _length(entries: Any) -> Any:
    """The number of keys in such a dict, or of fields in a record."""
    if not isinstance(entries, _Entries | types.Record):
        return None
    count = len(entries.field_dict if isinstance(entries, _Entries) else entries.fields)
    return lambda entries: count


@register_pass(mutates_CFG=False, analysis_only=False)
class MixedDicts(FunctionPass):
    """Turns ``{"depot": 3, "stores": stores}`` in a user's function into such a dict.

    A step's info that is only returned becomes a tuple, which needs no memory from the heap.
    """

    _name = "mixed_dicts"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        names = state.func_id.func.__globals__
        for block in function.blocks.values() if names[MIXED] else ():
            for assignment in list(block.find_insts(ir.Assign)):
                built = assignment.value
                items = _items(function, built)
                keys = [key for key, _ in items]
                if keys and all(isinstance(key, str) for key in keys):
                    maker = block.scope.make_temp(built.loc)
                    make = entries_maker(tuple(keys))
                    if set(keys) == set(names[INFO]) and not _is_indexed(function, built):
                        make = _tuple_maker(tuple(map(keys.index, names[INFO])))
                    found = ir.Global("dict", make, built.loc)
                    block.body.insert(0, ir.Assign(found, maker, built.loc))
                    assignment.value = ir.Expr.call(maker, [v for _, v in items], (), built.loc)
        function._definitions = ir_utils.build_definitions(function.blocks)  # noqa: SLF001
        return True


def _items(function: Any, built: Any) -> list[tuple[Any, Any]]:
    """The constant keys and the variables of ``{"a": x}`` or ``dict(a=x)``; or else none."""
    operation = getattr(built, "op", None)
    if operation == "build_map":
        return [(ir_utils.guard(ir_utils.find_const, function, k), v) for k, v in built.items]
    if operation == "call" and not built.args and not built.varkwarg:
        called = ir_utils.guard(ir_utils.get_definition, function, built.func)
        return list(built.kws) if getattr(called, "value", None) is dict else []
    return []


def _is_indexed(function: Any, built: Any) -> bool:
    """Whether the function reads or sets an entry of what it has built."""
    for block in function.blocks.values():
        indexed = [each.target for each in block.find_insts(ir.SetItem)]
        indexed += [each.value for each in block.find_exprs("getitem")]
        if any(ir_utils.guard(ir_utils.get_definition, function, x) is built for x in indexed):
            return True
    return False
