"""The default method of `minimize`: second-order SPSA on random orthogonal directions.

A batch evaluates the iterate x, and pairs of probes x ± A z. Half a pair's difference is the slope
along z, and its mean less f(x) is the curvature. The frame A is stretched where the curvature is
low and shrunk where it is high, until it is the same number h in every direction. Newton's step is
then x ← x - gain A Σ slope z / (h max(pairs, d)). The answer is the average of the recent iterates.

The probes and the learned Hessian follow Spall (1992, 2000), the frame's update Glasmachers and
Krause (2020), and the averaging Polyak and Juditsky (1992). `pacing.py` sets the sizes.
"""

import math
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.io import storage
from torchsa.trainers.blackbox.batches import Batch, numbered_seeds
from torchsa.trainers.blackbox.frame import Directions, Frame
from torchsa.trainers.blackbox.pacing import Pace
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.readings import DISTINCT, Pairs, Reading, Scales

_BOX_SHARE = 0.2
"""The first probes, and the longest, are this share of the box."""
_HUGE_BOX = 2000.0
"""Unless that is so many times the start, and 1: such a box may just stand for no bound."""
_START_SHARE = 0.5
"""Without a box they are this share of the start, or 1."""
_OPEN_REACH = 100.0
"""One then grows to at most so many times what all have grown to, or the distance travelled."""
_MOST_SCALE = 1e9
_LEAST_RELATIVE_PROBE = 1e-13
_LEAST_PROBE = 1e-100

_OPENING_CENTRES = 6
_OPENING_FACTORS = (0.5, 2.2)
"""Before the first step, probes that are all worse shrink, and probes that see nothing grow."""
_VISIBLE = 1.15
_VISIBLE_FROM_ZERO = 2.2
"""In noise deviations. A start at 0 says nothing of the scale, so then more must show."""
_MOST_OPENING_GROWTHS = 20

_CENTRES_PER_PAIR = 0.125
_PAIRS_PER_SEED = 2
_SEEDED_TOLERANCE = 3.0
"""Common random numbers cancel the outliers that do not depend on x, so fewer are cut."""
_SEEDED_FLOOR = 0.15
_WALL_PULL = 0.45
"""Beyond a bound, a curvature of so many times h pulls the iterate back."""
_MOST_OUTSIDE = 1.5
"""In probes. Outside at all, the average lands exactly on the bound."""

_SHAPE_RATE = (1.1, -0.4)
_SHAPE_DAMPING = (3.3, 0.17)
"""The shape changes less when the curvatures differ widely, and when they are noisy."""
_SPREAD_SHARE = 0.4
_PATH_STRETCH = 0.1
_FLAT_STRETCH = 1.0
"""The logarithm of the growth of a probe that changed nothing."""
_FLAT_CONTRAST = 20.0
"""That shows only while the others change the value by so many noise deviations."""

_AVERAGING_WEIGHT = 2.5
_LEASH = 0.7
"""In probes. An average that lags further behind the iterate forgets faster."""
_FORGETTING = 0.6


@dataclass
class _Position:
    """Where the search is. `lag` and `travel` are in the frame's directions, times `scale`."""

    x: np.ndarray
    mean: np.ndarray
    lag: np.ndarray
    travel: np.ndarray
    averaged: float = 0.0
    """The pairs that the mean stands for."""
    scale: float = 1.0
    """By how much all the probes have grown."""
    updates: int = 0
    seeds: int = 0
    opening: int | None = 0
    """How often the first probes have grown, or if negative shrunk. None after the first step."""


