"""Errors in a user's function, told with their own line and the arguments that it was given."""

import contextlib
import copy
import linecache
import os
import traceback
from collections.abc import Callable
from typing import Any

from torchsa.core.errors import InputError
from torchsa.models.functions.values.layouts import Misfit


def quoted(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    place = f"line {line} of {os.path.basename(file)}"
    return f"{place}, `{text}`" if text else place


def given(arguments: dict[str, Any]) -> str:
    return "given " + " and ".join(
        f"the {name} {value!r:.500}" for name, value in arguments.items()
    )


def call(function: Callable[..., Any], name: str, arguments: dict[str, Any], *more: Any) -> Any:
    """One call in Python, on copies of the `arguments`."""
    try:
        return copy.deepcopy(function(*copy.deepcopy(list(arguments.values())), *more))
    except Exception as error:
        raise explained(error, name, given(arguments)) from error


def advice(error: Misfit) -> str:
    return "keep to one form" + (", padding a list that grows" if "a list" in str(error) else "")


def explained(error: Exception, name: str, circumstances: str) -> InputError:
    """The error with the user's own line. It is an `InputError`, and still of its own class."""
    if isinstance(error, Misfit):
        return InputError(f"{name} returned {error}, {circumstances}; {advice(error)}")
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0]
        not in ("torchsa", "numpy", "scipy")
    ]
    place = f" at {quoted(*frames[-1])}" if frames else ""
    kind = type(error)
    message = f"{name} raised {kind.__name__}{place}, {circumstances}: {error}"
    return _also_input_error(kind, message)


def _also_input_error(kind: type, message: str) -> InputError:
    """An error of both classes. Its class has no name to be found by, so it pickles as a call."""
    reduced = _also_input_error, (kind, message)
    members = {"__str__": Exception.__str__, "__reduce__": lambda _: reduced}
    with contextlib.suppress(Exception):  # some classes cannot be mixed, or need other arguments
        return type(kind.__name__, (InputError, kind), members)(message)
    return InputError(message)
