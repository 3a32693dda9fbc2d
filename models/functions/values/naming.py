"""The names that a step function gives to the entries of its state and its action."""

import dis
import inspect
from typing import Any

from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Array, Layout, Number


def names_in_code(function: Any, position: int, layout: Layout, default: str) -> list[str]:
    """A name for each number in the function's argument at `position`.

    A dict and a named tuple have their own. Otherwise ``stock, coming = state`` gives them.
    """
    try:
        parameter = list(inspect.signature(function).parameters)[position]
    except (IndexError, TypeError, ValueError):
        parameter = default
    if isinstance(layout, Group) and layout.part_names is not None:
        return layout.names("")
    parts = _parts(layout)
    targets = _unpacked(function, parameter)
    if not parts or len(targets) != len(parts):
        return layout.names(parameter)
    names = []
    for index, (part, target) in enumerate(zip(parts, targets, strict=True)):
        names += part.names(f"{parameter}[{index}]" if target == "_" else target)
    return names


def _parts(layout: Layout) -> list[Layout]:
    if isinstance(layout, Array) and len(layout.shape) == 1:
        return [Number(float)] * layout.size
    return list(layout.parts) if isinstance(layout, Group) else []


def _unpacked(function: Any, parameter: str) -> list[str]:
    """The names into which a parameter is unpacked. Code typed at a prompt has only bytecode."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    instructions = list(dis.get_instructions(code)) if code else []
    for index, instruction in enumerate(instructions[1:], 1):
        loaded = instructions[index - 1].argval
        last = loaded[-1] if isinstance(loaded, tuple) and loaded else loaded
        if instruction.opname == "UNPACK_SEQUENCE" and last == parameter:
            return _stored(instructions[index + 1 :], instruction.argval)
    return []


def _stored(instructions: list[dis.Instruction], count: int) -> list[str]:
    """The names that the first instructions assign. Later Pythons fuse two into one."""
    names: list[str] = []
    for instruction in instructions:
        if len(names) >= count or not instruction.opname.startswith(("STORE_FAST", "STORE_DEREF")):
            break
        stored = instruction.argval
        names += stored if isinstance(stored, tuple) else [stored]
    return names[:count]
