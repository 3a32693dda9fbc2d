"""What passes between a search and whoever evaluates its points."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from torchsa.numerics.random import derive_seed

_GOLDEN_STEP = 2654435769
"""Odd, so its multiples take all 2³² values before one repeats."""


class SeedStream(IntEnum):
    """The parts of a minimisation, each of which has common random numbers of its own."""

    SEARCH = 0
    LAST_CHECK = 1
    NEIGHBOURS = 2


@dataclass(eq=False)
class Batch:
    """Points that can be evaluated at the same time."""

    points: np.ndarray
    seeds: list[int] | None
    """With common random numbers, one for each point. Points with the same seed are compared."""
    values: np.ndarray
    """NaN until a result comes."""
    design: dict[str, Any]
    """What its maker needs in order to learn from it."""

    @classmethod
    def of(cls, points: np.ndarray, seeds: list[int] | None, design: dict[str, Any]) -> "Batch":
        return cls(points, seeds, np.full(len(points), np.nan), design)

    @property
    def complete(self) -> bool:
        return not np.isnan(self.values).any()


class Search(Protocol):
    """A method of `minimize`. Nothing in it depends on the budget."""

    recipe: str
    """The versioned name that a checkpoint stores."""
    common_seed: int | None
    """From which common random numbers are derived, or None without them."""
    state: dict[str, Any]
    """What a `Run` must save."""

    def batch_size(self) -> int:
        """The points that it would propose next."""

    def propose(self, most: int) -> Batch | None:
        """None if it can do nothing with so few points."""

    def learn(self, batch: Batch) -> None:
        """A batch may come late, or come again when more of its values are known."""

    def answer(self) -> np.ndarray: ...

    def progress(self) -> dict[str, float]:
        """The ``value`` at the iterate, its ``noise``, and the length of a ``probe``."""


def numbered_seeds(seed: int, stream: SeedStream, numbers: np.ndarray) -> list[int]:
    """Distinct seeds for distinct numbers, in the 32 bits that every library's generator takes."""
    first = np.uint64(derive_seed(seed, stream) % 2**32)
    return ((first + numbers.astype(np.uint64) * _GOLDEN_STEP) % 2**32).tolist()
