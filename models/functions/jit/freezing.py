"""Copies of a user's function and its helpers that numba can take. Theirs are left as they are."""

import builtins
import contextlib
import functools
import inspect
import numbers
import types
from typing import Any

import numba
import numpy as np

from torchsa.models.functions.jit.captured import Capture, Node, has_attributes, is_own_function
from torchsa.models.functions.jit.inner import NO_WRAPPERS
from torchsa.models.functions.jit.watching import CONSTANT, Watching

_LONGEST_TUPLE = 1000
"""Numba's own limit, which it finds only after it has typed every item."""


class Freezer:
    """Turns the values of a `Capture` into constants, and its functions into compiled ones.

    Args:
        names: more globals for each function, which `Watching` reads.
    """

    def __init__(self, capture: Capture, names: dict[str, Any]) -> None:
        self._capture = capture
        self._names = names
        self._done: dict[Node, Any] = {}

    def function(self) -> Any:
        root = self._capture.root
        return self.attribute(root, "__call__") if has_attributes(root.value) else self(root)

    def attribute(self, node: Node, name: str) -> Any:
        return self(self._capture.attribute(node, name))

    def __call__(self, node: Node) -> Any:
        if node not in self._done:
            self._done[node] = self._frozen(node)
        return self._done[node]

    def _frozen(self, node: Node) -> Any:
        value = node.value
        parts = node.parts
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            return self(parts["py_func"])  # its own code may be stale, and checks no index
        if is_own_function(value):
            return self._function(node)
        if isinstance(value, types.MethodType) and parts:
            return self._bound(parts["its method"], [parts["self"]], {})
        if isinstance(value, functools.partial):
            leading = [parts[k] for k in range(len(value.args))]
            keywords = {name: parts[name] for name in value.keywords}
            return self._bound(parts["its function"], leading, keywords)
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, list | tuple | range):
            return self._sequence(node)
        if isinstance(value, dict):
            return _record(value)
        return _Namespace(node, self) if has_attributes(value) else value

    def _function(self, node: Node) -> Any:
        function = node.value
        code = function.__code__
        cells = {name: types.CellType() for name in code.co_freevars}
        names = {"__builtins__": builtins, "__name__": function.__module__, **self._names}
        outside = dict(node.parts)
        defaults = self(outside.pop("its defaults"))
        copy = types.FunctionType(code, names, function.__name__, defaults, tuple(cells.values()))
        copy.__kwdefaults__ = outside.pop("its keywords").value
        options = NO_WRAPPERS | {"boundscheck": True, "pipeline_class": Watching}
        result = numba.njit(copy, forceinline=node is self._capture.root, **options)
        self._done[node] = result  # before its helpers, which may call it
        for name, part in outside.items():
            if name in cells:
                cells[name].cell_contents = self(part)
            else:
                names[name] = self(part)
        return result

    def _bound(self, function: Node, leading: list[Node], keywords: dict[str, Node]) -> Any:
        """A function of the other arguments, with these as constants."""
        signature = inspect.signature(function.value)
        given = signature.bind_partial(*leading, **keywords).arguments
        constants = {"_function": self(function)}
        declared = []
        passed = []
        for name, parameter in signature.parameters.items():
            passed.append(f"_given_{name}" if name in given else name)
            if name in given:
                constants[f"_given_{name}"] = self(given[name])
            elif parameter.default is parameter.empty:
                declared.append(name)
            else:
                constants[f"_given_{name}"] = self(self._capture.node(parameter.default))
                declared.append(f"{name}=_given_{name}")
        source = f"lambda {', '.join(declared)}: _function({', '.join(passed)})"
        return numba.njit(eval(source, constants), **NO_WRAPPERS)

    def _sequence(self, node: Node) -> Any:
        """An array if possible, else a tuple. Numba takes no list, and indexes no mixed tuple."""
        values = node.value
        if not isinstance(values, tuple) and not any(hasattr(each, "_fields") for each in values):
            with contextlib.suppress(ValueError, TypeError, RuntimeError):  # it is ragged
                array = np.array(values)
                if array.dtype.kind in "bif":
                    return array
        if len(values) > _LONGEST_TUPLE:
            return list(values)  # which fails at once
        parts = list(map(self, node.parts.values())) or values
        return type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)


def _record(values: dict[Any, Any]) -> Any:
    """Numbers under names, such as ``COSTS["holding"]``. Any other dict is left to fail."""
    plain = (isinstance(k, str) and isinstance(v, numbers.Real) for k, v in values.items())
    if not values or not all(plain):
        return values
    marked = values | {CONSTANT: True}
    fields = np.dtype([(key, np.asarray(value).dtype) for key, value in marked.items()], align=True)
    return np.array([tuple(marked.values())], fields)[0]


class _Namespace(types.ModuleType):
    """Numba reads a module's attributes as constants, so any object can stand in as one."""

    def __init__(self, node: Node, freezer: Freezer) -> None:
        super().__init__(f"{type(node.value).__name__}_{id(self)}")
        self.__node = node
        self.__freezer = freezer

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__freezer.attribute(self.__node, name)
