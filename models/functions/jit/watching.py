"""Compiled code notes the calls that are worth repeating in Python, its *witnesses*.

Numba differs from Python in many ways: whole numbers overflow, a real one is cut when it is stored
among whole ones, a variable that was never set is 0. A trial shows that only in the states that it
meets. So a compiled function keeps

- its earliest calls down each side of every branch, and a few more from time to time;
- each call in which an argument or a result is the least or the greatest so far;
- each call that fails. A loop or a recursion that seems endless is made to fail.
"""

import threading
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import register_pass
from numba.extending import intrinsic

from torchsa.models.functions.jit.dicts import MixedDicts
from torchsa.models.functions.jit.inner import jitable
from torchsa.numerics.compiling import inlined, lean

WATCH = "its watch"
"""The name of the `Watch` among the globals of a function that `Watching` compiles."""
CONSTANT = "is constant"
"""A record with this field stands for a dict from outside, and must not be written to."""
SIGNATURE = types.int64(types.uint64, types.uint64, types.uint64, types.uint64)
"""From the addresses of two arguments, a seed and the address of the result, to 1 for a failure."""

_URGENT, _EXTREME, _NEWS, _DEPTH, _QUOTAS = range(5)
"""Places in `Watch.counts`: of the two kinds of witness, of branches that were taken within their
quotas, of the recursive calls under way, and from there on of each side's quota."""
_MOST_SIDES = 4096
_FIRST_QUOTA = 32
_RING = 2048
_RING_NUMBERS = 2**21
"""The latest so many witnesses of each kind are kept, or as many as hold so many numbers."""
_MOST_TURNS = 2**24
"""Of one ``while`` loop in one call. In Python that would take seconds."""
_MOST_DEPTH = 2000

FREE_REPLAYS = 1000
"""Calls that may be repeated in Python as a check, at first: about as many as the trial makes."""
_STEPS_PER_REPLAY = 100_000
"""After those. A call in Python takes as long as a thousand compiled steps or two."""
_MOST_EXTREMES = 64
_SPACING = 1.125
"""In a young run, every branch is looked at again each time that the run grows by this factor."""


class Watch:
    """The memory in which one compiled function leaves its witnesses, and which of them are due.

    Args:
        sizes: the numbers in each of two arguments, and in the result.

    Attributes:
        lock: to hold from a call of the function until its witnesses have been taken.
        differs: whether a witness has shown that the function is not Python's.
    """

    def __init__(self, sizes: tuple[int, int, int]) -> None:
        self.sizes = sizes
        self.lock = threading.RLock()
        self.differs = False
        self.counts = np.zeros(_QUOTAS + _MOST_SIDES, np.int64)
        self._bounds = np.empty((2, sum(sizes)))
        self._rings = np.empty((2, _ring_length(sum(sizes)), sum(sizes) + 1))
        self._sides = 0
        self.restart()

    def restart(self) -> None:
        self.counts[_QUOTAS:] = _FIRST_QUOTA
        self._bounds[:] = [[np.inf], [-np.inf]]
        self._credit: float = FREE_REPLAYS
        self._steps = 0
        self._next_look = 0.0

    def new_branch(self) -> int:
        """The place of the quota of its first side. That of the other follows."""
        self._sides += 2
        return _QUOTAS + self._sides % _MOST_SIDES

    def forget(self) -> None:
        self.counts[[_URGENT, _EXTREME, _DEPTH]] = 0

    def due(self, steps: int, final: bool) -> np.ndarray | None:
        """The witnesses to replay after so many more `steps`, as rows of arguments, result, seed.

        NaN marks a failure. Once the free replays are spent, extremes wait until they are earned,
        or until the `final` audit.
        """
        self._steps += steps
        self._credit += steps / _STEPS_PER_REPLAY
        if self._steps > self._next_look:
            self.counts[_QUOTAS:] |= 1
            longest = self._steps + _STEPS_PER_REPLAY * (2 + self._sides)
            self._next_look = min(_SPACING * self._steps, longest)
        if not self.counts[_URGENT] and not (self.counts[_EXTREME] and (final or self._credit > 0)):
            return None
        urgent, extreme = (self._rings[k, : self.counts[k]] for k in (_URGENT, _EXTREME))
        if len(extreme) > _MOST_EXTREMES:
            holders = np.union1d(extreme[:, :-1].argmin(0), extreme[:, :-1].argmax(0))
            extreme = extreme[holders[-_MOST_EXTREMES:]]
        self.forget()
        self._credit -= len(extreme)
        return np.concatenate([extreme, urgent])

    def around(self, attempt: Any) -> Any:
        """A ``cfunc`` that calls `attempt`. Both have the `SIGNATURE`."""
        # Numba would compile the helpers again for each value of a plain int.
        memory = self.counts, self._bounds, self._rings
        counts, bounds, rings = (np.int64(each.ctypes.data) for each in memory)
        sizes = tuple(map(np.int64, self.sizes))

        @numba.cfunc(SIGNATURE)
        def watched(first: int, second: int, seed: int, out: int) -> int:
            news = _words(counts)[_NEWS]
            try:
                failed = attempt(doubles(first), doubles(second), seed, doubles(out))
            except Exception:
                failed = 1
            if failed:
                doubles(out)[0] = np.nan
            urgent = failed != 0 or _words(counts)[_NEWS] != news
            if urgent | _is_extreme((first, second, out), sizes, bounds):
                kind = _URGENT if urgent else _EXTREME
                _keep((first, second, out), sizes, seed, kind, counts, bounds, rings)
            return failed

        return watched


