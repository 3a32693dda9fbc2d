"""A user's function of one system, called on every row of a batch."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.functions.explaining import explained, given
from torchsa.models.functions.jit.compiling import (
    MOST_WHOLE,
    Code,
    Obstacle,
    call_on_rows,
    compiled,
)
from torchsa.models.functions.jit.stream import Reseeded, Stream
from torchsa.models.functions.values.layouts import Layout
from torchsa.models.functions.values.outcome import Outcome
from torchsa.numerics.threads import in_parallel

_CALL_WORK = 10
"""One compiled call, in the operations that `in_parallel` counts."""
_ROUNDING = 1e-6
"""Compiled code may differ by this share of a number, or of its usual size."""


class Rowwise:
    """A function of one system, mapped over rows of float64.

    It runs in Python until `compile` succeeds, and again once an `audit` finds a difference.

    Args:
        name: what messages call it.
        arguments: the layouts of its one or two arguments, by what messages call them.
        result: the layout of what it returns.
        random: whether it takes an `rng` after those.

    Attributes:
        draws: the random numbers of a call, in the mean, once it is compiled.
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
        self._code: Code | None = None
        self._generator: Callable[[int], Any] = Reseeded()
        self._kinds = np.array([kind.__name__ for kind in result.kinds])
        self._sizes = np.zeros(result.size)
        self.draws = 0.0

    @property
    def code(self) -> Code | None:
        """The compiled function, or None while it runs in Python."""
        return None if self._code is None or self._code.watch.differs else self._code

    @property
    def stale(self) -> bool:
        """Whether its code holds a value that has changed since."""
        return self.code is not None and not self.code.capture.matches(self.function)

    def compile(self, *examples: np.ndarray) -> Obstacle | None:
        """Compile it, and keep the code if it gives Python's results on these rows of arguments."""
        code = compiled(self.function, tuple(self.arguments.values()), self._random, self.result)
        if isinstance(code, Obstacle):
            return code
        seeds = np.arange(len(examples[0]), dtype=np.uint64)
        out = np.full((len(seeds), self.result.size), np.nan)
        with code.watch.lock:
            code.watch.restart()
            call_on_rows(code.function.address, examples[0], examples[-1], seeds, out)
            code.watch.forget()
        streams = list(map(Stream, seeds.tolist()))
        expected = self._in_python(examples, seeds, streams.__getitem__)
        self.draws = sum(stream.draws for stream in streams) / len(streams)
        self._sizes = np.abs(expected).mean(0)
        if difference := self._difference(examples, out, expected):
            return Obstacle(difference)
        self._code = code
        self._generator = Stream  # so that it draws the same numbers if it returns to Python
        return None

    def __call__(self, *batches: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        """From contiguous ``[rows, numbers]`` for each argument, to the same for the result."""
        count = len(batches[0])
        if seeds is None:
            seeds = np.zeros(count, np.uint64)
        if code := self.code:
            out = np.empty((count, self.result.size))
            address = code.function.address

            def work(rows: slice) -> bool:
                first, second = batches[0][rows], batches[-1][rows]
                return call_on_rows(address, first, second, seeds[rows], out[rows])

            with code.watch.lock:
                failed = any(in_parallel(work, count, _CALL_WORK * count))
                if self.audit(count, failed):
                    return out
        return self._in_python(batches, seeds, self._generator)

    def audit(self, steps: int = 0, failed: bool = False, final: bool = False) -> bool:
        """Repeat in Python the witnesses that are due, after so many more compiled calls.

        Python's own error is raised. False if it gives other results, and so has taken over.
        """
        code = self.code
        if code is None:
            return False
        with code.watch.lock:
            witnesses = code.watch.due(steps, final)
        difference = None
        if witnesses is not None:
            *batches, out, seeds = np.split(witnesses, np.cumsum(code.watch.sizes), 1)
            del batches[len(self.arguments) :]
            try:
                expected = self._in_python(batches, seeds[:, 0].view(np.uint64), Stream)
            except InputError:
                code.watch.restart()  # or the next run would pass the same place unchecked
                raise
            difference = self._difference(batches, out, expected)
        if failed or (difference and not self.stale):
            code.watch.differs = True
            warnings.warn(
                f"{self.name} runs in Python from here on, because {difference}. A whole "
                "number may have overflowed, or have been given a real value; for speed, make it a "
                "float",
                stacklevel=2,
            )
        return not code.watch.differs

    def _difference(
        self, batches: Sequence[np.ndarray], out: np.ndarray, expected: np.ndarray
    ) -> str | None:
        """The first difference between compiled results and Python's, in words."""
        same = np.abs(out - expected) <= _ROUNDING * (np.abs(expected) + self._sizes)
        if same.all():
            return None
        row, column = np.argwhere(~same)[0]
        found = f"gives {out[row, column]:.9g} for {self._entry(column)}"
        found += f", and Python {expected[row, column]:.9g}"
        circumstances = self.given(batches, row)
        return f"compiled, it {'fails' if np.isnan(out[row, 0]) else found}, {circumstances}"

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
            raise explained(error, self.name, self.given(batches, done)) from error
        out = np.array(numbers, float).reshape(len(seeds), len(self._kinds)) + 0.0
        self._check(out, batches)
        return out

    def _check(self, out: np.ndarray, batches: Sequence[np.ndarray]) -> None:
        whole = (out == np.floor(out)) & (np.abs(out) <= MOST_WHOLE)
        fits = np.where(self._kinds == "float", np.isfinite(out), whole)
        fits &= (self._kinds != "bool") | (out == 0) | (out == 1)
        if isinstance(self.result, Outcome) and not fits.all():
            self.result.excuse(out, fits, batches[0])
        if fits.all():
            return
        row, column = np.argwhere(~fits)[0]
        value = out[row, column]
        fix = "It must be finite"
        if np.isfinite(value):
            fix = "It was a whole number or a flag at the start; make it a float there, as in 0.0"
        if isinstance(self.result, Outcome):
            fix = self.result.advice(column, value) or fix
        raise InputError(
            f"{self.name} gave {value:g} for {self._entry(column)}, "
            f"{self.given(batches, row)}. {fix}"
        )

    def _entry(self, column: int) -> str:
        return self.result.names("")[column] or "its result"

    def given(self, batches: Sequence[np.ndarray], row: int) -> str:
        """The arguments of one call, in words."""
        pairs = zip(self.arguments.items(), batches, strict=True)
        return given({name: layout.value(batch[row]) for (name, layout), batch in pairs})
