"""Limits, and the one test of whether a limit is kept."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torchsa.analysis.paired import Difference
from torchsa.io.tables import one_line, with_error

MARGIN = 2.0
"""Standard errors by which a search aims inside a limit, so that fresh runs keep it too."""
_ROUNDING = 1e-6
_ROUNDING_AT_0 = 1e-9


def rounding(bound: float) -> float:
    """By how much arithmetic alone may take a value past this bound."""
    return _ROUNDING * abs(bound) or _ROUNDING_AT_0


class Limit(NamedTuple):
    """One bound on a constraint's cost, or on one entry of a metric."""

    name: str
    bound: float
    is_floor: bool = False

    def __str__(self) -> str:
        return f"at {'least' if self.is_floor else 'most'} {self.bound:.6g}"


class Verdict(NamedTuple):
    """A limit, beside a policy's score for it."""

    name: str
    bound: float
    is_floor: bool
    """True for "at least", and False for "at most"."""
    value: float
    standard_error: float

    @property
    def kept(self) -> bool:
        """False if the value is past the bound by more than three standard errors."""
        return not self._excess.is_clear

    @property
    def is_past(self) -> bool:
        """Whether the value is on the wrong side of the bound, by however little."""
        return self._excess.mean > 0

    @property
    def _excess(self) -> Difference:
        past = self.bound - self.value if self.is_floor else self.value - self.bound
        return Difference(past - rounding(self.bound), self.standard_error)

    def __str__(self) -> str:
        word = "kept"
        if self.is_past:
            word = "within its error" if self.kept else "BROKEN"
        return f"{with_error(self.value, self.standard_error)}, {word}"


def warn_of_broken(verdicts: Sequence[Verdict], fix: str, stacklevel: int) -> None:
    broken = [
        f"{one_line(each.name)} is {with_error(each.value, each.standard_error)}, and must be "
        f"{Limit(*each[:3])}"
        for each in verdicts
        if not each.kept
    ]
    if broken:
        message = f"{'; '.join(broken)}. So the limits may be infeasible: {fix}"
        warnings.warn(message, stacklevel=stacklevel + 1)
