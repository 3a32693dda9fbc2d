"""How long the probes and the steps of the second-order search are, and how many pairs it takes.

The constants were fitted together, on random problems of `benchmarks/noisy_problems.py`. Where one
depends on the dimension d, it is given for d = 10, with the exponent of d / 10.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchsa.trainers.blackbox.searches.readings import Scales

_PAIRS = (1.4, 1.5)
"""A batch begins with a + b √d pairs."""
_MOST_FIRST_PAIRS = 20
_MOST_GROWTH = 16.0
_FITTED_SIZE = 40
"""Beyond this dimension the rates stay, and the rises grow as d, as those of SPSA's probes do."""

_AGE_UNIT = 40.0
_AGEING = 0.25
"""A batch adds this times (noise / slope)² to the age, and at most 1."""
_YOUTH = (0.12, 0.1)
"""A lasting drift takes the age back: at this rate, above this agreement."""
_CLEAR_OF_NOISE = 13.0
"""So does a rise of so many noise deviations."""
_LASTING_AGE = (0.7, 20.0)
"""But this share of all the age beyond this much stays, or chance would keep a long run young."""
_BATCH_EXPONENT = 0.9
_GAIN_EXPONENT = -0.4
_FLOOR_EXPONENT = -0.5
_MEMORY_EXPONENT = -0.25
_TOLERANCE_EXPONENT = 0.4

_PATH_RATE = 0.14
_GAIN = (1.0, -0.13)
_BOOST_RATE = 0.085
_BOOST_DECAY = 0.05
_BOOST_RANGE = (0.5, 2.4)
_TRUST = 0.45
"""A step along a probe is at most about this share of it, before the gain."""

_FLOOR = (1.5, 0.35)
"""The rise that the probes keep, in noise deviations."""
_FLOOR_PROGRESS = (25.0, 0.6)
"""It is lower while the value has fallen by less than so many deviations, with this exponent."""
_FLOOR_RATE = 0.1
_UNSEEN = 0.5
"""Probes do not shrink while their rise has long been below this share of the floor."""
_FLOOR_SLACK = 0.22
_MOST_SHORTFALL = 6.0
_SLOPE_SHARE = (0.2, 0.85)
"""Above the floor, the probes aim at a rise of this share of the slope."""
_SLOPE_RATE = (0.022, -0.7)
_SLOPE_RANGE = (-5.0, 0.45)
_AGREEMENT_RATE = (0.05, -0.25)
_NEUTRAL_AGREEMENT = 0.5
_LEVEL_RATE = 0.25


