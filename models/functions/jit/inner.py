"""Numba's decorators, for functions that only compiled code calls.

Numba would give each a wrapper for Python and one for C, which take time to compile.
"""

from collections.abc import Callable
from typing import Any

from numba import extending

NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
INLINED = NO_WRAPPERS | {"forceinline": True}

jitable = extending.register_jitable(**NO_WRAPPERS)
"""For a function that runs in Python as it is, and is compiled into any that calls it."""


def overload(
    function: Callable[..., Any], options: dict[str, Any] = NO_WRAPPERS, **more: Any
) -> Any:
    """Decorates what takes the arguments' types, and returns the compiled form of `function`."""
    return extending.overload(function, jit_options=options, strict=False, **more)
