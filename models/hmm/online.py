"""What an emission hands to the compiled loop of recursive maximum likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsa.numerics.compiling import spliced, vectorised

ZERO_LOGIT = -1e3
"""Logits below this stand for a probability of exactly 0, and stay there."""
_LOGIT_RANGE = 15.0
"""Other logits stay within ± this, from where a probability can still recover."""


class OnlineForm(NamedTuple):
    """An emission as arrays, and a compiled function of them."""

    score: Callable[..., None]
    """A numba function ``score(y, t, rows, logs, slopes, units)``, for the observation ``y[t]``.

    It writes each state's log-density to ``logs[state]``, and that number's derivative in
    ``rows[state]`` to ``slopes[state]``. For a parameter that is in the data's unit, it writes
    the scale of a step to `units`, which starts as ones.
    """
    rows: np.ndarray
    """``[states, width]``, laid out as by `Emission.parameter_rows`."""
    lowest: np.ndarray
    highest: np.ndarray
    """The box on to which `rows` is projected."""
    shared_columns: int = 0
    """So many of the last columns are parameters that all the states have in common."""
    lowest_is_floor: bool = False
    """Whether meeting `lowest` means that a deviation has collapsed, which is reported."""
    check: Callable[[np.ndarray], None] | None = None
    """Refuses any rows of `y` that the emission allows but `score` cannot take."""
    score_is_inlined: bool = False
    """Whether `score` is `normal.independent_score`, of which the loop holds its own copy."""


def logit_bounds(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection's box for logits, which holds those of zeros where they are."""
    zero = logits < ZERO_LOGIT
    return np.where(zero, logits, -_LOGIT_RANGE), np.where(zero, logits, _LOGIT_RANGE)


@vectorised
def exp_logit(logit: float) -> float:
    """exp, to 13 digits within the logits' range. Unlike the library's, it runs on vectors.

    It sums the Taylor series of s = exp(logit / 2⁶) - 1, and squares 1 + s six times.
    """
    x = logit / 64
    series = 0.0
    for order in range(10, 0, -1):
        series = (series + 1) * x * (1 / order)
    for _ in range(6):
        series *= series + 2
    return series + 1 if logit > ZERO_LOGIT else 0.0


@spliced
def digamma(x: float) -> float:
    """By ψ(x) = ψ(x + 1) - 1/x up to 8, and then the asymptotic series."""
    total = 0.0
    while x < 8:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    return total + math.log(x) - 1 / (2 * x) - r * (1 / 12 - r * (1 / 120 - r / 252))
