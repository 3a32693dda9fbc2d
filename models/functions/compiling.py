"""Compiling a user's function into one that reads and writes rows of float64."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from torchsa.models.functions import methods, stack, stream  # noqa: F401 (`rng` gets methods)
from torchsa.models.functions.explaining import quoted
from torchsa.models.functions.freezing import Freezer
from torchsa.models.functions.inner import INLINED, jitable, overload
from torchsa.models.functions.layouts import Layout, Source
from torchsa.numerics.compiling import call_address, lean, row_address

MOST_WHOLE = 2.0**53
"""Beyond this, float64 cannot hold every whole number."""
_ROW = types.CPointer(types.float64)
_SIGNATURE = types.int64(_ROW, _ROW, types.uint64, _ROW)
_PLACE = re.compile(r'File "(.+?)", line (\d+)|(?:at|from) (\S+) \((\d+)\)')
_REASONS = re.compile(
    r"Untyped global name '\w+'|Unknown attribute '\w+'|Cannot unify \S+ and \S+|"
    r"Can't unify return type|Use of unsupported opcode \(\w+\)|No implementation of function"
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


def compile_rows(function: Any, arguments: Sequence[Layout], random: bool, result: Layout) -> Any:
    """A numba ``cfunc`` for `call_address`, which returns 1 if it fails; or the `Obstacle`."""
    obstacles = []
    tried = []
    for literal in False, True:
        source = _source(arguments, random, result, literal)
        if source.lines in tried:
            break
        tried.append(source.lines)
        freezer = Freezer()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return _build(source, freezer.callable(function))
        except Exception as error:  # numba raises many kinds
            obstacles.append(_obstacle(error, freezer.files))
    return obstacles[-1]


def _source(arguments: Sequence[Layout], random: bool, result: Layout, literal: bool) -> Source:
    source = Source(literal)
    rows = zip(arguments, ("first", "second"), strict=False)
    values = [layout.read(source, row, 0) for layout, row in rows]
    if random:
        values.append(f"open_stream(seed * {source.constant(np.uint64(stream.SPREAD))})")
    result.write(source, source.variable(f"function({', '.join(values)})"), 0)
    return source


def _build(source: Source, function: Any) -> Any:
    names = source.constants | {
        "function": function,
        "carray": numba.carray,
        "on_stack": stack.on_stack,
        "as_fields": stack.as_fields,
        "open_stream": stream.open_stream,
        **{helper.__name__: helper for helper in (count, put_bool, put_int, put_float)},
    }
    body = "".join(f"    {line}\n" for line in [*source.lines, "return 0"])
    exec(f"def rows(first, second, seed, out):\n{body}", names)
    rows = numba.njit(_SIGNATURE, **INLINED)(names["rows"])

    @numba.cfunc(_SIGNATURE)
    def guarded(first: Any, second: Any, seed: Any, out: Any) -> int:
        try:
            return rows(first, second, seed, out)
        except Exception:
            return 1

    return guarded


def _obstacle(error: Exception, files: set[str]) -> Obstacle:
    """Numba's message names the innermost line first."""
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


def count(values: Any) -> int:
    return len(values)


@overload(count)
def _count(values: Any) -> Any:
    if isinstance(values, types.Record):
        fields = len(values.fields)
        return lambda values: fields
    return lambda values: len(values)


@jitable
def put_float(out: Any, at: int, value: Any) -> bool:
    """False if the value is not of the kind. Adding 0 makes -0.0 the same key as 0.0."""
    out[at] = value + 0.0
    return np.isfinite(out[at])


@jitable
def put_int(out: Any, at: int, value: Any) -> bool:
    out[at] = value + 0.0
    return (int(value) == value) & (abs(out[at]) <= MOST_WHOLE)


@jitable
def put_bool(out: Any, at: int, value: Any) -> bool:
    out[at] = value + 0.0
    return (out[at] == 0) | (out[at] == 1)


@lean
def call_on_rows(
    address: int, first: np.ndarray, second: np.ndarray, seeds: np.ndarray, out: np.ndarray
) -> int:
    """The earliest row on which it failed, or -1."""
    for row in range(len(out)):
        inputs = row_address(first, row), row_address(second, row)
        if call_address(address, inputs[0], inputs[1], seeds[row], row_address(out, row)):
            return row
    return -1
