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
from torchsa.trainers.blackbox.comparisons import CommonNoise, OwnNoise, seed_groups
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch, SeedStream, numbered_seeds
from torchsa.trainers.blackbox.searches.frame import Directions
from torchsa.trainers.blackbox.searches.outliers import Outliers
from torchsa.trainers.blackbox.searches.pacing import Pace
from torchsa.trainers.blackbox.searches.probes import Probes, stretches
from torchsa.trainers.blackbox.searches.readings import Pairs, Scales

_LARGEST = 1e140
"""Beyond this, the square of a coordinate would soon overflow."""
_WALL_PULL = 0.45
"""Beyond a bound, a curvature of so many times h pulls the iterate back."""
_MOST_OUTSIDE = 1.5
"""In probes. The iterate may leave the box, so that its average can land exactly on a bound."""

_AVERAGING_WEIGHT = 2.5
"""The latest of n pairs enters the average with weight 2.5 / (n + 2.5), so the early ones fade."""
_LEASH = 0.7
"""In probes. An average that lags further behind the iterate forgets faster."""
_FORGETTING = 0.6


@dataclass
class _Position:
    """Where the search is. `lag` and `travel` are in the frame's directions, times its scale."""

    x: np.ndarray
    mean: np.ndarray
    lag: np.ndarray
    travel: np.ndarray
    averaged: float = 0.0
    """The pairs that the mean stands for."""
    updates: int = 0
    seeds: int = 0
    is_opening: bool = True
    """No step has been taken, since the probes are still finding their size."""


