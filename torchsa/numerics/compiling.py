"""The decorator for sequential loops."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile with numba, and keep the machine code on disk wherever a folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder for its cache
        return numba.njit(**options)(function)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, and sums may be reordered for vector instructions. NaN keeps its meaning."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})
