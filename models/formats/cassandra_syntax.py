"""The grammar of Cassandra's ``.pomdp`` and ``.mdp`` files."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.formats.wildcards import ANY, Statements

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COUNT = re.compile(r"[0-9]{1,30}")
_MOST = {"states": 1_000_000, "actions": 10_000, "observations": 100_000}
_MOST_PAIRS = 10_000_000
_KEYWORDS = ("discount", "values", *_MOST, "start", "t", "o", "r")


class _Tokens:
    def __init__(self, lines: Iterable[str]) -> None:
        words = (
            (word, number)
            for number, line in enumerate(lines, 1)
            for word in line.partition("#")[0].replace(":", " : ").replace("\x1a", " ").split()
        )
        self._stream: Iterator[tuple[str, int]] = itertools.chain(words, itertools.repeat(("", 0)))
        self._ahead = list(itertools.islice(self._stream, 3))
        self.line = 1

    def peek(self, offset: int = 0) -> str:
        return self._ahead[offset][0]

    def take(self, what: str = "more") -> str:
        word, line = self._ahead.pop(0)
        self._ahead.append(next(self._stream))
        if not word:
            self.fail(f"the file ends where {what} should follow")
        self.line = line
        return word

    def accept(self, word: str) -> bool:
        return self.peek().lower() == word and bool(self.take())

    def at_statement(self) -> bool:
        """Whether a list of names or numbers ends here."""
        listed = self.peek().lower() == "start" and self.peek(1).lower() in ("include", "exclude")
        return not self.peek() or self.peek(2 if listed else 1) == ":"

    def number(self, what: str) -> float:
        word = self.take(what)
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            hint = "; separate numbers by spaces, and use a decimal point" if "," in word else ""
            self.fail(f"expected {what}, but found {word[:40]!r}{hint}")
        return float(word)

    def numbers(self, count: int) -> np.ndarray:
        return np.array([self.number(f"number {k + 1} of {count:,}") for k in range(count)])

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"line {self.line}: {message}")


class Parsed:
    """What a file states. `sizes` and `names` have the keys states, actions and observations."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._tokens = tokens = _Tokens(lines)
        self.sizes: dict[str, int] = {}
        self.names: dict[str, dict[str, int]] = {}
        self.discount: float | None = None
        self.values: str | None = None
        self.start: np.ndarray | None = None
        self.lines: dict[str, int] = {}
        self.tables: dict[str, Statements] = {}
        while tokens.peek():
            self._statement()
        self._end_header()

    def _statement(self) -> None:
        tokens = self._tokens
        word = tokens.take()
        key = word.lower()
        listed = next(
            (w for w in ("include", "exclude") if key == "start" and tokens.accept(w)), ""
        )
        if key not in _KEYWORDS or not tokens.accept(":"):
            hint = "; the last statement has too many numbers" if _NUMBER.fullmatch(word) else ""
            tokens.fail(f"expected a statement such as 'states:' or 'T:', not {word[:40]!r}{hint}")
        if len(key) == 1:
            self._end_header()
            return self._entries(key)
        if key in self.lines or self.tables:
            tokens.fail(f"'{key}:' may stand only once, and before every T:, O: and R:")
        self.lines[key] = tokens.line
        if key == "discount":
            self.discount = tokens.number("the discount")
            if not 0 <= self.discount <= 1:
                tokens.fail(f"the discount must be from 0 to 1, not {self.discount:g}")
        elif key == "values":
            self.values = tokens.take("reward or cost").lower()
            if self.values not in ("reward", "cost"):
                tokens.fail("'values:' must be reward or cost")
        elif key == "start":
            self._start(listed)
        else:
            self._declare(key)

    def _declare(self, kind: str) -> None:
        tokens, names = self._tokens, self.names.setdefault(kind, {})
        count = int(tokens.take()) if _COUNT.fullmatch(tokens.peek()) else 0
        while not count and not tokens.at_statement():
            name = tokens.take()
            if name in names or name in ("*", ":") or _NUMBER.fullmatch(name):
                tokens.fail(
                    f"{name[:40]!r} cannot name one of the {kind}: it is taken, or a number"
                )
            names[name] = len(names)
        self.sizes[kind] = count or len(names)
        if not 0 < self.sizes[kind] <= _MOST[kind]:
            tokens.fail(f"there must be from 1 to {_MOST[kind]:,} {kind}, not {self.sizes[kind]:,}")
        if self.sizes.get("states", 1) * self.sizes.get("actions", 1) > _MOST_PAIRS:
            tokens.fail(f"states times actions must be at most {_MOST_PAIRS:,}")

    def _end_header(self) -> None:
        if self.tables:
            return
        for key in "states", "actions", "values":
            if key not in self.lines:
                self._tokens.fail(f"the header has no '{key}:'; add it before this line")
        pair, seen = [self.sizes["actions"], self.sizes["states"]], self.sizes.get("observations")
        self.tables["t"] = Statements([*pair, pair[1]])
        self.tables["r"] = Statements([*pair, pair[1], *([seen] if seen else [])])
        if seen:
            self.tables["o"] = Statements([*pair, seen])

    def _index(self, kind: str) -> int:
        word = self._tokens.take(f"one of the {kind}")
        if word == "*" or word in self.names[kind]:
            return self.names[kind].get(word, ANY)
        if not _COUNT.fullmatch(word) or int(word) >= self.sizes[kind]:
            self._tokens.fail(
                f"{word[:40]!r} is not one of the {kind}; give its name as declared, its number "
                f"from 0 to {self.sizes[kind] - 1}, or *"
            )
        return int(word)

    def _start(self, listed: str) -> None:
        tokens = self._tokens
        if "states" not in self.sizes:
            tokens.fail("'start:' must come after 'states:'")
        size, word = self.sizes["states"], tokens.peek()
        alone = (
            not _NUMBER.fullmatch(tokens.peek(1))
            and _COUNT.fullmatch(word)
            and (size, word) != (1, "1")
        )
        if not listed and word not in self.names["states"] and tokens.accept("uniform"):
            return
        if not listed and _NUMBER.fullmatch(word) and not alone:
            self.start = tokens.numbers(size)
            return
        chosen = np.zeros(size, bool)
        while not tokens.at_statement():
            state = self._index("states")
            chosen[slice(None) if state == ANY else state] = True
        chosen ^= listed == "exclude"
        if not chosen.any():
            tokens.fail("the start leaves no state to start in")
        self.start = chosen / chosen.sum()

    def _entries(self, key: str) -> None:
        tokens, line = self._tokens, self._tokens.line
        if key not in self.tables:
            tokens.fail("'O:' needs 'observations:' in the header")
        table = self.tables[key]
        kinds = ["actions", "states", *["states"] * (key != "o"), "observations"][
            : len(table.shape)
        ]
        index = [self._index("actions")]
        while tokens.accept(":"):
            if len(index) == len(kinds):
                tokens.fail(f"'{key.upper()}:' takes at most {len(kinds)} indices in this file")
            index.append(self._index(kinds[len(index)]))
        rest = table.shape[len(index) :]
        if not rest:
            return table.set(index, tokens.number("a number"), line)
        if len(rest) > 2:
            tokens.fail("'R:' needs a state after its action")
        uniform = key != "r" and tokens.accept("uniform")
        reset = not uniform and key == "t" and len(rest) == 1 and tokens.accept("reset")
        uniform = uniform or (reset and self.start is None)
        table.set([*index, *[ANY] * len(rest)], 1 / rest[-1] if uniform else 0.0, line)
        if uniform:
            return
        if key != "r" and not reset and rest == (rest[-1],) * 2 and tokens.accept("identity"):
            return table.set_many([*index, *[np.arange(rest[0])] * 2], np.ones(rest[0]), line)
        values = self.start if reset and self.start is not None else tokens.numbers(math.prod(rest))
        where = np.nonzero(values.reshape(rest))
        table.set_many([*index, *where], values[values != 0], line)
