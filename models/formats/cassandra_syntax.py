"""The grammar of Cassandra's ``.pomdp`` and ``.mdp`` files.

A header is followed by statements about the tables T (transitions), O (observations) and R (rewards
or costs). Each gives some leading indices, and then a number, a row or a matrix::

    discount: 0.95
    values: reward
    states: left right
    actions: stay swap
    T: stay identity
    T: swap : * uniform
    R: * : left : * 1.0
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.formats.wildcards import ANY, Statements

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COUNT = re.compile(r"[0-9]{1,30}")
_MOST = {"states": 1_000_000, "actions": 10_000, "observations": 100_000}
"""A header of a few bytes sets the size of every array, so it is checked before any is made."""
_MOST_PAIRS = 10_000_000
"""Likewise, for states times actions."""
_HEADER_KEYS = ("discount", "values", "states", "actions", "observations", "start")
_AXES = {
    "t": ("actions", "states", "states"),
    "o": ("actions", "states", "observations"),
    "r": ("actions", "states", "states", "observations"),
}
"""What each table's indices count. In a file without observations, R has no last axis."""
_START_MODIFIERS = ("include", "exclude")
_LOOKAHEAD = 3
"""The longest opening of a statement is ``start include :``."""
_LONGEST_QUOTE = 40
"""Characters of a bad word that an error shows. A binary file can be one huge word."""
_DOS_END_OF_FILE = "\x1a"


class _Token(NamedTuple):
    word: str
    """Empty after the end of the file."""
    line: int


def _tokenize(lines: Iterable[str]) -> Iterator[_Token]:
    """The words and colons outside comments, and then empty words for ever."""
    for number, line in enumerate(lines, 1):
        text, _, _ = line.partition("#")
        for word in text.replace(":", " : ").replace(_DOS_END_OF_FILE, " ").split():
            yield _Token(word, number)
    yield from itertools.repeat(_Token("", 0))


def _quoted(word: str) -> str:
    return repr(word[:_LONGEST_QUOTE])


