"""A user's function of one system, called on every row of a batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.functions import captured
from torchsa.models.functions.compiling import MOST_WHOLE, Obstacle, call_on_rows, compile_rows
from torchsa.models.functions.explaining import explained, given
from torchsa.models.functions.layouts import Layout
from torchsa.models.functions.stream import Reseeded, Stream
from torchsa.numerics.threads import in_parallel

_CALL_WORK = 10
"""One compiled call, in the operations that `in_parallel` counts."""
_MOST_KEPT = 64
_compiled: dict[Any, Any] = {}
"""By all that the code depends on, so that building a simulator again compiles nothing."""


class Rowwise:
    """It runs in Python until `compile` succeeds.

    Args:
        name: what messages call it.
        arguments: the layouts of its one or two arguments, by what messages call them.
        result: the layout of what it returns.
        random: whether it takes an `rng` after those.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        arguments: dict[str, Layout],
        result: Layout,
        random: bool = False,
    ) -> None:
        self.function = function
        self.name = name
        self.arguments = arguments
        self.result = result
        self._random = random
        self._code: Any = None
        self._reseeded = Reseeded()
        self._kinds = np.array([kind.__name__ for kind in result.kinds])

    @property
    def address(self) -> int:
        """Of the compiled code; or 0."""
        return 0 if self._code is None else self._code.address

    def compile(self, *examples: np.ndarray) -> Obstacle | None:
        """The code is kept only if it gives Python's own results on these rows of arguments."""
        layouts = tuple(self.arguments.values())
        key = (*captured.snapshot(self.function), layouts, self.result, self._random)
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            _compiled[key] = compile_rows(self.function, layouts, self._random, self.result)
        code = _compiled[key]
        if isinstance(code, Obstacle):
            return code
        if not self._agrees(code.address, examples):
            return Obstacle("compiled, it gives other results, as where whole numbers overflow")
        self._code = code
        return None

    def _agrees(self, address: int, examples: Sequence[np.ndarray]) -> bool:
        seeds = np.arange(len(examples[0]), dtype=np.uint64)
        out = np.empty((len(seeds), self.result.size))
        failed = call_on_rows(address, examples[0], examples[-1], seeds, out)
        if failed >= 0:
            self._in_python([rows[failed:][:1] for rows in examples], seeds[failed:][:1], Stream)
            return False
        expected = self._in_python(examples, seeds, Stream)
        return np.allclose(out, expected, 1e-6, 1e-9 * np.abs(expected).max(0))

    def __call__(self, *batches: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        """From contiguous ``[rows, numbers]`` for each argument, to the same for the result."""
        count = len(batches[0])
        if seeds is None:
            seeds = np.zeros(count, np.uint64)
        if self._code is None:
            return self._in_python(batches, seeds, self._reseeded)
        out = np.empty((count, self.result.size))

        def work(piece: slice) -> None:
            first, second = batches[0][piece], batches[-1][piece]
            failed = call_on_rows(self.address, first, second, seeds[piece], out[piece])
            if failed >= 0:
                self.fail([batch[piece][failed] for batch in batches], seeds[piece][failed])

        in_parallel(work, count, _CALL_WORK * count)
        return out

    def replay(self, rows: Sequence[np.ndarray], seed: int) -> None:
        """Repeat one compiled call in Python, on the same random numbers, to raise its error."""
        self._in_python([row[None] for row in rows], np.array([seed], np.uint64), Stream)

    def fail(self, rows: Sequence[np.ndarray], seed: int) -> NoReturn:
        self.replay(rows, seed)
        raise InputError(
            f"{self.name} failed in compiled code but not in Python, {self._given(rows)}. A whole "
            "number may have overflowed, or have been given a real value; make it a float"
        )

    def _in_python(
        self, batches: Sequence[np.ndarray], seeds: np.ndarray, generator: Callable[[int], Any]
    ) -> np.ndarray:
        pairs = zip(self.arguments.values(), batches, strict=True)
        arguments: list[Iterable[Any]] = [layout.unpack(batch) for layout, batch in pairs]
        if self._random:
            arguments.append(map(generator, seeds.tolist()))
        numbers: list[Any] = []
        done = 0
        try:
            for values in zip(*arguments, strict=True):
                self.result.pack(self.function(*values), numbers)
                done += 1
        except Exception as error:
            circumstances = self._given([batch[done] for batch in batches])
            raise explained(error, self.name, circumstances) from error
        out = np.array(numbers, float).reshape(len(seeds), len(self._kinds)) + 0.0
        self._check(out, batches)
        return out

    def _check(self, out: np.ndarray, batches: Sequence[np.ndarray]) -> None:
        whole = (out == np.floor(out)) & (np.abs(out) <= MOST_WHOLE)
        fits = np.where(self._kinds == "float", np.isfinite(out), whole)
        fits &= (self._kinds != "bool") | (out == 0) | (out == 1)
        if fits.all():
            return
        row, column = np.argwhere(~fits)[0]
        value = out[row, column]
        fix = "It must be finite"
        if np.isfinite(value):
            fix = "It was a whole number or a flag at the start; make it a float there, as in 0.0"
        raise InputError(
            f"{self.name} gave {value:g} for {self.result.names('')[column] or 'its result'}, "
            f"{self._given([batch[row] for batch in batches])}. {fix}"
        )

    def _given(self, rows: Sequence[Any]) -> str:
        pairs = zip(self.arguments.items(), rows, strict=True)
        return given({name: layout.value(row) for (name, layout), row in pairs})
