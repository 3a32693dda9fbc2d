"""Copies of a user's function and its helpers that numba can take. Theirs are left as they are."""

import builtins
import functools
import inspect
import numbers
import types
from typing import Any

import numba
import numpy as np

from torchsa.models.functions.captured import is_library, outside
from torchsa.models.functions.inner import NO_WRAPPERS


class Freezer:
    """Turns what a function reads from outside into constants, and its helpers into compiled ones.

    Attributes:
        files: those of the functions that it has met.
    """

    def __init__(self) -> None:
        self.files: set[str] = set()
        self._done: dict[int, tuple[Any, Any]] = {}

    def callable(self, function: Any) -> Any:
        if not isinstance(function, types.FunctionType | types.MethodType | functools.partial):
            function = getattr(function, "py_func", function.__call__)
        return self(function)

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._done:
            self._done[id(value)] = value, self._frozen(value)
        return self._done[id(value)][1]

    def _frozen(self, value: Any) -> Any:
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            return self(value.py_func)  # its own code may be stale, and checks no index
        if isinstance(value, types.FunctionType):
            return value if is_library(value) else self._function(value)
        if isinstance(value, types.MethodType) and not is_library(value.__func__):
            return self._bound(value.__func__, [value.__self__], {})
        if isinstance(value, functools.partial):
            return self._bound(value.func, list(value.args), value.keywords)
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, list | tuple | range):
            return self._sequence(value)
        if isinstance(value, dict):
            return _record(value)
        if isinstance(value, types.SimpleNamespace) or _is_users_own(value):
            return _Namespace(value, self)
        return value

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        cells = {name: types.CellType() for name in code.co_freevars}
        names = {"__builtins__": builtins, "__name__": function.__module__}
        defaults = tuple(map(self, function.__defaults__ or ())) or None
        copy = types.FunctionType(code, names, function.__name__, defaults, tuple(cells.values()))
        copy.__kwdefaults__ = function.__kwdefaults__
        result = numba.njit(copy, boundscheck=True, forceinline=not self._done, **NO_WRAPPERS)
        self._done[id(function)] = function, result  # before its helpers, which may call it
        self.files.add(code.co_filename)
        for name, value in outside(function).items():
            if name in cells:
                cells[name].cell_contents = self(value)
            else:
                names[name] = self(value)
        return result

    def _bound(self, function: Any, leading: list[Any], keywords: dict[str, Any]) -> Any:
        """A function of the other arguments, with these as constants."""
        signature = inspect.signature(function)
        given = signature.bind_partial(*leading, **keywords).arguments
        constants = {"_function": self(function)}
        declared = []
        passed = []
        for name, parameter in signature.parameters.items():
            value = given.get(name, parameter.default)
            constants[f"_given_{name}"] = None if value is parameter.empty else self(value)
            passed.append(f"_given_{name}" if name in given else name)
            if name not in given:
                declared.append(name if value is parameter.empty else f"{name}=_given_{name}")
        source = f"lambda {', '.join(declared)}: _function({', '.join(passed)})"
        return numba.njit(eval(source, constants), **NO_WRAPPERS)

    def _sequence(self, values: Any) -> Any:
        """Numba takes no list as a constant, and cannot index a tuple of mixed types."""
        if isinstance(values, tuple):
            parts = [self(value) for value in values]
            return type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)
        try:
            array = np.array(values)
        except (ValueError, TypeError, RuntimeError):  # it is ragged
            return tuple(map(self, values))
        named = any(hasattr(value, "_fields") for value in values)
        return array if array.dtype.kind in "bif" and not named else tuple(map(self, values))


def _record(values: dict[Any, Any]) -> Any:
    """Numbers under names, such as ``COSTS["holding"]``. Any other dict is left to fail."""
    plain = (isinstance(k, str) and isinstance(v, numbers.Real) for k, v in values.items())
    if not values or not all(plain):
        return values
    fields = np.dtype([(key, np.asarray(value).dtype) for key, value in values.items()], align=True)
    return np.array([tuple(values.values())], fields)[0]


def _is_users_own(value: Any) -> bool:
    """A module, a class or an object, whose attributes a function may read."""
    if isinstance(value, types.ModuleType):
        return not is_library(value)
    if isinstance(value, type):
        return not is_library(value) and not issubclass(
            value, tuple | BaseException | numbers.Number
        )
    return not is_library(type(value)) and not isinstance(value, numbers.Number)


class _Namespace(types.ModuleType):
    """Numba reads a module's attributes as constants, so any object can stand in as one."""

    def __init__(self, original: Any, freezer: Freezer) -> None:
        super().__init__(f"{type(original).__name__}_{id(self)}")
        self.__original = original
        self.__freezer = freezer

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        frozen = self.__freezer(getattr(self.__original, name))
        setattr(self, name, frozen)  # a method is a new object at each reading, and so another type
        return frozen