class _Tokens:
    """A cursor over a file's words. `line` is that of the last one taken."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._stream = _tokenize(lines)
        self._ahead = list(itertools.islice(self._stream, _LOOKAHEAD))
        self.line = 1

    def peek(self, offset: int = 0) -> str:
        return self._ahead[offset].word

    def take(self, what: str = "more") -> str:
        """The next word. If there is none, the error says that `what` should follow."""
        word, line = self._ahead.pop(0)
        self._ahead.append(next(self._stream))
        if not word:
            self.fail(f"the file ends where {what} should follow")
        self.line = line
        return word

    def accept(self, word: str) -> bool:
        """Take the next word only if it is `word`, in any case."""
        if self.peek().lower() != word:
            return False
        self.take()
        return True

    def at_statement(self) -> bool:
        """Whether a list of names or numbers ends here."""
        if not self.peek():
            return True
        if self.peek().lower() == "start" and self.peek(1).lower() in _START_MODIFIERS:
            return self.peek(2) == ":"
        return self.peek(1) == ":"

    def number(self, what: str) -> float:
        word = self.take(what)
        if _NUMBER.fullmatch(word) and math.isfinite(float(word)):
            return float(word)
        message = f"expected {what}, but found {_quoted(word)}"
        if "," in word:
            message += "; separate numbers by spaces, and use a decimal point"
        self.fail(message)

    def numbers(self, count: int) -> np.ndarray:
        return np.array([self.number(f"number {k + 1} of {count:,}") for k in range(count)])

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"line {self.line}: {message}")


class Parsed:
    """What a file states.

    Attributes:
        sizes: how many states, actions and observations there are, under those keys.
        names: under the same keys, the number of each name. Empty if only a count was given.
        values: ``"reward"`` or ``"cost"``.
        start: the distribution of the first state, or None for the uniform one.
        lines: where each statement of the header stands.
        tables: under ``"t"``, ``"r"`` and, if there are observations, ``"o"``.
    """

    def __init__(self, lines: Iterable[str]) -> None:
        self._tokens = _Tokens(lines)
        self.sizes: dict[str, int] = {}
        self.names: dict[str, dict[str, int]] = {}
        self.discount: float | None = None
        self.values: str | None = None
        self.start: np.ndarray | None = None
        self.lines: dict[str, int] = {}
        self.tables: dict[str, Statements] = {}
        while self._tokens.peek():
            self._statement()
        self._end_header()

    def name_of(self, kind: str, index: int) -> str:
        """What the file calls one of its states, actions or observations."""
        if self.names[kind]:
            return list(self.names[kind])[index]
        return str(index)

    def _statement(self) -> None:
        tokens = self._tokens
        word = tokens.take()
        key = word.lower()
        modifier = None
        if key == "start" and tokens.peek().lower() in _START_MODIFIERS:
            modifier = tokens.take().lower()
        known = key in _HEADER_KEYS or key in _AXES
        if not known or not tokens.accept(":"):
            message = f"expected a statement such as 'states:' or 'T:', not {_quoted(word)}"
            if _NUMBER.fullmatch(word):
                message += "; the last statement has too many numbers"
            tokens.fail(message)
        if key in _AXES:
            self._end_header()
            self._table_statement(key)
        else:
            self._header_statement(key, modifier)

    def _header_statement(self, key: str, modifier: str | None) -> None:
        tokens = self._tokens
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
            self.start = self._start(modifier)
        else:
            self._declare(key)

    def _declare(self, kind: str) -> None:
        """Read how many states, actions or observations there are, or their names."""
        tokens = self._tokens
        size = 0
        if _COUNT.fullmatch(tokens.peek()):
            size = int(tokens.take())
        self.names[kind] = {}
        if size == 0:
            self.names[kind] = self._new_names(kind)
            size = len(self.names[kind])
        self.sizes[kind] = size
        if not 0 < size <= _MOST[kind]:
            tokens.fail(f"there must be from 1 to {_MOST[kind]:,} {kind}, not {size:,}")
        if self.sizes.get("states", 1) * self.sizes.get("actions", 1) > _MOST_PAIRS:
            tokens.fail(f"states times actions must be at most {_MOST_PAIRS:,}")

    def _new_names(self, kind: str) -> dict[str, int]:
        names: dict[str, int] = {}
        while not self._tokens.at_statement():
            name = self._tokens.take()
            if name in names or name in ("*", ":") or _NUMBER.fullmatch(name):
                self._tokens.fail(
                    f"{_quoted(name)} cannot name one of the {kind}: it is taken, or a number"
                )
            names[name] = len(names)
        return names

    def _end_header(self) -> None:
        """Check that the header is complete, and make the empty tables, unless that is done."""
        if self.tables:
            return
        for key in "states", "actions", "values":
            if key not in self.lines:
                self._tokens.fail(f"the header has no '{key}:'; add it before this line")
        for key, axes in _AXES.items():
            if key == "o" and "observations" not in self.sizes:
                continue
            self.tables[key] = Statements([self.sizes[kind] for kind in axes if kind in self.sizes])

    def _index(self, kind: str) -> int:
        """Read a name, a number or the wildcard."""
        word = self._tokens.take(f"one of the {kind}")
        if word == "*":
            return ANY
        if word in self.names[kind]:
            return self.names[kind][word]
        if not _COUNT.fullmatch(word) or int(word) >= self.sizes[kind]:
            self._tokens.fail(
                f"{_quoted(word)} is not one of the {kind}; give its name as declared, its number "
                f"from 0 to {self.sizes[kind] - 1}, or *"
            )
        return int(word)

    def _start(self, modifier: str | None) -> np.ndarray | None:
        """Read ``uniform``, a probability for each state, or a list of states."""
        tokens = self._tokens
        if "states" not in self.sizes:
            tokens.fail("'start:' must come after 'states:'")
        if modifier is None:
            if tokens.peek() not in self.names["states"] and tokens.accept("uniform"):
                return None
            if self._at_probabilities():
                return tokens.numbers(self.sizes["states"])
        chosen = self._listed_states()
        if modifier == "exclude":
            chosen = ~chosen
        if not chosen.any():
            tokens.fail("the start leaves no state to start in")
        return chosen / chosen.sum()

    def _at_probabilities(self) -> bool:
        """Whether a row of probabilities follows. A lone whole number names a state instead."""
        word = self._tokens.peek()
        if self.sizes["states"] == 1 and word == "1":  # there is no state 1
            return True
        if _COUNT.fullmatch(word):
            return bool(_NUMBER.fullmatch(self._tokens.peek(1)))
        return bool(_NUMBER.fullmatch(word))

    def _listed_states(self) -> np.ndarray:
        listed = np.zeros(self.sizes["states"], bool)
        while not self._tokens.at_statement():
            state = self._index("states")
            if state == ANY:
                listed[:] = True
            else:
                listed[state] = True
        return listed

    def _table_statement(self, key: str) -> None:
        """Read what follows ``T:``, ``O:`` or ``R:``."""
        tokens = self._tokens
        line = tokens.line
        if key not in self.tables:
            tokens.fail("'O:' needs 'observations:' in the header")
        table = self.tables[key]
        index = self._leading_indices(key)
        axes_left = len(table.shape) - len(index)
        if axes_left == 0:
            table.set(index, tokens.number("a number"), line)
        elif axes_left <= 2:
            self._row_or_matrix(key, index, line)
        else:
            tokens.fail("'R:' needs a state after its action")

    def _leading_indices(self, key: str) -> list[int]:
        most = len(self.tables[key].shape)
        index = [self._index("actions")]
        while self._tokens.accept(":"):
            if len(index) == most:
                self._tokens.fail(f"'{key.upper()}:' takes at most {most} indices in this file")
            index.append(self._index(_AXES[key][len(index)]))
        return index

    def _row_or_matrix(self, key: str, index: list[int], line: int) -> None:
        """Read all the entries under `index`: numbers, ``uniform``, ``reset`` or ``identity``."""
        tokens = self._tokens
        table = self.tables[key]
        shape = table.shape[len(index) :]
        holds_probabilities = key != "r"
        is_transition_row = key == "t" and len(shape) == 1
        is_square = len(shape) == 2 and shape[0] == shape[1]
        if holds_probabilities and tokens.accept("uniform"):
            table.fill(index, 1 / shape[-1], line)
        elif is_transition_row and tokens.accept("reset"):
            if self.start is None:
                table.fill(index, 1 / shape[-1], line)
            else:
                table.set_block(index, self.start, line)
        elif holds_probabilities and is_square and tokens.accept("identity"):
            diagonal = np.arange(shape[0])
            table.fill(index, 0.0, line)
            table.set_many([*index, diagonal, diagonal], np.ones(shape[0]), line)
        else:
            table.set_block(index, tokens.numbers(math.prod(shape)).reshape(shape), line)
