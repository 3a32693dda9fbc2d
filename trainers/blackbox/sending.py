"""A function on its way to a worker, with the values that its modules hold now.

A worker imports the user's modules afresh, and so would miss ``config.TARGET = 7``.
"""

import contextlib
import dis
import importlib
import inspect
import io
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from torchsa.core.errors import InputError
from torchsa.io.own_code import is_own
from torchsa.trainers.blackbox.calling import Caller

_UNSENDABLE = pickle.PicklingError, TypeError, ValueError


class Parcel(NamedTuple):
    """A pickled function, and the pickled globals and class attributes of the user's modules."""

    caller: bytes
    values: dict[tuple[str, str | None, str], bytes]
    """By module, class and name. Two names for one value have one and the same bytes."""

    def opened(self) -> Caller:
        """A value that the import has made just so is kept, with whatever shares it."""
        loaded: dict[int, Any] = {}
        for (module, kind, name), content in self.values.items():
            with contextlib.suppress(Exception):  # then what the import makes must do
                owner = importlib.import_module(module)
                owner = getattr(owner, kind) if kind else owner
                if _dumps(vars(owner).get(name), []) != content:
                    setattr(owner, name, loaded.setdefault(id(content), pickle.loads(content)))
        return pickle.loads(self.caller)


def packed(caller: Caller) -> Parcel:
    modules: list[ModuleType] = []
    content = _pickled_caller(caller, modules)
    values = {}
    pickled: dict[int, bytes] = {}
    for module in modules:  # it grows
        owners: dict[str | None, Any] = {None: module}
        for name, value in vars(module).items():
            if isinstance(value, type) and value.__module__ == module.__name__:
                owners[name] = value
        for kind, owner in owners.items():
            for name, value in list(vars(owner).items()):
                if not name.startswith("__"):
                    with contextlib.suppress(Exception):  # a lock, say, which the import makes anew
                        pickled[id(value)] = pickled.get(id(value)) or _dumps(value, modules)
                        values[module.__name__, kind, name] = pickled[id(value)]
    return Parcel(content, values)


def _pickled_caller(caller: Caller, modules: list[ModuleType]) -> bytes:
    """If it can be, with its own module's code too, which then need not be imported."""
    function = getattr(caller.function, "func", caller.function)  # inside a functools.partial
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(module)
        try:
            return _dumps(caller, modules)
        except _UNSENDABLE:
            pass
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return _dumps(caller, modules)
    except _UNSENDABLE as error:
        raise InputError(
            f"the function cannot be sent to workers ({error}); open files, locks and connections "
            "inside it, or leave out workers="
        ) from None


def _dumps(value: Any, modules: list[ModuleType]) -> bytes:
    """The user's modules that a worker must import for it are added to the list."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    pickler.modules = modules
    pickler.dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    modules: list[ModuleType]

    def reducer_override(self, value: Any) -> Any:
        whole = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        names = []
        if isinstance(value, ModuleType):
            names = [value.__name__]
        elif isinstance(value, type) or inspect.isroutine(value):
            names = [getattr(value, "__module__", "")]
        if isinstance(value, FunctionType):
            code = dis.get_instructions(value)
            names += [each.argval for each in code if each.opname == "IMPORT_NAME"]
        for module in (sys.modules.get(name) for name in names if name not in whole):
            if module and is_own(module) and module not in self.modules:
                self.modules.append(module)
        return super().reducer_override(value)
