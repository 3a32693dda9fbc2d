"""A step's `rng`. Compiled, it is a counter on the stack, from which SplitMix64 makes bits."""

import threading
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from torchsa.models.functions.jit.inner import INLINED, overload
from torchsa.models.functions.jit.stack import bitcast
from torchsa.numerics.random import uniform

SPREAD = 0xD1342543DE82EF95
"""An odd multiplier, which starts the streams of neighbouring seeds far apart."""


class Stream:
    """A compiled `rng`'s numbers in Python, slowly, so that a step can be checked and replayed.

    `methods.py` gives it the methods of a `Generator`.
    """

    def __init__(self, seed: int) -> None:
        self.counter = np.uint64(seed * SPREAD % 2**64)
        self.draws = 0


class Reseeded(threading.local):
    """The `rng` of a step in Python: NumPy's, started anew from each seed in a microsecond.

    Each thread has its own.
    """

    def __init__(self) -> None:
        self._generator = np.random.Generator(np.random.PCG64(0))
        self._state: Any = self._generator.bit_generator.state

    def __reduce__(self) -> tuple[Any, ...]:
        return Reseeded, ()

    def __call__(self, seed: int) -> np.random.Generator:
        mixed = (seed + 1) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128
        self._state["state"]["state"] = mixed ^ (mixed >> 61)
        self._generator.bit_generator.state = self._state
        return self._generator


class StreamType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name="Generator")


register_model(StreamType)(models.OpaqueModel)


def unit(rng: Stream) -> float:
    """The next number in [0, 1)."""
    rng.counter, level = uniform(np.uint64(rng.counter))
    rng.draws += 1
    return level


@overload(unit, INLINED)
def _compiled_unit(rng: Any) -> Any:
    def draw(rng: Any) -> float:
        counter = _counter(rng)
        counter[0], level = uniform(counter[0])
        return level

    return draw


@intrinsic
def _counter(typing: Any, rng: Any) -> Any:
    return numba.types.CPointer(numba.uint64)(rng), bitcast


@intrinsic
def open_stream(typing: Any, counter: Any) -> Any:
    """A compiled `rng` from a counter. It lasts until the function that opened it returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return StreamType()(numba.uint64), generate
