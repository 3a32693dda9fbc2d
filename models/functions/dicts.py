"""Dicts that hold more than numbers, such as a number and an array, in compiled code.

Numba's own cannot be changed or returned. These are structures with a field for each key.
"""

import operator
from functools import cache
from typing import Any

from numba import types
from numba.core import ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.experimental import structref
from numba.extending import overload

from torchsa.models.functions.inner import INLINED

MIXED = "has mixed dicts"
"""Among a function's globals, it says whether `MixedDicts` applies."""
REAL = "keys of real dicts"
"""Likewise, the keys of those whose numbers are made real."""


@structref.register
class _Entries(types.StructRef):
    pass


def _field(key: str) -> str:
    return f"key_{key.encode().hex()}"


def _real_type(kind: Any) -> Any:
    """Numba casts a value as it stores it in a field of this type."""
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(list(map(_real_type, kind)))
    return types.float64 if isinstance(kind, types.Number | types.Boolean) else kind


@cache
def entries_maker(keys: tuple[str, ...], real: bool = False) -> Any:
    """For compiled code: from values to a dict with these keys."""

    def make(*values: Any) -> Any:
        return dict(zip(keys, values, strict=True))

    @overload(make, jit_options=INLINED, strict=False)
    def compiled(*values: Any) -> Any:
        fields = list(map(_field, keys))
        kinds = map(_real_type, values) if real else values
        names = {"new": structref.new, "kind": _Entries(sorted(zip(fields, kinds, strict=True)))}
        stores = "".join(f"made.{field} = values[{k}]; " for k, field in enumerate(fields))
        exec(f"def make(*values): made = new(kind); {stores}return made", names)
        return names["make"]

    return make


@overload(operator.getitem, jit_options=INLINED, prefer_literal=True, strict=False)
def _get(entries: Any, key: Any) -> Any:
    if isinstance(entries, _Entries) and isinstance(key, types.StringLiteral):
        return eval(f"lambda entries, key: entries.{_field(key.literal_value)}")
    return None


@overload(operator.setitem, jit_options=INLINED, prefer_literal=True, strict=False)
def _set(entries: Any, key: Any, value: Any) -> Any:
    names: dict[str, Any] = {}
    if isinstance(entries, _Entries) and isinstance(key, types.StringLiteral):
        exec(f"def put(entries, key, value): entries.{_field(key.literal_value)} = value", names)
    return names.get("put")


@overload(len, jit_options=INLINED, strict=False)
def _length(entries: Any) -> Any:
    """Of a record too."""
    if not isinstance(entries, _Entries | types.Record):
        return None
    count = len(entries.field_dict if isinstance(entries, _Entries) else entries.fields)
    return lambda entries: count


@register_pass(mutates_CFG=False, analysis_only=False)
class MixedDicts(FunctionPass):
    """Turns ``{"depot": 3, "stores": stores}`` in a user's function into such a dict."""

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
                    found = ir.Global(
                        "dict", entries_maker(tuple(keys), set(keys) == names[REAL]), built.loc
                    )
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
