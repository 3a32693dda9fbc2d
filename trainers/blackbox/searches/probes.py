"""The probes of the second-order search: their first size, their limits, and how they adapt."""

import math
from statistics import median
from typing import Any

import numpy as np

from torchsa.trainers.blackbox.searches.frame import Frame
from torchsa.trainers.blackbox.searches.pacing import Pace
from torchsa.trainers.blackbox.searches.readings import DISTINCT, Pairs, Scales

_BOX_SHARE = 0.2
"""The first probes, and the longest, are this share of the box."""
_HUGE_BOX = 2000.0
"""The first are at most so many times the start, or 1, since a box may just stand for no bound."""
_START_SHARE = 0.5
"""Without a box they are this share of the start, or 1."""
_OPEN_REACH = 100.0
"""One then grows to at most so many times what all have grown to, or the distance travelled."""
_MOST_SCALE = 1e9
LEAST_RELATIVE_PROBE = 1e-13
"""A shorter probe would be lost in the rounding of x."""
LEAST_PROBE = 1e-100
"""At x = 0, this keeps the square of a probe's length from underflowing."""
_WHOLE_PROBE = (0.2, 0.35)
"""With a + b / √d, some probes of a whole number always round to its neighbours."""

_OPENING_SHRINK = 0.5
_OPENING_GROWTH = 2.2
_MOST_OPENING_GROWTHS = 20
_VISIBLE = 1.15
_VISIBLE_FROM_ZERO = 2.2
"""In noise deviations. A start at 0 says nothing of the scale, so then more must show."""

_SHAPE_RATE = (1.1, -0.4)
_SHAPE_DAMPING = (3.3, 0.17)
"""The shape changes less when the curvatures differ widely, and when they are noisy."""
_SPREAD_SHARE = 0.4
_PATH_STRETCH = 0.1
_FLAT_STRETCH = 1.0
"""The logarithm of the growth of a probe that changed nothing."""
_FLAT_CONTRAST = 20.0
"""That shows only while the others change the value by so many noise deviations."""


class Probes:
    """A `Frame` that keeps to the box, and to steps that whole numbers can take.

    Attributes:
        scale: by how much all the probes have grown.
    """

    def __init__(
        self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, whole: np.ndarray
    ) -> None:
        self._start = start
        self._lower = lower - whole / 2  # so that every whole number has a cell of the same width
        self._upper = upper + whole / 2
        self._is_mixed = whole.any() and not whole.all()
        least, more = _WHOLE_PROBE
        self._shortest = LEAST_PROBE + whole * (least + more / math.sqrt(len(start)))

        boxed = _BOX_SHARE * (self._upper - self._lower)
        self._is_open = np.isinf(boxed)
        guess = np.where(start != 0, _START_SHARE * abs(start), 1.0)
        lengths = np.maximum(np.where(self._is_open, guess, boxed), self._shortest)
        self._reach = np.where(self._is_open, _OPEN_REACH * lengths, lengths)
        self._unit = np.maximum(abs(start), 1)
        self._is_huge = lengths > _HUGE_BOX * self._unit

        self.frame = Frame(np.minimum(lengths, _HUGE_BOX * self._unit))
        self.scale = 1.0
        self._opening_growths = 0  # negative for shrinking

    def state_dict(self) -> dict[str, Any]:
        return {
            "frame": dict(vars(self.frame)),
            "scale": self.scale,
            "opening": self._opening_growths,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.frame).update(state["frame"])
        self.scale = state["scale"]
        self._opening_growths = state["opening"]

    def near_box(self, x: np.ndarray, probes: float = 0.0) -> np.ndarray:
        """The nearest point that is at most so many probes outside the box."""
        margin = probes * self.frame.lengths
        return np.minimum(np.maximum(x, self._lower - margin), self._upper + margin)

    def open(self, pairs: Pairs, noise: float) -> bool:
        """Before the first step, resize probes of the wrong order of size; and say whether so."""
        lengths = self.frame.lengths
        if self._opening_growths <= 0 and pairs.reach_too_far(noise):
            self._opening_growths -= 1
            suspects = self._is_huge & (lengths > self._unit)
            self.frame.lengths = np.where(suspects, _OPENING_SHRINK * lengths, lengths)
            self.resize(1.0 if suspects.any() else _OPENING_SHRINK, self._start)
        elif 0 <= self._opening_growths < _MOST_OPENING_GROWTHS:
            visible = _VISIBLE if self._start.any() else _VISIBLE_FROM_ZERO
            if median(pairs.changes()) <= visible * noise:
                self._opening_growths += 1
                self.resize(_OPENING_GROWTH, self._start)
        return bool((self.frame.lengths != lengths).any())

    def reshape(self, directions: np.ndarray, rates: np.ndarray, x: np.ndarray) -> None:
        """Beyond a bound the function only seems flat, so there no probe grows."""
        longest = np.where(x == self.near_box(x), math.inf, self.frame.lengths)
        self.frame.stretch(directions, rates)
        self.frame.lengths = np.minimum(self.frame.lengths, longest)

    def resize(self, factor: float, x: np.ndarray) -> float:
        """Returns the mean factor that the limits allowed."""
        lengths = self.frame.lengths
        if self._is_mixed and (lengths < self._shortest).any():
            factor = max(factor, 1.0)  # or the real numbers' probes would vanish beside the whole
        grown = min(max(self.scale, 1), _MOST_SCALE)
        longest = np.maximum(grown * self._reach, abs(x - self._start))
        longest = np.where(self._is_open, longest, self._reach)
        shortest = self._shortest + LEAST_RELATIVE_PROBE * abs(x)
        self.frame.lengths = np.maximum(np.minimum(factor * lengths, longest), shortest)
        change = float((self.frame.lengths / lengths).sum()) / len(lengths)
        self.scale = min(max(self.scale * change, LEAST_PROBE), 1 / LEAST_PROBE)
        return change


def stretches(
    pairs: Pairs, bends: np.ndarray, scales: Scales, pace: Pace, floor: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Shrink where the pairs rose most. Stretch where nothing changed, and along the path."""
    count, size = pairs.directions.shape
    usual = max(abs(scales.rise), floor, _SPREAD_SHARE * scales.spread)
    if not usual or size == 1:
        return None
    bends = bends / usual
    for_spread, for_noise = _SHAPE_DAMPING
    rate = pace.sized(_SHAPE_RATE)
    rate /= math.sqrt(1 + for_spread * size * (bends @ bends) / count)
    rate /= 1 + for_noise * size * min(scales.noise / usual, 1e3) ** 2
    rates = -rate / 2 * bends
    if len(pairs.centres) and usual > _FLAT_CONTRAST * scales.noise:
        rates[pairs.changes() <= DISTINCT * scales.noise] = _FLAT_STRETCH
    rates *= min(1, size / count)
    directions = np.concatenate([pairs.directions, pace.path[None]])
    return directions, np.append(rates, _PATH_STRETCH * size / (size + 2))
