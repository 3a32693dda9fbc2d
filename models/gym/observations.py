"""From an environment's observations to what a policy sees."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from torchsa.core.errors import InputError


class _Part(NamedTuple):
    """A space that holds no others, and the keys or positions that lead to it."""

    place: tuple[Any, ...]
    space: Any

    def of(self, observation: Any) -> Any:
        for key in self.place:
            observation = observation[key]
        return observation

    @property
    def name(self) -> str:
        return "observation" + "".join(f"[{key!r}]" for key in self.place)


class _Whole(NamedTuple):
    """A part that holds whole numbers, with the first value and the count of each."""

    part: _Part
    starts: list[int]
    counts: list[int]

    def digits(self, observation: Any) -> list[int]:
        """Counted from 0. Gymnasium's `flatten` would read a wrong one as some other value."""
        given = self.part.of(observation)
        values = [given] if type(given) is int else np.ravel(given).tolist()
        if len(values) == len(self.counts):
            digits = [value - start for value, start in zip(values, self.starts, strict=True)]
            if all(map(_is_digit, digits, self.counts)):
                return list(map(int, digits))
        raise InputError(
            f"the environment's {self.part.name} is {given}, outside its observation space, "
            f"{self.part.space}; widen the space, or keep the observation inside it"
        )


class Observations:
    """A `Discrete` gives a state's number, and a `Box` is passed as it is. The rest are flattened.

    Args:
        numbered: give any space of whole numbers a state's number, with the last entry counting
            fastest.

    Attributes:
        countable: whether it holds only whole numbers, so that its states can be numbered.
    """

    def __init__(self, space: spaces.Space, numbered: bool = False) -> None:
        self.space = space
        parts = list(_parts(space, ()))
        for part in parts:
            _check_flattenable(part)
        self._wholes = [whole for whole in map(_as_whole, parts) if whole]
        self._counts = [count for whole in self._wholes for count in whole.counts]
        self.countable = len(self._wholes) == len(parts)
        self.numbered = numbered or isinstance(space, spaces.Discrete)
        self.size = math.prod(self._counts) if self.numbered else int(spaces.flatdim(space))

    def __call__(self, raw: Any) -> np.ndarray:
        """A copy, since an environment may reuse its array."""
        digits = [digit for whole in self._wholes for digit in whole.digits(raw)]
        if self.numbered:
            number = 0
            for digit, count in zip(digits, self._counts, strict=True):
                number = number * count + digit
            return np.array(number, np.int64)
        if not isinstance(self.space, spaces.Box):
            raw = spaces.flatten(self.space, raw)
        if getattr(raw, "dtype", None) == np.float64:
            return np.array(raw, np.float64)
        return np.array(raw, np.float32)

    def columns_of(self, key: str) -> slice | None:
        """Where an entry of a `Dict` lies in the flattened observation."""
        if self.numbered or not isinstance(self.space, spaces.Dict):
            return None
        start = 0
        for name, space in self.space.items():
            if name == key:
                return slice(start, start + spaces.flatdim(space))
            start += spaces.flatdim(space)
        return None


def _is_digit(value: float, count: int) -> bool:
    return 0 <= value < count and value % 1 == 0


def _parts(space: spaces.Space, place: tuple[Any, ...]) -> Iterator[_Part]:
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        yield _Part(place, space)
        return
    inner = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
    for key, each in inner:
        yield from _parts(each, (*place, key))


def _as_whole(part: _Part) -> _Whole | None:
    space = part.space
    if isinstance(space, spaces.Discrete):
        return _Whole(part, [int(space.start)], [int(space.n)])
    if isinstance(space, spaces.MultiDiscrete):
        return _Whole(part, space.start.ravel().tolist(), space.nvec.ravel().tolist())
    return None


def _check_flattenable(part: _Part) -> None:
    try:
        if part.space.is_np_flattenable and spaces.flatdim(part.space) >= 0:
            return
    except NotImplementedError:
        pass
    raise InputError(
        f"the environment's {part.name} is a {type(part.space).__name__}, which has no fixed size "
        "in numbers; wrap it in a Box, or leave it out with gymnasium.wrappers.FilterObservation"
    )
