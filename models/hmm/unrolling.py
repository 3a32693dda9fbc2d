"""Loops over a few states, with their vectors in registers.

Such a loop takes `unrolled`, a tuple with an entry for each state, or an empty one. numba knows a
tuple's length when it compiles, so it can then unroll the loops over the states.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_MOST_UNROLLED_STATES = 8
"""More would not fit in registers."""
_WORTH_UNROLLING = 20_000
"""Rows. Each unrolled number of states compiles anew, which short data would not repay."""


def unrolling(rows: int, states: int) -> tuple[int, ...]:
    """The `unrolled` argument for such data."""
    if states <= _MOST_UNROLLED_STATES and rows >= _WORTH_UNROLLING:
        return tuple(range(states))
    return ()


@intrinsic
def stack(_: Any, unrolled: Any) -> Any:
    """Room for len(unrolled)² numbers on the caller's stack, and so in registers."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        entries = 1 + len(unrolled) ** 2  # at least one, for an empty tuple
        return cgutils.alloca_once(builder, context.get_data_type(types.float64), entries)

    return types.CPointer(types.float64)(unrolled), build
