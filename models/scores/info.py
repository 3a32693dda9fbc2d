"""A step's info as a row of numbers, the limits on it, and its metrics."""

import difflib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.scores.limits import Limit
from torchsa.models.scores.metrics import Metric, entry_names
from torchsa.models.scores.runs import Runs

MOST_NUMBERS = 100_000
"""In a step's info, and in a plain function's state."""
_MOST_LIMITS = 1000
FORM = (
    "An info is a dict, by name, of numbers, arrays with an entry for each group, or tuples "
    "(numerator, denominator) of those"
)


def sides_of(value: Any) -> tuple[Any, ...]:
    """The numerator and the denominator of a ratio, or else the value alone."""
    return value if isinstance(value, tuple) and len(value) == 2 else (value,)


class Weighting(NamedTuple):
    """The columns that a rollout sums, from the `numbers` of a step: its costs, and then its info.

    Column k is Σ_j ``weights[k, j] * numbers[places[k, j]]``, over j = 0 and 1.
    """

    places: np.ndarray
    weights: np.ndarray
    numbers: int

    @classmethod
    def of(cls, costs: int, maximize: bool, numbers: int) -> "Weighting":
        """The costs alone. A reward is negated."""
        weighting = cls(np.empty((0, 2), np.uint64), np.empty((0, 2)), numbers).plus(range(costs))
        weighting.weights[0, 0] = -1 if maximize else 1
        return weighting

    def plus(self, places: Any, weights: Any = (1, 0)) -> "Weighting":
        """With more columns. One place stands for that number as it is."""
        pairs = np.broadcast_to(np.array(places, np.uint64).T, (2, len(places))).T
        places = np.vstack([self.places, pairs])
        weights = np.vstack([self.weights, np.broadcast_to(weights, pairs.shape)])
        return Weighting(np.ascontiguousarray(places), np.ascontiguousarray(weights), self.numbers)

    def __call__(self, numbers: Tensor) -> Tensor:
        places = torch.from_numpy(self.places.astype(np.int64)).to(numbers.device)
        return (numbers[:, places] * torch.from_numpy(self.weights).to(numbers)).sum(2)


class Constraint(NamedTuple):
    """A limit on one entry of a metric. A ratio n / d is at most b if n - b d has a mean ≤ 0."""

    limit: Limit
    metric: str
    entry: int
    places: tuple[int, int]
    weights: tuple[float, float]
    level: float
    """The most that the weighted sum may be."""

    def of(self, numbers: Any) -> float:
        """Its own entry of a metric's numbers."""
        return float(np.take(numbers, self.entry))


