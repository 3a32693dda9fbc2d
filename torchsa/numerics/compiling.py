"""The decorators for sequential loops.

Users wait for each loop to compile once. Each NumPy function that a loop calls is compiled too, for
each type of argument, and assigning an array to a slice costs seconds. So let NumPy allocate and
prepare the arrays in front of a loop, and keep the loop itself `lean`.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from torchsa.numerics.caching import Cache


def compiled(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile with numba, and keep the machine code on disk wherever a folder is writable."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **more)(function)
    with contextlib.suppress(RuntimeError):  # numba found no folder for its cache
        dispatcher._cache = Cache(function)  # noqa: SLF001 (numba has no argument for it)
    return dispatcher


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, and sums may be reordered for vector instructions. NaN keeps its meaning."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})


def spliced(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of a `vectorised` loop. Its code is copied in, and so is vectorised with it."""
    return compiled(function, inline="always")


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for a loop that allocates nothing.

    It keeps no counts of references to its arrays, for which threads would contend.
    """
    return compiled(function, _nrt=False, no_cfunc_wrapper=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `lean`, for a part of such a loop that must cost no call."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True, forceinline=True)


@intrinsic
def call_address(typing: Any, address: Any, first: Any, second: Any, seed: Any, out: Any) -> Any:
    """Call ``int f(double *first, double *second, uint64 seed, double *out)``, given addresses.

    A loop that calls a user's function this way is compiled once, and not for each function.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(word, [pointer, pointer, word, pointer])
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        first, second, out = (builder.inttoptr(arguments[k], pointer) for k in (1, 2, 4))
        return builder.call(function, [first, second, arguments[3], out])

    return numba.int64(*[numba.uint64] * 5), generate


@inlined
def row_address(table: Any, row: int) -> int:
    return table.ctypes.data + numba.uint64(row * table.strides[0])
