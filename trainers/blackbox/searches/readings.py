"""From the values of a batch to slopes, curvatures and noise that no outlier can move far."""

import math
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np

DISTINCT = 2.2
"""Values that are so many noise deviations apart differ."""
_OVERWHELMING = 50.0
_FEW_SLOPES = 6.5
_MEAN_GAP = 2 / math.sqrt(math.pi)
"""Two normal draws differ by so many deviations on average."""
_WALL = 20.0
"""Values so many usual differences above the lowest are all alike. So is inf."""
_OUTLIER = 4.7
"""Slopes, rises and noise are cut to so many times their usual size."""
_DISTRUST = 1.8
"""A pair that rises more than the others met a wall or an outlier, so its slope counts less."""
_DISTRUST_OFFSET = 0.35
_ECHO = 0.2
"""The noise is at least this share of the loudest that was heard of late."""
_ECHO_RATE = 0.2
_STEADY_RATE = 0.15
_NOISE_RATE = 0.35
"""How far the running noise moves towards each batch's."""


class Pairs(NamedTuple):
    """The values f(x + A z) and f(x - A z) for some directions z, and f(x) a few times."""

    directions: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    centres: np.ndarray

    def changes(self) -> np.ndarray:
        """The most by which each pair differs from f(x)."""
        level = median(self.centres.tolist())
        return np.maximum(abs(self.plus - level), abs(self.minus - level))

    def reach_too_far(self, noise: float) -> bool:
        """Whether all the probes are worse than x, or most are worse by far more than any gains."""
        gain = median(self.centres.tolist()) - min(self.plus.min(), self.minus.min())
        if gain >= -DISTINCT * noise:
            return median(self.changes()) > _OVERWHELMING * (max(gain, 0) + noise)
        # In many dimensions probes of the right size are all worse too, by some √d slopes.
        slopes = max(0, math.sqrt(self.directions.shape[1]) - _FEW_SLOPES)
        return -gain > DISTINCT * noise + slopes * median(abs(self.plus - self.minus)) / 2


class Reading(NamedTuple):
    slopes: np.ndarray
    """[f(x + A z) - f(x - A z)] / 2."""
    dropped: np.ndarray
    """What was cut from each slope."""
    bends: np.ndarray
    """By how much each pair rose more than the mean curvature explains."""
    level: float | None
    """f(x), if it was evaluated."""


@dataclass
class Scales:
    """The usual sizes of what a search sees, in the function's units.

    A pair's *rise* is [f(x + A z) + f(x - A z)] / 2 - f(x), or zᵀ Aᵀ H A z / 2 for a Hessian H.
    `tolerance` widens every cut, so that a long run nears the least mean, and not the least median.
    """

    batches: int = 0
    noise: float = 0.0
    slope: float = 0.0
    rise: float = 0.0
    spread: float = 0.0
    """The deviation of the rises."""
    steady_rise: float = 0.0
    """The rise over many batches."""
    loudest: float = 0.0
    """The largest recent noise, uncut."""

    def walled(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Finite values, so that inf and a huge penalty act alike. NaN stays."""
        finite = np.sort(values[np.isfinite(values)])
        if not len(finite):
            return np.where(np.isnan(values), np.nan, 0.0)
        low = finite[min(1, len(finite) - 1)]  # the lowest may be an outlier
        usual = self.noise + self.slope + abs(self.rise)
        usual = max(usual, finite[len(finite) // 3] - finite[0])
        if not usual:
            usual = (finite[-1] - low) or abs(low) or 1.0
        reach = _WALL * tolerance * usual
        return np.minimum(np.maximum(values, finite[0] - reach), low + reach)

    def hear(self, gap: float, rate: float, tolerance: float) -> None:
        """Learn the noise from the mean gap between values that differ by noise alone."""
        if math.isnan(gap):
            return
        noise = gap / _MEAN_GAP
        self.loudest = max(noise, (1 - _ECHO_RATE * rate) * self.loudest)
        if self.noise:
            noise = min(noise, _OUTLIER * tolerance * self.noise)
            noise = self.noise + rate * _NOISE_RATE * (noise - self.noise)
        # Noise that strikes only now and then misses most centres, but shows in the slopes.
        self.noise = max(noise, min(_ECHO * self.loudest, self.slope))

    def read(self, pairs: Pairs, rate: float, tolerance: float) -> Reading:
        """Also moves the scales, by at least `rate` of the way."""
        self.batches += 1
        rate = max(rate, 1 / self.batches)
        count, size = pairs.directions.shape
        means = (pairs.plus + pairs.minus) / 2
        middle = median(means.tolist())
        above = means - middle
        usual = max(self.spread, median(abs(above).tolist()), abs(self.rise) * math.sqrt(2 / size))
        usual *= tolerance

        measured = (pairs.plus - pairs.minus) / 2
        slopes = measured.copy()
        if usual:
            slopes /= 1 + np.maximum(_DISTRUST * (above / usual + _DISTRUST_OFFSET), 0) ** 2
            above = _cut(above, _OUTLIER * usual)
        slopes = _cut(slopes, _OUTLIER * tolerance * max(self.slope, median(abs(slopes).tolist())))
        self.slope += rate * (_root_mean_square(slopes) - self.slope)

        mean_above = above.sum() / count
        above -= mean_above
        self.spread += rate * (_root_mean_square(above) - self.spread)
        squares = (pairs.directions**2).sum(1) / size
        square = squares.sum() / count
        level = self._level(pairs.centres, middle + mean_above, square, tolerance)
        bends = above - max(self.rise, 0) * (squares - square)
        return Reading(slopes, measured - slopes, bends, level)

    def _level(
        self, centres: np.ndarray, mean: float, square: float, tolerance: float
    ) -> float | None:
        """f(x), and from it the rise: `mean` is that of the probes, and `square` their length's."""
        if not len(centres):
            return None
        rises = mean - centres
        usual = max(self.noise, abs(self.rise), self.spread, self.slope)
        if self.batches > 1 and usual:
            expected = self.rise * square
            rises = expected + _cut(rises - expected, _OUTLIER * tolerance * usual)
        rise = float(rises.sum()) / len(rises)
        self.rise = rise / square
        self.steady_rise += _STEADY_RATE * (self.rise - self.steady_rise)
        return float(mean - rise)


def _cut(values: np.ndarray, limit: float) -> np.ndarray:
    """With no usual size to go by, nothing is cut."""
    return np.minimum(np.maximum(values, -limit), limit) if limit else values


def _root_mean_square(values: np.ndarray) -> float:
    return math.hypot(*values.tolist()) / math.sqrt(len(values))
