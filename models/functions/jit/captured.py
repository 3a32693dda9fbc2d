"""What a function reads from outside its arguments: globals, closures, attributes and helpers."""

import collections
import contextlib
import dis
import functools
import hashlib
import inspect
import numbers
import random
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numba
import numpy as np
import torch

_STDLIB = sysconfig.get_path("stdlib")
_LIBRARIES = {"numpy", "scipy", "numba", "torch", "torchsa", "builtins"}
_GENERATORS = random.Random, np.random.RandomState, np.random.Generator
_PLAIN = (numbers.Number, np.generic, np.dtype, str, bytes, range, slice, types.NoneType)
"""Their `repr` tells their value."""
_SEQUENCES = list, tuple, set, frozenset, collections.deque
_FOLLOWED = types.FunctionType, staticmethod, classmethod, types.MemberDescriptorType
"""Descriptors whose reading runs none of the user's code."""


class Reference(NamedTuple):
    """A name from outside, with the attributes that follow it: ``np.random.poisson``, say."""

    path: tuple[str, ...]
    file: str
    line: int


@dataclass(eq=False)
class Node:
    """One value in a `Capture`."""

    value: Any
    stamp: Any
    """Equal for two values that are alike, if their parts and their attributes are."""
    parts: dict[Any, "Node"] = field(default_factory=dict)
    """A container's items, or what a function names."""
    attributes: dict[str, "Node"] = field(default_factory=dict)


class Capture:
    """The graph of all that a function can reach, with each value as it was when it was met.

    Compiled code is frozen from this graph alone, so it serves any function that `matches` it.
    Of an object, it holds the attributes that some function in the graph names, and those that
    the compiler has asked for, such as properties. In an installed package it holds only the
    latter, or one call of pandas would bring in all of pandas.
    """

    def __init__(self, function: Any) -> None:
        self._nodes: dict[int, Node] = {}
        self._names = {"__call__", "__getitem__", "__setitem__", "__getattr__", "__next__"}
        self.root = self.node(function)
        known = 0
        while known < len(self._nodes):
            known = len(self._nodes)
            for node in list(self._nodes.values()):
                if has_attributes(node.value) and not _is_installed(node.value):
                    self._follow_names(node)

    def attribute(self, node: Node, name: str) -> Node:
        if name not in node.attributes:
            node.attributes[name] = self.node(getattr(node.value, name))
        return node.attributes[name]

    def matches(self, function: Any) -> bool:
        return next(self._differences(function), None) is None

    def changes(self) -> list[str]:
        """The names, in the user's code, of the values that have changed since."""
        return list(dict.fromkeys(self._differences(self.root.value)))

    def functions(self) -> list[types.FunctionType]:
        return [node.value for node in self._nodes.values() if is_own_function(node.value)]

    def own_generator(self) -> Reference | None:
        """Where it names a generator that it was not given, even on a line that is seldom run."""
        for function in self.functions():
            values = _outside(function)
            for reference in _references(function.__code__):
                value = values.get(reference.path[0])
                for name in reference.path[1:]:
                    value = getattr(value, name, None) if inspect.ismodule(value) else value
                if isinstance(getattr(value, "__self__", value), _GENERATORS):
                    return reference
        return None

    def node(self, value: Any) -> Node:
        top: dict[Any, Node] = {}
        waiting = [(top, "", value)]
        while waiting:
            parts, key, value = waiting.pop()
            if id(value) not in self._nodes:
                node = self._nodes[id(value)] = Node(value, _stamp(value))
                waiting += [(node.parts, *item) for item in reversed(_parts(value).items())]
                if is_own_function(value):
                    self._names.update(_attribute_names(value.__code__))
            parts[key] = self._nodes[id(value)]
        return top[""]

    def _follow_names(self, node: Node) -> None:
        """Add an object's attributes that some function names. A property is read, but not run."""
        for name in sorted(self._names.intersection(dir(node.value)) - node.attributes.keys()):
            member = inspect.getattr_static(node.value, name, None)
            if isinstance(member, property | functools.cached_property):
                self.node(getattr(member, "fget", None) or getattr(member, "func", None))
            elif not hasattr(type(member), "__get__") or isinstance(member, _FOLLOWED):
                with contextlib.suppress(AttributeError):  # a slot may be empty
                    self.attribute(node, name)

    def _differences(self, function: Any) -> Iterator[str]:
        waiting = [(self.root, function, "its arguments or attributes")]
        compared = {}  # it keeps the values alive, and so their ids distinct
        while waiting:
            node, value, name = waiting.pop()
            if (node, id(value)) in compared:
                continue
            compared[node, id(value)] = value
            parts = _parts(value)
            if _stamp(value) != node.stamp or parts.keys() != node.parts.keys():
                yield name
                continue
            is_named = is_own_function(value) or inspect.ismethod(value)
            waiting += [(node.parts[key], parts[key], key if is_named else name) for key in parts]
            for key, attribute in node.attributes.items():
                try:
                    waiting.append((attribute, getattr(value, key), f"{name}.{key}"))
                except Exception:  # a property may raise anything
                    yield name