class SecondOrderSearch:
    """A `Search`. It works on the coordinates that the bounds do not fix."""

    recipe = "second-order-1"

    def __init__(self, parameters: Parameters, seed: int, seeded: bool) -> None:
        parameters.check_free()
        self._parameters = parameters
        self._free = parameters.lower < parameters.upper
        self._start = parameters.start[self._free]
        size = len(self._start)
        whole = parameters.whole[self._free]
        self._lower = parameters.lower[self._free] - whole / 2
        self._upper = parameters.upper[self._free] + whole / 2
        self._is_mixed = whole.any() and not whole.all()
        self._shortest = _LEAST_PROBE + whole * (0.2 + 0.35 / math.sqrt(size))

        boxed = _BOX_SHARE * (self._upper - self._lower)
        self._is_open = np.isinf(boxed)
        guess = np.where(self._start != 0, _START_SHARE * abs(self._start), 1.0)
        lengths = np.maximum(np.where(self._is_open, guess, boxed), self._shortest)
        self._reach = np.where(self._is_open, _OPEN_REACH * lengths, lengths)
        self._unit = np.maximum(abs(self._start), 1)
        self._is_huge = lengths > _HUGE_BOX * self._unit
        lengths = np.minimum(lengths, _HUGE_BOX * self._unit)
        still = np.zeros(size)

        self.common_seed = seed if seeded else None
        self._frame = Frame(lengths)
        self._directions = Directions(size, seed)
        self._scales = Scales()
        self._pace = Pace(size, still)
        self._at = _Position(self._start, self._start, still, still)
        self.state = {"search": self}

    def batch_size(self) -> int:
        pairs = self._pace.pairs()
        return 2 * pairs + self._centres(pairs)

    def propose(self, most: int) -> Batch:
        """The probes on one side, those on the other, and the iterate."""
        at = self._at
        pairs = self._pace.pairs()
        centres = self._centres(pairs)
        if most < 2 * pairs + centres:
            pairs = min(pairs, 2 * most // 5, max(0, most // 2 - 1))
            centres = most - 2 * pairs
        directions = self._directions.take(pairs)
        seeds = None
        if self.common_seed is not None:
            directions = directions.copy()
            directions[-1:] = directions[:1]  # on another seed, which shows the noise
            groups = np.arange(pairs) * centres // max(1, pairs)
            numbers = at.seeds + np.concatenate([groups, groups, np.arange(centres)])
            seeds = numbered_seeds(self.common_seed, 0, numbers)
            at.seeds += centres
        offsets = self._frame(directions)
        points = at.x + np.concatenate([offsets, -offsets, np.zeros((centres, len(at.x)))])
        design = {
            "directions": directions,
            "unused": np.ones(pairs, bool),
            "updates": at.updates,
            "scale": at.scale,
            "travel": at.travel,
        }
        return Batch.of(self._in_box(points), seeds, design)

    def learn(self, batch: Batch) -> None:
        at = self._at
        tolerance = self._pace.tolerance()
        if self.common_seed is not None:
            tolerance *= _SEEDED_TOLERANCE
        pairs = self._new_pairs(batch, tolerance)
        if pairs is None:
            return
        delay = at.updates - batch.design["updates"]
        at.updates += 1
        if at.opening is not None and not delay and self._open(pairs):
            return
        at.opening = None

        pairs = self._brought_up_to_date(pairs, batch.design) if delay else pairs
        reading = self._scales.read(pairs, self._pace.memory_rate(), tolerance)
        if self.common_seed is None and reading.level is not None:
            self._pace.follow_level(reading.level)
        floor = self._pace.floor(self._scales.noise)
        if self.common_seed is not None:
            floor *= _SEEDED_FLOOR
        self._step(pairs.directions, reading.slopes, delay)
        self._reshape(pairs, reading, floor)
        share = len(pairs.plus) / len(batch.design["unused"]) / math.sqrt(1 + delay)
        growth = self._pace.probe_growth(self._scales, floor)
        self._resize(math.exp(share * growth))
        self._pace.grow_older(self._scales, len(pairs.plus))

    def answer(self) -> np.ndarray:
        return self._in_box(self._at.mean[None])[0]

    def progress(self) -> dict[str, float]:
        return {
            "value": self._pace.level,
            "noise": self._scales.noise,
            "probe": math.sqrt(self._frame.lengths @ self._frame.lengths),
        }

    def state_dict(self) -> dict[str, Any]:
        state = {name: dict(vars(part)) for name, part in self._parts().items()}
        return state | {"common_seed": self.common_seed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.common_seed = state["common_seed"]
        for name, part in self._parts().items():
            vars(part).update(storage.with_arrays(state[name]))

    def _parts(self) -> dict[str, Any]:
        return {
            "frame": self._frame,
            "directions": self._directions,
            "scales": self._scales,
            "pace": self._pace,
            "position": self._at,
        }

    def _centres(self, pairs: int) -> int:
        if self.common_seed is not None:
            return 2 * math.ceil(pairs / _PAIRS_PER_SEED / 2)
        if self._at.opening is not None:
            return _OPENING_CENTRES
        return 2 * max(1, round(_CENTRES_PER_PAIR * pairs / 2))

    def _in_box(self, free: np.ndarray) -> np.ndarray:
        points = free
        if free.shape[1] < len(self._free):
            points = np.tile(self._parameters.start, (len(free), 1))
            points[:, self._free] = free
        return self._parameters.nearest(points)

    def _new_pairs(self, batch: Batch, tolerance: float) -> Pairs | None:
        """Those that are complete and not yet used, if they are enough. It also hears the noise."""
        unused = batch.design["unused"]
        count = len(unused)
        values = batch.values
        levels = values[2 * count :]
        levels = levels[~np.isnan(levels)]
        if not self._at.updates and len(levels) and np.isinf(levels).all():
            raise InputError("the function gives inf at x0; start where it is finite")
        if self.common_seed is not None:
            values = _less_centres(values, count)
        values = self._scales.walled(values, tolerance)
        plus, minus, centres = values[:count], values[count : 2 * count], values[2 * count :]
        new = unused & ~np.isnan(plus + minus)
        if new.sum() < max(2, 0 if batch.complete else count // 3):
            return None
        centres = centres[~np.isnan(centres)]
        if unused.all():
            self._hear_noise(plus - minus, centres, levels, tolerance)
        unused &= ~new
        return Pairs(batch.design["directions"][new], plus[new], minus[new], centres)

    def _hear_noise(
        self, differences: np.ndarray, centres: np.ndarray, levels: np.ndarray, tolerance: float
    ) -> None:
        rate = self._pace.memory_rate()
        if self.common_seed is None:
            if len(centres) > 1:
                self._scales.hear(_mean_gap(centres), rate, tolerance)
            return
        gap = abs(differences[0] - differences[-1]) / math.sqrt(2)
        if not math.isnan(gap):
            self._scales.hear(gap, rate, tolerance)
        levels = levels[np.isfinite(levels)]
        if len(levels):
            self._pace.follow_level(float(levels.mean()))

    def _open(self, pairs: Pairs) -> bool:
        """Resize the first probes if they are of the wrong order of size, and say whether so."""
        at = self._at
        if not len(pairs.centres) or at.opening is None:
            return False
        level = float(pairs.centres.mean())
        if self.common_seed is None:
            self._pace.follow_level(level)
        lengths = self._frame.lengths
        shrink, grow = _OPENING_FACTORS
        if at.opening <= 0 and pairs.reach_too_far(self._scales.noise):
            at.opening -= 1
            suspects = self._is_huge & (lengths > self._unit)
            self._frame.lengths = np.where(suspects, shrink * lengths, lengths)
            self._resize(1.0 if suspects.any() else shrink)
        elif 0 <= at.opening < _MOST_OPENING_GROWTHS:
            visible = _VISIBLE if self._start.any() else _VISIBLE_FROM_ZERO
            if median(pairs.changes()) <= visible * self._scales.noise:
                at.opening += 1
                self._resize(grow)
        return bool((self._frame.lengths != lengths).any())

    def _brought_up_to_date(self, pairs: Pairs, design: dict[str, Any]) -> Pairs:
        """What a late batch would show now, if the function were the quadratic that it seems."""
        at = self._at
        ratio = at.scale / design["scale"]
        moved = (at.travel - design["travel"]) / at.scale
        curvature = 2 * max(self._scales.rise, 0) / len(moved)
        slopes = ratio * (pairs.plus - pairs.minus) / 2 + curvature * pairs.directions @ moved
        means = (pairs.plus + pairs.minus) / 2
        level = median(pairs.centres if len(pairs.centres) else means)
        means = level + ratio**2 * (means - level)
        return Pairs(pairs.directions, means + slopes, means - slopes, pairs.centres)

    def _step(self, directions: np.ndarray, slopes: np.ndarray, delay: int) -> None:
        at = self._at
        count, size = directions.shape
        curvature = self._pace.curvature(self._scales)
        if not curvature:
            return
        slopes = slopes / curvature
        outside = self._outside()
        if outside.any():  # where the function seems flat, since the points are moved inside
            lengths = self._frame.lengths
            slopes += _WALL_PULL * (self._frame(directions) / lengths) @ (outside / lengths)
        gradient = slopes @ directions
        self._pace.follow_gradient(gradient)
        gain = self._pace.gain() / math.sqrt(1 + delay)
        step = gradient * (-gain / max(count, self._pace.pairs(), size))
        margin = _MOST_OUTSIDE * self._frame.lengths
        at.x = np.minimum(at.x + self._frame(step), self._upper + margin)
        at.x = np.maximum(at.x, self._lower - margin)
        at.travel = at.travel + at.scale * step
        self._average(step, count)

    def _outside(self) -> np.ndarray:
        return self._at.x - np.minimum(np.maximum(self._at.x, self._lower), self._upper)

    def _average(self, step: np.ndarray, pairs: int) -> None:
        at = self._at
        lag = at.lag / at.scale + step
        strain = math.sqrt(lag @ lag / len(lag)) / _LEASH
        at.averaged *= max(1.0, strain) ** -_FORGETTING
        weight = _AVERAGING_WEIGHT * pairs / (at.averaged + _AVERAGING_WEIGHT * pairs)
        at.averaged += pairs
        at.mean = at.mean + weight * (at.x - at.mean)
        at.lag = (1 - weight) * at.scale * lag

    def _reshape(self, pairs: Pairs, reading: Reading, floor: float) -> None:
        """Shrink where the pairs rose most. Stretch where nothing changed, and along the path."""
        scales = self._scales
        count, size = pairs.directions.shape
        usual = max(abs(scales.rise), floor, _SPREAD_SHARE * scales.spread)
        if not usual or size == 1:
            return
        bends = reading.bends / usual
        for_spread, for_noise = _SHAPE_DAMPING
        rate = self._pace.sized(_SHAPE_RATE)
        rate /= math.sqrt(1 + for_spread * size * (bends @ bends) / count)
        rate /= 1 + for_noise * size * min(scales.noise / usual, 1e3) ** 2
        rates = -rate / 2 * bends
        if len(pairs.centres) and usual > _FLAT_CONTRAST * scales.noise:
            rates[pairs.changes() <= DISTINCT * scales.noise] = _FLAT_STRETCH
        rates *= min(1, size / count)
        directions = np.concatenate([pairs.directions, self._pace.path[None]])
        before = self._frame.lengths
        self._frame.stretch(directions, np.append(rates, _PATH_STRETCH * size / (size + 2)))
        if self._outside().any():  # the function only seems flat there
            longest = np.where(self._outside() == 0, math.inf, before)
            self._frame.lengths = np.minimum(self._frame.lengths, longest)

    def _resize(self, factor: float) -> None:
        at = self._at
        lengths = self._frame.lengths
        if self._is_mixed and (lengths < self._shortest).any():
            factor = max(factor, 1.0)  # or the real numbers' probes would vanish beside the whole
        grown = min(max(at.scale, 1), _MOST_SCALE)
        longest = np.maximum(grown * self._reach, abs(at.x - self._start))
        longest = np.where(self._is_open, longest, self._reach)
        shortest = self._shortest + _LEAST_RELATIVE_PROBE * abs(at.x)
        self._frame.lengths = np.maximum(np.minimum(factor * lengths, longest), shortest)
        change = float((self._frame.lengths / lengths).sum()) / len(lengths)
        self._scales.rise *= change**2
        at.scale *= change


def _less_centres(values: np.ndarray, pairs: int) -> np.ndarray:
    """Each value less the iterate's on the same seed."""
    centres = values[2 * pairs :]
    own = centres[np.arange(pairs) * len(centres) // max(1, pairs)]
    levels = np.concatenate([own, own, centres])
    both_infinite = np.isinf(values) & np.isinf(levels)
    return np.subtract(values, levels, out=np.zeros(len(values)), where=~both_infinite)


def _mean_gap(values: np.ndarray) -> float:
    return float(abs(values[1:] - values[:-1]).sum()) / (len(values) - 1)
