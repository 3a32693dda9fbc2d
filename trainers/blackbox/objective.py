"""What `minimize` and `find_root` share: the calls of a user's function, and the answer."""

import itertools
import pathlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.io.ranks import Ranks
from torchsa.trainers.blackbox.calling import Caller
from torchsa.trainers.blackbox.parameters import Parameters

_MOST_WORKERS = 256


@dataclass(frozen=True)
class Found:
    """The answer of `minimize` or `find_root`."""

    x: Any
    """In the form in which the function gets its points."""
    value: Any
    """The function's mean at `x`. For `find_root`, over the iterates that `x` averages."""
    evaluations: int
    seconds: float
    logdir: pathlib.Path | None
    standard_error: Any = None
    """Of `value`. None from `find_root`, or if no evaluations were left to measure it."""


class BlackBox:
    """Evaluates a function at rows of flat points.

    Args:
        width: the numbers that it returns for each point.
        batched: it takes several points at once, on a new first axis.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        width: int = 1,
        batched: bool = False,
    ) -> None:
        self._caller = Caller(function)
        self._parameters = parameters
        self._width = width
        self._batched = batched
        self._workers = 1
        self._map: Callable[[Sequence[tuple[Any, ...]]], list[Any]] = self._in_turn

    @contextmanager
    def in_workers(self, count: int, seeded: bool) -> Iterator[None]:
        """Inside, so many processes share the calls."""
        if integer(count, "workers", most=_MOST_WORKERS) == 1:
            yield
            return
        from torchsa.trainers.blackbox.workers import workers

        with workers(self._caller, count, seeded) as self._map:
            self._workers = count
            yield

    def __call__(self, points: np.ndarray, seeds: list[int] | None = None) -> np.ndarray:
        """``[points, width]``. A seed, if there is one, is the function's second argument."""
        if self._batched:
            return self._in_groups(points, seeds)
        given = self._parameters.as_points(points)
        calls = zip(given, strict=True) if seeds is None else zip(given, seeds, strict=True)
        results = self._map(list(calls))
        if self._width == 1 and all(isinstance(result, float) for result in results):
            return np.array(results)[:, None]
        return np.concatenate([self._rows(result, 1) for result in results])

    def on_ranks(
        self, points: np.ndarray, seeds: list[int] | None, ranks: Ranks, first: int
    ) -> np.ndarray:
        """The ranks take the points in turn, numbered from `first`, and all get every value."""
        if ranks.size == 1:
            return self(points, seeds)
        own = slice((ranks.rank - first) % ranks.size, None, ranks.size)
        values = np.zeros((len(points), self._width))
        if len(points[own]):
            values[own] = self(points[own], seeds and seeds[own])
        return ranks.total(torch.from_numpy(values)).numpy()

    def _in_turn(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        return list(itertools.starmap(self._caller, calls))

    def _in_groups(self, points: np.ndarray, seeds: list[int] | None) -> np.ndarray:
        """A call for each seed, or else for each worker."""
        rows = np.arange(len(points))
        if seeds is None:
            groups = np.array_split(rows, min(self._workers, len(rows)))
        else:
            groups = [rows[np.equal(seeds, seed)] for seed in dict.fromkeys(seeds)]
        calls = []
        for group in groups:
            seed = [] if seeds is None else [seeds[group[0]]]
            calls.append((self._parameters.as_given(points[group]), *seed))
        values = np.empty((len(points), self._width))
        for group, result in zip(groups, self._map(calls), strict=True):
            values[group] = self._rows(result, len(group))
        return values

    def _rows(self, result: float | np.ndarray, count: int) -> np.ndarray:
        if np.size(result) != count * self._width:
            wanted = "one number" if self._width == 1 else "one number for each coordinate"
            each = " for each point" * self._batched
            raise InputError(f"the function must return {wanted}{each}, not {np.size(result)}")
        return np.reshape(result, (count, self._width))