def is_own_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and not is_library(value)


def has_attributes(value: Any) -> bool:
    """Whether it is a user's module, class or object, whose attributes a function may read."""
    if isinstance(value, types.ModuleType):
        return not is_library(value)
    kind = value if isinstance(value, type) else type(value)
    if kind is types.SimpleNamespace:
        return True
    return not issubclass(kind, (*_PLAIN, tuple, BaseException)) and not is_library(kind)


def _parts(value: Any) -> dict[Any, Any]:
    """What it holds. A container of plain values has none, since its stamp tells them."""
    if is_own_function(value):
        defaults = {"its defaults": value.__defaults__, "its keywords": value.__kwdefaults__}
        return _outside(value) | defaults
    if isinstance(value, types.MethodType) and not is_library(value.__func__):
        return {"its method": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"its function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        return {"py_func": value.py_func}
    return {} if _is_flat(value) else _items(value)


def _items(value: Any) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    return dict(enumerate(value)) if isinstance(value, _SEQUENCES) else {}


def _is_flat(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else value
    return isinstance(value, (Mapping, *_SEQUENCES)) and all(
        issubclass(kind, _PLAIN) for kind in set(map(type, items))
    )


def _stamp(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return kind, value.shape, value.dtype, hashlib.sha1(value.tobytes()).digest()
    if isinstance(value, _PLAIN) or _is_flat(value):
        return kind, repr(_items(value) if isinstance(value, Mapping) else value)
    if is_own_function(value):
        return value.__code__, value.__code__.co_filename
    if isinstance(value, _GENERATORS):
        return repr(_generator_state(value))
    if _parts(value) or (has_attributes(value) and not isinstance(value, type)):
        return kind
    if isinstance(value, types.MethodType):  # it is a new object at each reading
        return id(value.__func__), id(value.__self__)
    return id(value)


def _is_installed(value: Any) -> bool:
    owner = value if isinstance(value, type | types.ModuleType) else type(value)
    return "-packages" in str(getattr(inspect.getmodule(owner), "__file__", ""))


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
    return file.startswith(_STDLIB) and "-packages" not in file


def _outside(function: types.FunctionType) -> dict[str, Any]:
    """The present value of each global and closure variable that it names."""
    names = {reference.path[0] for reference in _references(function.__code__)}
    namespace = function.__globals__
    found = {name: namespace[name] for name in sorted(names & namespace.keys())}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # it has not been assigned yet
            found.pop(name, None)
    return found


@functools.lru_cache(256)
def _references(code: types.CodeType) -> list[Reference]:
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
            found += _references(constant)
    return found


def _attribute_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _attribute_names(constant)


def _generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        state: Any = generator.get_state()
        return state[1].tobytes(), state[2:]
    return None if isinstance(generator, random.SystemRandom) else hash(generator.getstate())
