"""What a function reads from outside its arguments: globals, closures and its helpers."""

import dis
import functools
import hashlib
import inspect
import random
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

_LIBRARIES = {"numpy", "scipy", "numba", "torch", "torchsa", "builtins"}
_GENERATORS = random.Random, np.random.RandomState, np.random.Generator
_DEPTH = 4
"""How far into objects a snapshot looks."""
_MISSING = object()


class Reference(NamedTuple):
    """A name from outside, with the attributes that follow it: ``np.random.poisson``, say."""

    path: tuple[str, ...]
    file: str
    line: int


def is_library(value: Any) -> bool:
    """Whether a function, class or module belongs to Python or to a numerical library."""
    module = value if isinstance(value, types.ModuleType) else inspect.getmodule(value)
    if isinstance(value, types.FunctionType):  # it may only have borrowed a library's name
        module = sys.modules.get(value.__globals__.get("__name__", ""))
        if getattr(module, "__dict__", None) is not value.__globals__:
            return False
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in _LIBRARIES:
        return True
    if getattr(module.__spec__, "origin", None) in ("built-in", "frozen"):
        return True
    file = getattr(module, "__file__", None) or ""
    return file.startswith(sysconfig.get_path("stdlib")) and "-packages" not in file


def outside(function: types.FunctionType) -> dict[str, Any]:
    """The present value of each global and closure variable that it names."""
    names = {reference.path[0] for reference in references(function.__code__)}
    found = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # it has not been assigned yet
            found.pop(name, None)
    return found


@functools.lru_cache(256)
def references(code: types.CodeType) -> list[Reference]:
    found = []
    open_chain = False
    for instruction in dis.get_instructions(code):
        name = instruction.opname
        if name in ("LOAD_GLOBAL", "LOAD_DEREF", "STORE_GLOBAL"):
            line = getattr(instruction.positions, "lineno", None) or code.co_firstlineno
            found.append(Reference((instruction.argval,), code.co_filename, line))
            open_chain = True
        elif open_chain and name in ("LOAD_ATTR", "LOAD_METHOD"):
            found[-1] = found[-1]._replace(path=(*found[-1].path, instruction.argval))
        elif name != "EXTENDED_ARG":
            open_chain = False
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += references(constant)
    return found


def walk(given: Any, name: str, seen: set[Any]) -> Iterator[tuple[str, Any, Reference | None]]:
    """Every value that `given` can reach, with its name, and the line that names it."""
    value = getattr(given, "py_func", given) if callable(given) else given  # of numba's own
    if isinstance(value, functools.partial):
        yield f"the arguments of {name}", (value.args, value.keywords), None
        yield from walk(value.func, name, seen)
    elif isinstance(value, types.MethodType) and not is_library(value.__func__):
        yield "self", value.__self__, None
        yield from walk(value.__self__, "self", seen)
    elif isinstance(value, types.FunctionType):
        if not is_library(value) and value not in seen:
            seen.add(value)
            yield from _walk_function(value, name, seen)
    elif not isinstance(value, types.ModuleType | type) and not is_library(type(value)):
        for owner in type(value).__mro__:
            members = {} if is_library(owner) else vars(owner)
            for member in members.values():
                member = getattr(member, "fget", getattr(member, "__func__", member))
                if isinstance(member, types.FunctionType) and member.__name__ != "__init__":
                    yield from walk(member, name, seen)


def _walk_function(
    function: types.FunctionType, name: str, seen: set[Any]
) -> Iterator[tuple[str, Any, Reference | None]]:
    yield name, function.__code__, None
    yield f"the defaults of {name}", (function.__defaults__, function.__kwdefaults__), None
    values = outside(function)
    for reference in references(function.__code__):
        first, *attributes = reference.path
        value = values.get(first, _MISSING)
        label = first
        for attribute in attributes:
            if isinstance(value, types.ModuleType):
                value = getattr(value, attribute, _MISSING)
                label += f".{attribute}"
        if value is not _MISSING:
            yield label, value, reference
            yield from walk(value, label, seen)


def snapshot(function: Any) -> list[tuple[str, Any]]:
    """Equal for two functions that have the same code, and read the same values."""
    return [(name, _summary(value, _DEPTH)) for name, value, _ in walk(function, "it", set())]


def _summary(value: Any, depth: int) -> Any:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype.str, hashlib.sha1(value.tobytes()).digest()
    if isinstance(value, int | float | complex | str | bytes | np.generic | range | None):
        return repr(value)
    if isinstance(value, types.CodeType):
        return value, value.co_filename
    if isinstance(value, types.FunctionType) and not is_library(value):
        return value.__code__  # `walk` goes into it
    if isinstance(value, _GENERATORS):
        return repr(_generator_state(value))
    if depth and isinstance(value, Mapping):
        return tuple((repr(key), _summary(each, depth - 1)) for key, each in value.items())
    if depth and isinstance(value, list | tuple | set | frozenset):
        return type(value), *(_summary(each, depth - 1) for each in value)
    owner = value if isinstance(value, type) else type(value)
    holds_data = isinstance(value, types.SimpleNamespace) or not is_library(owner)
    if depth and holds_data:
        return owner, _summary(_data(value), depth)
    return id(value)


def _data(value: Any) -> dict[str, Any]:
    """An object's or a class's attributes. No property is run."""
    found = {}
    for name in dir(value):
        member = None if name.startswith("__") else inspect.getattr_static(value, name, None)
        if isinstance(member, types.MemberDescriptorType):
            member = getattr(value, name, None)
        if member is not None and not isinstance(member, property):
            found[name] = getattr(member, "__func__", member)
    return found


def _generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        state: Any = generator.get_state()
        return state[1].tobytes(), state[2:]
    return None if isinstance(generator, random.SystemRandom) else hash(generator.getstate())


def own_generator(function: Any) -> Reference | None:
    """Where it names a generator that it was not given, even on a line that is seldom run."""
    for _, value, reference in walk(function, "it", set()):
        if reference and isinstance(getattr(value, "__self__", value), _GENERATORS):
            return reference
    return None