class SecondOrderSearch:
    """Second-order SPSA as a `Search`, on the coordinates that the bounds do not fix."""

    recipe = "second-order-1"

    def __init__(self, parameters: Parameters, seed: int, seeded: bool) -> None:
        free = parameters.free
        start = parameters.start[free]
        still = np.zeros(len(start))
        self._parameters = parameters
        self._free = free
        self._comparison = CommonNoise() if seeded else OwnNoise()
        self._probes = Probes(
            start, parameters.lower[free], parameters.upper[free], parameters.whole[free]
        )
        self._directions = Directions(len(start), seed)
        self.scales = Scales()
        self._outliers = Outliers(still)
        self._pace = Pace(len(start), still)
        self._at = _Position(start, start, still, still)
        self.common_seed = seed if seeded else None
        self.state = {"search": self}

    def batch_size(self) -> int:
        pairs = self._pace.pairs()
        return 2 * pairs + self._comparison.centres(pairs, self._at.is_opening)

    def propose(self, most: int) -> Batch:
        at = self._at
        pairs = self._pace.pairs()
        centres = self.batch_size() - 2 * pairs
        if most < 2 * pairs + centres:
            pairs = min(pairs, 2 * most // 5, max(0, most // 2 - 1))
            centres = most - 2 * pairs
        directions = self._directions.take(pairs)
        seeds = None
        if self.common_seed is not None:
            directions = np.concatenate([directions[:-1], directions[:1]])
            numbers = at.seeds + seed_groups(pairs, centres)
            seeds = numbered_seeds(self.common_seed, SeedStream.SEARCH, numbers)
            at.seeds += centres
        offsets = self._probes.frame(directions)
        points = at.x + np.concatenate([offsets, -offsets, np.zeros((centres, len(at.x)))])
        design = {
            "directions": directions,
            "unused": np.ones(pairs, bool),
            "updates": at.updates,
            "scale": self._probes.scale,
            "travel": at.travel,
        }
        return Batch.of(self._in_box(points), seeds, design)

    def learn(self, batch: Batch) -> None:
        at = self._at
        patience = max(self._comparison.tolerance, self._outliers.tolerance)
        tolerance = patience * self._pace.tolerance()
        rate = self._pace.memory_rate() / patience
        pairs = self._new_pairs(batch, rate, tolerance)
        if pairs is None:
            return
        delay = at.updates - batch.design["updates"]
        at.updates += 1
        if delay:
            pairs = self._brought_up_to_date(pairs, batch.design)
        elif at.is_opening and len(pairs.centres):
            self._follow_level(float(pairs.centres.mean()))
            if self._probes.open(pairs, self.scales.noise):
                return
        at.is_opening = False

        reading = self.scales.read(pairs, rate, tolerance)
        self._outliers.weigh(pairs.directions, reading, self.scales)
        self._follow_level(reading.level)
        floor = self._pace.floor(self.scales.noise) * self._comparison.floor
        self._step(pairs.directions, reading.slopes, delay)
        if change := stretches(pairs, reading.bends, self.scales, self._pace, floor):
            self._probes.reshape(*change, at.x)
        share = len(pairs.plus) / len(batch.design["unused"]) / math.sqrt(1 + delay)
        growth = share * self._pace.probe_growth(self.scales, floor)
        self.scales.rise *= self._probes.resize(math.exp(growth), at.x) ** 2
        self._pace.grow_older(self.scales, len(pairs.plus))

    def answer(self) -> np.ndarray:
        return self._in_box(self._at.mean[None])[0]

    def progress(self) -> dict[str, float]:
        lengths = self._probes.frame.lengths
        probe = math.sqrt(lengths @ lengths)
        return {"value": self._pace.level, "noise": self.scales.noise, "probe": probe}

    def state_dict(self) -> dict[str, Any]:
        state = {name: dict(vars(part)) for name, part in self._records().items()}
        return state | {"probes": self._probes.state_dict(), "common_seed": self.common_seed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = storage.with_arrays(state)
        self.common_seed = state["common_seed"]
        self._probes.load_state_dict(state["probes"])
        for name, part in self._records().items():
            vars(part).update(state[name])

    def _records(self) -> dict[str, Any]:
        """The parts that are saved whole, under their attributes' names."""
        return {
            "directions": self._directions,
            "scales": self.scales,
            "outliers": self._outliers,
            "pace": self._pace,
            "position": self._at,
        }

    def _in_box(self, free: np.ndarray) -> np.ndarray:
        points = free
        if free.shape[1] < len(self._free):
            points = np.tile(self._parameters.start, (len(free), 1))
            points[:, self._free] = free
        return self._parameters.nearest(points)

    def _new_pairs(self, batch: Batch, rate: float, tolerance: float) -> Pairs | None:
        """Those that are complete and not yet used, if they are enough."""
        unused = batch.design["unused"]
        count = len(unused)
        values = self.scales.walled(self._comparison.comparable(batch.values, count), tolerance)
        plus = values[:count]
        minus = values[count : 2 * count]
        new = unused & ~np.isnan(plus + minus)
        if new.sum() < max(2, 0 if batch.complete else count // 3):
            return None
        centres = values[2 * count :]
        centres = centres[~np.isnan(centres)]
        if unused.all():  # what the batch as a whole shows counts once
            gap = self._comparison.gap(plus - minus, centres)
            self.scales.hear(gap, rate, tolerance)
            self._follow_seeds_level(batch.values[2 * count :])
        unused &= ~new
        return Pairs(batch.design["directions"][new], plus[new], minus[new], centres)

    def _follow_level(self, level: float | None) -> None:
        if self.common_seed is None and level is not None:
            self._pace.follow_level(level)

    def _follow_seeds_level(self, centres: np.ndarray) -> None:
        """Comparing on common random numbers takes the level out, so it is read before."""
        if self.common_seed is not None and np.isfinite(centres).any():
            self._pace.follow_level(float(centres[np.isfinite(centres)].mean()))

    def _brought_up_to_date(self, pairs: Pairs, design: dict[str, Any]) -> Pairs:
        """What a late batch would show now, if the function were the quadratic that it seems."""
        ratio = self._probes.scale / design["scale"]
        moved = (self._at.travel - design["travel"]) / self._probes.scale
        curvature = 2 * max(self.scales.rise, 0) / len(moved)
        slopes = ratio * (pairs.plus - pairs.minus) / 2 + curvature * pairs.directions @ moved
        means = (pairs.plus + pairs.minus) / 2
        level = median(pairs.centres if len(pairs.centres) else means)
        means = level + ratio**2 * (means - level)
        return Pairs(pairs.directions, means + slopes, means - slopes, pairs.centres)

    def _step(self, directions: np.ndarray, slopes: np.ndarray, delay: int) -> None:
        at = self._at
        frame = self._probes.frame
        count, size = directions.shape
        curvature = self._pace.curvature(self.scales)
        if not curvature:
            return
        slopes = slopes / curvature
        outside = (at.x - self._probes.near_box(at.x)) / frame.lengths
        if outside.any():  # where the function seems flat, since the points are moved inside
            slopes += _WALL_PULL * (frame(directions) / frame.lengths) @ outside
        gradient = slopes @ directions
        self._pace.follow_gradient(gradient)
        gain = self._pace.gain() / math.sqrt(1 + delay)
        step = gradient * (-gain / max(count, self._pace.pairs(), size))
        at.x = self._probes.near_box(at.x + frame(step), _MOST_OUTSIDE)
        if abs(at.x).max() > _LARGEST:
            raise InputError(
                "the function seems to fall without end; give bounds, or check its sign"
            )
        at.travel = at.travel + self._probes.scale * step
        self._average(step, count)

    def _average(self, step: np.ndarray, pairs: int) -> None:
        at = self._at
        lag = at.lag / self._probes.scale + step
        strain = math.sqrt(lag @ lag / len(lag)) / _LEASH
        at.averaged *= max(1.0, strain) ** -_FORGETTING
        weight = _AVERAGING_WEIGHT * pairs / (at.averaged + _AVERAGING_WEIGHT * pairs)
        at.averaged += pairs
        at.mean = at.mean + weight * (at.x - at.mean)
        at.lag = (1 - weight) * self._probes.scale * lag
