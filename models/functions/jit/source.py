"""The text of the compiled function that carries a user's values from rows, and back to them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

Place = int | str
"""In a row: a number, or an expression for one."""


class Uncompilable(Exception):
    """A layout has no form in compiled code. The message says why."""


class Source:
    """The lines of a function for numba, and the constants that they name.

    Args:
        literal: whether values are built as Python writes them. That is slower, but allows more.
    """

    def __init__(self, literal: bool) -> None:
        self.literal = literal
        self.lines: list[str] = []
        self.constants: dict[str, Any] = {}
        self.has_mixed_dicts = False
        self.info_keys: tuple[str, ...] = ()
        self.otherwise = "1"
        """What the function returns when something that it requires is false."""
        self._count = itertools.count()
        self._depth = 1

    def add(self, line: str) -> None:
        self.lines.append("    " * self._depth + line)

    def constant(self, value: Any) -> str:
        name = f"constant_{next(self._count)}"
        self.constants[name] = value
        return name

    def call(self, function: Any, *arguments: Any) -> str:
        return f"{self.constant(function)}({', '.join(map(str, arguments))})"

    def variable(self, expression: str) -> str:
        name = f"value_{next(self._count)}"
        self.add(f"{name} = {expression}")
        return name

    def require(self, condition: str) -> None:
        self.add(f"if not ({condition}): return {self.otherwise}")

    @contextmanager
    def loop(self, count: int) -> Iterator[str]:
        index = f"index_{next(self._count)}"
        self.add(f"for {index} in range({count}):")
        self._depth += 1
        yield index
        self._depth -= 1
