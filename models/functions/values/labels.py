"""The numbers that stand for labels in the rows of a plain function's states."""

import enum
import zlib
from typing import Any

import numpy as np

from torchsa.core.errors import InputError

LABEL = str | enum.Enum | None
_MOST_LABELS = 10_000


class Labels:
    """Numbers labels from 0 as they are met, until `close` is called at the end of the trial.

    The order of later ones depends on the run. So each of those gets a number from a hash of its
    text, which a saved policy finds again in another process.
    """

    def __init__(self) -> None:
        self._numbers: dict[Any, float] = {}
        self._labels: dict[float, Any] = {}
        self._first_late: int | None = None

    def __contains__(self, number: float) -> bool:
        return number in self._labels

    def close(self) -> None:
        self._first_late = self._first_late or len(self._numbers)

    @property
    def late(self) -> list[str]:
        """The strings that were met after the trial."""
        labels = list(self._numbers)[self._first_late :]
        return [str(label) for label in labels if isinstance(label, str)]

    def number(self, label: Any) -> float:
        if label not in self._numbers:
            number = float(len(self._numbers))
            if self._first_late is not None:
                number = self._first_late + zlib.crc32(str(label).encode()) / 2**30
            if number in self._labels or len(self._labels) >= _MOST_LABELS:
                raise InputError(
                    f"the state has too many labels to number {label!r} too; make counts and "
                    "other such parts of a label entries of their own"
                )
            label = str(label) if isinstance(label, np.str_) else label
            self._numbers[label] = number
            self._labels[number] = label
        return self._numbers[label]

    def label(self, number: float) -> Any:
        if number not in self:
            raise InputError(f"no label has the number {number:g}; give states with their labels")
        return self._labels[number]