@dataclass
class Pace:
    """An adaptive gain schedule, set by whether successive gradients agree and by the noise.

    While they agree, steps and probes grow, as in Kesten's (1958) rule and in Hansen and
    Ostermeier's (2001) cumulative step size. The *age* counts batches that saw mostly noise. With
    it batches grow, and steps and probes shrink, by powers of 1 + age.
    """

    size: int
    path: np.ndarray
    """The recent gradients' directions, summed so that unrelated ones give length 1."""
    agreement: float = 0.0
    """Of the latest gradient with the path; standard normal if they are unrelated."""
    drift: float = 0.0
    log_boost: float = 0.0
    age: float = 0.0
    lifetime: float = 0.0
    """The age, had nothing taken it back."""
    first_level: float = math.nan
    level: float = math.nan

    def first_pairs(self) -> float:
        return min(_PAIRS[0] + _PAIRS[1] * math.sqrt(self.size), _MOST_FIRST_PAIRS)

    def pairs(self) -> int:
        return round(self.first_pairs() * min(self._aged(_BATCH_EXPONENT), _MOST_GROWTH))

    def memory_rate(self) -> float:
        return self._aged(_MEMORY_EXPONENT)

    def tolerance(self) -> float:
        return self._aged(_TOLERANCE_EXPONENT)

    def curvature(self, scales: Scales) -> float:
        """The Hessian in the frame, as one number; or more, if that would step past the probes."""
        return max(2 * scales.rise / self.size, scales.slope / math.sqrt(self.size) / _TRUST)

    def gain(self) -> float:
        return self.sized(_GAIN) * math.exp(self.log_boost) * self._aged(_GAIN_EXPONENT)

    def follow_level(self, level: float) -> None:
        if math.isnan(self.level):
            self.first_level = level
            self.level = level
        self.level += _LEVEL_RATE * (level - self.level)

    def follow_gradient(self, gradient: np.ndarray) -> None:
        norm = math.hypot(*gradient.tolist())
        self.agreement = 0.0
        if not norm:
            return
        direction = gradient / norm
        self.agreement = clip(float(direction @ self.path) * math.sqrt(self.size), -3, 3)
        fresh = math.sqrt(_PATH_RATE * (2 - _PATH_RATE))
        self.path = (1 - _PATH_RATE) * self.path + fresh * direction
        boost = (1 - _BOOST_DECAY) * self.log_boost + _BOOST_RATE * self.agreement
        self.log_boost = clip(boost, *map(math.log, _BOOST_RANGE))

    def grow_older(self, scales: Scales, pairs: int) -> None:
        self.drift += _LEVEL_RATE * (self.agreement - self.drift)
        if scales.slope:
            ratio = min(scales.noise / scales.slope, 1e3)
            ageing = min(1.0, _AGEING * ratio**2) * pairs / self.first_pairs()
            self.age += ageing
            self.lifetime += ageing
        rate, threshold = _YOUTH
        self.age *= math.exp(-rate * max(0.0, self.drift - threshold))
        if scales.rise > _CLEAR_OF_NOISE * scales.noise:
            self.age *= 1 - 2 * rate
        share, grace = _LASTING_AGE
        self.age = max(self.age, share * (self.lifetime - grace))

    def floor(self, noise: float) -> float:
        """Longer probes see more through the noise, but find the minimum of a blurred function."""
        if not noise:
            return 0.0
        fall = self.first_level - self.level if self.level < self.first_level else 0.0
        enough, exponent = _FLOOR_PROGRESS
        caution = min(1.0, (1 + fall / noise) / enough) ** exponent
        return self._sized_rise(_FLOOR) * caution * self._aged(_FLOOR_EXPONENT) * noise

    def probe_growth(self, scales: Scales, floor: float) -> float:
        """The logarithm of the factor by which all probes change."""
        if not (scales.slope or scales.spread or scales.rise):  # a plateau
            return math.log(2)
        least, most = _SLOPE_RANGE
        balance = most
        if scales.rise > 0:
            ratio = self._sized_rise(_SLOPE_SHARE) * scales.slope / scales.rise
            balance = math.log(clip(ratio, math.exp(least), math.exp(most)))
        growth = self.sized(_SLOPE_RATE) * balance
        growth += self.sized(_AGREEMENT_RATE) * (self.agreement - _NEUTRAL_AGREEMENT)
        if not floor:
            return growth

        if scales.steady_rise < _UNSEEN * floor:  # one batch's rise would be chance
            growth = max(growth, 0.0)
        shortfall = (floor - scales.rise) / max(floor, _FLOOR_SLACK * scales.noise)
        return max(growth, _FLOOR_RATE * min(shortfall, _MOST_SHORTFALL))

    def _aged(self, exponent: float) -> float:
        return (1 + self.age / _AGE_UNIT) ** exponent

    def sized(self, constant: tuple[float, float]) -> float:
        value, exponent = constant
        return value * (min(self.size, _FITTED_SIZE) / 10) ** exponent

    def _sized_rise(self, constant: tuple[float, float]) -> float:
        return self.sized(constant) * max(1, self.size / _FITTED_SIZE)


def clip(value: float, least: float, most: float) -> float:
    """For one number, on which NumPy's is many times slower."""
    return min(max(value, least), most)