class Info:
    """The form of what a batched step returns last.

    Attributes:
        size: the numbers in a row.
        places: by name, ``[sides, *groups]``: where a value, or each side of a ratio, lies in it.
    """

    def __init__(self, example: Mapping[str, Any], source: str) -> None:
        self._source = source
        self._shapes = self._shapes_of(example)
        self.places: dict[str, np.ndarray] = {}
        self.size = 0
        for name, shapes in self._shapes.items():
            sides = []
            for shape in shapes:
                start, self.size = self.size, self.size + math.prod(shape)
                check_size(self.size, "a step's info", "Report fewer groups.", MOST_NUMBERS)
                sides.append(np.arange(start, self.size).reshape(shape))
            try:
                self.places[name] = np.stack(np.broadcast_arrays(*sides))
            except ValueError:
                raise InputError(
                    f"info[{name!r}] has a numerator of shape {list(shapes[0])} and a denominator "
                    f"of shape {list(shapes[1])}; give both the same groups"
                ) from None

    def _shapes_of(self, info: Mapping[str, Any]) -> dict[str, list[tuple[int, ...]]]:
        for name, value in info.items():
            if not isinstance(name, str) or not all(isinstance(x, Tensor) for x in sides_of(value)):
                raise InputError(
                    f"{self._source} gave {value!r:.100} under {name!r}. {FORM}. In a batched "
                    "simulator each is a tensor, whose first axis is the batch"
                )
        return {name: [tuple(x.shape[1:]) for x in sides_of(info[name])] for name in info}

    @property
    def has_numbers(self) -> bool:
        """Whether some entry is no ratio, and so has quantiles."""
        return any(len(places) == 1 for places in self.places.values())

    def rows(self, info: Mapping[str, Any], count: int) -> list[Tensor]:
        """Blocks of ``[count, numbers]``, which side by side are the rows."""
        shapes = self._shapes_of(info)
        sides = [side for name in self._shapes for side in sides_of(info.get(name))]
        if shapes != self._shapes or any(side.shape[:1] != (count,) for side in sides):
            raise InputError(
                f"{self._source} must give the same info at every step, with the batch of {count} "
                f"on each first axis. Its shapes beyond that were {self._shapes}, and are {shapes}"
            )
        return [side.reshape(count, -1).double() for side in sides]

    def constraints(self, limits: Mapping[str, Any]) -> list[Constraint]:
        """A constraint for each bound of each entry. The info is taken to follow a single cost."""
        found: list[Constraint] = []
        for name, given in limits.items():
            places = 1 + self._places_of(name)
            shape = places.shape[1:]
            low, high = _bounds(name, given, shape)
            check_size(len(found) + len(low), "the limits", "Pool some groups.", _MOST_LIMITS)
            pairs = places.reshape(len(places), -1)[[0, -1]].T.tolist()
            for entry, label in enumerate(entry_names(name, shape)):
                for bound, sign in (low[entry], -1.0), (high[entry], 1.0):
                    if math.isfinite(bound):
                        weights, level = (sign, 0.0), sign * bound
                        if len(places) == 2:
                            weights, level = (sign, -level), 0.0
                        limit = Limit(label, bound, is_floor=sign < 0)
                        found.append(Constraint(limit, name, entry, pairs[entry], weights, level))
        return found

    def _places_of(self, name: Any) -> np.ndarray:
        if name in self.places:
            return self.places[name]
        fix = f"return it in a dict after the cost, as in {{{name!r}: value}}"
        if close := difflib.get_close_matches(str(name), self.places, 1):
            fix = f"spell it {close[0]!r}"
        raise InputError(
            f"limits names {name!r}, but the info of {self._source} has "
            f"{list(self.places) or 'no entries'}; {fix}"
        )

    def metrics(self, runs: Runs) -> dict[str, Metric]:
        """The metric of each name, from runs whose last columns are the info's numbers."""
        first = runs.costs.shape[1] - self.size
        return {name: _metric(name, runs, first + at) for name, at in self.places.items()}


def _bounds(name: str, given: Any, shape: tuple[int, ...]) -> list[list[float]]:
    """The low and the high bound of each entry, which are infinite where there is none."""
    pair = given if isinstance(given, tuple) and len(given) == 2 else (None, given)
    try:
        sides = [np.broadcast_to(np.array(side, object), shape).ravel() for side in pair]
        low, high = (
            [absent if bound is None else float(bound) for bound in side]
            for side, absent in zip(sides, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        groups = f", or an array of shape {list(shape)}" if shape else ""
        raise InputError(
            f"limits[{name!r}] must be the most that it may be, or a tuple (low, high), not "
            f"{given!r:.100}. Each is a number, None for no bound{groups}"
        ) from None
    if not all(a <= b and a < math.inf and b > -math.inf for a, b in zip(low, high, strict=True)):
        raise InputError(f"limits[{name!r}] allows no value, in {given!r:.100}; give (low, high)")
    return [low, high]


def _metric(name: str, runs: Runs, places: np.ndarray) -> Metric:
    def shaped(values: Tensor) -> Any:
        array = values.numpy().reshape(places.shape[1:])
        return array if array.ndim else float(array)

    columns = torch.from_numpy(places).reshape(len(places), -1)
    settled = runs.unsettled is None or not runs.unsettled[columns].any()
    values = runs.costs[:, columns[0]]
    if len(places) == 1:
        sample = None
        if runs.sample is not None:
            steps = runs.sample.values[:, columns[0]].numpy().reshape(-1, *places.shape[1:])
            sample = steps, runs.sample.runs.numpy()
        return Metric(shaped(values.mean(0)), shaped(runs.errors(values)), settled, None, sample)
    below = runs.costs[:, columns[1]]
    denominator = below.mean(0)
    ratio = values.mean(0) / denominator
    if (empty := denominator == 0).any():
        label = entry_names(name, places.shape[1:])[int(empty.byte().argmax())]
        warnings.warn(f"the ratio {label!r} has no value: its denominator sums to 0", stacklevel=6)
    errors = runs.errors(((values - ratio * below) / denominator).where(~empty, 0))
    return Metric(shaped(ratio), shaped(errors), settled, shaped(denominator))
