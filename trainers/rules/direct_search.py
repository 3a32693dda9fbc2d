"""Direct search for a few parameters, on costs that share their random numbers."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsa.analysis.paired import Difference
from torchsa.trainers.blackbox.parameters import Parameters

_TOLERANCE = 2e-4
"""A difference below this share of the cost is not worth finding."""
_FLAT = 1e-5
"""Below this share, the parameter has no say."""
_MOST_DOUBLINGS = 10
_MOST_HALVINGS = 7
_MOST_SWEEPS = 40
_MOST_PAIRED = 6
"""With more parameters, only neighbours in the list are moved together."""


class Sample(NamedTuple):
    """What a point cost in each of some runs, and how it stands to any limits."""

    costs: np.ndarray
    excess: np.ndarray = np.zeros(0)
    """Over each limit, in a unit of its own, and with a margin for noise."""
    margins: Any = 0.0

    @property
    def violation(self) -> float:
        return float(self.excess.clip(0).sum())

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.costs.mean()


def difference(new: Sample, old: Sample) -> Difference:
    """Keeping the limits comes before the cost."""
    if new.violation != old.violation or not np.isfinite(new.violation):
        return Difference(-np.inf if new.violation < old.violation else np.inf, 0.0)
    return Difference.of(new.costs - old.costs)


class DirectSearch:
    """Pattern search (Hooke and Jeeves, 1961), along each parameter and along pairs of them.

    Its steps double and halve. A rule's cost has kinks, whole numbers and plateaus, so a line is
    followed until it is clearly worse, and not only while it falls. Along a limit, one parameter
    can give way only if others make up for it, so there they also `_trade`.

    Attributes:
        x: the best point so far.
    """

    def __init__(self, parameters: Parameters, start: np.ndarray) -> None:
        self._parameters = parameters
        self.x = start
        width = parameters.upper - parameters.lower
        size = np.where(self.x != 0, np.abs(self.x), 1.0)
        self._steps = self._allowed(np.where(np.isfinite(width), width / 8, size / 2))
        self._widest = self._steps.copy()

    def _allowed(self, steps: np.ndarray) -> np.ndarray:
        return np.where(self._parameters.whole, np.maximum(steps.round(), 1), steps)

    def improve(self, sample: Callable[[np.ndarray], Sample]) -> bool:
        """Go on until no line is better on these runs.

        Returns whether more runs could not show a neighbour to be better.
        """
        self._sample = sample
        self._followed: set[bytes] = set()
        untested = set(range(len(self.x)))
        for _ in range(_MOST_SWEEPS):
            self._sure = True
            before = self.x
            refined = [self._along_one(index) for index in range(len(self.x))]
            if self.x is not before:
                self._line(self.x - before)
            elif not any(refined) and not any(map(self._line, self._pairs())):
                idle = {index for index in sorted(untested) if self._to_edge(index)}
                if not idle and not self._trades():
                    return self._sure
                untested -= idle
        return False

    def _trades(self) -> bool:
        """Whether it moved, by trades that go from long to short."""
        start = self.x
        steps = self._widest
        for _ in range(_MOST_HALVINGS if len(self._sample(start).excess) else 0):
            for _ in range(_MOST_SWEEPS):
                if not self._trade(steps):
                    break
            steps = self._allowed(steps / 2)
        return self.x is not start

    def _trade(self, steps: np.ndarray) -> bool:
        """Try the best set of single steps that keeps the limits, if their effects add up.

        That is a linear program, as in COBYLA (Powell, 1994), in which whole steps stay whole.
        """
        from scipy.optimize import milp

        origin = self.x
        here = self._sample(origin)
        points = self._parameters.nearest(origin + np.vstack([np.diag(steps), -np.diag(steps)]))
        samples = list(map(self._sample, points))
        usable = np.array([np.isfinite(each.violation) for each in samples])
        if not usable.any() or not np.isfinite(here.violation):
            return False
        samples = list(itertools.compress(samples, usable))
        gains = np.array([(each.costs - here.costs).mean() for each in samples])
        effects = np.array([each.excess - here.excess for each in samples]).T
        one_way = np.tile(np.eye(len(origin)), 2)[:, usable]
        found = milp(
            gains / (np.abs(gains).max() or 1),
            constraints=[(effects, -np.inf, -here.excess - _FLAT / 10), (one_way, 0, 1)],
            integrality=np.tile(self._parameters.whole, 2)[usable],
            bounds=(0, 1),
            options={"node_limit": 1000},
        )
        if found.x is not None:
            self._try(self._parameters.nearest(origin + found.x @ (points[usable] - origin)))
        return bool((self.x != origin).any())

    def _to_edge(self, index: int) -> bool:
        """Move a parameter that has no say, such as a cap that never binds, to where it begins to.

        From there it can move together with another.
        """
        for sign in -1, 1:
            move = sign * self._steps[index] * np.eye(len(self.x))[index]
            inside = self.x
            for doubling in range(_MOST_DOUBLINGS):
                outside = self._parameters.nearest(self.x + 2**doubling * move)
                if not self._is_level(outside):
                    if self._bisect(inside, outside, index):
                        return True
                    break
                inside = outside
        return False

    def _bisect(self, inside: np.ndarray, outside: np.ndarray, index: int) -> bool:
        """Whether it moved. A plateau must have a level neighbour on one side or the other."""
        mirrored = self._parameters.nearest(2 * self.x - outside)
        if inside is self.x and not self._is_level(mirrored):
            return False
        for _ in range(_MOST_HALVINGS):
            middle = self._parameters.nearest((inside + outside) / 2)
            if self._is_level(middle):
                inside = middle
            else:
                outside = middle
        if np.array_equal(inside, self.x):
            return False
        self.x = inside
        width = abs(outside[index] - inside[index])
        self._steps[index] = width if self._parameters.whole[index] else 8 * width
        return True

    def _is_level(self, point: np.ndarray) -> bool:
        here = self._sample(self.x)
        mean, error = difference(self._sample(point), here)
        return abs(mean) + error <= _FLAT * abs(here.costs.mean())

    def _along_one(self, index: int) -> bool:
        """Whether its step was made finer."""
        before = self.x[index]
        step = self._steps[index]
        self._steep = False
        if self._line(step * np.eye(len(self.x))[index]):
            self._steps[index] = abs(self.x[index] - before) / 2
        elif self._steep:
            self._steps[index] /= 2
        self._steps = self._allowed(self._steps)
        return self._steps[index] < step

    def _pairs(self) -> Iterator[np.ndarray]:
        count = len(self.x)
        pairs = itertools.combinations(range(count), 2)
        for i, j in pairs if count <= _MOST_PAIRED else itertools.pairwise(range(count)):
            for sign in 1, -1:
                move = np.zeros(count)
                move[[i, j]] = self._steps[i], sign * self._steps[j]
                yield move
        if count > 2:
            yield self._steps.copy()

    def _line(self, move: np.ndarray) -> bool:
        """Whether it found a better point on either side. A plateau is followed once a side."""
        origin = self.x
        for side in move, -move:
            direction = np.sign(side).tobytes()
            last = origin
            for doubling in range(_MOST_DOUBLINGS):
                point = self._parameters.nearest(origin + 2**doubling * side)
                if np.array_equal(point, last):
                    break
                last = point
                if self._try(point, near=doubling == 0):
                    break
                if self.x is not point:
                    if doubling == 0 and direction in self._followed:
                        break
                    self._followed.add(direction)
            if self.x is not origin:
                return True
        return False

    def _try(self, point: np.ndarray, near: bool = False) -> bool:
        """Move there if it is better. Returns whether it is clearly worse."""
        here = self._sample(self.x)
        there = self._sample(point)
        mean, error = difference(there, here)
        tolerance = _TOLERANCE * abs(here.costs.mean())
        if Difference(-mean - 1e-6 * tolerance, error).is_likely:
            self.x = point
            return False
        worse = Difference(mean - 1e-6 * tolerance, error).is_clear
        if near:
            self._steep |= worse and mean > tolerance
            self._sure &= Difference(mean + tolerance, error).is_clear
            if there.violation and (there.excess <= 2 * there.margins).all():  # it may yet be kept
                self._sure &= (here.costs - there.costs).mean() <= tolerance
        return worse
