"""Compiling a user's function into one that reads and writes rows of float64."""

import collections
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import lower_cast

from torchsa.models.functions.explaining import quoted
from torchsa.models.functions.jit import (
    dicts,
    methods,  # noqa: F401 (`rng` gets methods)
    stack,
    stream,
)
from torchsa.models.functions.jit.captured import Capture
from torchsa.models.functions.jit.freezing import Freezer
from torchsa.models.functions.jit.inner import INLINED, jitable, overload
from torchsa.models.functions.jit.source import Source, Uncompilable
from torchsa.models.functions.jit.watching import WATCH, Watch
from torchsa.models.functions.values.layouts import Layout
from torchsa.numerics.compiling import call_address, lean, row_address

MOST_WHOLE = 2.0**53
"""Beyond this, float64 cannot hold every whole number."""
_MOST_LINES = 400
"""Of the code that reads and writes the rows. Each takes numba some hundredths of a second."""
_PLACE = re.compile(r'File "(.+?)", line (\d+)|(?:at|from) (\S+) \((\d+)\)')
_REASONS = re.compile(
    r"Untyped global name '\w+'|Unknown attribute '\w+'|Cannot unify \S+ and \S+|"
    r"Can't unify return type|Use of unsupported opcode \(\w+\)|No implementation of function|"
    r"It changes a dict outside its state"
)


class Obstacle(NamedTuple):
    """Why a function runs in Python."""

    reason: str
    file: str | None = None
    line: int = 0

    def __str__(self) -> str:
        if self.file is None:
            return self.reason
        return f"numba cannot compile {quoted(self.file, self.line)} ({self.reason})"


class Code(NamedTuple):
    """A numba ``cfunc`` for `call_address`, which returns 1 if it fails, and its witnesses."""

    function: Any
    watch: Watch
    capture: Capture


_kept: collections.deque[tuple[Any, Capture, Code | Obstacle]] = collections.deque(maxlen=64)
"""The latest results of compiling, so that building a simulator again compiles nothing."""


def compiled(
    function: Any, arguments: tuple[Layout, ...], random: bool, result: Layout
) -> Code | Obstacle:
    form = arguments, random, result
    for kept_form, capture, code in list(_kept):
        is_sound = isinstance(code, Obstacle) or not code.watch.differs
        if kept_form == form and is_sound and capture.matches(function):
            return code
    capture = Capture(function)
    code = _compile(capture, *form)
    _kept.appendleft((form, capture, code))
    return code


def _compile(
    capture: Capture, arguments: Sequence[Layout], random: bool, result: Layout
) -> Code | Obstacle:
    sizes = [layout.size for layout in arguments] + [0]
    obstacle = Obstacle("")
    tried = []
    for literal in False, True:
        watch = Watch((sizes[0], sizes[1], result.size))
        try:
            source = _source(arguments, random, result, literal)
            is_mixed = source.has_mixed_dicts and not literal
            if (source.lines, is_mixed) in tried:
                break
            tried.append((source.lines, is_mixed))
            with warnings.catch_warnings(action="ignore"):
                names = {WATCH: watch, dicts.MIXED: is_mixed, dicts.INFO: source.info_keys}
                rows = _build(source, Freezer(capture, names).function())
                return Code(watch.around(rows), watch, capture)
        except Uncompilable as error:
            return obstacle if tried else Obstacle(str(error))
        except Exception as error:  # numba raises many kinds
            obstacle = _obstacle(error, {each.__code__.co_filename for each in capture.functions()})
    return obstacle


def _source(arguments: Sequence[Layout], random: bool, result: Layout, literal: bool) -> Source:
    source = Source(literal)
    rows = zip(arguments, ("first", "second"), strict=False)
    values = [layout.read(source, row, 0) for layout, row in rows]
    if random:
        values.append(f"open_stream(seed * {source.constant(np.uint64(stream.SPREAD))})")
    result.write(source, source.variable(f"function({', '.join(values)})"), 0)
    if len(source.lines) > _MOST_LINES:
        raise Uncompilable(
            "its state has too many separate entries; put them in an array or a list"
        )
    return source


def _build(source: Source, function: Any) -> Any:
    names = source.constants | {
        "function": function,
        "carray": numba.carray,
        "on_stack": stack.on_stack,
        "as_fields": stack.as_fields,
        "open_stream": stream.open_stream,
        **{helper.__name__: helper for helper in (put_bool, put_int, put_float)},
    }
    exec("\n".join(["def rows(first, second, seed, out):", *source.lines, "    return 0"]), names)
    return numba.njit(names["rows"], **INLINED)


def _obstacle(error: Exception, files: set[str]) -> Obstacle:
    """The reason and the user's line, from numba's message. It names the innermost line first."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    found = _REASONS.search(text)
    reason = found.group() if found else "it has no form for this"
    reason = reason[0].lower() + reason[1:]
    by_name = {os.path.basename(file): file for file in files}
    for match in _PLACE.finditer(text):
        file, line = (part for part in match.groups() if part)
        if os.path.basename(file) in by_name:
            return Obstacle(reason, by_name[os.path.basename(file)], int(line))
    return Obstacle(f"numba cannot compile it, or what it returns ({reason})")


@overload(float)
def _float_of_flag(x: Any) -> Any:
    """Numba lacks ``float(a == 1)``."""
    return (lambda x: x + 0.0) if isinstance(x, types.Boolean) else None


@lower_cast(types.IntEnumMember, types.Float)
def _float_of_member(context: Any, builder: Any, member: Any, wanted: Any, value: Any) -> Any:
    """Numba lacks ``Level.HIGH * 0.5``."""
    return context.cast(builder, value, member.dtype, wanted)


@jitable
def put_float(out: Any, at: int, value: Any) -> bool:
    """Store a value, and say whether it is of the kind. Adding 0 turns -0.0 into 0.0, as a key."""
    out[at] = value + 0.0
    return np.isfinite(out[at])


@jitable
def put_int(out: Any, at: int, value: Any) -> bool:
    out[at] = value + 0.0
    return (np.floor(out[at]) == out[at]) & (abs(out[at]) <= MOST_WHOLE)


@jitable
def put_bool(out: Any, at: int, value: Any) -> bool:
    out[at] = value + 0.0
    return (out[at] == 0) | (out[at] == 1)


@lean
def call_on_rows(
    address: int, first: np.ndarray, second: np.ndarray, seeds: np.ndarray, out: np.ndarray
) -> bool:
    """Call compiled code on each row. True if it failed on one, at which it stopped."""
    for row in range(len(out)):
        inputs = row_address(first, row), row_address(second, row)
        if call_address(address, inputs[0], inputs[1], seeds[row], row_address(out, row)):
            return True
    return False
