"""Finding the best of finitely many candidates from noisy costs, by ask and tell."""

import json
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import (
    MAX_TABLE_ENTRIES,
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
from torchsa.numerics.rounding import TINY

__all__ = ["UCB", "AdaptiveSearch", "RandomSearch", "SequentialHalving"]

_NOT_ASKED = -1
_COOLING_EXPONENT = 0.2
"""The paper's temperature for adaptive search is n^-0.2."""
_TRACKING_TEMPERATURE = 0.2
"""To follow an optimum that moves, the search must never stop exploring."""


class Searcher(ABC):
    """``ask()`` numbers a candidate, ``tell(cost)`` gives its noisy cost, and `best` is the answer.

    With `replicas`, so many independent searches run at once, and each of those is a vector.
    Ties are broken at random.
    """

    def __init__(self, candidates: int, replicas: int | None, seed: int | None) -> None:
        # A checkpoint stores every array under its attribute's name, so those names are fixed.
        self._size = integer(candidates, "candidates")
        self._single = replicas is None
        rows = 1 if replicas is None else integer(replicas, "replicas")
        check_size(rows * self._size, "the search", "Use fewer replicas.", MAX_TABLE_ENTRIES)
        self._random = np.random.default_rng(resolve_seed(seed))
        self._rows = np.arange(rows)
        in_order = np.tile(np.arange(self._size), (rows, 1))
        self._order = self._random.permuted(in_order, axis=1)  # the earlier one wins a tie
        self._counts = np.zeros((rows, self._size), np.int64)
        self._asked = np.full(rows, _NOT_ASKED)
        self._told = 0

    def ask(self) -> Any:
        """The same again until it has been told."""
        if self._asked[0] == _NOT_ASKED:
            self._asked = self._choose()
        return self._for_caller(self._asked)

    def tell(self, cost: Any) -> None:
        if self._asked[0] == _NOT_ASKED:
            raise InputError("call ask() before each tell()")
        given = as_floats(cost, "cost")
        costs = to_numpy(given).ravel()
        if len(costs) != len(self._rows):
            raise InputError(f"tell needs {len(self._rows)} costs, one a replica, not {len(costs)}")
        if not np.isfinite(costs).all():  # quicker than the check that words the message
            check_finite(given, "cost")
        self._counts[self._rows, self._asked] += 1
        self._told += 1
        self._learn(self._asked, costs)
        self._asked = np.full_like(self._asked, _NOT_ASKED)

    @property
    def best(self) -> Any:
        """Reading it draws no random number, so it does not change the search."""
        return self._for_caller(self._argmin(self._ranking()))

    @property
    def counts(self) -> Tensor:
        """How often each candidate has been evaluated."""
        return torch.tensor(self._counts[0] if self._single else self._counts)

    def _argmin(self, scores: np.ndarray) -> np.ndarray:
        """Each replica's candidate of least score, with ties broken by its random order."""
        shuffled = np.take_along_axis(scores, self._order, 1)
        return self._order[self._rows, shuffled.argmin(1)]

    def _for_caller(self, indices: np.ndarray) -> Any:
        if self._single:
            return int(indices[0])
        return torch.from_numpy(indices.copy())

    @abstractmethod
    def _choose(self) -> np.ndarray:
        """Each replica's next candidate."""

    @abstractmethod
    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        """Take in one cost for each replica. The counts already include it."""

    @abstractmethod
    def _ranking(self) -> np.ndarray:
        """``[replicas, candidates]``, least for the best."""

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.tensor(array) for name, array in self._arrays().items()}
        return {
            "told": self._told,
            "random": json.dumps(self._random.bit_generator.state),
            "arrays": arrays,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["arrays"]["_counts"].shape != self._counts.shape:
            raise InputError("the saved search has other candidates or replicas than this one")
        self._told = state["told"]
        self._random.bit_generator.state = json.loads(state["random"])
        for name in self._arrays():
            setattr(self, name, state["arrays"][name].numpy().copy())


def _checked_step(step_size: float | None) -> float | None:
    if step_size is None:
        return None
    return number(step_size, "step_size", 0, 1, above=True)


def _range_width(cost_range: tuple[float, float]) -> float:
    return positive(cost_range[1] - cost_range[0], "the width of cost_range")


class AdaptiveSearch(Searcher):
    """Smooth best response: sample from softmax(-ψ/γ), and move ψ towards cost / probability.

    When candidate i, drawn with probability b_i, costs c, the beliefs become
    ψ ← (1 - μ) ψ + μ e_i c / b_i. This is the adaptive search of Krishnamurthy (2015).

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
        self._step_size = _checked_step(step_size)
        self._span = _range_width(cost_range)
        self._greatest_cost = cost_range[1]
        self._exploration: float | None = None
        if exploration is not None:
            self._exploration = positive(exploration, "exploration")
        elif step_size is not None:
            self._exploration = _TRACKING_TEMPERATURE
        self._beliefs = np.zeros(self._counts.shape)
        self._chances = np.ones(len(self._rows))  # with which the latest candidates were drawn

    def _choose(self) -> np.ndarray:
        temperature = self._exploration
        if temperature is None:
            temperature = (self._told + 1) ** -_COOLING_EXPONENT
        least = self._beliefs.min(1, keepdims=True)
        weights = np.exp((least - self._beliefs) * (1 / temperature))
        sums = weights.cumsum(1)
        levels = self._random.random((len(sums), 1)) * sums[:, -1:]
        chosen = (sums > levels).argmax(1)
        self._chances = weights[self._rows, chosen] / sums[:, -1]
        return chosen

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        step = 1 / self._told if self._step_size is None else self._step_size
        shifted = costs - self._greatest_cost
        self._beliefs *= 1 - step
        self._beliefs[self._rows, asked] += step * shifted / self._span / self._chances

    def _ranking(self) -> np.ndarray:
        return self._beliefs


class RandomSearch(Searcher):
    """Andradóttir's search: a challenger drawn at random takes over if it costs less once.

    After each round the occupation probabilities become π ← (1 - μ) π + μ e_holder, and the best
    is the candidate that has held on longest (Andradóttir, 1996). A round takes two evaluations,
    and only compares them, so the costs need no scale.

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
        self._step_size = _checked_step(step_size)
        self._holder = self._order[:, 0].copy()
        self._occupation = np.zeros(self._counts.shape)
        self._occupation[self._rows, self._holder] = 1
        self._to_beat = np.zeros(len(self._rows))  # the holder's cost in this round

    def _choose(self) -> np.ndarray:
        if self._told % 2 == 0:  # a round begins with the holder
            return self._holder
        shift = self._random.integers(1, max(2, self._size), len(self._rows))
        return (self._holder + shift) % self._size

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        if self._told % 2 == 1:
            self._to_beat = costs.copy()
            return
        self._holder = np.where(costs < self._to_beat, asked, self._holder)
        rounds = self._told // 2
        step = 1 / rounds if self._step_size is None else self._step_size
        self._occupation *= 1 - step
        self._occupation[self._rows, self._holder] += step

    def _ranking(self) -> np.ndarray:
        return -self._occupation


class UCB(Searcher):
    """The upper confidence bound rule (Auer, Cesa-Bianchi and Fischer, 2002), for costs.

    After one sweep, it tries the least mean - B √(ξ log(M + 1) / m), for counts m with the sum M.
    With a `step_size` it is discounted UCB (Garivier and Moulines, 2011).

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
        step_size = _checked_step(step_size)
        self._discount = 1.0 if step_size is None else 1 - step_size
        self._width = _range_width(cost_range) * math.sqrt(positive(exploration, "exploration"))
        self._weights = np.zeros(self._counts.shape)  # the discounted counts
        self._means = np.zeros(self._counts.shape)

    @property
    def discounted_counts(self) -> Tensor:
        return torch.tensor(self._weights[0] if self._single else self._weights)

    def _choose(self) -> np.ndarray:
        if self._told < self._size:
            return self._order[:, self._told]
        total = self._weights[0].sum()  # the same in every replica
        bonus = self._width * math.sqrt(math.log1p(total))
        lower_bounds = self._means - bonus / np.sqrt(self._weights + TINY)
        return self._argmin(lower_bounds)

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        if self._discount < 1:
            self._weights *= self._discount
        at = self._rows, asked
        self._weights[at] += 1
        self._means[at] += (costs - self._means[at]) / self._weights[at]

    def _ranking(self) -> np.ndarray:
        return np.where(self._counts > 0, self._means, np.inf)


class SequentialHalving(Searcher):
    """Sequential halving: split a known budget over rounds, and drop the worse half after each.

    With k candidates and n evaluations left, each is evaluated ⌊n / (k ⌈log₂ k⌉)⌋ times in the
    next round (Karnin, Koren and Somekh, 2013). Means carry over from round to round.
    """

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
        self._means = np.zeros(self._counts.shape)
        self._kept = self._order.copy()
        self._begin_round()

    def _begin_round(self) -> None:
        kept = self._kept.shape[1]
        left = self._budget - self._told
        if kept <= 2:
            length = left
        else:
            rounds_left = math.ceil(math.log2(kept))
            length = kept * max(1, left // (kept * rounds_left))
        self._round = np.array([self._told, length])  # where it starts, and its length

    def _choose(self) -> np.ndarray:
        into_round = self._told - self._round[0]
        return self._kept[:, into_round % self._kept.shape[1]]

    def _learn(self, asked: np.ndarray, costs: np.ndarray) -> None:
        at = self._rows, asked
        self._means[at] += (costs - self._means[at]) / self._counts[at]
        round_end = self._round.sum()
        if self._told == round_end and self._kept.shape[1] > 2:
            self._drop_worse_half()
            self._begin_round()

    def _drop_worse_half(self) -> None:
        means = np.take_along_axis(self._means, self._kept, 1)
        best_first = means.argsort(axis=1, kind="stable")
        half = math.ceil(self._kept.shape[1] / 2)
        self._kept = np.take_along_axis(self._kept, best_first[:, :half], 1)

    def _ranking(self) -> np.ndarray:
        running = np.zeros(self._counts.shape, bool)
        np.put_along_axis(running, self._kept, True, 1)
        return np.where(running & (self._counts > 0), self._means, np.inf)
