"""Finding the best of finitely many candidates from noisy costs, by ask and tell."""

import json
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import (
    as_floats,
    check_finite,
    check_size,
    integer,
    number,
    positive,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.numerics.random import resolve_seed

__all__ = ["UCB", "AdaptiveSearch", "RandomSearch", "SequentialHalving"]


class Searcher(ABC):
    """``ask()`` numbers a candidate, ``tell(cost)`` gives its noisy cost, and `best` is the answer.

    With `replicas`, so many independent searches run at once, and each of those is a vector.
    Ties are broken at random.
    """

    def __init__(self, candidates: int, replicas: int | None, seed: int | None) -> None:
        self._size, self._single = integer(candidates, "candidates"), replicas is None
        shape = 1 if replicas is None else integer(replicas, "replicas"), self._size
        check_size(shape[0] * shape[1], "the search", "Use fewer replicas.", 50_000_000)
        self._random, self._rows = np.random.default_rng(resolve_seed(seed)), np.arange(shape[0])
        self._order = self._random.permuted(np.tile(np.arange(shape[1]), (shape[0], 1)), axis=1)
        self._counts, self._asked = np.zeros(shape, np.int64), np.full(shape[0], -1)
        self._told = 0

    def ask(self) -> Any:
        """The same again until it has been told."""
        if self._asked[0] < 0:
            self._asked = self._choose()
        return self._given(self._asked)

    def tell(self, cost: Any) -> None:
        if self._asked[0] < 0:
            raise InputError("call ask() before each tell()")
        costs = to_numpy(given := as_floats(cost, "cost")).ravel()
        if len(costs) != len(self._rows):
            raise InputError(f"tell needs {len(self._rows)} costs, one a replica, not {len(costs)}")
        if not np.isfinite(costs).all():
            check_finite(given, "cost")
        self._counts[self._rows, self._asked] += 1
        self._told += 1
        self._learn(self._asked, costs)
        self._asked = np.full_like(self._asked, -1)

    @property
    def best(self) -> Any:
        """Reading it draws no random number, so it does not change the search."""
        ranks = np.take_along_axis(self._ranking(), self._order, 1)
        return self._given(self._order[self._rows, ranks.argmin(1)])

    @property
    def counts(self) -> Tensor:
        """How often each candidate has been evaluated."""
        return torch.tensor(self._counts[0] if self._single else self._counts)

    def _given(self, indices: np.ndarray) -> Any:
        return int(indices[0]) if self._single else torch.from_numpy(indices.copy())

    @abstractmethod
    def _choose(self) -> np.ndarray: ...

    @abstractmethod
    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None: ...

    @abstractmethod
    def _ranking(self) -> np.ndarray:
        """``[replicas, candidates]``, least for the best."""

    def state_dict(self) -> dict[str, Any]:
        arrays = {k: torch.tensor(v) for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return {
            "told": self._told,
            "random": json.dumps(self._random.bit_generator.state),
            "arrays": arrays,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["arrays"]["_counts"].shape != self._counts.shape:
            raise InputError("the saved search has other candidates or replicas than this one")
        self._told, self._random.bit_generator.state = state["told"], json.loads(state["random"])
        for name in [k for k, v in vars(self).items() if isinstance(v, np.ndarray)]:
            setattr(self, name, state["arrays"][name].numpy().copy())


def _step(step_size: float | None) -> float | None:
    return None if step_size is None else number(step_size, "step_size", 0, 1, above=True)


def _span(cost_range: tuple[float, float]) -> float:
    return positive(cost_range[1] - cost_range[0], "the width of cost_range")


class AdaptiveSearch(Searcher):
    """Smooth best response: sample from softmax(-ψ/γ), and move ψ towards cost / probability.

    Args:
        step_size: a constant μ, to track an optimum that moves. By default it is 1/n.
        exploration: γ. By default n^-0.2, or 0.2 when tracking.
        cost_range: about the least and the greatest cost, which are mapped to -1 and 0.
    """

    def __init__(
        self,
        candidates: int,
        *,
        step_size: float | None = None,
        exploration: float | None = None,
        cost_range: tuple[float, float] = (0.0, 1.0),
        replicas: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(candidates, replicas, seed)
        self._step_size, self._span, self._top = _step(step_size), _span(cost_range), cost_range[1]
        default = 0.2 if step_size else None
        self._exploration = default if exploration is None else positive(exploration, "exploration")
        self._beliefs, self._chances = np.zeros(self._counts.shape), np.ones(len(self._rows))

    def _choose(self) -> np.ndarray:
        temperature = self._exploration or (self._told + 1) ** -0.2
        weights = np.exp((self._beliefs.min(1, keepdims=True) - self._beliefs) * (1 / temperature))
        sums = weights.cumsum(1)
        chosen = (sums > self._random.random((len(sums), 1)) * sums[:, -1:]).argmax(1)
        self._chances = weights[self._rows, chosen] / sums[:, -1]
        return chosen

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        step = self._step_size or 1 / self._told
        self._beliefs *= 1 - step
        self._beliefs[self._rows, asked] += step * (costs - self._top) / self._span / self._chances

    def _ranking(self) -> np.ndarray:
        return self._beliefs


class RandomSearch(Searcher):
    """Andradóttir's search: a challenger drawn at random takes over if it costs less once.

    The best is the candidate that has held on longest. A round takes two evaluations, and only
    compares them, so the costs need no scale.

    Args:
        step_size: a constant μ, by which earlier rounds are forgotten. By default it is 1/n.
    """

    def __init__(
        self,
        candidates: int,
        *,
        step_size: float | None = None,
        replicas: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(candidates, replicas, seed)
        self._step_size, self._holder = _step(step_size), self._order[:, 0].copy()
        self._occupation, self._to_beat = np.zeros(self._counts.shape), np.zeros(len(self._rows))
        self._occupation[self._rows, self._holder] = 1

    def _choose(self) -> np.ndarray:
        if self._told % 2 == 0:
            return self._holder
        return (
            self._holder + self._random.integers(1, max(2, self._size), len(self._rows))
        ) % self._size

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        if self._told % 2:
            self._to_beat = costs.copy()
            return
        self._holder = np.where(costs < self._to_beat, asked, self._holder)
        step = self._step_size or 2 / self._told
        self._occupation *= 1 - step
        self._occupation[self._rows, self._holder] += step

    def _ranking(self) -> np.ndarray:
        return -self._occupation


class UCB(Searcher):
    """After one sweep, try the least mean - B √(ξ log(M + 1) / m), for counts m with the sum M.

    Args:
        step_size: to track, the share by which every count and sum fades at each step.
        exploration: ξ.
        cost_range: about the least and the greatest cost. B is its width.

    >>> search = UCB(2, seed=0)
    >>> for _ in range(50):
    ...     search.tell([0.9, 0.1][search.ask()])
    >>> search.best
    1
    """

    def __init__(
        self,
        candidates: int,
        *,
        step_size: float | None = None,
        exploration: float = 2.0,
        cost_range: tuple[float, float] = (0.0, 1.0),
        replicas: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(candidates, replicas, seed)
        self._discount = 1 - (_step(step_size) or 0)
        self._width = _span(cost_range) * math.sqrt(positive(exploration, "exploration"))
        self._weights, self._means = np.zeros((2, *self._counts.shape))

    @property
    def discounted_counts(self) -> Tensor:
        return torch.tensor(self._weights[0] if self._single else self._weights)

    def _choose(self) -> np.ndarray:
        if self._told < self._size:
            return self._order[:, self._told]
        bonus = self._width * math.sqrt(math.log1p(self._weights[0].sum()))
        index = self._means - bonus / np.sqrt(self._weights + 1e-300)
        return self._order[self._rows, np.take_along_axis(index, self._order, 1).argmin(1)]

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        if self._discount < 1:
            self._weights *= self._discount
        at = self._rows, asked
        self._weights[at] += 1
        self._means[at] += (costs - self._means[at]) / self._weights[at]

    def _ranking(self) -> np.ndarray:
        return np.where(self._counts, self._means, np.inf)


class SequentialHalving(Searcher):
    """For a known budget: split it evenly over rounds, and drop the worse half after each."""

    def __init__(
        self,
        candidates: int,
        evaluations: int,
        *,
        replicas: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(candidates, replicas, seed)
        self._budget = integer(evaluations, "evaluations", least=self._size)
        self._means, self._kept = np.zeros(self._counts.shape), self._order.copy()
        self._round = np.array([0, self._round_length()])

    def _round_length(self) -> int:
        kept, left = self._kept.shape[1], self._budget - self._told
        return left if kept <= 2 else kept * max(1, left // (kept * math.ceil(math.log2(kept))))

    def _choose(self) -> np.ndarray:
        return self._kept[:, (self._told - self._round[0]) % self._kept.shape[1]]

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        at = self._rows, asked
        self._means[at] += (costs - self._means[at]) / self._counts[at]
        if self._told == self._round.sum() and self._kept.shape[1] > 2:
            ranks = np.take_along_axis(self._means, self._kept, 1).argsort(axis=1, kind="stable")
            self._kept = np.take_along_axis(self._kept, ranks[:, : -(-ranks.shape[1] // 2)], 1)
            self._round = np.array([self._told, self._round_length()])

    def _ranking(self) -> np.ndarray:
        running = np.zeros(self._counts.shape, bool)
        np.put_along_axis(running, self._kept, True, 1)
        return np.where(running & (self._counts > 0), self._means, np.inf)
