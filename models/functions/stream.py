"""The `rng` of a compiled step: a counter on the stack, from which SplitMix64 makes bits."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchsa.numerics.random import uniform

SPREAD = 0xD1342543DE82EF95
"""An odd multiplier, which starts the streams of neighbouring seeds far apart."""


class Stream:
    """The same numbers in Python, slowly, so that a compiled step can be checked and replayed.

    `methods.py` gives it the methods of a `Generator`.
    """

    def __init__(self, seed: int) -> None:
        self.counter = np.uint64(seed * SPREAD % 2**64)


class StreamType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name="Generator")


register_model(StreamType)(models.OpaqueModel)


def unit(rng: Stream) -> float:
    """The next number in [0, 1)."""
    rng.counter, level = uniform(np.uint64(rng.counter))
    return level


@overload(unit, strict=False, jit_options={"forceinline": True})
def _compiled_unit(rng: Any) -> Any:
    def draw(rng: Any) -> float:
        counter = _counter(rng)
        counter[0], level = uniform(counter[0])
        return level

    return draw


@intrinsic
def _counter(typing: Any, rng: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.uint64)(rng), generate


@intrinsic
def open_stream(typing: Any, counter: Any) -> Any:
    """It lasts until the function that opened it returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return StreamType()(numba.uint64), generate