@jitable
def _ring_length(width: int) -> int:
    return min(_RING, _RING_NUMBERS // width + 1)


@inlined
def _is_extreme(rows: tuple[int, ...], sizes: tuple[int, ...], bounds: int) -> bool:
    limits = doubles(bounds)
    width = sizes[0] + sizes[1] + sizes[2]
    found = False
    at = 0
    for part in range(3):
        for k in range(sizes[part]):
            value = doubles(rows[part])[k]
            found |= (value < limits[at + k]) | (value > limits[width + at + k])
        at += sizes[part]
    return found


@lean
def _keep(
    rows: tuple[int, ...],
    sizes: tuple[int, ...],
    seed: int,
    kind: int,
    counts: int,
    bounds: int,
    rings: int,
) -> None:
    limits = doubles(bounds)
    width = sizes[0] + sizes[1] + sizes[2]
    length = _ring_length(width)
    start = (kind * length + _claim(_words(counts + 8 * kind)) % length) * (width + 1)
    at = 0
    for part in range(3):
        for k in range(sizes[part]):
            value = doubles(rings)[start + at] = doubles(rows[part])[k]
            if not np.isnan(doubles(rows[2])[0]):
                limits[at] = min(limits[at], value)
                limits[width + at] = max(limits[width + at], value)
            at += 1
    _words(rings)[start + width] = seed


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(address), generate

    return pointer


doubles = _pointer_to(types.float64)
_words = _pointer_to(types.int64)


@intrinsic
def _claim(typing: Any, count: Any) -> Any:
    """Add 1, and return the number before, which no other thread gets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], _word(1), "monotonic")

    return types.int64(count), generate


_word = llvm.IntType(64)


class _Lower(lowering.Lower):
    """Numba's translation to LLVM, with the counting added."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self._watch: Watch = self.func_ir.func_id.func.__globals__[WATCH]
        headers = (self.blocks[label] for label in compute_cfg_from_blocks(self.blocks).loops())
        self._while_loops = [block for block in headers if not any(block.find_exprs("iternext"))]

    def pre_block(self, block: Any) -> None:
        super().pre_block(block)
        if any(block is each for each in self._while_loops):
            turns = cgutils.alloca_once(self.builder, _word)
            self._fail_above(self._add(turns, 1), _MOST_TURNS)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Branch):
            self._count_side(inst.cond.name)
        is_store = isinstance(inst, ir.SetItem | ir.StaticSetItem)
        if is_store and CONSTANT in getattr(self.typeof(inst.target.name), "fields", ()):
            raise numba.TypingError("It changes a dict outside its state", inst.loc)
        super().lower_inst(inst)

    def lower_call(self, result: Any, call: Any) -> Any:
        if not isinstance(self.typeof(call.func.name), types.RecursiveCall):
            return super().lower_call(result, call)
        depth = self._count(_word(_DEPTH))
        self._fail_above(self.builder.atomic_rmw("add", depth, _word(1), "monotonic"), _MOST_DEPTH)
        value = super().lower_call(result, call)
        self.builder.atomic_rmw("sub", depth, _word(1), "monotonic")
        return value

    def _count_side(self, condition: str) -> None:
        """Threads share the quotas, but write to them only until they are spent."""
        builder = self.builder
        side = self.context.is_true(builder, self.typeof(condition), self.loadvar(condition))
        quota = self._count(builder.add(_word(self._watch.new_branch()), builder.zext(side, _word)))
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", builder.load(quota), _word(0))):
            self._add(quota, -1)
            self._add(self._count(_word(_NEWS)), 1)

    def _count(self, place: Any) -> Any:
        counts = _word(self._watch.counts.ctypes.data).inttoptr(_word.as_pointer())
        return self.builder.gep(counts, [place])

    def _add(self, pointer: Any, amount: int) -> Any:
        total = self.builder.add(self.builder.load(pointer), _word(amount))
        self.builder.store(total, pointer)
        return total

    def _fail_above(self, count: Any, most: int) -> None:
        with cgutils.if_unlikely(self.builder, self.builder.icmp_signed(">", count, _word(most))):
            self.call_conv.return_user_exc(self.builder, RuntimeError)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "watched_lowering"
    lowering_class = _Lower


class Watching(compiler.CompilerBase):
    """Numba's compiler, for a function that has a `Watch` among its globals."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if each is typed_passes.NativeLowering else each, text)
            for each, text in pipeline.passes
        ]
        pipeline.add_pass_after(MixedDicts, untyped_passes.IRProcessing)
        pipeline.finalize()
        return [pipeline]
